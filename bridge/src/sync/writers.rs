//! Finds the files that some process has open for writing.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use strew_node::Result;
use tokio::time::Instant;

use super::scan::{Found, Inode};
use crate::job::blocking;

const FRESH_FOR: Duration = Duration::from_millis(500);

/// Those of the processes that this one may look into: its own user's, or for root all.
fn open_for_writing() -> HashSet<Inode> {
    let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let is_process =
        |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit);
    let processes = entries(Path::new("/proc")).filter(is_process);
    let descriptors = processes.flat_map(|process| entries(&process.path().join("fd")));
    // The mode of the link says how the file was opened.
    let writing =
        descriptors.filter(|link| link.metadata().is_ok_and(|link| link.mode() & 0o200 != 0));
    let files =
        writing.filter_map(|link| fs::metadata(link.path()).ok()).filter(fs::Metadata::is_file);
    files.map(|file| (file.dev(), file.ino())).collect()
}

/// Whether the process that is likeliest to write a file, one of its owner's, would be found.
pub fn can_see_writer_of(file: &Found) -> bool {
    let me = rustix::process::geteuid();
    me.is_root() || me.as_raw() == file.owner
}

/// The files that are open for writing, looked up again once that is a moment old. A pass may ask about thousands of files.
#[derive(Default)]
pub struct Writers(tokio::sync::Mutex<Option<(Instant, HashSet<Inode>)>>);

impl Writers {
    pub async fn has_open(&self, file: &Found) -> Result<bool> {
        let mut known = self.0.lock().await;
        if known.as_ref().is_none_or(|(at, _)| at.elapsed() > FRESH_FOR) {
            let open = blocking(|| Ok(open_for_writing())).await?;
            *known = Some((Instant::now(), open));
        }
        Ok(known.as_ref().is_some_and(|(_, open)| open.contains(&file.inode)))
    }
}
