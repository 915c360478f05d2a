//! Disks that hang, fail, go read-only or run out of inodes.

use std::process::Command;

use futures::SinkExt;
use strew_netsim::{Disk, eventually};
use strew_node::{Body, Bytes, DiskFault, Error, Health};

use crate::dashboard::fetch;
use crate::disks::SmallDisk;
use crate::support::{Fleet, KIB, MIB, PATIENCE, assert_reads, files_in, has_root, noise, until};

fn has_fault(peer: usize, fault: Option<DiskFault>) -> impl Fn(&Health) -> bool {
    move |health| !health.status.stale && health.peer(&health.status.peers[peer]).fault == fault
}

#[tokio::test]
async fn a_put_goes_round_a_hung_disk_even_if_it_is_the_leaders_or_the_writers_own() {
    let (fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    fleet.data(0).await.put("before", "").await.unwrap();
    for (is_leader, is_writer) in [(false, false), (true, false), (true, true)] {
        let leader = fleet.leader().await;
        let hung = if is_leader { leader } else { (leader + 1) % 3 };
        let writer = if is_writer { hung } else { (hung + 1) % 3 };
        machines[hung].set_disk(Disk::Hung).unwrap();
        // Well under the two minutes for which a call to a holder may last.
        let put = fleet.feed(writer, &["--timeout=60s", "put", "-", "data/x"], b"bytes");
        let warning = tokio::time::timeout(PATIENCE, put).await.unwrap().ok().stderr;
        assert!(warning.contains("under target"), "{warning}");
        fleet
            .until_health(writer, "the disk is hung", has_fault(hung, Some(DiskFault::Hung)))
            .await;

        machines[hung].set_disk(Disk::Healthy).unwrap();
        fleet.until_health(writer, "the disk is well", has_fault(hung, None)).await;
        fleet.until("all is at target", |status| status.under_target == 0).await.unwrap();
    }
}

#[tokio::test]
async fn what_only_a_read_only_disk_has_is_served_and_copied_away() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[]]).await;
    let objects = [("small", noise(KIB, 0)), ("large", noise(MIB, 1))];
    for (key, bytes) in &objects {
        fleet.data(0).await.put(key, bytes.clone()).replicas(1).await.unwrap();
    }
    fleet.grow(&[&[], &[]]).await;
    let data = fleet.data(1).await;
    machines[0].set_disk(Disk::ReadOnly).unwrap();
    data.put("poke", "").await.unwrap();

    fleet.until_health(1, "it is read-only", has_fault(0, Some(DiskFault::ReadOnly))).await;
    for (key, bytes) in &objects {
        assert_reads(&data, key, bytes).await;
        let has_moved =
            || async { (fleet.holders(&data.stat(key).await.ok()?) != [0]).then_some(()) };
        eventually("it has moved", PATIENCE, has_moved).await.unwrap();
    }
}

#[tokio::test]
async fn a_failing_disk_is_named_everywhere_until_it_works_again() {
    let (fleet, machines) = Fleet::on_machines(&[&["--http=127.0.0.1:0"], &[], &[]]).await;
    let url = fleet.client().await.unwrap().status().await.unwrap().dashboard.unwrap();
    let data = fleet.data(1).await;
    data.put("before", "").await.unwrap();
    machines[0].set_disk(Disk::Failing).unwrap();
    data.put("during", "").await.unwrap();

    fleet.until_health(1, "it is failing", has_fault(0, Some(DiskFault::Failing))).await;
    assert_eq!(fleet.strew(1, "--json status").await.json()["peers"][0]["fault"], "failing");
    let status = fleet.strew(1, "status").await.text();
    assert!(
        status.contains("the disk of p0 is failing") && status.contains("UNDER TARGET"),
        "{status}"
    );
    assert_eq!(fetch(&url, "/readyz").await, (503, "this peer's disk is failing\n".into()));
    let line = r#"strew_peer_disk_fault{fault="failing",peer="p0",zone="default"} 1"#;
    assert!(fetch(&url, "/metrics").await.1.contains(line));
    let token = url.rsplit('=').next().unwrap();
    assert!(
        fetch(&url, &format!("/api/status?token={token}")).await.1.contains(r#""fault":"failing""#)
    );

    machines[0].set_disk(Disk::Healthy).unwrap();
    fleet.until_health(1, "it is well", has_fault(0, None)).await;
    fleet.until("all is at target", |status| status.under_target == 0).await.unwrap();
}

#[tokio::test]
async fn a_disk_with_no_inodes_says_so_and_shows_no_room() {
    if !has_root("the test of inodes") {
        return;
    }
    let mut fleet = Fleet::empty();
    let disk = SmallDisk::at(fleet.path("disk"));
    let limit = Command::new("mount").args(["-o", "remount,nr_inodes=64"]).arg(&disk.0).status();
    assert!(limit.unwrap().success());
    let mut peer = fleet.prepare("p0", &[] as &[&str]);
    peer.folder = disk.0.join("peer");
    fleet.enrol(vec![peer]).await.unwrap();
    let data = fleet.data(0).await;
    let bytes = noise(100 * KIB, 0);
    data.put("before", bytes.clone()).await.unwrap();

    let hog = |number: usize| disk.0.join(format!("hog-{number}"));
    let hogs = (0..).take_while(|&number| std::fs::write(hog(number), "").is_ok()).count();
    let put = fleet.feed(0, &["put", "-", "data/x"], &bytes).await;
    assert!(put.code != Some(0) && put.stderr.contains("out of inodes"), "{put:?}");
    let health =
        fleet.until_health(0, "it says so", has_fault(0, Some(DiskFault::OutOfInodes))).await;
    assert_eq!(health.status.peers[0].capacity_bytes, health.status.peers[0].used_bytes);
    assert_reads(&data, "before", &bytes).await;

    (0..hogs).for_each(|number| std::fs::remove_file(hog(number)).unwrap());
    until("it works again", || fleet.peers[0].log_text().contains("works again")).await;
    fleet.until_health(0, "it is well", has_fault(0, None)).await;
    data.put("after", bytes).await.unwrap();
}

#[tokio::test]
async fn a_file_that_was_arriving_when_the_disk_went_read_only_is_removed_afterwards() {
    let (fleet, machines) = Fleet::on_machines(&[&[]]).await;
    let incoming = || files_in(&fleet.peers[0].folder.join("incoming")).len();
    let (mut feed, chunks) = futures::channel::mpsc::channel::<Result<Bytes, Error>>(1);
    let put = tokio::spawn(fleet.data(0).await.put("x", Body::from_stream(chunks)).into_future());
    feed.send(Ok(noise(3 * MIB, 0))).await.unwrap();
    until("it has begun", || incoming() == 1).await;
    machines[0].set_disk(Disk::ReadOnly).unwrap();
    drop(feed);
    put.await.unwrap().unwrap_err();
    fleet
        .until_health(0, "it is read-only", |health| {
            health.details.advice.concat().contains("read-only")
        })
        .await;

    machines[0].set_disk(Disk::Healthy).unwrap();
    until("the file is gone", || incoming() == 0).await;
}
