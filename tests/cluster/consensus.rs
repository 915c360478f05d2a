//! Elections, races and crashes.

use std::sync::{Arc, Mutex};

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use rustix::process::Signal;
use strew_node::ErrorKind;

use crate::support::{Fleet, KIB, MIB, assert_reads, noise, until};

#[tokio::test]
async fn of_twelve_racing_conditional_puts_exactly_one_wins() {
    let fleet = &Fleet::of(3).await;
    let mut condition = "--if-absent".to_owned();
    for _ in 0..3 {
        let race = |racer: usize| {
            let arguments =
                ["put", "-", "data/x", "--json", "--timeout=60s", &condition].map(String::from);
            async move {
                fleet
                    .feed(
                        racer % 3,
                        &arguments.each_ref().map(String::as_str),
                        racer.to_string().as_bytes(),
                    )
                    .await
            }
        };
        let (mut won, lost): (Vec<_>, Vec<_>) = join_all((0..12).map(race))
            .await
            .into_iter()
            .enumerate()
            .partition(|(_, ran)| ran.code == Some(0));
        assert_eq!(won.len(), 1, "{lost:?}");
        let (winner, ran) = won.remove(0);
        let version = ran.json()["version"].to_string();
        lost.into_iter().for_each(|(_, ran)| drop(ran.fails(4, &[&format!("version {version}")])));
        assert_eq!(fleet.strew(0, "get data/x -").await.text(), winner.to_string());
        condition = format!("--if-version={version}");
    }
}

#[tokio::test]
async fn writes_resume_after_the_leader_is_killed_or_frozen() {
    let mut fleet = Fleet::of(5).await;
    fleet.data(0).await.put("before", "1").await.unwrap();
    let first = fleet.leader().await;
    fleet.peers[first].kill();
    // With the default timeout, as a user's command has it.
    fleet.feed((first + 1) % 5, &["put", "-", "data/after"], b"2").await.ok();

    let second = fleet.leader().await;
    let other = (0..5).find(|peer| ![first, second].contains(peer)).unwrap();
    fleet.peers[second].signal(Signal::STOP).unwrap();
    fleet.data(other).await.put("after", "3").await.unwrap();
    // The old leader wakes believing that it still leads, and must not answer from what it has.
    fleet.peers[second].signal(Signal::CONT).unwrap();
    assert_reads(&fleet.data(second).await, "after", b"3").await;
    assert_reads(&fleet.data(second).await, "before", b"1").await;
}

#[tokio::test]
async fn every_acknowledged_object_reads_after_every_peer_is_killed() {
    let mut fleet = Fleet::of(4).await;
    let content = |number: usize| noise([100, 80 * KIB, MIB + 1][number % 7 % 3], number as u64);
    let acknowledged = Arc::new(Mutex::new(Vec::new()));
    let mut writers = tokio::task::JoinSet::new();
    for writer in 0..8 {
        let (data, acknowledged) = (fleet.data(writer % 4).await, acknowledged.clone());
        writers.spawn(async move {
            for number in (writer..10_000).step_by(8) {
                let Ok(_) = data.put(number.to_string(), content(number)).await else { break };
                acknowledged.lock().unwrap().push(number);
            }
        });
    }
    until("many writes are acknowledged", || acknowledged.lock().unwrap().len() >= 60).await;
    fleet.peers.iter().for_each(|peer| peer.signal(Signal::KILL).unwrap());
    writers.join_all().await;

    for peer in &mut fleet.peers {
        peer.start().await.unwrap();
    }
    let (data, acknowledged) = (fleet.data(3).await, acknowledged.lock().unwrap().clone());
    for number in acknowledged {
        assert_reads(&data, &number.to_string(), &content(number)).await;
    }
}

