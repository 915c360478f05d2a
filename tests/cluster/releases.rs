//! Data folders that releases wrote, which every later one must open whole. Never write one again:
//! a new format gets a fixture of its own, beside the old.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use futures::TryStreamExt;
use strew_node::{Ack, EncryptionKey};

use crate::support::{Fleet, assert_reads, run};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn large() -> Vec<u8> {
    (0..600_000).map(|at| (at % 251) as u8).collect()
}

fn key() -> EncryptionKey {
    [7; 32].into()
}

#[tokio::test]
async fn a_folder_of_format_1_opens_whole() {
    assert_opens_whole("format-1.tar.gz").await;
}

/// Its peer was killed, so it has journals and a tail of segments to replay.
#[tokio::test]
async fn a_folder_of_format_2_opens_whole() {
    assert_opens_whole("format-2.tar.gz").await;
}

async fn assert_opens_whole(fixture: &str) {
    let mut fleet = Fleet::empty();
    let archive = Path::new(FIXTURES).join(fixture);
    run(
        Command::new("tar")
            .args(["--no-same-owner", "-xzf"])
            .arg(archive)
            .current_dir(fleet.path("")),
        &[],
    )
    .await
    .ok();
    // At another address, so that it does not ask for the port that it once had.
    let mut peer = fleet.prepare("p0", &["--listen=/ip4/127.0.0.2/tcp/0"]);
    peer.start().await.unwrap();
    fleet.peers.push(peer);
    let (data, client) = (fleet.data(0).await, fleet.client().await.unwrap());

    assert_reads(&data, "small", b"second").await;
    assert_reads(&data, "medium", &large()[..40_000]).await;
    assert_reads(&data, "large", &large()).await;
    assert_reads(&data.encrypted(key()), "sealed", b"secret").await;
    assert_reads(&data, "queued", b"waits").await;
    assert_eq!(
        fleet.strew(0, "--json ls data").await.each("key"),
        ["large", "medium", "sealed", "small"]
    );
    assert_eq!(
        fleet
            .strew(0, "--json find data --where lane=2 --near 52,-1 --within 1km")
            .await
            .each("key"),
        ["small"]
    );
    assert_eq!((client.keys().await.unwrap().len(), client.outbox().await.unwrap().len()), (1, 1));
    let scrubbed = client.scrub().await.unwrap();
    assert_eq!((scrubbed.groups, scrubbed.damaged), (5, 0));

    let upload = data.upload("film", data.uploads("", None).await.unwrap()[0].id).unwrap();
    let finished = upload.finish(&upload.pieces(0, 9).await.unwrap().pieces).await.unwrap();
    assert_reads(&data, "film", b"a piece").await;
    let earlier: Vec<_> = data.list("s").try_collect().await.unwrap();
    assert!(earlier.iter().all(|listed| listed.version < finished.version));
}

#[tokio::test]
#[ignore = "it writes a fixture, into the temporary folder"]
async fn write_a_fixture() {
    let mut fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    data.put("small", "first").await.unwrap();
    fleet.feed(0, &["put", "-", "data/small", "--meta=lane=2", "--at=52,-1"], b"second").await.ok();
    data.put("medium", &large()[..40_000]).await.unwrap();
    data.put("large", large()).await.unwrap();
    // What came before is then in blocks, and what comes after is not.
    fleet.peers[0].stop().await.unwrap();
    fleet.peers[0].start().await.unwrap();
    let data = fleet.data(0).await;
    data.encrypted(key()).put("sealed", "secret").await.unwrap();
    data.put("gone", "x").await.unwrap();
    data.delete("gone").await.unwrap();
    let upload = data.put("film", "").in_pieces(Duration::from_secs(1 << 33)).await.unwrap();
    data.upload("film", upload.id).unwrap().put(1, "a piece").await.unwrap();
    // One peer cannot keep three replicas, so this stays in the outbox.
    data.put("queued", "waits").replicas(3).ack(Ack::Local).await.unwrap();
    fleet.strew(0, "key create app").await.ok();
    fleet.until_used(6 + 40_000 + 600_000 + 22 + 7).await;
    fleet.peers[0].kill();
    let archive = std::env::temp_dir().join("strew-fixture.tar.gz");
    run(
        Command::new("tar")
            .args(["--exclude=ballast", "--exclude=control.sock", "-czf"])
            .arg(archive)
            .arg("p0")
            .current_dir(fleet.path("")),
        &[],
    )
    .await
    .ok();
}
