//! Fleets whose disks and clocks a test can spoil, and what operators do to their folders.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use strew_netsim::{Machine, eventually};
use strew_node::{Bucket, ErrorKind, Health};

use crate::support::{Fleet, PATIENCE, files_in};

pub const DAY_S: i64 = 86_400;
pub const YEAR_S: i64 = 365 * DAY_S;
pub const DAY: Duration = Duration::from_secs(86_400);
pub const HOLDS_NOTHING: &[&str] = &["--capacity=0"];

impl Fleet {
    /// As [`Self::with`], and gives each peer's machine.
    pub async fn on_machines(options: &[&[&str]]) -> (Self, Vec<Machine>) {
        let mut fleet = Self::empty();
        let prepare = |(number, options)| fleet.prepare(&format!("p{number}"), options);
        let mut peers: Vec<_> = options.iter().copied().enumerate().map(prepare).collect();
        let machines = peers.iter_mut().map(|peer| Machine::attach(peer).unwrap()).collect();
        fleet.enrol(peers).await.unwrap();
        fleet.settle().await.unwrap();
        (fleet, machines)
    }

    /// One manager that holds nothing, and this many holders that never manage.
    pub async fn with_limited_holders(holders: usize, options: &[&str]) -> Self {
        let mut fleet = Self::with(&[&[HOLDS_NOTHING, options].concat()]).await;
        for _ in 0..holders {
            fleet.admit("--no-manage", options).await;
        }
        fleet
    }

    /// Kills every peer, and starts them all at once.
    pub async fn cut_power(&mut self, meanwhile: impl FnOnce(&mut Self)) {
        self.peers.iter_mut().for_each(|peer| peer.kill());
        meanwhile(self);
        self.peers.iter_mut().for_each(|peer| peer.start_with(&[]).unwrap());
        for peer in &mut self.peers {
            peer.ready().await.unwrap();
        }
    }

    /// Stops these peers, copies their folders, and starts them again.
    pub async fn back_up(&mut self, peers: &[usize]) {
        for &peer in peers {
            self.peers[peer].stop().await.unwrap();
            copy_folder(&self.peers[peer].folder, &self.backup_of(peer));
        }
        for &peer in peers {
            self.peers[peer].start().await.unwrap();
        }
        self.settle().await.unwrap();
    }

    /// Kills these peers, puts their backups in place, and starts them again.
    pub async fn restore(&mut self, peers: &[usize]) {
        peers.iter().for_each(|&peer| self.peers[peer].kill());
        for &peer in peers {
            std::fs::remove_dir_all(&self.peers[peer].folder).unwrap();
            copy_folder(&self.backup_of(peer), &self.peers[peer].folder);
            self.peers[peer].start().await.unwrap();
        }
    }

    /// Removes those of a stopped peer's files and folders whose names begin so.
    pub fn lose(&self, peer: usize, beginning: &str) {
        for path in files_in(&self.peers[peer].folder) {
            if path.file_name().unwrap().to_string_lossy().starts_with(beginning) {
                std::fs::remove_file(&path).or_else(|_| std::fs::remove_dir_all(&path)).unwrap();
            }
        }
    }

    /// Waits until one peer's view of the cluster is as `wanted`.
    pub async fn until_health(
        &self,
        peer: usize,
        what: &str,
        wanted: impl Fn(&Health) -> bool,
    ) -> Health {
        let look =
            || async { self.peers[peer].client().await.ok()?.health().await.ok().filter(&wanted) };
        eventually(what, PATIENCE, look).await.unwrap()
    }

    /// Waits until these holders have had the catalog confirm an object.
    pub async fn until_confirmed(&self, holders: &[usize], key: &str) {
        for &holder in holders {
            // A scrub asks about every group, and answers are acted on in order.
            self.strew(holder, "scrub").await.ok();
        }
        let stale = format!("get --stale {key} -");
        let is_known =
            || async { (self.strew(holders[0], &stale).await.code == Some(0)).then_some(()) };
        eventually("its holders know of the commit", PATIENCE, is_known).await.unwrap();
        // A writer's hint also answers a stale read, and the catalog's word follows within a second.
        tokio::time::sleep(Duration::from_millis(1500)).await;
    }

    fn backup_of(&self, peer: usize) -> PathBuf {
        self.path(&format!("backup-of-p{peer}"))
    }
}

fn copy_folder(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-a").arg(from).arg(to).status().unwrap().success());
}

/// Waits until the leader has expired everything that it takes to be due now.
pub async fn let_expiry_run(bucket: &Bucket) {
    bucket.put("sentinel", "").ttl(Duration::from_secs(1)).await.unwrap();
    let is_gone = || async {
        bucket.stat("sentinel").await.err().filter(|error| error.kind() == ErrorKind::NotFound)
    };
    eventually("a TTL of a second has fired", PATIENCE, is_gone).await.unwrap();
}