#[tokio::test]
async fn clusters_of_one_and_of_two_work_and_say_that_they_are_under_target() {
    let mut fleet = Fleet::empty();
    for (size, reliability) in [(1, 0.95), (2, 0.9975)] {
        fleet.grow(&[&[]]).await;
        let ran = fleet.feed(size - 1, &["put", "-", "data/x", "--json"], b"bytes").await;
        assert!(ran.stderr.contains("under target"), "{}", ran.stderr);
        assert!((ran.json()["reliability"].as_f64().unwrap() - reliability).abs() < 1e-12);
        assert_eq!(fleet.strew(0, "status --json").await.json()["under_target"], 1);

        assert_eq!(fleet.peers[0].stop().await.unwrap().code(), Some(0));
        fleet.peers[0].start().await.unwrap();
        assert_reads(&fleet.data(0).await, "x", b"bytes").await;
    }
}

#[tokio::test]
async fn without_a_majority_nothing_changes_and_status_says_what_it_last_knew() {
    let mut fleet = Fleet::of(3).await;
    fleet.data(0).await.put("x", "old").await.unwrap();
    assert_eq!(fleet.strew(0, "status --json").await.json()["objects"], 1);
    (1..3).for_each(|peer| fleet.peers[peer].kill());

    fleet.strew(0, "get data/x - --timeout 2s").await.fails(5, &["no leader", "majority"]);
    fleet.strew(0, "put - data/x --timeout 2s").await.fails(5, &[]);
    fleet.strew(0, "rm data/x --timeout 1s").await.fails(5, &["no leader"]);
    let status = fleet.strew(0, "status --json").await.json();
    assert_eq!((&status["stale"], &status["objects"]), (&true.into(), &1.into()));

    fleet.peers[1].start().await.unwrap();
    assert_reads(&fleet.data(0).await, "x", b"old").await;
}

#[tokio::test]
async fn a_new_manager_catches_up_after_the_log_was_compacted() {
    let mut fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    data.put("x", "kept").await.unwrap();
    // One at a time, so that each is a log entry of its own, and more than the log keeps.
    for number in 0..1400 {
        data.meta("x").set("count", number.to_string()).await.unwrap();
    }
    let puts = futures::stream::iter(0..50).map(|number| {
        data.put(format!("{number}"), "y").meta("pad", "p".repeat(8000)).into_future()
    });
    puts.buffer_unordered(8).try_collect::<Vec<_>>().await.unwrap();

    fleet.grow(&[&[], &[]]).await;
    fleet.peers[0].kill();
    let data = fleet.data(1).await;
    assert_eq!(data.stat("x").await.unwrap().meta["count"], "1399");
    assert_eq!(data.list("").count().await, 51);
    assert_eq!(data.put("x", "").if_absent().await.unwrap_err().kind(), ErrorKind::ConditionFailed);
}

#[tokio::test]
async fn a_joiner_waits_for_a_cluster_that_is_not_up_yet() {
    let mut fleet = Fleet::of(1).await;
    let invite = fleet.strew(0, "invite").await.text();
    fleet.peers[0].stop().await.unwrap();
    let mut joiner = fleet.prepare("late", &["--join", &invite]);
    joiner.start_with(&[]).unwrap();
    until("the joiner says that it waits", || {
        joiner.log_text().contains("waiting for the cluster")
    })
    .await;

    fleet.peers[0].start().await.unwrap();
    joiner.ready().await.unwrap();
    fleet.peers.push(joiner);
    assert_eq!(fleet.settle().await.unwrap().peers.len(), 2);
}

#[tokio::test]
async fn status_finds_out_for_itself_who_is_up_in_a_zone_with_no_leader() {
    let mut fleet = Fleet::with(&[&[], &["--zone=far"]]).await;
    let camera = fleet.admit("--no-manage", &["--zone=far"]).await;
    fleet.peers[1].kill();
    // The restart leaves it with no connection to the camera.
    fleet.peers[0].start().await.unwrap();
    let status = fleet.strew(0, "status --json").await.json();
    assert_eq!(status["peers"][camera]["state"], "up", "{status}");
}
