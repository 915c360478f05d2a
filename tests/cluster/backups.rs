//! Folders that are restored from a backup, and holders that miss a recovery.

use std::time::Duration;

use futures::TryStreamExt;
use rustix::process::Signal;
use strew_netsim::{Disk, Machine};
use strew_node::{ErrorKind, Health};

use crate::devices::{DAY, HOLDS_NOTHING};
use crate::support::{Fleet, KIB, assert_reads, noise, read};

fn is_behind(health: &Health) -> bool {
    health.status.zones.iter().any(|zone| health.zone(zone).behind)
}

#[tokio::test]
async fn a_restored_manager_changes_nothing_until_it_is_recovered() {
    let mut fleet = Fleet::with_limited_holders(2, &[]).await;
    let data = fleet.data(1).await;
    data.put("old", "old").replicas(2).await.unwrap();
    fleet.back_up(&[0]).await;
    let bytes = noise(200 * KIB, 0);
    let new = data.put("new", bytes.clone()).replicas(2).await.unwrap();
    fleet.until_confirmed(&[1, 2], "data/new").await;

    fleet.restore(&[0]).await;
    for command in ["put - data/after", "rm data/old", "get data/old -", "scrub"] {
        fleet.strew(1, command).await.fails(5, &["behind its holders", "strew recover"]);
    }
    let status = fleet.strew(0, "status").await.text();
    assert!(status.contains("BEHIND") && !status.contains("all at target"), "{status}");

    fleet.strew(0, "recover --yes").await.ok();
    assert_reads(&data, "new", &bytes).await;
    assert!(data.put("after", "after").await.unwrap().version > new.version);
}

#[tokio::test]
async fn a_catalog_stays_stopped_under_any_leader_when_the_peer_that_proved_it_behind_is_gone() {
    let mut fleet = Fleet::with(&[HOLDS_NOTHING; 3]).await;
    let holder = fleet.admit("--no-manage", &[]).await;
    fleet.data(0).await.put("old", "old").await.unwrap();
    fleet.back_up(&[0, 1, 2]).await;
    fleet.data(0).await.put("new", "new").await.unwrap();
    fleet.until_confirmed(&[holder], "data/new").await;
    fleet.restore(&[0, 1, 2]).await;
    let health = fleet.until_health(0, "the catalog is behind", is_behind).await;
    let leader = health.status.peers.iter().position(|peer| peer.leader).unwrap();

    fleet.peers.iter_mut().for_each(|peer| peer.kill());
    // The others start first, and so one of them leads.
    let others = [1, 2].map(|step| (leader + step) % 3);
    for other in others {
        fleet.peers[other].start().await.unwrap();
    }
    fleet.until_health(others[0], "another leads", |health| health.status.zones[0].reachable).await;
    fleet.peers[leader].start().await.unwrap();
    fleet.until_health(others[0], "the catalog is behind", is_behind).await;
    fleet.strew(others[0], "rm data/old").await.fails(5, &["behind its holders"]);
}

#[tokio::test]
async fn restoring_every_manager_loses_nothing_that_the_holders_have() {
    let mut fleet = Fleet::with(&[HOLDS_NOTHING; 3]).await;
    let holder = fleet.admit("--no-manage", &[]).await;
    let data = fleet.data(holder).await;
    data.put("x", "first").await.unwrap();
    fleet.back_up(&[0, 1, 2]).await;
    data.put("x", "second").await.unwrap();
    fleet.until_confirmed(&[holder], "data/x").await;

    fleet.restore(&[0, 1, 2]).await;
    fleet.strew(holder, "--timeout 90s put - data/y").await.fails(5, &["behind its holders"]);
    fleet.strew(1, "recover --yes").await.ok();
    assert_reads(&data, "x", b"second").await;
}

#[tokio::test]
async fn two_restored_managers_do_not_overrule_the_third() {
    let mut fleet = Fleet::of(3).await;
    let data = fleet.data(2).await;
    data.put("old", "old").await.unwrap();
    fleet.back_up(&[0, 1]).await;
    data.put("new", "new").await.unwrap();
    fleet.until_confirmed(&[2], "data/new").await;
    fleet.peers[2].stop().await.unwrap();
    fleet.restore(&[0, 1]).await;
    fleet.data(0).await.put("forked", "forked").await.unwrap();

    fleet.peers[2].start().await.unwrap();
    fleet.until_health(0, "the catalog is behind", is_behind).await;
    fleet.strew(0, "recover --yes").await.ok();
    for key in ["old", "new", "forked"] {
        assert_reads(&data, key, key.as_bytes()).await;
    }
}

