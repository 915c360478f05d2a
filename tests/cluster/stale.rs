//! Listing and fetching whole folders from the holders alone.

use std::fs;

use futures::{StreamExt, TryStreamExt};
use strew_netsim::eventually;
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::TakeStock;
use strew_protocol::calls::stale::ListHeld;

use crate::stolen::Thief;
use crate::support::{Fleet, MIB, PATIENCE, noise};

/// The founder `p0` is the only manager, and holds nothing. Each other peer only holds.
async fn one_manager_and(holders: usize) -> Fleet {
    let mut fleet = Fleet::with(&[&["--capacity=0"]]).await;
    fleet.data(0).await.create().await.unwrap();
    for _ in 0..holders {
        fleet.admit("--no-manage", &[]).await;
    }
    let all_hold = |status: &strew_node::Status| {
        status.peers.iter().filter(|peer| peer.capacity_bytes > 0).count() == holders
    };
    fleet.until("every holder has room", all_hold).await.unwrap();
    // The leader hears of a new holder before the others can reach it.
    for holder in 1..=holders {
        let hears_all = || async {
            (fleet.strew(holder, "ls data --stale").await.code == Some(0)).then_some(())
        };
        eventually("each holder reaches the others", PATIENCE, hears_all).await.unwrap();
    }
    fleet
}

/// Waits until the holders have heard of every change, and then takes the manager away.
async fn lose_the_manager(fleet: &mut Fleet) {
    let listed = fleet.strew(1, "--json ls data").await.text();
    let agree = || async {
        (fleet.strew(1, "--json ls data --stale").await.text() == listed).then_some(())
    };
    eventually("the holders agree", PATIENCE, agree).await.unwrap();
    fleet.peers[0].kill();
}

/// Waits until a holder has the commits of these objects on its disk.
async fn until_settled(fleet: &Fleet, holder: usize, names: &[&str]) {
    let member = Thief::of(fleet, "invite --bucket data").await;
    let status = fleet.peers[holder].client().await.unwrap().status().await.unwrap();
    let own = status.peers.iter().find(|peer| peer.name == status.name);
    let address = own.unwrap().addresses[0].to_string();
    for name in names {
        let call = TakeStock { of: Some(name.parse().unwrap()), after: None, tombstone: None };
        let is_settled = || async {
            let stock = member.calls(&address).await.call(&call).await.ok()?.ok()?;
            stock.held.iter().any(|held| held.settled).then_some(())
        };
        eventually("the group is settled", PATIENCE, is_settled).await.unwrap();
    }
}

#[tokio::test]
async fn a_listing_of_several_pages_is_the_catalogs_own_with_no_manager() {
    let mut fleet = one_manager_and(2).await;
    let data = &fleet.data(1).await;
    let put = |number: usize| async move { data.put(format!("{number}"), "x").replicas(1).await };
    let puts = futures::stream::iter(0..2100).map(put).buffer_unordered(64);
    puts.try_for_each(|_| async { Ok(()) }).await.unwrap();
    let listed = fleet.strew(1, "--json ls data").await.text();
    lose_the_manager(&mut fleet).await;

    assert_eq!(listed.lines().count(), 2100);
    assert!(fleet.strew(2, "--json ls data --stale").await.text() == listed);
}

#[tokio::test]
async fn only_the_prefix_of_the_one_bucket_is_listed() {
    let mut fleet = one_manager_and(1).await;
    for name in ["data/log", "data/logs/a", "data/logs/b", "data/logt", "data2/logs/c"] {
        fleet.strew(1, &format!("put - {name}")).await.ok();
    }
    lose_the_manager(&mut fleet).await;
    assert_eq!(
        fleet.strew(1, "--json ls data/logs/ --stale").await.each("key"),
        ["logs/a", "logs/b"]
    );
}

#[tokio::test]
async fn a_holder_that_missed_a_delete_does_not_bring_the_object_back() {
    let mut fleet = one_manager_and(2).await;
    let data = fleet.data(1).await;
    for key in ["gone", "kept"] {
        data.put(key, "x").replicas(2).await.unwrap();
    }
    until_settled(&fleet, 2, &["data/gone", "data/kept"]).await;
    fleet.peers[2].stop().await.unwrap();
    data.delete("gone").await.unwrap();
    lose_the_manager(&mut fleet).await;
    fleet.peers[2].start().await.unwrap();
    assert_eq!(fleet.strew(2, "--json ls data --stale").await.each("key"), ["kept"]);

    fleet.peers[1].kill();
    assert_eq!(fleet.strew(2, "--json ls data --stale").await.each("key"), ["gone", "kept"]);
}

