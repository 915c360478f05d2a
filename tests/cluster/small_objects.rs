//! Small objects share files, and must be as safe in them as large ones are in their own.

use std::fs;
use std::path::Path;

use futures::{StreamExt, TryStreamExt};
use strew_netsim::{Peer, eventually};
use strew_node::Bucket;

use crate::disks::SmallDisk;
use crate::support::{Fleet, MIB, PATIENCE, assert_reads, files_in, flip, has_root, noise, until};

async fn put_many(bucket: &Bucket, count: u64, size: usize) {
    let puts = futures::stream::iter(0..count)
        .map(|number| bucket.put(number.to_string(), noise(size, number)).into_future());
    puts.buffer_unordered(16).try_for_each(|_| async { Ok(()) }).await.unwrap();
}

async fn assert_reads_many(bucket: &Bucket, count: u64, size: usize) {
    for number in 0..count {
        assert_reads(bucket, &number.to_string(), &noise(size, number)).await;
    }
}

/// Flips a bit in the one place where a peer has these bytes.
fn flip_within(folder: &Path, bytes: &[u8]) {
    let find = |path: std::path::PathBuf| {
        let at = memchr::memmem::find(&fs::read(&path).ok()?, bytes)?;
        Some((path, at + bytes.len() / 2))
    };
    let places: Vec<_> = files_in(&folder.join("small")).into_iter().filter_map(find).collect();
    let [(path, at)] = &places[..] else { panic!("they are in {places:?}") };
    flip(path, *at as _);
}

#[tokio::test]
async fn a_flipped_bit_on_each_peer_and_a_power_cut_cost_no_object() {
    let mut fleet = Fleet::of(3).await;
    put_many(&fleet.data(0).await, 60, 900).await;
    fleet.peers.iter_mut().for_each(Peer::kill);
    for (number, peer) in fleet.peers.iter_mut().enumerate() {
        flip_within(&peer.folder, &noise(900, 20 * number as u64));
        // The journal has the catalog's latest entries, and no two managers may lose those.
        let journal = files_in(&peer.folder)
            .into_iter()
            .find(|path| path.file_name().unwrap().to_string_lossy().starts_with("catalog.0"));
        flip(&journal.unwrap(), 30);
        peer.start().await.unwrap();
    }
    assert_reads_many(&fleet.data(0).await, 60, 900).await;
}

#[tokio::test]
async fn a_lone_peer_that_loses_its_index_keeps_its_small_objects() {
    let mut fleet = Fleet::of(1).await;
    put_many(&fleet.data(0).await, 40, 900).await;
    fleet.peers[0].kill();
    fs::write(fleet.peers[0].folder.join("groups.redb"), noise(9000, 0)).unwrap();
    fleet.peers[0].start().await.unwrap();
    assert_reads_many(&fleet.data(0).await, 40, 900).await;
}

#[tokio::test]
async fn a_disk_that_small_objects_filled_empties_with_no_restart() {
    if !has_root("the test of room that comes back") {
        return;
    }
    let mut fleet = Fleet::empty();
    let disk = SmallDisk::at(fleet.path("disk"));
    let mut peer = fleet.prepare("p0", &["--capacity=1TB"]);
    peer.folder = disk.0.join("peer");
    fleet.enrol(vec![peer]).await.unwrap();
    let data = fleet.data(0).await;
    let mut stored = 0;
    while data.put(stored.to_string(), noise(60_000, 0)).await.is_ok() {
        stored += 1;
    }
    assert!(stored > 300, "only {stored} objects fitted");
    data.put("clip", noise(8 * MIB, 0)).await.unwrap_err();

    // Every segment keeps some of its objects, so each must be compacted.
    for number in (0..stored).filter(|number| number % 3 > 0) {
        data.delete(number.to_string()).await.unwrap();
    }
    let putting = || async { data.put("clip", noise(8 * MIB, 0)).await.ok() };
    eventually("there is room again", PATIENCE, putting).await.unwrap();
    assert_reads(&data, "3", &noise(60_000, 0)).await;

    fleet.strew(0, "rm -r data").await.ok();
    let segments = fleet.peers[0].folder.join("small");
    let size = |path: &std::path::PathBuf| path.metadata().map_or(0, |found| found.len());
    until("the segments are gone", || files_in(&segments).iter().map(size).sum::<u64>() < 300_000)
        .await;
}
