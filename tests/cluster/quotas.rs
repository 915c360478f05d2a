//! Quotas, ring buffers and `du`.

use strew_node::{Ack, Bucket, Health, Level, WhenFull};

use crate::disks::SmallDisk;
use crate::mixed_releases::{old_fleet, upgrade};
use crate::support::{Fleet, KIB, MIB, assert_reads, has_root, keys, noise, until_keys};

#[tokio::test]
async fn a_quota_holds_a_limited_peer_too_and_only_an_admin_changes_it() {
    let mut fleet = Fleet::of(1).await;
    fleet.strew(0, "bucket create data --quota 10KiB").await.ok();
    let camera = fleet.admit("--bucket data", &[]).await;
    fleet.feed(camera, &["put", "-", "data/a"], &noise(6 * KIB, 0)).await.ok();
    // The first put's layout is still at hand, so only the log can turn this one down.
    fleet
        .feed(camera, &["put", "-", "data/b"], &noise(6 * KIB, 0))
        .await
        .fails(6, &["quota of data", "10240"]);
    fleet.write("large", noise(3 * MIB, 0));
    fleet.strew(camera, "put large data/c").await.fails(6, &["larger than that by itself"]);
    fleet.strew(camera, "bucket set data --quota none").await.fails(6, &["admin"]);
    let usage = fleet.strew(camera, "--json du data").await.json();
    assert_eq!((&usage["objects"], &usage["bytes"]), (&1.into(), &6144.into()));

    fleet.strew(camera, "rm data/a").await.ok();
    fleet.strew(camera, "bucket remove data").await.fails(6, &["admin"]);
    fleet.strew(0, "bucket remove data").await.ok();
    fleet.strew(0, "put large data/c").await.ok();
}

#[tokio::test]
async fn a_quota_that_would_drop_objects_at_once_needs_force() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    for key in ["c", "b", "a"] {
        data.put(key, noise(KIB, 0)).await.unwrap();
    }
    fleet.strew(0, "bucket set data --when-full drop-oldest").await.fails(2, &["needs a quota"]);
    fleet.strew(0, "bucket set data --quota 0").await.fails(2, &["zero"]);
    fleet
        .strew(0, "bucket set data --quota 2KiB --when-full drop-oldest")
        .await
        .fails(6, &["3072", "--force"]);
    assert_eq!(keys(&data).await, ["a", "b", "c"]);
    let mut feed = data.watch("").await.unwrap();
    fleet.strew(0, "bucket set data --quota 2KiB --when-full Drop_Oldest --force").await.ok();
    let change = feed.next().await.unwrap();
    assert_eq!((change.event.to_string(), change.key.as_str()), ("delete".into(), "c"));
    assert!(fleet.strew(0, "status").await.text().contains("2.0 KiB, drop-oldest"));
}

#[tokio::test]
async fn a_ring_buffer_makes_way_in_a_full_fleet_and_only_where_that_helps() {
    let fleet = Fleet::with(&[&["--capacity=8MiB"]]).await;
    let (ring, other) =
        (fleet.data(0).await, fleet.client().await.unwrap().bucket("other").unwrap());
    ring.create().quota(1 << 30).when_full(WhenFull::DropOldest).await.unwrap();
    other.put("kept", noise(4 * MIB, 0)).await.unwrap();
    for number in 0..5 {
        ring.put(number.to_string(), noise(MIB, number)).await.unwrap();
    }
    let kept = keys(&ring).await;
    assert!(kept == ["2", "3", "4"] || kept == ["3", "4"], "{kept:?}");

    fleet.write("large", noise(5 * MIB, 0));
    fleet.strew(0, "--timeout 90s put large data/large").await.fails(6, &["nothing was dropped"]);
    fleet.strew(0, "--timeout 90s put large other/large").await.fails(6, &["room"]);
    assert_eq!(keys(&ring).await, kept);
    assert_reads(&other, "kept", &noise(4 * MIB, 0)).await;
}

