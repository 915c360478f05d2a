//! The file in which a job remembers how far it has come. Losing it costs time, and never data.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, lchown};
use std::path::{Path, PathBuf};

use strew_node::{Error, Result};

use crate::files::show;

/// One job's file. While this is kept, no other job with the same source and destination can run.
#[derive(Debug)]
pub struct StateFile {
    path: PathBuf,
    _lock: Option<File>,
}

impl StateFile {
    /// `identity` is whatever tells this job from others of its `kind`.
    pub fn open(data_folder: &Path, kind: &str, identity: &str) -> Result<Self> {
        let name = format!("{kind}-{}", &blake3::hash(identity.as_bytes()).to_hex()[..16]);
        let path = data_folder.join("jobs").join(name);
        let lock = match create(&path.with_extension("lock")) {
            // A full disk must not stop the job that would empty it.
            Err(error) if error.kind() == io::ErrorKind::StorageFull => None,
            lock => Some(lock.map_err(|error| {
                Error::from(error).context(format!("cannot write {}", show(&path)))
            })?),
        };
        if let Some(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock) {
            return Err(Error::refused(format!(
                "another {kind} with this source and destination is running"
            ))
            .note("`strew status` shows the peer's jobs"));
        }
        Ok(Self { path, _lock: lock })
    }

    /// Empty if there is none, or it cannot be read.
    pub fn read(&self) -> Vec<u8> {
        fs::read(&self.path).unwrap_or_default()
    }

    /// Adds to its end. A power cut may lose that, or leave half of it.
    pub fn append(&self, bytes: &[u8]) -> io::Result<()> {
        create(&self.path)?.write_all(bytes)
    }

    /// A power cut leaves the old bytes or the new.
    pub fn replace(&self, bytes: &[u8]) -> io::Result<()> {
        let draft_path = self.path.with_extension("new");
        let mut draft = create(&draft_path)?;
        draft.set_len(0)?;
        draft.write_all(bytes)?;
        draft.sync_data()?;
        fs::rename(draft_path, &self.path)
    }
}

/// Opens a file for appending, and makes it and its folder if need be.
fn create(path: &Path) -> io::Result<File> {
    let folder = path.parent().unwrap_or(path);
    let owner = folder.parent().unwrap_or(folder).metadata()?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    // Root may run this in a folder of another user's, whose links could lead anywhere.
    if !folder.symlink_metadata()?.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    let no_links = rustix::fs::OFlags::NOFOLLOW.bits().cast_signed();
    let file = File::options().append(true).create(true).custom_flags(no_links).open(path)?;
    // What root leaves behind must not be in the way of the service, which runs as the folder's owner.
    if file.metadata()?.uid() != owner.uid() {
        for made in [folder, path] {
            drop(lchown(made, Some(owner.uid()), Some(owner.gid())));
        }
    }
    Ok(file)
}
