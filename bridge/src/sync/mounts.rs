//! Tells a disk that is not mounted from one whose files were deleted.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use strew_node::{Error, Result};

use super::scan::Scan;
use crate::files::show;

/// Where file systems are mounted now, over a folder and in it.
pub fn present(root: &Path, scan: &Scan) -> BTreeSet<PathBuf> {
    let above = root.ancestors().filter(|folder| is_mount_point(folder));
    above.map(Path::to_owned).chain(scan.mounts.iter().cloned()).collect()
}

/// Fails if a file system that should be over a folder or in it is missing.
///
/// It should be if it was there at the last sync, or if `/etc/fstab` has it.
pub fn check(root: &Path, remembered: &BTreeSet<PathBuf>) -> Result<()> {
    let table = std::fs::read_to_string("/etc/fstab").unwrap_or_default();
    let listed =
        points_in(&table).filter(|point| root.starts_with(point) || point.starts_with(root));
    let mut expected = remembered.iter().cloned().chain(listed);
    let Some(missing) = expected.find(|point| !is_mount_point(point) && !is_bound(point)) else {
        return Ok(());
    };
    Err(Error::refused(format!("nothing is deleted, since {} is not mounted", show(&missing)))
        .note("mount it; if it is gone for good, take it out of /etc/fstab and sync once without --delete"))
}

fn is_mount_point(folder: &Path) -> bool {
    let device = |folder: &Path| folder.metadata().map(|metadata| metadata.dev()).ok();
    folder
        .parent()
        .is_none_or(|parent| device(folder).is_some_and(|own| Some(own) != device(parent)))
}

/// A folder that is bound to another of the same file system shows only in the kernel's table.
fn is_bound(folder: &Path) -> bool {
    let table = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    points_in(&table).any(|point| point == folder)
}

fn points_in(table: &str) -> impl Iterator<Item = PathBuf> {
    let lines = table.lines().filter(|line| !line.trim_start().starts_with('#'));
    let points = lines
        .filter_map(|line| line.split_whitespace().nth(1))
        .filter(|point| point.starts_with('/'));
    points.map(|point| point.replace("\\040", " ").into())
}
