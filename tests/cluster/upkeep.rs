//! Background work gets round to everything, and rests when there is nothing that it can do.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use strew_netsim::eventually;
use strew_node::ErrorKind;

use crate::support::{Fleet, KIB, MIB, PATIENCE, files_in, flip, noise, until};

#[tokio::test]
async fn more_hopeless_objects_than_a_scan_holds_do_not_starve_one_that_can_be_mended() {
    let mut fleet = Fleet::with_limited_holders(1, &["--repair-after=3s"]).await;
    let data = fleet.data(0).await;
    let puts =
        (0..16_500).map(|number| data.put(format!("lost/{number}"), "x").replicas(1).into_future());
    futures::stream::iter(puts)
        .buffer_unordered(256)
        .try_for_each(|_| async { Ok(()) })
        .await
        .unwrap();
    fleet.peers[1].kill();
    fleet.lose(1, "groups");
    fleet.lose(1, "small");
    fleet.peers[1].start().await.unwrap();
    for _ in 0..3 {
        fleet.admit("--no-manage", &[]).await;
    }
    fleet.until("all are known to be lost", |status| status.unreadable == 16_500).await.unwrap();

    let vital = data.put("vital", "precious").replicas(2).await.unwrap();
    let victim = fleet.holders(&vital).into_iter().max().unwrap();
    fleet.peers[victim].kill();
    let is_mended = || async {
        (!fleet.holders(&data.stat("vital").await.ok()?).contains(&victim)).then_some(())
    };
    eventually("it is mended", PATIENCE, is_mended).await.unwrap();
}

#[tokio::test]
async fn objects_that_cannot_improve_are_left_alone_until_the_fleet_changes() {
    let mut fleet = Fleet::empty();
    let mut peer = fleet.prepare("p0", &[] as &[&str]);
    peer.environment.push(("STREW_LOG".into(), "debug".into()));
    fleet.enrol(vec![peer]).await.unwrap();
    let data = fleet.data(0).await;
    let passes = |fleet: &Fleet| fleet.peers[0].log_text().matches("a pass found").count();
    assert!(data.put("first", "x").await.unwrap().under_target);
    until("it has made its first pass", || passes(&fleet) > 0).await;

    let before = passes(&fleet);
    // Several times as long as a failed repair waits.
    for number in 0..12 {
        data.put(number.to_string(), "x").await.unwrap();
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    // The disk's free room may grow once by a sixteenth meanwhile, as other tests end.
    assert!(passes(&fleet) <= before + 1);
    fleet.grow(&[&[], &[]]).await;
    fleet.until("all are at target", |status| status.under_target == 0).await.unwrap();
}

#[tokio::test]
async fn a_peer_that_never_runs_for_a_whole_pass_still_scrubs_every_group() {
    let mut fleet = Fleet::of(1).await;
    // The background scrub reads these in six seconds.
    for number in 0..12 {
        fleet.data(0).await.put(number.to_string(), noise(2 * MIB, number)).await.unwrap();
    }
    fleet.peers[0].stop().await.unwrap();
    let files = files_in(&fleet.peers[0].folder.join("groups"));
    files.iter().for_each(|file| flip(file, 1000));

    fleet.peers[0].options.push("--scrub-every=2s".into());
    for _ in 0..40 {
        fleet.peers[0].start().await.unwrap();
        tokio::time::sleep(Duration::from_millis(2500)).await;
        if fleet.client().await.unwrap().status().await.unwrap().unreadable == 12 {
            return;
        }
    }
    panic!("some groups were never checked");
}

#[tokio::test]
async fn a_recorder_that_deletes_on_a_full_disk_loses_one_clip_for_each_new_one() {
    let fleet = Fleet::with(&[&["--capacity=2MiB"][..]; 3]).await;
    let data = fleet.data(0).await;
    let clip = noise(500 * KIB, 0);
    let mut oldest = 0;
    for newest in 0..6 {
        while let Err(error) = data.put(newest.to_string(), clip.clone()).replicas(3).await {
            assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
            data.delete(oldest.to_string()).await.unwrap();
            oldest += 1;
        }
    }
    assert_eq!(oldest, 2);
}

#[tokio::test]
async fn a_holder_of_many_buckets_restarts_without_losing_a_connection() {
    let mut fleet = Fleet::of(3).await;
    let client = fleet.client().await.unwrap().with_timeout(PATIENCE);
    let put = async |number| client.bucket(format!("bucket-{number}"))?.put("x", "").await;
    futures::future::try_join_all((0..150).map(put)).await.unwrap();
    fleet.until_confirmed(&[0, 1, 2], "bucket-0/x").await;
    for peer in &mut fleet.peers {
        peer.environment.push(("STREW_LOG".into(), "strew=info,libp2p_swarm=debug".into()));
    }
    for _ in 0..3 {
        fleet.cut_power(|_| {}).await;
        fleet.settle().await.unwrap();
    }
    for peer in &fleet.peers {
        assert!(!peer.log_text().contains("TooManyStreams"));
    }
}