#[tokio::test]
async fn a_restored_catalog_that_overtook_a_sleeping_holder_keeps_both_histories() {
    let mut fleet = Fleet::with_limited_holders(1, &[]).await;
    let data = fleet.data(0).await;
    data.put("old", "old").await.unwrap();
    fleet.back_up(&[0]).await;
    data.put("lost", "lost").await.unwrap();
    let contested = data.put("contested", "before").await.unwrap();
    fleet.until_confirmed(&[1], "data/contested").await;
    fleet.peers[1].stop().await.unwrap();

    fleet.restore(&[0]).await;
    fleet.admit("--no-manage", &[]).await;
    while data.put("contested", "after").replicas(1).await.unwrap().version
        < (contested.version.0 + 50).into()
    {}
    fleet.peers[1].start().await.unwrap();
    fleet.strew(1, "scrub").await.fails(5, &["behind its holders"]);

    fleet.strew(0, "recover --yes").await.ok();
    assert_reads(&data, "lost", b"lost").await;
    assert_reads(&data, "contested", b"after").await;
    let aside: Vec<_> = data.list(".recovered/").try_collect().await.unwrap();
    // What the restored catalog overwrote is there too, if its holder had not yet erased it.
    let mut kept = Vec::new();
    for object in &aside {
        kept.push(read(&data, object.key.as_str()).await);
    }
    kept.retain(|bytes| bytes != "after");
    assert_eq!(kept, ["before"], "{aside:?}");
}

#[tokio::test]
async fn a_restored_registry_does_not_bring_back_a_ttl_that_was_ended() {
    let mut fleet = Fleet::with_limited_holders(1, &[]).await;
    let data = fleet.data(0).await;
    data.put("x", "kept").await.unwrap();
    data.configure().ttl(DAY).await.unwrap();
    fleet.back_up(&[0]).await;
    data.configure().ttl(None).await.unwrap();
    fleet.strew(1, "bucket list").await.ok();

    fleet.restore(&[0]).await;
    fleet.strew(0, "stat data/x").await.fails(5, &["behind its holders"]);
    fleet.strew(0, "recover --yes").await.ok();
    assert_eq!(data.stat("x").await.unwrap().ttl_ms, None);
}

