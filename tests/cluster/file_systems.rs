//! Data folders on exFAT, which has no sockets, modes or links.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Fleet, KIB, MIB, assert_reads, has_root, has_tool, noise, run, until};

/// A real exFAT file system, through FUSE.
struct ExFat {
    path: PathBuf,
    device: String,
}

impl ExFat {
    /// `None` if the test must be skipped.
    async fn at(path: PathBuf, options: &str) -> Option<Self> {
        let probe = ["sh", "-c", "command -v mkfs.exfat && command -v mount.exfat-fuse"];
        if !has_root("the exFAT tests") || !has_tool("the exFAT tests", &probe) {
            return None;
        }
        let image = path.with_extension("img");
        fs::File::create(&image).unwrap().set_len(256 << 20).unwrap();
        fs::create_dir(&path).unwrap();
        run(Command::new("mkfs.exfat").arg(&image), &[]).await.ok();
        let device = run(Command::new("losetup").args(["--find", "--show"]).arg(&image), &[]).await;
        let disk = Self { path, device: device.text().trim().into() };
        let mut mount = Command::new("mount.exfat-fuse");
        run(mount.args(["-o", options, &disk.device]).arg(&disk.path), &[]).await.ok();
        Some(disk)
    }
}

impl Drop for ExFat {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(&self.path).status());
        drop(Command::new("losetup").args(["--detach", &self.device]).status());
    }
}

async fn found_on(fleet: &mut Fleet, disk: &Path, options: &[&str]) {
    let mut peer = fleet.prepare("p0", options);
    peer.folder = disk.join("peer");
    fleet.enrol(vec![peer]).await.unwrap();
}

#[tokio::test]
async fn a_peer_on_exfat_keeps_its_objects_through_a_crash() {
    let mut fleet = Fleet::empty();
    let Some(disk) = ExFat::at(fleet.path("disk"), "umask=077").await else { return };
    found_on(&mut fleet, &disk.path, &[]).await;
    let data = fleet.data(0).await;
    let objects = [("key", noise(KIB, 0)), ("KEY", noise(3 * MIB, 1))];
    for (key, bytes) in &objects {
        data.put(*key, bytes.clone()).await.unwrap();
    }

    fleet.peers[0].start().await.unwrap();
    for (key, bytes) in &objects {
        assert_reads(&data, key, bytes).await;
    }
    assert!(!fleet.peers[0].log_text().contains("other users"));
}

#[tokio::test]
async fn a_mount_that_shows_the_keys_to_all_is_warned_of() {
    let mut fleet = Fleet::empty();
    let Some(disk) = ExFat::at(fleet.path("disk"), "umask=022").await else { return };
    found_on(&mut fleet, &disk.path, &[]).await;
    assert!(fleet.peers[0].log_text().contains("umask=077"));
}

#[tokio::test]
async fn the_dashboard_token_is_kept_on_exfat() {
    let mut fleet = Fleet::empty();
    let Some(disk) = ExFat::at(fleet.path("disk"), "umask=077").await else { return };
    found_on(&mut fleet, &disk.path, &["--http=127.0.0.1:0"]).await;
    let token = fleet.peers[0].folder.join("dashboard-token");
    until("the token is saved", || fs::read(&token).is_ok_and(|text| text.len() == 33)).await;
}
