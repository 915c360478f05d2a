//! Whether a folder's file system can keep a peer's data.
//!
//! A peer needs no modes, links or sockets there, and no two of its names differ only by case. It
//! does replace and remove files that are open, which some network and FUSE file systems cannot do.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use strew_protocol::{Error, Result, printable};

use super::{LocalVolume, Volume};

const OLD: &str = "trial.old";
const NEW: &str = "trial.new";
/// What `statfs` calls FAT12, FAT16 and FAT32. exFAT has another number.
const FAT_MAGIC: i128 = 0x4d44;
const ELSEWHERE: &str =
    "nothing was founded or joined; name a folder on ext4, btrfs, XFS, F2FS or exFAT with --dir";

/// Refuses a file system that would fail a new peer later, and warns of one that exposes its keys.
///
/// Only a new peer is refused, since one that has data must start on a full or failing disk too.
pub fn check_file_system(folder: &Path, is_new: bool) -> Result<()> {
    let shown = printable(&folder.to_string_lossy()).into_owned();
    if is_new {
        let magic = rustix::fs::statfs(folder).map_or(0, |stats| i128::from(stats.f_type));
        check_kind(magic).and_then(|()| try_out(&LocalVolume(folder.into()))).map_err(|error| {
            error.context(format!("cannot keep a peer in {shown}")).note(ELSEWHERE)
        })?;
    }
    if is_open_to_all(folder) {
        tracing::warn!(
            "other users may be able to read this peer's keys in {shown}; if its file system has no modes, mount it with uid={},umask=077",
            rustix::process::geteuid().as_raw()
        );
    }
    Ok(())
}

fn check_kind(magic: i128) -> Result<()> {
    // Each group is a file, whose name takes three or four of a folder's 65,536 entries.
    match magic {
        FAT_MAGIC => Err(Error::invalid(
            "it is on FAT, which allows about 20,000 files in a folder, however much room is left",
        )),
        _ => Ok(()),
    }
}

/// Does once what a peer does all day, and leaves nothing behind.
fn try_out(volume: &dyn Volume) -> Result<()> {
    let outcome = replace_and_remove(volume);
    drop(volume.remove(OLD));
    drop(volume.remove(NEW));
    outcome
}

fn replace_and_remove(volume: &dyn Volume) -> Result<()> {
    let write = |name: &str| {
        let file = volume.create(name)?;
        file.write(0, name.as_bytes())?;
        file.sync().map(|()| file)
    };
    let unwritable =
        |error: io::Error| Error::other_from(error).context("a file cannot be written");
    let old = write(OLD).map_err(unwritable)?;
    let new = write(NEW).map_err(unwritable)?;
    let lacks = |what: &'static str| {
        move |error: io::Error| {
            Error::invalid_from(error).context(format!("its file system cannot {what}"))
        }
    };
    volume.rename(NEW, OLD).map_err(lacks("replace a file that is open"))?;
    volume.remove(OLD).map_err(lacks("remove a file that is open"))?;
    for (file, name) in [(old, OLD), (new, NEW)] {
        let reading = file.read(0, name.len()).and_then(|bytes| match bytes == name.as_bytes() {
            true => Ok(()),
            false => Err(io::Error::other("other bytes came back")),
        });
        reading.map_err(lacks("go on reading a file that was replaced or removed"))?;
    }
    Ok(())
}

/// The lock is made for its owner alone, so any other mode shows what the mount makes of all files.
fn is_open_to_all(folder: &Path) -> bool {
    let allows_others = |path: &Path, bit| path.metadata().is_ok_and(|file| file.mode() & bit != 0);
    allows_others(folder, 0o001) && allows_others(&folder.join("lock"), 0o004)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::storage::File;

    /// A folder that refuses to rename, as an SMB share does while the target is open.
    #[derive(Debug)]
    struct Share(LocalVolume);

    impl Volume for Share {
        fn open(&self, path: &str) -> io::Result<Arc<dyn File>> {
            self.0.open(path)
        }

        fn create(&self, path: &str) -> io::Result<Arc<dyn File>> {
            self.0.create(path)
        }

        fn rename(&self, _: &str, _: &str) -> io::Result<()> {
            Err(io::ErrorKind::PermissionDenied.into())
        }

        fn remove(&self, path: &str) -> io::Result<()> {
            self.0.remove(path)
        }

        fn create_folder(&self, path: &str) -> io::Result<()> {
            self.0.create_folder(path)
        }

        fn list(&self, path: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
            self.0.list(path)
        }

        fn sync_folder(&self, path: &str) -> io::Result<()> {
            self.0.sync_folder(path)
        }

        fn free_bytes(&self) -> io::Result<u64> {
            self.0.free_bytes()
        }
    }

    #[test]
    fn a_fit_folder_is_left_as_it_was() {
        let scratch = tempfile::tempdir().unwrap();
        check_file_system(scratch.path(), true).unwrap();
        assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    }

    #[test]
    fn a_file_system_that_cannot_replace_an_open_file_is_refused() {
        let scratch = tempfile::tempdir().unwrap();
        let error = try_out(&Share(LocalVolume(scratch.path().into()))).unwrap_err();
        assert!(format!("{error:#}").contains("cannot replace a file that is open"), "{error:#}");
        assert_eq!(scratch.path().read_dir().unwrap().count(), 0);
    }

    #[test]
    fn of_the_fat_family_only_exfat_is_accepted() {
        assert!(check_kind(0x4d44).unwrap_err().to_string().contains("FAT"));
        assert!(check_kind(0x2011_bab0).is_ok());
    }
}
