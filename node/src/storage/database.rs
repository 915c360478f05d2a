use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::RwLock;
use redb::{BackendError, ReadableDatabase, TableDefinition};

use super::overlay::Overlay;
use super::{File, ReadRows, Rows, StoreError, StoreResult, Volume, WriteRows};
use crate::tasks::blocking;

/// A set of tables that can be replaced as one.
#[derive(Clone, Copy)]
pub struct Space(TableDefinition<'static, &'static [u8], &'static [u8]>);

impl Space {
    pub const fn new(name: &'static str) -> Self {
        Self(TableDefinition::new(name))
    }
}

/// When a commit reaches the disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// With the next synced commit.
    Later,
    Synced,
    /// Synced twice, so that later damage to it is reported and not taken for a torn write.
    TwoPhase,
}

/// A redb database of plain bytes.
pub struct Database {
    volume: Arc<dyn Volume>,
    path: &'static str,
    spaces: &'static [Space],
    cache_bytes: usize,
    open: RwLock<Option<redb::Database>>,
    /// Changed only under the lock of `open`.
    is_read_only: AtomicBool,
}

/// A write transaction.
pub struct Transaction(redb::WriteTransaction);

impl Transaction {
    pub fn rows(&self, space: Space) -> StoreResult<WriteRows<'_>> {
        Ok(Rows(self.0.open_table(space.0)?))
    }

    pub fn clear(&self, space: Space) -> StoreResult<()> {
        self.0.delete_table(space.0)?;
        self.rows(space).map(drop)
    }

    /// Puts the rows of `from` in place of those of `to`, and leaves `from` empty.
    pub fn replace(&self, to: Space, from: Space) -> StoreResult<()> {
        self.0.delete_table(to.0)?;
        self.0.rename_table(from.0, to.0)?;
        self.rows(from).map(drop)
    }
}

impl Database {
    /// A database that is still closed.
    pub fn new(
        volume: Arc<dyn Volume>,
        path: &'static str,
        spaces: &'static [Space],
        cache_bytes: usize,
    ) -> Arc<Self> {
        let open = RwLock::new(None);
        Arc::new(Self { volume, path, spaces, cache_bytes, open, is_read_only: false.into() })
    }

    /// Opens it, or makes it. After an IO error it must be opened again.
    pub fn open(&self) -> StoreResult<()> {
        self.open_on(false, || {
            let file = self.volume.create(self.path)?;
            self.volume.sync_folder("").map(|()| file)
        })
    }

    /// Opens it without writing to the disk. It then refuses every change.
    pub fn open_read_only(&self) -> StoreResult<()> {
        self.open_on(true, || Ok(Arc::new(Overlay::new(self.volume.open(self.path)?)?)))
    }

    fn open_on(
        &self,
        is_read_only: bool,
        file: impl FnOnce() -> std::io::Result<Arc<dyn File>>,
    ) -> StoreResult<()> {
        let mut open = self.open.write();
        // That the last run cannot be closed cleanly says nothing about the file.
        drop(catch_unwind(AssertUnwindSafe(|| *open = None)));
        contain(|| {
            self.is_read_only.store(is_read_only, Ordering::Relaxed);
            let file = file()?;
            // After a failed sync Linux keeps the pages that it could not write, and takes them for
            // clean. A commit that built on those would be lost with them, and the whole file too.
            file.start_writeback();
            let mut builder = redb::Builder::new();
            let database =
                builder.set_cache_size(self.cache_bytes).create_with_backend(Backend(file))?;
            let snapshot = database.begin_read()?;
            if self.spaces.iter().any(|space| snapshot.open_table(space.0).is_err()) {
                let transaction = Transaction(database.begin_write()?);
                self.spaces.iter().try_for_each(|&space| transaction.rows(space).map(drop))?;
                transaction.0.commit()?;
            }
            *open = Some(database);
            Ok(())
        })
    }

    /// Checks every page's checksum.
    pub fn verify(&self) -> StoreResult<()> {
        let mut open = self.open.write();
        contain(|| Ok(open.as_mut().ok_or(StoreError::Closed)?.check_integrity().map(drop)?))
    }

    /// Waits for work under way, and fails all that comes later.
    pub fn close(&self) {
        let closed =
            contain(|| Ok(self.open.write().take().map_or(Ok(()), redb::Database::close)?));
        if let Err(error) = closed {
            tracing::debug!("{} did not close cleanly: {error}", self.path);
        }
    }

    /// Closes it and moves its file aside, where an operator can still find it.
    pub fn set_aside(&self, suffix: &str) -> StoreResult<()> {
        self.close();
        self.volume.rename(self.path, &format!("{}.{suffix}", self.path))?;
        Ok(self.volume.sync_folder("")?)
    }

    /// The rows as they are now. Later commits do not change them.
    pub fn snapshot(&self, space: Space) -> StoreResult<ReadRows> {
        let open = self.open.read();
        let database = open.as_ref().ok_or(StoreError::Closed)?;
        contain(|| Ok(Rows(database.begin_read()?.open_table(space.0)?)))
    }

    pub fn read_blocking<T>(
        &self,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let rows = self.snapshot(space)?;
        contain(|| read(&rows))
    }

    /// Commits all of `change`, or none of it.
    pub fn write_blocking<T>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Transaction) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let open = self.open.read();
        if self.is_read_only.load(Ordering::Relaxed) {
            return Err(StoreError::Io(std::io::ErrorKind::ReadOnlyFilesystem.into()));
        }
        contain(|| {
            let mut transaction =
                Transaction(open.as_ref().ok_or(StoreError::Closed)?.begin_write()?);
            match durability {
                Durability::Later => transaction.0.set_durability(redb::Durability::None)?,
                Durability::Synced => {}
                Durability::TwoPhase => transaction.0.set_two_phase_commit(true),
            }
            let result = change(&transaction)?;
            transaction.0.commit()?;
            Ok(result)
        })
    }

    /// Sees what `change` would do, and keeps none of it.
    pub fn rehearse<T>(
        &self,
        change: impl FnOnce(&Transaction) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let open = self.open.read();
        contain(|| change(&Transaction(open.as_ref().ok_or(StoreError::Closed)?.begin_write()?)))
    }

    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let database = self.clone();
        blocking(move || database.read_blocking(space, read)).await
    }

    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        durability: Durability,
        change: impl FnOnce(&Transaction) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let database = self.clone();
        blocking(move || database.write_blocking(durability, change)).await
    }
}

/// redb can panic on a damaged page, and a disk must not be able to bring the peer down.
fn contain<T>(work: impl FnOnce() -> StoreResult<T>) -> StoreResult<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(StoreError::Damaged("a page makes no sense".into())))
}

/// Lets redb keep its pages in a file of a volume.
#[derive(Debug)]
struct Backend(Arc<dyn File>);

impl redb::StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.size()?)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_into(offset, bytes)?)
    }

    fn set_len(&self, size: u64) -> Result<(), BackendError> {
        Ok(self.0.resize(size)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync()?)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write(offset, bytes)?)
    }
}
