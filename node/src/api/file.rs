//! Reads a file for a put, and fails unless what it read is one version of it.
//!
//! Nothing stops another program from writing meanwhile. So the file's size and time of last write are
//! compared after every chunk, and where those could miss a write, the file is read a second time.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use strew_protocol::limits::MIB;
use strew_protocol::{Error, ErrorKind};

use crate::tasks::blocking;
use crate::transfer::ByteStream;

/// After a write, how long others may follow without changing the file's times. FAT counts in two
/// seconds, and a mapped page is stamped again only once it was written back, after thirty.
const UNSTAMPED: Duration = Duration::from_secs(35);

/// A file that is being read.
pub struct Source {
    file: File,
    /// What errors call it.
    name: String,
    /// Where it was opened, if it was by name.
    path: Option<PathBuf>,
    /// As it was before the first byte was read.
    before: Metadata,
    was_just_written: bool,
    start: u64,
    /// Of all that was read so far.
    hasher: blake3::Hasher,
}

impl Source {
    /// Reads on from the file's position.
    pub fn new(mut file: File, name: String, path: Option<PathBuf>) -> io::Result<Self> {
        let before = file.metadata()?;
        let start = if before.is_file() { file.stream_position()? } else { 0 };
        let age = before.modified()?.elapsed().unwrap_or_default();
        let was_just_written = age < UNSTAMPED;
        Ok(Self { file, name, path, before, was_just_written, start, hasher: Default::default() })
    }

    /// How many bytes are to come. Pipes and the files of /proc claim to be empty.
    pub fn size(&self) -> Option<u64> {
        Some(self.before.len().saturating_sub(self.start)).filter(|&size| size > 0)
    }

    pub fn into_stream(self) -> ByteStream {
        let chunks = futures::stream::try_unfold(Some(self), |source| {
            blocking(move || {
                let Some(mut source) = source else { return Ok(None) };
                match source.next_chunk() {
                    Ok(Some(chunk)) => {
                        let more = (chunk.len() == MIB).then_some(source);
                        Ok(Some((chunk, more)))
                    }
                    Ok(None) => Err(changed(&source.name)),
                    Err(error) => Err(unreadable(&source.name, error)),
                }
            })
        });
        chunks.boxed()
    }

    /// A short chunk is the last. There is none if the file has changed.
    fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let size = usize::try_from(self.before.len()).unwrap_or(MIB);
        let mut chunk = Vec::with_capacity(size.min(MIB));
        (&self.file).take(MIB as u64).read_to_end(&mut chunk)?;
        if !self.before.is_file() {
            return Ok(Some(chunk.into()));
        }
        self.hasher.update(&chunk);
        let now = self.file.metadata()?;
        let looks_the_same =
            now.len() == self.before.len() && now.modified()? == self.before.modified()?;
        let is_sound = looks_the_same && (chunk.len() == MIB || self.was_read_whole(&now)?);
        Ok(is_sound.then(|| chunk.into()))
    }

    fn was_read_whole(&self, now: &Metadata) -> io::Result<bool> {
        if self.hasher.count() != self.size().unwrap_or(0) {
            // The kernel's own files have no blocks, and sizes that mean nothing.
            return Ok(now.blocks() == 0);
        } else if self.is_replaced() {
            return Ok(false);
        }
        // A writer can set the time of its write back, but not this one. A new name or mode moves it too.
        let inode_changed = |metadata: &Metadata| (metadata.ctime(), metadata.ctime_nsec());
        let is_in_doubt =
            self.was_just_written || inode_changed(now) != inode_changed(&self.before);
        Ok(!is_in_doubt || self.reads_the_same_again()?)
    }

    /// Whether its name leads to another file now. One that was only moved or deleted is still whole.
    fn is_replaced(&self) -> bool {
        let named = self.path.as_ref().and_then(|path| fs::metadata(path).ok());
        named.is_some_and(|named| {
            (named.dev(), named.ino()) != (self.before.dev(), self.before.ino())
        })
    }

    fn reads_the_same_again(&self) -> io::Result<bool> {
        (&self.file).seek(SeekFrom::Start(self.start))?;
        let mut again = blake3::Hasher::new();
        again.update_reader((&self.file).take(self.hasher.count()))?;
        Ok(again.finalize() == self.hasher.finalize())
    }
}

fn changed(name: &str) -> Error {
    Error::other(format!("{name} changed while it was being read, so nothing was stored"))
        .note("try again once its writer is done, or put a copy of it")
}

pub fn unreadable(name: &str, error: io::Error) -> Error {
    let kind = match error.kind() {
        io::ErrorKind::NotFound => ErrorKind::NotFound,
        _ => ErrorKind::Other,
    };
    Error::new(kind, format!("cannot read {name}: {error}")).with_source(error)
}
