//! Walks a folder, and notes what each file looks like without reading it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use strew_node::{Error, ErrorKind, Result};

use super::filter::Filter;
use crate::files::{FileFacts, PREFIX, nanoseconds, show};

/// A pass keeps a few hundred bytes for each file and each object.
pub const MAX_FILES: usize = 1_000_000;

/// What changes whenever a file's bytes do. A writer can set the time of its write back, but not `ctime`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub size: u64,
    pub mtime_ns: i128,
    ctime_ns: i128,
}

impl Stamp {
    /// How far its last change is from now, either way, since the clock may have been set since.
    pub fn age(&self) -> Duration {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let apart = now.as_nanos().cast_signed().abs_diff(self.ctime_ns);
        Duration::from_nanos(u64::try_from(apart).unwrap_or(u64::MAX))
    }
}

/// A device, and a file's number on it.
pub type Inode = (u64, u64);

/// A regular file, at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Found {
    pub stamp: Stamp,
    pub inode: Inode,
    pub owner: u32,
    mode: u32,
}

impl Found {
    fn new(metadata: &Metadata) -> Self {
        let stamp = Stamp {
            size: metadata.len(),
            mtime_ns: FileFacts::of(metadata).mtime_ns,
            ctime_ns: nanoseconds(metadata.ctime(), metadata.ctime_nsec()),
        };
        Self {
            stamp,
            inode: (metadata.dev(), metadata.ino()),
            owner: metadata.uid(),
            mode: metadata.mode(),
        }
    }

    pub fn at(path: &Path) -> Result<Self> {
        Ok(Self::new(&fs::symlink_metadata(path).map_err(|error| unreadable(path, error))?))
    }

    pub fn facts(&self) -> FileFacts {
        FileFacts { mtime_ns: self.stamp.mtime_ns, mode: self.mode }
    }
}

/// All that is in a folder. Paths are from its root.
#[derive(Default)]
pub struct Scan {
    pub files: BTreeMap<String, Found>,
    /// What cannot be synced, and why. A folder among these hides whatever is in it.
    pub failures: BTreeMap<String, Error>,
    /// The files that this program began to write or to delete.
    pub leftovers: Vec<PathBuf>,
    /// The folders under the root where another file system begins.
    pub mounts: BTreeSet<PathBuf>,
}

impl Scan {
    /// It leaves `data_folder` out, and calls `entering` with each other folder before it reads that.
    pub fn of(
        root: &Path,
        filter: &Filter,
        data_folder: &Path,
        entering: impl Fn(&Path),
    ) -> Result<Self> {
        let own = Found::at(&data_folder.join(".")).ok().map(|found| found.inode);
        let mut scan = Self::default();
        let mut folders = vec![(String::new(), Found::at(root)?.inode.0)];
        while let Some((above, device)) = folders.pop() {
            let folder = root.join(&above);
            entering(&folder);
            let entries = match entries_of(&folder) {
                Ok(entries) => entries,
                Err(error) if above.is_empty() => return Err(unreadable(root, error)),
                Err(error) => {
                    scan.failures
                        .insert(above.trim_end_matches('/').into(), unreadable(&folder, error));
                    continue;
                }
            };
            for entry in entries {
                let name = entry.file_name();
                let path = format!("{above}{}", name.to_string_lossy());
                let skipped = |why: &str| {
                    Error::invalid(format!("cannot sync {}: {why}", show(&entry.path())))
                        .note("--exclude leaves it out")
                };
                let failure = match entry.metadata() {
                    _ if name.as_encoded_bytes().starts_with(PREFIX.as_bytes()) => {
                        scan.leftovers.push(entry.path());
                        continue;
                    }
                    _ if filter.excludes(&path) => continue,
                    Ok(metadata) if !metadata.is_dir() && !filter.takes(&path) => continue,
                    Err(error) => unreadable(&entry.path(), error),
                    _ if name.to_str().is_none() => skipped("its name is not UTF-8"),
                    Ok(metadata) if metadata.is_dir() => {
                        scan.mounts.extend((metadata.dev() != device).then(|| entry.path()));
                        if own != Some((metadata.dev(), metadata.ino())) {
                            folders.push((format!("{path}/"), metadata.dev()));
                            continue;
                        }
                        skipped("it is the peer's own data folder")
                    }
                    Ok(metadata) if metadata.is_file() => {
                        scan.files.insert(path, Found::new(&metadata));
                        continue;
                    }
                    Ok(_) => skipped("it is a link, a socket, a pipe or a device"),
                };
                scan.failures.insert(path, failure);
            }
            if scan.files.len() + scan.failures.len() + folders.len() > MAX_FILES {
                return Err(too_many(&show(root)));
            }
        }
        Ok(scan)
    }

    /// Whether there is certainly no file at a path.
    pub fn lacks(&self, path: &str) -> bool {
        let mut above = path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]);
        !self.files.contains_key(path) && !above.any(|above| self.failures.contains_key(above))
    }
}

fn entries_of(folder: &Path) -> io::Result<Vec<fs::DirEntry>> {
    fs::read_dir(folder)?.take(MAX_FILES + 1).collect()
}

pub fn too_many(place: &str) -> Error {
    Error::refused(format!("{place} has more than {MAX_FILES} files"))
        .note("sync its folders one by one")
}

pub fn unreadable(path: &Path, error: io::Error) -> Error {
    let kind = if error.kind() == io::ErrorKind::NotFound {
        ErrorKind::NotFound
    } else {
        ErrorKind::Other
    };
    Error::new(kind, format!("cannot read {}: {error}", show(path))).with_source(error)
}
