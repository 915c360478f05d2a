//! Disk and clock faults for a real, unmodified `strew` process, without root.
//!
//! A small C library, `preload.c`, is preloaded into the peer and stands between it and the C
//! library. It reads its settings on every call, from a folder beside the peer's own. So they can
//! be changed while the peer runs, they outlast its restarts, and wiping or restoring the peer's
//! folder does not touch them. This needs 64-bit Linux, a dynamically linked peer, and `cc`.

mod library;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::Pid;
use strew_node::{Error, Result};

use crate::Peer;

/// How the disk under a peer's folder behaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disk {
    Healthy,
    /// Each `fsync` and `fdatasync` takes this much longer.
    Slow(Duration),
    /// Syncs block until the disk is set to something else.
    Hung,
    /// Syncs fail with `EIO`.
    Failing,
    /// Writes, creates, renames, unlinks, truncates and syncs fail with `EROFS`. Reads work.
    ReadOnly,
}

/// The disk and the wall clock of one peer. They stay as they were set when this is dropped.
#[derive(Debug, Clone)]
pub struct Machine {
    controls: PathBuf,
}

impl Machine {
    /// Gives a peer a healthy disk and a true clock that can be changed, from its next start on.
    /// Commands made by [`Peer::command`] run on the same machine.
    ///
    /// # Errors
    /// If `cc` cannot build the library, or the peer's folder is somewhere it cannot be loaded from.
    pub fn attach(peer: &mut Peer) -> Result<Self> {
        let folder = canonical(&peer.folder)?;
        let machine = Self { controls: folder.with_added_extension("machine") };
        std::fs::create_dir_all(&machine.controls)?;
        let library = library::install(&machine.controls)?;
        machine.set_disk(Disk::Healthy)?;
        machine.set_clock(0)?;
        for (name, value) in [
            ("LD_PRELOAD", library),
            ("NETSIM_FOLDER", folder),
            ("NETSIM_DISK", machine.controls.join("disk")),
            ("NETSIM_CLOCK", machine.controls.join("clock")),
        ] {
            peer.environment.retain(|(other, _)| other != name);
            peer.environment.push((name.into(), value.into()));
        }
        Ok(machine)
    }

    /// Whether a running peer has loaded the library. A statically linked one never does.
    pub fn is_in_effect(peer: &Peer) -> bool {
        let maps = |pid: Pid| std::fs::read(format!("/proc/{}/maps", pid.as_raw_nonzero())).ok();
        let maps = peer.pid().and_then(maps).unwrap_or_default();
        String::from_utf8_lossy(&maps).contains(library::FILE_NAME)
    }

    /// Changes the disk at once.
    pub fn set_disk(&self, disk: Disk) -> Result<()> {
        let setting = match disk {
            Disk::Healthy => "healthy".into(),
            Disk::Slow(delay) => format!("slow {}", delay.as_micros()),
            Disk::Hung => "hung".into(),
            Disk::Failing => "failing".into(),
            Disk::ReadOnly => "read-only".into(),
        };
        self.set("disk", &setting)
    }

    /// Steps the wall clock to this far ahead of the true time, or behind it if negative.
    /// The monotonic clock is not affected.
    pub fn set_clock(&self, offset_seconds: i64) -> Result<()> {
        self.set("clock", &offset_seconds.to_string())
    }

    /// A setting is the target of a symbolic link, so the peer never sees half of one.
    fn set(&self, control: &str, setting: &str) -> Result<()> {
        let draft = self.controls.join(format!("{control}.new"));
        drop(std::fs::remove_file(&draft));
        std::os::unix::fs::symlink(setting, &draft)?;
        Ok(std::fs::rename(draft, self.controls.join(control))?)
    }
}

/// The path as the kernel reports it, for a folder that may not exist yet.
fn canonical(folder: &Path) -> Result<PathBuf> {
    if let Ok(existing) = folder.canonicalize() {
        return Ok(existing);
    }
    let folder = std::path::absolute(folder)?;
    let (parent, name) = folder
        .parent()
        .zip(folder.file_name())
        .ok_or_else(|| Error::invalid(format!("{} cannot be a peer's folder", folder.display())))?;
    std::fs::create_dir_all(parent)?;
    Ok(parent.canonicalize()?.join(name))
}
