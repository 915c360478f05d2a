use std::fmt::Debug;
use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::encoding::{decode_record, encode_record};

use super::StoreResult;

/// A peer's data folder. Paths are relative to it, and the folder itself is `""`.
///
/// Nothing is durable until it is synced: a file's bytes by [`File::sync`], its name by
/// [`Volume::sync_folder`].
pub trait Volume: Debug + Send + Sync {
    /// Opens a file that exists, for reading.
    fn open(&self, path: &str) -> io::Result<Arc<dyn File>>;
    /// Opens a file for writing, and makes it if it is missing.
    fn create(&self, path: &str) -> io::Result<Arc<dyn File>>;
    /// Renames a file, in place of any that has the new name.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Removes a file, if it exists.
    fn remove(&self, path: &str) -> io::Result<()>;
    /// Makes a folder, unless it exists.
    fn create_folder(&self, path: &str) -> io::Result<()>;
    /// The names in a folder.
    fn list(&self, path: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>>;
    /// Makes the names in a folder durable.
    fn sync_folder(&self, path: &str) -> io::Result<()>;
    /// The room that is left for this user.
    fn free_bytes(&self) -> io::Result<u64>;
    /// How many more files can be made, if the file system has such a limit.
    fn free_inodes(&self) -> io::Result<Option<u64>> {
        Ok(None)
    }
    /// Whether the file system is mounted read-only.
    fn is_read_only(&self) -> io::Result<bool> {
        Ok(false)
    }
}

/// An open file of a [`Volume`].
pub trait File: Debug + Send + Sync {
    /// Its length in bytes.
    fn size(&self) -> io::Result<u64>;
    /// Cuts it short, or lengthens it with zeroes.
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Fills `bytes`, or fails.
    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// Fills `bytes` if they are all in the cache, and says whether they were. It never waits.
    fn read_cached(&self, _offset: u64, _bytes: &mut [u8]) -> bool {
        false
    }
    /// Writes all of `bytes`, or fails.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes its bytes and its length durable.
    fn sync(&self) -> io::Result<()>;
    /// Lets the disk start on what was written, so that a later sync has less to wait for. It also
    /// drops the file's other pages from the cache, so that reads show what the disk really has.
    fn start_writeback(&self) {}
    /// Drops the pages that hold some bytes from the cache.
    fn drop_range(&self, _offset: u64, _count: u64) {
        self.start_writeback();
    }
}

impl dyn Volume + '_ {
    /// Whether there is such a file.
    pub fn exists(&self, path: &str) -> io::Result<bool> {
        match self.open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// A small file's bytes, if it exists.
    pub fn read(&self, path: &str) -> io::Result<Option<Vec<u8>>> {
        const LARGEST: u64 = 32 << 20;
        match self.open(path) {
            Ok(file) => file.read(0, file.size()?.min(LARGEST) as usize).map(Some),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Durably replaces a small file at the top of the folder, whole or not at all.
    pub fn replace(&self, path: &str, bytes: &[u8]) -> io::Result<()> {
        let draft = format!("{path}.new");
        let file = self.create(&draft)?;
        file.resize(0)?;
        file.write(0, bytes)?;
        file.sync()?;
        self.rename(&draft, path)?;
        self.sync_folder("")
    }

    /// The record in a small file, if the file exists.
    pub fn load<T: DeserializeOwned>(&self, path: &str) -> StoreResult<Option<T>> {
        Ok(self.read(path)?.map(|bytes| decode_record(&bytes)).transpose()?)
    }

    /// As [`Self::replace`], with a record.
    pub fn save(&self, path: &str, record: &impl Serialize) -> io::Result<()> {
        self.replace(path, &encode_record(record))
    }
}

impl dyn File + '_ {
    /// Exactly `count` bytes.
    pub fn read(&self, offset: u64, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.read_into(offset, &mut bytes)?;
        Ok(bytes)
    }
}

/// A buffer for so many bytes of a file. A damaged file system may claim a size that no memory holds,
/// and on a 32-bit machine two gibibytes are such a size.
pub fn buffer_for(count: u64) -> io::Result<Vec<u8>> {
    let too_large = || {
        io::Error::new(io::ErrorKind::OutOfMemory, format!("{count} bytes do not fit in memory"))
    };
    let length = usize::try_from(count).map_err(|_| too_large())?;
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(length).map_err(|_| too_large())?;
    bytes.resize(length, 0);
    Ok(bytes)
}

/// A folder on a real file system. What it makes is for its owner only.
#[derive(Debug)]
pub struct LocalVolume(pub PathBuf);

impl Volume for LocalVolume {
    fn open(&self, path: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::open(self.0.join(path))?))
    }

    fn create(&self, path: &str) -> io::Result<Arc<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        Ok(Arc::new(options.open(self.0.join(path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.0.join(from), self.0.join(to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        match fs::remove_file(self.0.join(path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            other => other,
        }
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(self.0.join(path))
    }

    fn list(&self, path: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        let entries = fs::read_dir(self.0.join(path))?;
        Ok(Box::new(entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))))
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        fs::File::open(self.0.join(path))?.sync_all().map_err(|error| match error.kind() {
            io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported => io::Error::new(
                io::ErrorKind::Unsupported,
                "its file system cannot sync a folder, so a power cut could lose files",
            ),
            _ => error,
        })
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let stats = rustix::fs::statvfs(&self.0)?;
        Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
    }

    fn free_inodes(&self) -> io::Result<Option<u64>> {
        let stats = rustix::fs::statvfs(&self.0)?;
        // FAT and btrfs have no such limit, and report no inodes at all.
        Ok((stats.f_files > 0).then_some(stats.f_ffree))
    }

    fn is_read_only(&self) -> io::Result<bool> {
        Ok(rustix::fs::statvfs(&self.0)?.f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY))
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(bytes, offset)
    }

    #[cfg(target_os = "linux")]
    fn read_cached(&self, offset: u64, bytes: &mut [u8]) -> bool {
        let count = bytes.len();
        let flags = rustix::io::ReadWriteFlags::NOWAIT;
        rustix::io::preadv2(self, &mut [io::IoSliceMut::new(bytes)], offset, flags) == Ok(count)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(target_os = "linux")]
    fn start_writeback(&self) {
        // Linux answers this advice by starting to write the dirty pages. It is only a hint.
        let _ = rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed);
    }

    #[cfg(target_os = "linux")]
    fn drop_range(&self, offset: u64, count: u64) {
        // Linux drops only the pages that lie wholly inside, and some boards have pages this large.
        const PAGE_BYTES: u64 = 16 << 10;
        let start = offset - offset % PAGE_BYTES;
        let count = std::num::NonZero::new((offset + count).next_multiple_of(PAGE_BYTES) - start);
        let _ = rustix::fs::fadvise(self, start, count, rustix::fs::Advice::DontNeed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_that_no_memory_holds_is_an_error() {
        // Cut to 32 bits, this would be five.
        assert_eq!(buffer_for((1 << 63) + 5).unwrap_err().kind(), io::ErrorKind::OutOfMemory);
    }
}