#[tokio::test]
async fn a_ring_buffer_makes_way_rather_than_keep_its_newest_under_target() {
    let fleet = Fleet::with(&[&[], &[], &["--capacity=200KiB"]]).await;
    let ring = fleet.data(0).await;
    ring.create().quota(1 << 30).when_full(WhenFull::DropOldest).await.unwrap();
    for number in 0..4 {
        // The leader learns that a peer is full from its heartbeats.
        fleet.until_used(3 * 60 * KIB as u64 * number).await;
        assert!(!ring.put(number.to_string(), noise(60 * KIB, 0)).await.unwrap().under_target);
    }
    assert_eq!(keys(&ring).await, ["1", "2", "3"]);

    ring.delete_many(["1", "2", "3"]).await;
    // Only the large peers have these, so dropping them would give the small one no room.
    for key in ["a", "b", "c", "d"] {
        ring.put(key, noise(MIB, 0)).replicas(2).await.unwrap();
    }
    let small = |number: u64| ring.put(format!("small{number}"), noise(60 * KIB, 0)).replicas(3);
    for number in 0..3 {
        small(number).await.unwrap();
    }
    assert!(small(3).await.unwrap_err().to_string().contains("nothing was dropped"));
    assert_eq!(keys(&ring).await.len(), 7);
}

#[tokio::test]
async fn an_outbox_drops_its_oldest_only_if_told_to_and_counts_them() {
    let mut fleet = Fleet::of(1).await;
    let device = fleet.admit("--no-manage", &["--outbox-capacity=1MiB"]).await;
    let data = fleet.data(device).await;
    data.create().await.unwrap();
    fleet.peers[0].kill();
    let queue =
        |number: u64| data.put(number.to_string(), noise(300 * KIB, number)).ack(Ack::Local);
    for number in 0..3 {
        queue(number).await.unwrap();
    }
    assert!(queue(3).await.unwrap_err().to_string().contains("full"));

    fleet.peers[device].options.push("--outbox-when-full=drop-oldest".into());
    fleet.peers[device].start().await.unwrap();
    let data = fleet.data(device).await;
    for number in 3..8 {
        data.put(number.to_string(), noise(300 * KIB, number)).ack(Ack::Local).await.unwrap();
    }
    let endless =
        fleet.feed(device, &["put", "--ack=local", "-", "data/endless"], &noise(3 * MIB, 0)).await;
    endless.fails(6, &["outbox is full"]);
    let dropped =
        8 - fleet.peers[device].client().await.unwrap().outbox().await.unwrap().len() as u64;
    assert!((5..=6).contains(&dropped), "{dropped}");
    fleet.peers[0].start().await.unwrap();
    let health =
        fleet.until_health(device, "the outbox is empty", |health| health.status.outbox == 0).await;
    assert_eq!(
        (health.details.outbox_dropped, health.details.outbox_dropped_bytes),
        (dropped, dropped * 300 * KIB as u64)
    );
    assert_eq!(keys(&data).await.last().unwrap(), "7");
}

#[tokio::test]
async fn a_quota_waits_for_the_upgrade_and_then_holds_an_old_writer_too() {
    let Some(mut fleet) = old_fleet(&[], &["", "--no-manage"]).await else { return };
    upgrade(&mut fleet, 0).await;
    assert_eq!(fleet.strew(0, "--timeout 90s --json du data").await.json()["bytes"], 4);
    fleet.strew(0, "--timeout 3s bucket set data --quota 8").await.fails(6, &["every manager"]);
    upgrade(&mut fleet, 1).await;
    let is_raised =
        |health: &Health| health.zone(&health.status.zones[0]).level >= Some(Level::QUOTAS);
    fleet.until_health(0, "the level has risen", is_raised).await;
    fleet.strew(0, "--timeout 90s bucket set data --quota 8 --when-full drop-oldest").await.ok();
    fleet.feed(2, &["put", "-", "data/y"], b"too large").await.fails(6, &["quota of data"]);
    fleet.feed(2, &["put", "-", "data/y"], b"newer").await.ok();
    until_keys(&fleet.data(0).await, &["y"]).await;
}