#[tokio::test]
async fn one_restored_manager_of_three_catches_up_unaided() {
    let mut fleet = Fleet::of(3).await;
    let data = fleet.data(0).await;
    data.put("deleted", "x").await.unwrap();
    fleet.back_up(&[2]).await;
    data.delete("deleted").await.unwrap();
    data.put("new", "new").await.unwrap();
    fleet.until_used(9).await;

    fleet.restore(&[2]).await;
    fleet.strew(2, "--timeout 90s scrub").await.ok();
    fleet.until_used(9).await;
    assert_eq!(data.stat("deleted").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_founder_restored_from_when_it_managed_alone_does_not_stop_the_others() {
    let mut fleet = Fleet::with_limited_holders(1, &[]).await;
    fleet.data(0).await.put("old", "old").await.unwrap();
    fleet.back_up(&[0]).await;
    let others = [fleet.admit("", &[]).await, fleet.admit("", &[]).await];
    let data = fleet.data(others[0]).await;
    data.put("new", "new").await.unwrap();
    fleet.until_confirmed(&[1], "data/new").await;

    // Only the holder is up to tell it, so it leads until it finds that it is behind.
    others.iter().for_each(|&other| fleet.peers[other].kill());
    fleet.restore(&[0]).await;
    fleet.strew(0, "stat data/old").await.fails(5, &["behind its holders"]);
    for other in others {
        fleet.peers[other].start().await.unwrap();
    }
    fleet.settle().await.unwrap();
    fleet.until_confirmed(&[0, 1], "data/new").await;

    // It is fit to lead again, too.
    for other in others {
        fleet.peers[other].stop().await.unwrap();
        assert_reads(&fleet.data(0).await, "new", b"new").await;
        fleet.peers[other].start().await.unwrap();
        fleet.settle().await.unwrap();
    }
}

/// A recovery from nothing, while the peers from `p1` on are stopped.
async fn recover_without_the_holders(fleet: &mut Fleet) {
    fleet.peers.iter_mut().for_each(|peer| peer.kill());
    fleet.lose(0, "catalog");
    fleet.peers[0].start().await.unwrap();
    fleet.strew(0, "recover --yes").await.ok();
}

#[tokio::test]
async fn what_a_sleeping_holder_kept_is_shown_and_then_adopted() {
    let mut fleet = Fleet::with_limited_holders(1, &[]).await;
    let data = fleet.data(0).await;
    let bytes = noise(300 * KIB, 0);
    data.put("free", bytes.clone()).await.unwrap();
    data.put("taken", "earlier").await.unwrap();
    fleet.until_confirmed(&[1], "data/taken").await;
    recover_without_the_holders(&mut fleet).await;
    fleet.peers[1].start().await.unwrap();
    data.put("taken", "later").await.unwrap();

    fleet.until_health(0, "they are unlisted", |health| health.unlisted_groups() == 2).await;
    let status = fleet.strew(0, "status").await.text();
    assert!(status.contains("strew recover") && !status.contains("all at target"), "{status}");
    fleet.strew(0, "remove p1").await.fails(6, &["a recovery missed", "strew recover"]);
    let report = fleet.strew(0, "--json recover --yes").await.json();
    assert_eq!((&report["objects"], &report["catalog_kept"]), (&2.into(), &true.into()));
    assert_reads(&data, "free", &bytes).await;
    assert_reads(&data, "taken", b"later").await;
    assert_eq!(read(&data, report["doubts"][1]["kept_as"].as_str().unwrap()).await, "earlier");
    fleet.until_health(0, "none is unlisted", |health| health.unlisted_groups() == 0).await;
    fleet.strew(0, "recover --yes").await.fails(6, &["nothing to recover"]);
}

#[tokio::test]
async fn fragments_that_make_up_no_object_go_only_when_asked_and_every_peer_answers() {
    let mut fleet = Fleet::with_limited_holders(3, &[]).await;
    fleet.feed(0, &["put", "-", "data/coded", "--code=2+1"], &noise(300 * KIB, 0)).await.ok();
    fleet.until_confirmed(&[1], "data/coded").await;
    recover_without_the_holders(&mut fleet).await;
    fleet.peers[1].start().await.unwrap();
    fleet.until_health(0, "one is unlisted", |health| health.unlisted_groups() == 1).await;

    let report = fleet.strew(0, "--json recover --yes").await.json();
    assert_eq!(report["doubts"][0]["kind"], "unfinished");
    fleet.strew(0, "recover --yes --discard-unfinished").await.fails(6, &["p2", "p3"]);
    fleet.strew(0, "remove p2").await.ok();
    fleet.strew(0, "remove p3").await.ok();
    fleet.strew(0, "recover --yes --discard-unfinished").await.ok();
    fleet.until_used(0).await;
}

#[tokio::test]
async fn a_holder_that_has_only_just_returned_is_heard_before_anything_is_discarded() {
    let mut fleet = Fleet::with_limited_holders(2, &[]).await;
    let bytes = noise(300 * KIB, 0);
    fleet.feed(0, &["put", "-", "data/coded", "--code=2+0"], &bytes).await.ok();
    fleet.until_confirmed(&[1, 2], "data/coded").await;
    recover_without_the_holders(&mut fleet).await;
    fleet.peers[1].start().await.unwrap();
    fleet.until_health(0, "one is unlisted", |health| health.unlisted_groups() == 1).await;

    let machine = Machine::attach(&mut fleet.peers[2]).unwrap();
    machine.set_disk(Disk::Slow(Duration::from_millis(500))).unwrap();
    fleet.peers[2].start().await.unwrap();
    fleet.strew(0, "recover --yes --discard-unfinished").await.ok();
    assert_reads(&fleet.data(0).await, "coded", &bytes).await;
}

#[tokio::test]
async fn a_holder_that_cannot_note_what_a_recovery_missed_is_not_removed() {
    let mut fleet = Fleet::with_limited_holders(1, &[]).await;
    let machine = Machine::attach(&mut fleet.peers[1]).unwrap();
    fleet.peers[1].start().await.unwrap();
    fleet.data(0).await.put("only", "here").await.unwrap();
    fleet.until_confirmed(&[1], "data/only").await;

    fleet.peers[1].signal(Signal::STOP).unwrap();
    machine.set_disk(Disk::ReadOnly).unwrap();
    fleet.peers[0].kill();
    fleet.lose(0, "catalog");
    fleet.peers[0].start().await.unwrap();
    fleet.strew(0, "--timeout 90s recover --yes").await.ok();
    fleet.peers[1].signal(Signal::CONT).unwrap();
    let is_read_only = |health: &Health| health.peer(&health.status.peers[1]).fault.is_some();
    fleet.until_health(0, "its disk is read-only", is_read_only).await;
    fleet.strew(0, "--timeout 5s remove p1").await.fails(5, &["a recovery missed"]);
}
