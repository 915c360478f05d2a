//! Taking a peer or a bucket away never takes data with it.

use futures::SinkExt;
use strew_node::{Body, Bytes, Error, ErrorKind, PeerState, Status};

use crate::devices::DAY;
use crate::support::{Fleet, KIB, MIB, assert_reads, files_in, noise, until};

#[tokio::test]
async fn the_last_live_copy_is_not_removed_however_lately_the_other_died() {
    let mut fleet = Fleet::with_limited_holders(2, &[]).await;
    fleet.data(0).await.put("x", "precious").replicas(2).await.unwrap();
    fleet.peers[2].kill();
    fleet.strew(0, "remove p1").await.fails(6, &["cannot be read without p1"]);
    fleet.until("p2 is down", |status| status.peers[2].state == PeerState::Down).await.unwrap();
    fleet.strew(0, "remove p1").await.fails(6, &["cannot be read without p1"]);
    assert_reads(&fleet.data(0).await, "x", b"precious").await;
}

#[tokio::test]
async fn of_two_removals_at_once_one_copy_is_left() {
    let fleet = Fleet::with_limited_holders(2, &[]).await;
    fleet.data(0).await.put("x", "precious").replicas(2).await.unwrap();
    let admin = fleet.client().await.unwrap();
    let (first, second) =
        tokio::join!(admin.remove("p1").into_future(), admin.remove("p2").into_future());
    assert!(first.is_err() || second.is_err());
    assert_reads(&fleet.data(0).await, "x", b"precious").await;
}

#[tokio::test]
async fn a_drain_keeps_the_only_group_that_can_be_read() {
    let mut fleet = Fleet::with(&[&["--reliability=0.95"], &["--reliability=0.95"]]).await;
    let third = fleet.admit("", &["--capacity=0"]).await;
    let data = fleet.data(third).await;
    let bytes = noise(100 * KIB, 0);
    data.put("x", bytes.clone()).reliability(0.99).await.unwrap();
    // Now p1 meets the target alone, and repair counts on it until `--repair-after` has passed.
    fleet.peers[1].options =
        vec!["--reliability=0.9999".into(), "--listen=/ip4/127.0.0.1/tcp/0".into()];
    fleet.peers[1].start().await.unwrap();
    let is_trusted_more = |status: &Status| status.peers[1].reliability.get() > 0.999;
    fleet.until("p1 is described anew", is_trusted_more).await.unwrap();
    fleet.peers[1].kill();

    fleet.strew(0, "drain p0 --no-wait").await.ok();
    fleet.until("p1 is down", |status| status.peers[1].state == PeerState::Down).await.unwrap();
    assert_eq!(fleet.holders(&data.stat("x").await.unwrap()).len(), 2);
    assert_reads(&data, "x", &bytes).await;
}

#[tokio::test]
async fn a_put_that_outlasts_its_bucket_fails_and_does_not_revive_it() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    data.create().await.unwrap();
    let (mut feed, chunks) = futures::channel::mpsc::channel::<Result<Bytes, Error>>(1);
    let slow = tokio::spawn(data.put("slow", Body::from_stream(chunks)).into_future());
    feed.send(Ok(noise(3 * MIB, 0))).await.unwrap();
    until("it has begun", || !files_in(&fleet.peers[0].folder.join("incoming")).is_empty()).await;

    fleet.strew(0, "bucket remove data").await.ok();
    drop(feed);
    assert_eq!(slow.await.unwrap().unwrap_err().kind(), ErrorKind::NotFound);
    fleet.until_used(0).await;
    assert_eq!(fleet.client().await.unwrap().buckets().await.unwrap(), []);
    data.put("again", "a first put makes it anew").await.unwrap();
}

#[tokio::test]
async fn an_upload_can_be_finished_after_one_of_its_holders_is_removed() {
    let fleet = Fleet::with_limited_holders(3, &[]).await;
    let data = fleet.data(0).await;
    let begun = data.put("film", "").in_pieces(DAY).await.unwrap();
    let upload = data.upload("film", begun.id).unwrap();
    upload.put(1, "a piece").await.unwrap();
    fleet.strew(0, "remove p3").await.ok();
    upload.finish(&upload.pieces(0, 9).await.unwrap().pieces).await.unwrap();
    assert_reads(&data, "film", b"a piece").await;
}