#[tokio::test]
async fn a_restored_catalog_drops_nothing_by_the_quota_that_it_had() {
    let mut fleet = Fleet::with_limited_holders(1, &[]).await;
    let data = fleet.data(0).await;
    data.create().quota(4).when_full(WhenFull::DropOldest).await.unwrap();
    data.put("a", "old").await.unwrap();
    fleet.back_up(&[0]).await;
    let data = fleet.data(0).await;
    data.configure().quota(400).await.unwrap();
    data.put("b", "new").await.unwrap();
    fleet.until_confirmed(&[1], "data/b").await;
    fleet.restore(&[0]).await;
    fleet
        .until_health(0, "it is behind", |health| health.zone(&health.status.zones[0]).behind)
        .await;
    fleet.strew(0, "recover --yes").await.ok();
    let data = fleet.data(0).await;
    data.put("c", "newest").await.unwrap();
    assert_eq!(keys(&data).await, ["a", "b", "c"]);
    assert!(fleet.strew(0, "status").await.text().contains("suspended the quota of data"));
}

/// Writes `times` its size into a ring buffer whose quota is 90% of its peer's file system.
///
/// Gives the most of the disk and of memory that was used during each of those turns.
async fn turn_ring(times: f64) -> Vec<(u64, u64)> {
    let mut fleet = Fleet::empty();
    let disk = SmallDisk::at(fleet.path("disk"));
    let mut peer = fleet.prepare("p0", &["--capacity=1TB"]);
    peer.folder = disk.0.join("peer");
    fleet.enrol(vec![peer]).await.unwrap();
    let space = || rustix::fs::statvfs(&disk.0).unwrap();
    let quota = space().f_blocks * space().f_frsize / 10 * 9;
    // With the timeout that a program has by default.
    let ring: Bucket = fleet.client().await.unwrap().bucket("data").unwrap();
    ring.create().quota(quota).when_full(WhenFull::DropOldest).await.unwrap();
    let (mut written, mut number, mut turns) = (0, 0, vec![(0, 0); times.ceil() as usize]);
    let size_of = |number: u64| [900 * KIB, 3 * KIB, 1500 * KIB, 200 * KIB][number as usize % 4];
    while (written as f64) < times * quota as f64 {
        ring.put(format!("{number:06}"), noise(size_of(number), number)).await.unwrap();
        let (disk, memory) = &mut turns[(written / quota) as usize];
        *disk = ((space().f_blocks - space().f_bfree) * space().f_frsize).max(*disk);
        *memory = fleet.peers[0].usage().unwrap().resident_bytes.max(*memory);
        written += size_of(number) as u64;
        number += 1;
    }
    let (kept, usage) = (keys(&ring).await, ring.usage().await.unwrap());
    println!("{number} puts; it keeps {} bytes of a quota of {quota}", usage.bytes);
    assert!(usage.bytes > quota / 2, "{usage:?}");
    for (key, number) in kept.iter().zip(number - kept.len() as u64..) {
        assert_eq!(*key, format!("{number:06}"));
        assert_reads(&ring, key, &noise(size_of(number), number)).await;
    }
    turns
}

#[tokio::test]
async fn a_ring_buffer_at_nine_tenths_of_its_disk_refuses_no_put() {
    if has_root("the test of a ring buffer on a small disk") {
        turn_ring(1.15).await;
    }
}

#[tokio::test]
#[ignore = "it takes 25 minutes, since dropped objects stay for six seconds"]
async fn long_a_ring_buffer_takes_twenty_times_its_size_in_flat_memory_and_disk() {
    if has_root("the test of a ring buffer on a small disk") {
        let turns = turn_ring(20.0).await;
        println!("the most disk and memory in each turn: {turns:?}");
        let most = |turns: &[(u64, u64)]| {
            turns.iter().fold((0, 0), |most, turn| (turn.0.max(most.0), turn.1.max(most.1)))
        };
        let (early, late) = (most(&turns[1..10]), most(&turns[10..]));
        assert!(late.0 <= early.0 + early.0 / 20 && late.1 <= early.1 + early.1 / 5);
    }
}
