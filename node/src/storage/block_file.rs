//! redb on a file of a volume.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use redb::BackendError;

use super::{File, StoreError, StoreResult};

/// Enough for the upper pages of a tree. Blocks have a cache of their own.
const CACHE_BYTES: usize = 256 << 10;

/// An open redb file. Readers may keep it after it has been retired.
pub struct BlockFile {
    database: Option<redb::Database>,
    pub file: Arc<dyn File>,
    is_retired: Arc<AtomicBool>,
}

impl BlockFile {
    pub fn open(file: Arc<dyn File>) -> StoreResult<Self> {
        // After a failed sync Linux keeps the pages that it could not write, and takes them for
        // clean. A commit that built on those would be lost with them, and the whole file too.
        file.start_writeback();
        let is_retired = Arc::<AtomicBool>::default();
        let backend = Backend { file: file.clone(), is_retired: is_retired.clone() };
        let database = contain(|| {
            Ok(redb::Builder::new().set_cache_size(CACHE_BYTES).create_with_backend(backend)?)
        })?;
        Ok(Self { database: Some(database), file, is_retired })
    }

    pub fn redb(&self) -> StoreResult<&redb::Database> {
        self.database.as_ref().ok_or(StoreError::Closed)
    }

    pub fn redb_mut(&mut self) -> StoreResult<&mut redb::Database> {
        self.database.as_mut().ok_or(StoreError::Closed)
    }

    /// Lets it write no more, since the file may be opened again. redb would otherwise commit when
    /// its last reader lets go.
    pub fn retire(&self) {
        self.is_retired.store(true, Ordering::Relaxed);
    }
}

impl Drop for BlockFile {
    fn drop(&mut self) {
        self.retire();
        drop(catch_unwind(AssertUnwindSafe(|| self.database = None)));
    }
}

/// redb can panic on a damaged page, and a disk must not be able to bring the peer down.
pub fn contain<T>(work: impl FnOnce() -> StoreResult<T>) -> StoreResult<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::Damaged("a page makes no sense".into())))
}

/// Lets redb keep its pages in a file of a volume.
#[derive(Debug)]
struct Backend {
    file: Arc<dyn File>,
    is_retired: Arc<AtomicBool>,
}

impl Backend {
    fn writable(&self) -> io::Result<&dyn File> {
        match self.is_retired.load(Ordering::Relaxed) {
            true => Err(io::Error::other("the database is closed")),
            false => Ok(&*self.file),
        }
    }
}

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.file.size()?)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.file.read_into(offset, bytes)?)
    }

    fn set_len(&self, size: u64) -> Result<(), BackendError> {
        Ok(self.writable()?.resize(size)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.writable()?.sync()?)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        Ok(self.writable()?.write(offset, bytes)?)
    }
}
