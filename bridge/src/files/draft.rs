//! The local file that is made or written over with an object's bytes.
//!
//! The bytes go to a draft beside it, so that a failure leaves no partial file and harms no old one.
//! The draft then takes the old file's owner, mode and attributes, and its name. Where a new file cannot
//! stand in for the old, the finished draft is copied into it.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Seek};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use rustix::io::Errno;
use tempfile::NamedTempFile;

/// How the name of a draft begins.
pub const PREFIX: &str = ".strew-";
const ACCESS_LIST: &[u8] = b"system.posix_acl_access";
/// Linux allows no more for the names of a file's attributes, or for the value of one.
const MAX_ATTRIBUTE_BYTES: usize = 64 << 10;

/// How a destination was chosen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Chosen {
    /// The user named it. Its hard links get the new bytes too, and it is synced.
    ByName,
    /// A key in a folder did. Its hard links may be outside that folder, so they keep the old bytes.
    ByKey,
    /// As `ByKey`, and it is synced, since nothing will look at its bytes again.
    BySync,
}

/// A file that is being written, and is removed unless it is finished.
pub struct Draft {
    draft: NamedTempFile,
    path: PathBuf,
    /// The regular file that is at `path`, if there is one.
    old: Option<Metadata>,
}

impl Draft {
    /// `mode`, less the umask, is for a file that is new.
    pub fn begin(path: &Path, mode: u32) -> io::Result<Self> {
        let old = fs::symlink_metadata(path).ok().filter(Metadata::is_file);
        // Until it has the old file's group and access list, it is for its writer alone.
        let mode = old.as_ref().map_or(mode, |old| old.mode() & 0o400 | 0o200);
        let folder =
            path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let mut builder = tempfile::Builder::new();
        builder.prefix(PREFIX).permissions(Permissions::from_mode(mode));
        // The error would name the draft, which the user has never heard of.
        let draft = builder.tempfile_in(folder).map_err(|error| error.kind())?;
        Ok(Self { draft, path: path.into(), old })
    }

    pub fn file(&self) -> &File {
        self.draft.as_file()
    }

    /// Puts the draft's bytes at the destination, which then counts as last written at `modified`.
    pub fn finish(self, chosen: Chosen, modified: Option<SystemTime>) -> io::Result<()> {
        set_modified(self.file(), modified);
        if let Some(old) = &self.old {
            let has_links = old.nlink() > 1;
            if has_links && chosen == Chosen::ByName {
                return self.copy_into_old(modified);
            }
            match self.take_owner(old) {
                Ok(()) => {}
                Err(error) if has_links => return Err(other_owner(&error)),
                Err(_) => return self.copy_into_old(modified).map_err(|error| other_owner(&error)),
            }
            self.take_attributes()?;
            // Last, since a new owner or access list changes the mode.
            if self.file().metadata()?.mode() != old.mode() {
                self.file().set_permissions(old.permissions())?;
            }
        }
        if chosen != Chosen::ByKey {
            self.file().sync_all()?;
        }
        self.draft.persist(self.path).map(drop).map_err(|failure| failure.error)
    }

    fn take_owner(&self, old: &Metadata) -> io::Result<()> {
        let own = self.file().metadata()?;
        if (own.uid(), own.gid()) == (old.uid(), old.gid()) {
            return Ok(());
        }
        fchown(self.file(), Some(old.uid()), Some(old.gid()))
    }

    fn take_attributes(&self) -> io::Result<()> {
        // The folder may have handed down an access list that the old file does not have.
        let _ = rustix::fs::fremovexattr(self.file(), ACCESS_LIST);
        let mut names = vec![0; MAX_ATTRIBUTE_BYTES];
        let mut value = vec![0; MAX_ATTRIBUTE_BYTES];
        let length = rustix::fs::llistxattr(&self.path, &mut names[..]).unwrap_or(0);
        // Capabilities were granted to the old bytes, and any write would end them.
        let is_kept = |name: &&[u8]| !name.is_empty() && *name != b"security.capability";
        for name in names[..length].split(|&byte| byte == 0).filter(is_kept) {
            let copied =
                rustix::fs::lgetxattr(&self.path, name, &mut value[..]).and_then(|length| {
                    rustix::fs::fsetxattr(self.file(), name, &value[..length], XattrFlags::empty())
                });
            // Without its access list, the same mode would let the whole group in.
            if name == ACCESS_LIST {
                copied?;
            }
        }
        Ok(())
    }

    fn copy_into_old(&self, modified: Option<SystemTime>) -> io::Result<()> {
        let no_links = OFlags::NOFOLLOW.bits().cast_signed();
        let mut old = File::options().write(true).custom_flags(no_links).open(&self.path)?;
        let mut draft = self.file();
        let size = draft.metadata()?.len();
        // A full disk must show before the first old byte is gone.
        let room = rustix::fs::fallocate(&old, FallocateFlags::KEEP_SIZE, 0, size);
        if let Err(error @ (Errno::NOSPC | Errno::DQUOT)) = room {
            return Err(error.into());
        }
        draft.rewind()?;
        io::copy(&mut draft, &mut old)?;
        old.set_len(size)?;
        set_modified(&old, modified);
        old.sync_data()
    }
}

/// Only a file's owner may, and some file systems keep no such time. The bytes matter more.
fn set_modified(file: &File, modified: Option<SystemTime>) {
    drop(modified.map(|time| file.set_modified(time)));
}

fn other_owner(cause: &io::Error) -> io::Error {
    io::Error::other(format!(
        "{cause}; it has an owner or a group that a new file cannot be given, \
         so run this as its owner, or delete it first"
    ))
}
