//! Disks that fail for a moment, and small files that rot.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use strew_netsim::harness::FaultKind;
use strew_node::{Ack, ErrorKind};
use strew_sim::fleet::fault;
use strew_sim::{World, operator};
use tokio::time::sleep;

use crate::support::{CATALOG, assert_reads, lose_files, on_bucket, put, script, sleep_s, store};

#[test]
fn a_database_that_was_only_read_while_its_disk_failed_is_not_taken_for_damaged() {
    script(World::plain(1), async |fleet| {
        let peer = fleet.peer("p1");
        let keys = Vec::from_iter((0..12).map(|round| format!("k{round}")));
        for (key, seconds) in keys.iter().zip([0, 1, 3].into_iter().cycle()) {
            store(peer, key, "kept").await?;
            let failing = fleet.impose(fault(FaultKind::FailingDisk, ["p1"]));
            on_bucket(peer, async |bucket| put(&bucket, "doomed", "x").await).await.unwrap_err();
            sleep_s(seconds).await;
            drop(failing);
        }
        store(peer, "last", "kept").await?;
        drop(fleet.impose(fault(FaultKind::PowerCut, ["p1"])));
        for key in keys.iter().map(String::as_str).chain(["last"]) {
            assert_reads(peer, key, "kept").await?;
        }
        Ok(())
    });
}

#[test]
fn no_commit_builds_on_the_pages_that_one_failed_sync_forgot() {
    let mut world = World::plain(1);
    world.peers[0].disk.sync_time = Duration::from_millis(20);
    script(world, async |fleet| {
        let peer = fleet.peer("p1");
        store(peer, "x", "kept").await?;
        sleep_s(5).await;
        let syncs = || peer.machine.syncs.load(Relaxed);
        let one_failure = async {
            let _failing = fleet.impose(fault(FaultKind::FailingDisk, ["p1"]));
            let before = syncs();
            while syncs() == before {
                sleep(Duration::from_millis(1)).await;
            }
        };
        tokio::join!(biased; one_failure, store(peer, "y", "kept")).1?;
        drop(fleet.impose(fault(FaultKind::PowerCut, ["p1"])));
        assert_reads(peer, "x", "kept").await?;
        assert_reads(peer, "y", "kept").await
    });
}

#[test]
fn an_outbox_removes_its_draft_after_a_read_only_spell() {
    let mut world = World::plain(1);
    world.peers[0].disk.sync_time = Duration::from_millis(100);
    script(world, async |fleet| {
        let peer = fleet.peer("p1");
        let drafts = || {
            let mut paths = peer.machine.disk.lock().list("outbox");
            paths.retain(|path| path.ends_with(".draft"));
            paths
        };
        // Only a large entry has a draft.
        let queueing =
            on_bucket(peer, async |bucket| bucket.put("x", vec![1; 70_000]).ack(Ack::Local).await);
        let spell = async {
            while drafts().is_empty() {
                sleep(Duration::from_millis(1)).await;
            }
            let _read_only = fleet.impose(fault(FaultKind::ReadOnlyDisk, ["p1"]));
            sleep_s(5).await;
            assert_eq!(drafts().len(), 1);
        };
        tokio::join!(queueing, spell).0.unwrap_err();
        sleep_s(60).await;
        assert_eq!(drafts(), [""; 0]);
        Ok(())
    });
}

#[test]
fn a_leader_that_lost_its_list_of_members_does_not_say_that_objects_are_missing() {
    let mut world = World::plain(2);
    world.peers[1].zone = "z2".into();
    script(world, async |fleet| {
        let peer = fleet.peer("p2");
        store(peer, "x", "kept").await?;
        let apart = fleet.impose(fault(FaultKind::Partition, ["p2"]));
        lose_files(&fleet, peer, &["cluster", "cluster.copy"]);
        sleep_s(10).await;
        let error = on_bucket(peer, async |bucket| bucket.stat("x").await).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unavailable, "{error:#}");
        drop(apart);
        assert_reads(peer, "x", "kept").await
    });
}

#[test]
fn a_lone_peer_recovers_though_its_list_of_members_went_with_its_catalog() {
    script(World::plain(1), async |fleet| {
        let peer = fleet.peer("p1");
        store(peer, "x", "kept").await?;
        sleep_s(5).await;
        lose_files(&fleet, peer, &["cluster", CATALOG]);
        operator::recover_if_needed(&fleet, "z1").await?;
        assert_reads(peer, "x", "kept").await
    });
}
