//! Remembers which files were found to equal which objects.
//!
//! Its file has a line of JSON for each fact, and a later line replaces an earlier one. Each fact stays
//! true for ever, so a line that is lost or torn only has a file read again.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strew_node::{Result, Version};

use super::options::FolderSync;
use super::scan::Stamp;
use crate::Job;
use crate::job::blocking;
use crate::state::StateFile;

/// The file is written afresh once it has this many lines that no longer count, and as many as do.
const MAX_DEAD_LINES: usize = 1000;
const UNSAVED_BYTES: usize = 256 << 10;

/// One line of the file.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Fact {
    /// While the file at this path has this stamp, it has the bytes of the object with this entity tag
    /// and this version.
    Same(String, Stamp, String, Version),
    /// Where file systems were mounted, over the folder and in it.
    Mounts(BTreeSet<PathBuf>),
}

pub struct Cache {
    file: Arc<StateFile>,
    same: HashMap<String, (Stamp, String, Version)>,
    mounts: BTreeSet<PathBuf>,
    lines: usize,
    unsaved: Vec<u8>,
    is_read_only: bool,
}

impl Cache {
    pub async fn open(sync: &FolderSync, job: &Job) -> Result<Self> {
        let (folder, identity, is_read_only) =
            (job.folder().to_owned(), sync.identity()?, sync.dry_run);
        blocking(move || {
            let file = Arc::new(StateFile::open(&folder, "sync", &identity)?);
            let bytes = file.read();
            // The last line may have been torn, and the next must not be joined to it.
            let unsaved = if bytes.last().is_some_and(|&last| last != b'\n') {
                vec![b'\n']
            } else {
                Vec::new()
            };
            let mut cache = Self {
                file,
                same: HashMap::new(),
                mounts: BTreeSet::new(),
                lines: 0,
                unsaved,
                is_read_only,
            };
            for line in bytes.split(|&byte| byte == b'\n') {
                cache.lines += 1;
                serde_json::from_slice(line).into_iter().for_each(|fact| cache.learn(fact));
            }
            Ok(cache)
        })
        .await
    }

    /// The entity tag and the version of the object that a file was found to equal, if it has not changed since.
    pub fn object_of(&self, path: &str, stamp: Stamp) -> Option<(&str, Version)> {
        let (_, etag, version) = self.same.get(path).filter(|(known, ..)| *known == stamp)?;
        Some((etag, *version))
    }

    pub fn etag_of(&self, path: &str, stamp: Stamp) -> Option<&str> {
        self.object_of(path, stamp).map(|(etag, _)| etag)
    }

    pub fn mounts(&self) -> &BTreeSet<PathBuf> {
        &self.mounts
    }

    pub async fn note_same(&mut self, path: &str, stamp: Stamp, etag: &str, version: Version) {
        if self.object_of(path, stamp) != Some((etag, version)) {
            self.note(Fact::Same(path.into(), stamp, etag.into(), version));
        }
        if self.unsaved.len() > UNSAVED_BYTES {
            self.append().await;
        }
    }

    pub fn note_mounts(&mut self, mounts: BTreeSet<PathBuf>) {
        if mounts != self.mounts {
            self.note(Fact::Mounts(mounts));
        }
    }

    /// Forgets the files that have gone, and writes what is new.
    pub async fn save(&mut self, is_there: impl Fn(&str) -> bool) {
        self.same.retain(|path, _| is_there(path));
        if self.is_read_only || self.lines <= 2 * self.same.len() + MAX_DEAD_LINES {
            return self.append().await;
        }
        let mut bytes = Vec::new();
        write_line(&mut bytes, &Fact::Mounts(self.mounts.clone()));
        for (path, (stamp, etag, version)) in &self.same {
            write_line(&mut bytes, &Fact::Same(path.clone(), *stamp, etag.clone(), *version));
        }
        self.lines = self.same.len();
        self.unsaved.clear();
        let file = self.file.clone();
        drop(blocking(move || Ok(file.replace(&bytes)?)).await);
    }

    async fn append(&mut self) {
        let (file, bytes) = (self.file.clone(), std::mem::take(&mut self.unsaved));
        if !bytes.is_empty() && !self.is_read_only {
            drop(blocking(move || Ok(file.append(&bytes)?)).await);
        }
    }

    fn note(&mut self, fact: Fact) {
        write_line(&mut self.unsaved, &fact);
        self.lines += 1;
        self.learn(fact);
    }

    fn learn(&mut self, fact: Fact) {
        match fact {
            Fact::Same(path, stamp, etag, version) => {
                drop(self.same.insert(path, (stamp, etag, version)))
            }
            Fact::Mounts(mounts) => self.mounts = mounts,
        }
    }
}

/// A path that is not UTF-8 cannot be written as JSON, and its line is left out.
fn write_line(bytes: &mut Vec<u8>, fact: &Fact) {
    if let Ok(line) = serde_json::to_vec(fact) {
        bytes.extend(line);
        bytes.push(b'\n');
    }
}
