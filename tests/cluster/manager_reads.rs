//! Reads that a manager answers from its own tables, whether it leads or follows.

use std::time::Duration;

use futures::TryStreamExt;
use rustix::process::Signal;
use strew_netsim::eventually;
use strew_node::{Bucket, ErrorKind, GroupHealth};
use strew_protocol::calls::consensus::Vote;
use strew_protocol::calls::reads::ReadIndex;
use strew_protocol::{Epoch, SeatId};

use crate::mixed_releases::{old_fleet, upgrade};
use crate::stolen::Thief;
use crate::support::{Fleet, PATIENCE, assert_reads};

/// A fleet of managers with the object `x`, its leader, and one of its followers.
async fn managers(size: usize) -> (Fleet, usize, usize) {
    let fleet = Fleet::of(size).await;
    fleet.data(0).await.put("x", "first").await.unwrap();
    let leader = fleet.leader().await;
    (fleet, leader, (leader + 1) % size)
}

/// A follower puts off applying a put, so each of these reads would miss it without a flush.
async fn assert_sees_each_put(writer: &Bucket, reader: &Bucket) {
    for round in 0..30 {
        let written = writer.put("x", round.to_string()).await.unwrap();
        assert_eq!(reader.stat("x").await.unwrap().version, written.version);
    }
}

#[tokio::test]
async fn one_of_three_sees_each_put_at_once() {
    let (fleet, leader, follower) = managers(3).await;
    assert_sees_each_put(&fleet.data(leader).await, &fleet.data(follower).await).await;
}

#[tokio::test]
async fn one_of_five_sees_each_put_at_once() {
    let (fleet, leader, follower) = managers(5).await;
    assert_sees_each_put(&fleet.data(leader).await, &fleet.data(follower).await).await;
}

#[tokio::test]
async fn a_listing_has_each_put_at_once() {
    let (fleet, leader, follower) = managers(3).await;
    let (writer, reader) = (fleet.data(leader).await, fleet.data(follower).await);
    for count in 1..=10 {
        writer.put(format!("new/{count}"), "").await.unwrap();
        assert_eq!(reader.list("new/").try_collect::<Vec<_>>().await.unwrap().len(), count);
    }
}

#[tokio::test]
async fn a_follower_that_was_frozen_gives_nothing_old() {
    let (fleet, leader, follower) = managers(3).await;
    let (writer, reader) = (fleet.data(leader).await, fleet.data(follower).await);
    assert_reads(&reader, "x", b"first").await;
    fleet.peers[follower].signal(Signal::STOP).unwrap();
    writer.delete("x").await.unwrap();
    fleet.peers[follower].signal(Signal::CONT).unwrap();
    assert_eq!(reader.stat("x").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_follower_that_is_alone_gives_no_answer() {
    let (mut fleet, leader, follower) = managers(3).await;
    let reader = fleet.data(follower).await;
    assert_reads(&reader, "x", b"first").await;
    fleet.peers[leader].kill();
    fleet.peers[3 - leader - follower].kill();
    let error = reader.with_timeout(Duration::from_secs(1)).stat("x").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable);
}

#[tokio::test]
async fn two_of_five_give_no_answer() {
    let (mut fleet, leader, follower) = managers(5).await;
    let reader = fleet.data(follower).await;
    assert_reads(&reader, "x", b"first").await;
    for other in (0..5).filter(|&peer| peer != leader && peer != follower) {
        fleet.peers[other].kill();
    }
    for reader in [fleet.data(leader).await, reader] {
        let error = reader.with_timeout(Duration::from_secs(2)).stat("x").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable);
    }
}

#[tokio::test]
async fn a_leader_that_was_frozen_gives_nothing_old() {
    let (fleet, leader, follower) = managers(3).await;
    let (writer, reader) = (fleet.data(follower).await, fleet.data(leader).await);
    assert_reads(&reader, "x", b"first").await;
    fleet.peers[leader].signal(Signal::STOP).unwrap();
    let has_left = || async { writer.stat("x").await.ok() };
    eventually("another leads", PATIENCE, has_left).await.unwrap();
    writer.delete("x").await.unwrap();
    // The read is at its socket by the time that it wakes.
    let waking = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        fleet.peers[leader].signal(Signal::CONT).unwrap();
    };
    let (read, ()) = tokio::join!(reader.stat("x"), waking);
    assert_eq!(read.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_leaders_read_outlasts_either_frozen_follower() {
    let (fleet, leader, _) = managers(3).await;
    let reader = fleet.data(leader).await;
    let before = reader.stat("x").await.unwrap();
    for follower in (0..3).filter(|&peer| peer != leader) {
        fleet.peers[follower].signal(Signal::STOP).unwrap();
        assert_eq!(reader.stat("x").await.unwrap().version, before.version);
        fleet.peers[follower].signal(Signal::CONT).unwrap();
    }
}

#[tokio::test]
async fn a_read_outlasts_a_frozen_leader() {
    let (fleet, leader, follower) = managers(3).await;
    let reader = fleet.data(follower).await;
    let before = reader.stat("x").await.unwrap();
    fleet.peers[leader].signal(Signal::STOP).unwrap();
    assert_eq!(reader.stat("x").await.unwrap().version, before.version);
    fleet.peers[leader].signal(Signal::CONT).unwrap();
}

#[tokio::test]
async fn a_follower_knows_which_holders_are_down() {
    let (mut fleet, leader, follower) = managers(3).await;
    let reader = fleet.data(follower).await;
    reader.put("everywhere", "x").replicas(3).await.unwrap();
    fleet.peers[3 - leader - follower].kill();
    let shows_it = || async {
        let info = reader.stat("everywhere").await.ok()?;
        info.parts[0].groups.iter().any(|group| group.state == GroupHealth::Down).then_some(())
    };
    eventually("the holder is shown as down", PATIENCE, shows_it).await.unwrap();
}

#[tokio::test]
async fn a_member_with_no_seat_gets_no_read_index() {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "x").await.unwrap();
    let member = Thief::of(&fleet, "invite").await;
    let seat = SeatId { peer: member.peer.key().id(), incarnation: 0 };
    let call = ReadIndex::new(0, Epoch(0), Vote(1, seat, true));
    assert!(member.calls(&member.address).await.call(&call).await.unwrap().is_err());
}

#[tokio::test]
async fn a_follower_reads_through_an_old_leader() {
    let Some(mut fleet) = old_fleet(&[], &["", ""]).await else { return };
    let follower = (fleet.leader().await + 1) % 3;
    upgrade(&mut fleet, follower).await;
    assert_reads(&fleet.data(follower).await, "x", b"kept").await;
}
