//! A copy of a peer's folder, and putting it back.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::{Pid, Signal};
use strew_node::Result;

use crate::{Peer, eventually};

/// The names of the catalog's file and of its journal begin with this.
const CATALOG: &str = "catalog.";
/// A thread stops only once its present system call, perhaps a sync, has returned.
const STOP_PATIENCE: Duration = Duration::from_secs(60);

pub struct Backup {
    copy: PathBuf,
}

impl Backup {
    /// Copies the folder as it is at one instant, as a file system's snapshot would. For that the
    /// peer is stopped with SIGSTOP, and it is for the caller to let it go on.
    pub async fn take(peer: &Peer, number: usize) -> Result<Self> {
        if let Some(pid) = peer.pid() {
            peer.signal(Signal::STOP)?;
            let is_still = || std::future::ready(is_still(pid).then_some(()));
            eventually(&format!("{} is paused", peer.name), STOP_PATIENCE, is_still).await?;
        }
        let copy = peer.folder.with_added_extension(format!("backup{number}"));
        // A peer that has only just been started may not have made it yet.
        fs::create_dir_all(&peer.folder)?;
        copy_folder(&peer.folder, &copy)?;
        Ok(Self { copy })
    }

    /// Puts the whole copy in place of the folder of a peer that is down.
    pub fn restore(self, folder: &Path) -> Result<()> {
        fs::remove_dir_all(folder)?;
        Ok(fs::rename(&self.copy, folder)?)
    }

    /// Puts only the catalog back, and leaves the groups that the peer holds.
    pub fn restore_catalog(self, folder: &Path) -> Result<()> {
        let files_in = |folder: &Path| -> std::io::Result<Vec<_>> {
            let names = folder.read_dir()?.flatten().map(|entry| entry.file_name());
            Ok(names.filter(|name| name.to_string_lossy().starts_with(CATALOG)).collect())
        };
        for name in files_in(folder)? {
            fs::remove_file(folder.join(name))?;
        }
        for name in files_in(&self.copy)? {
            fs::rename(self.copy.join(&name), folder.join(name))?;
        }
        Ok(())
    }
}

impl Drop for Backup {
    fn drop(&mut self) {
        drop(fs::remove_dir_all(&self.copy));
    }
}

/// Whether every thread is stopped or dead.
fn is_still(pid: Pid) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", pid.as_raw_nonzero()));
    threads.into_iter().flatten().flatten().all(|thread| {
        let stat = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
        stat.rsplit_once(") ").is_none_or(|(_, state)| state.starts_with(['T', 'Z', 'X']))
    })
}

/// Sockets are left out, as any backup leaves them.
fn copy_folder(from: &Path, to: &Path) -> std::io::Result<()> {
    fs::create_dir(to)?;
    fs::set_permissions(to, from.metadata()?.permissions())?;
    for entry in from.read_dir()? {
        let entry = entry?;
        let kind = entry.file_type()?;
        let target = to.join(entry.file_name());
        if kind.is_dir() {
            copy_folder(&entry.path(), &target)?;
        } else if kind.is_file() {
            fs::copy(entry.path(), target)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Cluster;

    /// The catalog and a group after a restore, both having changed since the copy.
    async fn after(restore: fn(Backup, &Path) -> Result<()>) -> [String; 2] {
        let root = tempfile::tempdir().unwrap();
        let peer = Cluster::new("strew", root.path()).prepare("p", &[""; 0]);
        fs::create_dir_all(peer.folder.join("groups")).unwrap();
        let files = ["catalog.redb", "groups/a"].map(|name| peer.folder.join(name));
        files.iter().for_each(|file| fs::write(file, "old").unwrap());
        let backup = Backup::take(&peer, 0).await.unwrap();
        files.iter().for_each(|file| fs::write(file, "new").unwrap());
        restore(backup, &peer.folder).unwrap();
        assert_eq!(root.path().read_dir().unwrap().count(), 1, "the copy was left behind");
        files.map(|file| fs::read_to_string(file).unwrap())
    }

    #[tokio::test]
    async fn a_restore_takes_the_whole_folder_back() {
        assert_eq!(after(Backup::restore).await, ["old", "old"]);
    }

    #[tokio::test]
    async fn a_restore_of_the_catalog_spares_the_groups() {
        assert_eq!(after(Backup::restore_catalog).await, ["old", "new"]);
    }
}
