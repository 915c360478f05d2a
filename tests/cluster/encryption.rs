//! Objects that only the holder of a key can read.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use strew_node::{Ack, EncryptionKey};

use crate::support::{Fleet, KIB, assert_reads, files_in, files_with, flip, noise};

const MARK: &[u8] = b"the combination is 4-8-15; ";

#[tokio::test]
async fn no_folder_has_the_plaintext_or_its_hash_and_only_the_key_reads_it() {
    let mut fleet = Fleet::of(3).await;
    fleet.strew(0, "keygen key").await.ok();
    fleet.strew(0, "keygen other").await.ok();
    fleet.strew(0, "keygen key").await.fails(6, &["exists already"]);
    assert_eq!(fleet.path("key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let plain = MARK.repeat(60_000);
    for (key, size, option) in [
        ("small", 100, "--replicas=3"),
        ("large", plain.len(), "--code=2+1"),
        ("empty", 0, "--replicas=1"),
    ] {
        let info = fleet
            .feed(
                0,
                &["--json", "put", "-", &format!("data/{key}"), option, "--key-file=key"],
                &plain[..size],
            )
            .await
            .json();
        assert!(
            info["size"] == size && info["blake3"].is_null() && info["encrypted"] == true,
            "{info}"
        );
        assert!(
            fleet.strew(1, &format!("get data/{key} - --key-file key")).await.ok().stdout
                == plain[..size]
        );
    }
    assert!(
        fleet.strew(1, "get data/large - --key-file key --range 65000-140000").await.ok().stdout
            == plain[65_000..=140_000]
    );
    assert!(
        fleet.strew(1, "get data/large - --key-file key --range -5").await.ok().stdout
            == plain[plain.len() - 5..]
    );
    assert_eq!(fleet.strew(1, "--json ls data/small").await.json()["size"], 100);
    fleet.strew(1, "get data/small out").await.fails(6, &["is encrypted", "--key-file"]);
    fleet.strew(1, "get data/small out --key-file other").await.fails(6, &["wrong key"]);
    fleet.strew(1, "get data/small out --key-file p0.log").await.fails(2, &["not a key"]);
    fleet.feed(0, &["put", "-", "data/open"], b"in the clear").await.ok();
    fleet.strew(1, "get data/open out --key-file key").await.fails(6, &["not encrypted"]);
    assert!(!fleet.path("out").exists());

    fleet.peers[1].kill();
    fleet.peers[2].kill();
    let text = fs::read_to_string(fleet.path("key")).unwrap();
    let sealed = fleet.data(0).await.encrypted(text.parse().unwrap());
    sealed.put("queued", plain.clone()).ack(Ack::Local).await.unwrap();
    assert_reads(&sealed, "queued", &plain).await;
    let hashes = [&plain[..100], &plain].map(blake3::hash);
    for peer in &fleet.peers {
        for secret in [MARK, hashes[0].as_bytes(), hashes[1].as_bytes(), text.trim().as_bytes()] {
            assert_eq!(files_with(&peer.folder, secret), [""; 0].map(std::path::PathBuf::from));
        }
        assert!(!files_with(&peer.folder, b"in the clear").is_empty(), "the search finds nothing");
    }
    fleet.peers[1].start().await.unwrap();
    fleet.peers[2].start().await.unwrap();
    fleet.until("the outbox is empty", |status| status.outbox == 0).await.unwrap();
    assert!(fleet.strew(2, "get data/queued - --key-file key").await.ok().stdout == plain);
}

#[tokio::test]
async fn a_swapped_cut_or_altered_group_gives_no_wrong_bytes_and_is_mended_without_the_key() {
    let fleet = Fleet::of(4).await;
    let (bucket, bytes) =
        (fleet.data(0).await.encrypted(EncryptionKey::generate()), noise(600 * KIB, 0));
    bucket.put("x", bytes.clone()).code(2, 2).await.unwrap();
    let file = |peer: usize| files_in(&fleet.peers[peer].folder.join("groups")).remove(0);
    let saved = fs::read(file(2)).unwrap();
    fs::copy(file(1), file(0)).unwrap();
    flip(&file(1), 1000);
    assert_reads(&bucket, "x", &bytes).await;
    for peer in 0..2 {
        fleet.strew(peer, "scrub --timeout 60").await.ok();
    }
    assert!(!bucket.stat("x").await.unwrap().under_target);

    // Only the mended groups are left to read from.
    fs::write(file(2), &saved[..1000]).unwrap();
    flip(&file(3), 0);
    assert_reads(&bucket, "x", &bytes).await;

    bucket.put("lost", bytes.clone()).replicas(1).await.unwrap();
    let is_it = |path: &std::path::PathBuf| {
        path.metadata().is_ok_and(|file| file.len() > bytes.len() as u64)
    };
    flip(&fleet.group_files().into_iter().find(is_it).unwrap(), 0);
    let brief = bucket.with_timeout(std::time::Duration::from_secs(1));
    assert!(brief.get("lost").await.unwrap_err().to_string().contains("do not match their hash"));
}
