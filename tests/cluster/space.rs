//! Space comes back, but never from under a reader or a writer.

use std::process::Stdio;

use futures::SinkExt;
use strew_node::{Body, Bytes, Error};
use tokio::io::AsyncWriteExt;

use crate::support::{Fleet, KIB, MIB, assert_reads, files_in, noise, until};

fn files(fleet: &Fleet, folder: &str) -> usize {
    fleet.peers.iter().map(|peer| files_in(&peer.folder.join(folder)).len()).sum()
}

#[tokio::test]
async fn space_comes_back_after_overwrites_deletes_and_lost_races_even_on_a_holder_that_was_away() {
    let mut fleet = Fleet::of(3).await;
    let data = fleet.data(0).await;
    for (key, size) in [("small", KIB), ("large", 2 * MIB)] {
        data.put(key, noise(size, 0)).await.unwrap();
        data.put(key, noise(size, 1)).await.unwrap();
    }
    data.put("small", noise(100 * KIB, 2)).if_absent().await.unwrap_err();
    fleet.until_used(3 * (KIB + 2 * MIB) as u64).await;
    assert_eq!(files(&fleet, "groups"), 3);

    fleet.peers[2].kill();
    data.delete("small").await.unwrap();
    data.delete("large").await.unwrap();
    fleet.peers[2].start().await.unwrap();
    fleet.until_used(0).await;
    assert_eq!(files(&fleet, "groups"), 0);
}

#[tokio::test]
async fn an_abandoned_write_is_cleaned_up_and_a_stalled_one_is_left_alone() {
    let fleet = Fleet::of(1).await;
    let bytes = noise(66 * MIB, 0);
    let (mut feed, chunks) = futures::channel::mpsc::channel::<Result<Bytes, Error>>(1);
    let stalled =
        tokio::spawn(fleet.data(0).await.put("stalled", Body::from_stream(chunks)).into_future());
    feed.send(Ok(bytes.clone())).await.unwrap();

    let mut command = tokio::process::Command::from(fleet.peers[0].command());
    let mut doomed =
        command.args(["put", "-", "data/doomed"]).stdin(Stdio::piped()).spawn().unwrap();
    doomed.stdin.as_mut().unwrap().write_all(&bytes).await.unwrap();
    until("each has a part stored and another begun", || {
        (files(&fleet, "groups"), files(&fleet, "incoming")) == (2, 2)
    })
    .await;
    doomed.kill().await.unwrap();
    until("the abandoned one is gone", || {
        (files(&fleet, "groups"), files(&fleet, "incoming")) == (1, 1)
    })
    .await;
    fleet.strew(0, "stat data/doomed").await.fails(3, &[]);

    // It has now been silent for longer than the other took to be cleaned up.
    drop(feed);
    stalled.await.unwrap().unwrap();
    assert_reads(&fleet.data(0).await, "stalled", &bytes).await;
}

#[tokio::test]
async fn a_slow_read_outlasts_the_overwrite_of_its_object() {
    let fleet = Fleet::of(2).await;
    let (data, bytes) = (fleet.data(0).await, noise(24 * MIB, 0));
    data.put("x", bytes.clone()).await.unwrap();
    data.put("clock", noise(MIB, 0)).await.unwrap();
    let reading = data.get("x").await.unwrap();

    data.put("x", "new").await.unwrap();
    // An object that nobody reads shows when the grace has run out.
    data.delete("clock").await.unwrap();
    until("the grace is over", || files(&fleet, "groups") <= 2).await;
    assert!(reading.bytes().await.unwrap() == bytes);
    until("the old version is gone", || files(&fleet, "groups") == 0).await;
}
