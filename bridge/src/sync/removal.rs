//! Deletes a file only if it is still the one that was stored.
//!
//! A writer may put another under its name between any look and the deletion. So the file is first given
//! a name that no writer knows, and looked at there.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use strew_node::{Error, Result};

use super::scan::Found;
use crate::files::show;

/// What goes before the name of a file that is set aside.
const ASIDE: &str = ".strew-moving.";

/// Says whether it was deleted. It was not if it has changed.
pub fn remove_if_unchanged(path: &Path, stored: &Found) -> Result<bool> {
    let undeletable =
        |error: io::Error| Error::from(error).context(format!("cannot delete {}", show(path)));
    if Found::at(path)? != *stored {
        return Ok(false);
    }
    let mut name = OsString::from(ASIDE);
    name.push(path.file_name().unwrap_or_default());
    let aside = path.with_file_name(name);
    if rename_unless_taken(path, &aside).is_err() {
        // The name may be too long, or the disk too full, which is just when files must go.
        return fs::remove_file(path).map(|()| true).map_err(undeletable);
    }
    // A rename changes the time of the inode, and on some file systems its number.
    let is_same = |now: Found| {
        (now.stamp.size, now.stamp.mtime_ns) == (stored.stamp.size, stored.stamp.mtime_ns)
    };
    let is_deleted = Found::at(&aside).is_ok_and(is_same);
    if is_deleted { fs::remove_file(&aside) } else { restore(&aside).map(drop) }
        .map_err(undeletable)?;
    Ok(is_deleted)
}

/// Gives a file that was set aside its name back, or the next that is free. Says whether it was one.
pub fn restore(aside: &Path) -> io::Result<bool> {
    let name = aside.file_name().and_then(|name| name.to_str()?.strip_prefix(ASIDE));
    let Some(name) = name else { return Ok(false) };
    let mut wanted = aside.with_file_name(name);
    for number in 1.. {
        match rename_unless_taken(aside, &wanted) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            renamed => return renamed.map(|()| true),
        }
        wanted = aside.with_file_name(beside(name, &number.to_string()));
    }
    Ok(false)
}

/// `clip~tag.mp4` for `clip.mp4`.
pub fn beside(path: &str, tag: &str) -> String {
    let name_at = path.rfind('/').map_or(0, |slash| slash + 1);
    let dot = path.rfind('.').filter(|&dot| dot > name_at).unwrap_or(path.len());
    format!("{}~{tag}{}", &path[..dot], &path[dot..])
}

fn rename_unless_taken(from: &Path, to: &Path) -> io::Result<()> {
    match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // Not every file system knows the flag.
        Err(rustix::io::Errno::INVAL) if to.symlink_metadata().is_err() => fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_was_replaced_since_it_was_stored_stays() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("latest.jpg");
        fs::write(&path, "old").unwrap();
        let stored = Found::at(&path).unwrap();
        fs::write(folder.path().join("new"), "new").unwrap();
        fs::rename(folder.path().join("new"), &path).unwrap();
        assert!(!remove_if_unchanged(&path, &stored).unwrap());
        assert!(remove_if_unchanged(&path, &Found::at(&path).unwrap()).unwrap());
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }

    #[test]
    fn a_file_that_a_kill_left_aside_comes_back_beside_a_newer_one() {
        let folder = tempfile::tempdir().unwrap();
        let aside = folder.path().join(".strew-moving.a.log");
        fs::write(&aside, "older").unwrap();
        fs::write(folder.path().join("a.log"), "newer").unwrap();
        assert!(restore(&aside).unwrap());
        let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
        assert_eq!([read("a~1.log"), read("a.log")], ["older", "newer"]);
    }
}
