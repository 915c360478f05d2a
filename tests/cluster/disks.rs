//! Disks that fill, and databases that tear.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use strew_netsim::eventually;

use crate::support::{Fleet, KIB, MIB, PATIENCE, assert_reads, files_in, has_root, noise, until};

/// A small file system of its own.
pub struct SmallDisk(pub PathBuf);

impl SmallDisk {
    pub fn at(path: PathBuf) -> Self {
        fs::create_dir(&path).unwrap();
        assert!(
            Command::new("mount")
                .args(["-t", "tmpfs", "-o", "size=48m", "tmpfs"])
                .arg(&path)
                .status()
                .unwrap()
                .success()
        );
        Self(path)
    }

    /// As another program would, to the last byte.
    fn fill(&self) {
        let mut file =
            fs::File::options().create(true).append(true).open(self.0.join("hog")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(&self.0).status());
    }
}

#[tokio::test]
async fn on_a_full_disk_reads_and_deletes_go_on_and_writes_resume_unaided() {
    if !has_root("the full-disk test") {
        return;
    }
    let mut fleet = Fleet::empty();
    let disk = SmallDisk::at(fleet.path("disk"));
    let mut peer = fleet.prepare("p0", &["--capacity=1TB"]);
    peer.folder = disk.0.join("peer");
    fleet.enrol(vec![peer]).await.unwrap();
    let (data, bytes) = (fleet.data(0).await, noise(2 * MIB, 0));
    for number in 0..200 {
        data.put(format!("small/{number}"), noise(KIB, 0)).await.unwrap();
    }
    let mut stored = 0;
    while data.put(stored.to_string(), bytes.clone()).await.is_ok() {
        stored += 1;
    }
    fleet.feed(0, &["put", "-", "data/more"], &bytes).await.fails(6, &["room"]);
    assert!(stored >= 8, "only {stored} objects fitted");

    for restart in [false, true] {
        disk.fill();
        if restart {
            fleet.peers[0].start().await.unwrap();
        }
        assert_reads(&data, "0", &bytes).await;
        assert_reads(&data, "small/199", &noise(KIB, 0)).await;
        for number in usize::from(restart) * 90..usize::from(restart) * 90 + 90 {
            data.delete(format!("small/{number}")).await.unwrap();
        }
        fs::remove_file(disk.0.join("hog")).unwrap();
        data.delete((1 + usize::from(restart)).to_string()).await.unwrap();
        data.delete((3 + usize::from(restart)).to_string()).await.unwrap();
        eventually("it takes writes again", PATIENCE, || async {
            data.put("again", bytes.clone()).await.ok()
        })
        .await
        .unwrap();
        until("the ballast is back", || fleet.peers[0].folder.join("ballast").exists()).await;
    }
}

#[tokio::test]
async fn a_peer_with_torn_databases_rebuilds_them_and_does_not_vote_until_it_has() {
    let mut fleet = Fleet::of(3).await;
    let data = fleet.data(0).await;
    for (key, size) in [("small", KIB), ("large", MIB)] {
        data.put(key, noise(size, 0)).await.unwrap();
    }
    let folder = fleet.peers[2].folder.clone();
    let files = files_in(&folder.join("groups"));
    // Only the first and the last peer know of this write.
    fleet.peers[1].kill();
    data.put("small", noise(KIB, 1)).await.unwrap();
    [0, 2].into_iter().for_each(|peer| fleet.peers[peer].kill());
    for name in ["catalog.redb", "groups.redb"] {
        fs::File::options().write(true).open(folder.join(name)).unwrap().set_len(10_000).unwrap();
    }

    // With its vote, the peer that missed the write could be elected.
    for peer in [1, 2] {
        fleet.peers[peer].start().await.unwrap();
    }
    fleet.strew(2, "get data/small - --timeout=5s").await.fails(5, &["no leader"]);

    fleet.peers[0].start().await.unwrap();
    assert_reads(&fleet.data(2).await, "small", &noise(KIB, 1)).await;
    let is_whole = |status: &strew_node::Status| {
        status.under_target == 0
            && status.peers.iter().all(|peer| peer.used_bytes == (MIB + KIB) as u64)
    };
    fleet.until("it has its groups again", is_whole).await.unwrap();
    assert_eq!(files_in(&folder.join("groups")), files);
    until("it is seated again", || {
        fleet.peers[..2].iter().any(|peer| {
            peer.log_text().matches("the managers are now").count()
                > if peer.name == "p0" { 2 } else { 0 }
        })
    })
    .await;
    fleet.peers[0].kill();
    assert_reads(&fleet.data(2).await, "large", &noise(MIB, 0)).await;
}