#[tokio::test]
async fn a_folder_is_fetched_with_no_manager() {
    let mut fleet = one_manager_and(2).await;
    let data = fleet.data(1).await;
    data.put("tree/a", "older").await.unwrap();
    data.put("tree/a", "newer").await.unwrap();
    data.put("tree/deep/b", noise(2 * MIB, 0)).code(1, 1).await.unwrap();
    lose_the_manager(&mut fleet).await;

    assert_eq!(fleet.strew(1, "--json get -r --stale data/tree out").await.json()["objects"], 2);
    assert_eq!(fs::read(fleet.path("out/a")).unwrap(), b"newer");
    assert!(fs::read(fleet.path("out/deep/b")).unwrap() == noise(2 * MIB, 0));
}

#[tokio::test]
async fn objects_that_cannot_be_read_do_not_stop_the_rest_from_being_fetched() {
    let mut fleet = one_manager_and(3).await;
    let data = fleet.data(1).await;
    for number in 0..70 {
        data.put(format!("lost/{number}"), "xy").code(2, 1).await.unwrap();
    }
    data.put("whole", "x").replicas(3).await.unwrap();
    lose_the_manager(&mut fleet).await;
    fleet.peers[2].kill();
    fleet.peers[3].kill();

    let fetched = fleet.strew(1, "get -r --stale data out --timeout=1s").await;
    fetched.fails(5, &["70 objects failed"]);
    assert_eq!(fs::read(fleet.path("out/whole")).unwrap(), b"x");
}

#[tokio::test]
async fn a_holder_that_does_not_answer_is_named() {
    let mut fleet = one_manager_and(2).await;
    fleet.data(1).await.put("x", "x").replicas(2).await.unwrap();
    lose_the_manager(&mut fleet).await;
    fleet.peers[2].kill();
    let listing = fleet.strew(1, "--json ls data --stale").await;
    assert_eq!(listing.fails(0, &["1 peer did not answer: p2"]).each("key"), ["x"]);
}

#[tokio::test]
async fn finding_nothing_while_a_holder_is_silent_is_not_an_empty_listing() {
    let mut fleet = one_manager_and(2).await;
    fleet.peers[0].kill();
    assert_eq!(fleet.strew(1, "ls data --stale").await.text(), "");
    fleet.peers[2].kill();
    fleet.strew(1, "ls data --stale").await.fails(5, &["p2"]);
}

#[tokio::test]
async fn a_bucket_that_nobody_knows_is_not_found() {
    let mut fleet = one_manager_and(1).await;
    fleet.peers[0].kill();
    fleet.strew(1, "ls missing --stale").await.fails(3, &["no bucket"]);
}

#[tokio::test]
async fn the_buckets_that_a_peer_may_read_are_listed_with_no_manager() {
    let mut fleet = one_manager_and(0).await;
    fleet.strew(0, "bucket create own").await.ok();
    let free = fleet.admit("--no-manage", &[]).await;
    let limited = fleet.admit("--bucket own", &[]).await;
    fleet.peers[0].kill();
    assert_eq!(fleet.strew(free, "--json ls --stale").await.each("bucket"), ["data", "own"]);
    assert_eq!(fleet.strew(limited, "--json ls --stale").await.each("bucket"), ["own"]);
    fleet.strew(limited, "ls data --stale").await.fails(6, &["may not read"]);
}

#[tokio::test]
async fn a_holder_lists_a_bucket_only_to_those_who_may_read_it() {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "secret").await.unwrap();
    let member = Thief::of(&fleet, "invite --bucket own").await;
    let mut calls = member.calls(&member.address).await;
    let list = |bucket: &str| ListHeld::new(bucket.parse().unwrap(), String::new());
    assert!(calls.call(&list("own")).await.unwrap().is_ok());
    let answer = calls.call(&list("data")).await.unwrap();
    assert!(matches!(&answer, Err(Fault::Failed(error)) if error.is_denied()), "{answer:?}");
}
