//! The handle on a database, which can be closed and opened again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::checkpoint::{Cursor, FIRST, Reshape, cursor_at};
use super::engine::{Engine, Mode};
use super::journal::JournalFiles;
use super::{Durability, ReadRows, Rows, Space, StoreError, StoreResult, Transaction, Volume};
use crate::batched_reads::BatchedReads;
use crate::tasks::blocking;

const TICK: Duration = Duration::from_secs(2);
/// A database that takes less than this in a tick is quiet, and then keeps no more in memory.
const QUIET_BYTES: usize = 256 << 10;
/// One that is read less often than this in a tick keeps no cache.
const QUIET_READS: usize = 16;
/// Room for what redb writes besides the blocks.
const SPARE_BYTES: u64 = 1 << 20;
/// Blocks that nobody reads are checked slowly, so that damage is found while other copies are sound.
const FIRST_CHECK_AFTER: Duration = Duration::from_secs(60);
const CHECK_EVERY: Duration = Duration::from_secs(24 * 3600);
const BLOCKS_PER_TICK: usize = 64;

/// Ordered rows in a few spaces, changed in transactions.
pub struct Database {
    volume: Arc<dyn Volume>,
    path: &'static str,
    memory_bytes: usize,
    engine: RwLock<Option<Engine>>,
    batched_reads: BatchedReads,
    checkpoint_due: Notify,
    is_incomplete: AtomicBool,
}

impl Database {
    /// A database that is still closed. It checkpoints when its changes take `memory_bytes`.
    pub fn new(volume: Arc<dyn Volume>, path: &'static str, memory_bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            volume,
            path,
            memory_bytes,
            engine: RwLock::default(),
            batched_reads: BatchedReads::default(),
            checkpoint_due: Notify::new(),
            is_incomplete: AtomicBool::new(false),
        })
    }

    pub fn path(&self) -> &'static str {
        self.path
    }

    /// Opens it, or makes it. After an error it must be opened again.
    pub fn open(&self) -> StoreResult<()> {
        self.open_as(Mode::Durable)?;
        match self.with(Engine::begin_journal) {
            // It can be read, and the first sync tries again.
            Err(error) if error.is_full() => self.open_as(Mode::Durable),
            begun => begun,
        }
    }

    /// Makes it anew, with no journal: nothing in it is durable before [`Self::finish`].
    pub fn open_draft(&self) -> StoreResult<()> {
        self.remove()?;
        self.open_as(Mode::Draft)
    }

    /// Opens it without writing to the disk. It then refuses every sync.
    pub fn open_read_only(&self) -> StoreResult<()> {
        self.open_as(Mode::ReadOnly)
    }

    /// Opens what is left of a damaged one. Its rows may be of different moments.
    pub fn open_to_salvage(&self) -> StoreResult<()> {
        self.open_as(Mode::Salvage)
    }

    fn open_as(&self, mode: Mode) -> StoreResult<()> {
        let mut engine = self.engine.write();
        *engine = None;
        *engine = Some(Engine::open(self.journal_files(), mode, self.memory_bytes)?);
        Ok(())
    }

    /// Checks every block.
    pub fn verify(&self) -> StoreResult<()> {
        self.check_blocks(FIRST, usize::MAX).map(drop)
    }

    /// Closes it with every row in its one file, which can then be renamed.
    pub fn finish(&self) -> StoreResult<()> {
        let mut slot = self.engine.write();
        slot.take().ok_or(StoreError::Closed)?.checkpoint(None, true)
    }

    /// Waits for work under way, and fails all that comes later.
    pub fn close(&self) {
        // The lock is kept to the end, or the file could be opened again while this writes to it.
        let mut slot = self.engine.write();
        let engine = slot.take().filter(Engine::is_writable);
        if let Some(Err(error)) = engine.map(|engine| engine.checkpoint(None, true)) {
            tracing::debug!("{} did not close cleanly: {error}", self.path);
        }
    }

    /// Closes it and moves its files aside, where an operator can still find them.
    pub fn set_aside(&self, suffix: &str) -> StoreResult<()> {
        self.close();
        self.volume.rename(self.path, &format!("{}.{suffix}", self.path))?;
        let files = self.journal_files();
        self.volume.sync_folder(files.folder())?;
        Ok(files.set_aside(suffix)?)
    }

    /// Closes it and removes its files.
    pub fn remove(&self) -> StoreResult<()> {
        *self.engine.write() = None;
        self.volume.remove(self.path)?;
        self.remove_journal()
    }

    /// Closes it, and puts a finished database in its place.
    pub fn replace_with(&self, path: &str) -> StoreResult<()> {
        *self.engine.write() = None;
        self.volume.rename(path, self.path)?;
        self.remove_journal()
    }

    /// The file's going is made durable first, since without its journal it would be damaged.
    fn remove_journal(&self) -> StoreResult<()> {
        let files = self.journal_files();
        self.volume.sync_folder(files.folder())?;
        Ok(files.remove_all_but(&[])?)
    }

    /// The rows as they are now. Later commits do not change them.
    pub fn snapshot(&self, space: Space) -> StoreResult<ReadRows> {
        self.with(|engine| Ok(Rows(engine.view(space, true))))
    }

    /// Says whether it is an index that has yet to catch up. Only [`Self::snapshot`] then shows its
    /// rows, since a reader would take what is missing for lost.
    pub(super) fn set_incomplete(&self, is_incomplete: bool) {
        self.is_incomplete.store(is_incomplete, Ordering::SeqCst);
    }

    fn complete(&self, snapshot: impl FnOnce() -> StoreResult<ReadRows>) -> StoreResult<ReadRows> {
        let was_incomplete = self.is_incomplete.load(Ordering::SeqCst);
        let rows = snapshot()?;
        let is_incomplete = was_incomplete || self.is_incomplete.load(Ordering::SeqCst);
        if is_incomplete { Err(StoreError::Closed) } else { Ok(rows) }
    }

    pub fn read_blocking<T>(
        &self,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T>,
    ) -> StoreResult<T> {
        read(&self.complete(|| self.snapshot(space))?)
    }

    /// Commits all of `change`, or none of it.
    pub fn write_blocking<T>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Transaction) -> StoreResult<T>,
    ) -> StoreResult<T> {
        self.with(|engine| {
            let result = engine.commit(durability, change)?;
            if engine.is_past_limit(1) {
                self.checkpoint_due.notify_one();
            }
            Ok(result)
        })
    }

    /// Returns once every commit so far is on the disk.
    pub fn sync(&self) -> StoreResult<()> {
        self.with(Engine::sync)
    }

    /// Sees what `change` would do, and keeps none of it.
    pub fn rehearse<T>(
        &self,
        change: impl FnOnce(&Transaction) -> StoreResult<T>,
    ) -> StoreResult<T> {
        self.with(|engine| change(&engine.begin()))
    }

    /// Removes every row of a space, durably.
    pub fn clear(&self, space: Space) -> StoreResult<()> {
        self.with(|engine| engine.checkpoint(Some(Reshape::Clear(space)), false))
    }

    /// Puts the rows of `from` in place of those of `to`, durably, and leaves `from` empty.
    pub fn replace(&self, to: Space, from: Space) -> StoreResult<()> {
        self.with(|engine| engine.checkpoint(Some(Reshape::Replace { to, from }), false))
    }

    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let database = self.clone();
        blocking(move || database.read_blocking(space, read)).await
    }

    /// As [`Self::read`], for a few rows. If they are in memory it needs no other thread. `read` must
    /// pass on every error that it meets.
    pub async fn glance<T: Send + 'static>(
        self: &Arc<Self>,
        space: Space,
        read: impl Fn(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        match self.read_from_memory(space, &read) {
            Err(StoreError::NotInMemory) => {}
            answer => return answer,
        }
        let database = self.clone();
        self.batched_reads.run(move || database.read_blocking(space, read)).await
    }

    /// Never waits. It fails with [`StoreError::NotInMemory`] where it would have to.
    pub fn read_from_memory<T>(
        &self,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T>,
    ) -> StoreResult<T> {
        read(&self.complete(|| {
            let engine = self.engine.try_read().ok_or(StoreError::NotInMemory)?;
            Ok(Rows(engine.as_ref().ok_or(StoreError::Closed)?.view(space, false)))
        })?)
    }

    pub async fn write<T: Send + 'static>(
        self: &Arc<Self>,
        durability: Durability,
        change: impl FnOnce(&Transaction) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let database = self.clone();
        blocking(move || database.write_blocking(durability, change)).await
    }

    /// Checkpoints, gives room and memory back, and checks the blocks. It returns only with an error.
    pub async fn maintain(self: &Arc<Self>) -> StoreError {
        let mut next_check = Instant::now() + FIRST_CHECK_AFTER;
        let mut cursor = None;
        let mut last_written = 0;
        let mut was_busy = false;
        loop {
            let is_tick = tokio::time::timeout(TICK, self.checkpoint_due.notified()).await.is_err();
            let look = |engine: &Engine| {
                let (memory_bytes, written) = engine.backlog();
                let is_quiet = is_tick && written.abs_diff(last_written) < QUIET_BYTES;
                // A few rows that a load left all over the heap would keep its pages from being given back.
                let is_over = is_tick && written == last_written && std::mem::take(&mut was_busy);
                was_busy |= !is_quiet;
                last_written = written;
                let checkpoint = engine.last_checkpoint();
                if is_tick && engine.views.swap(0, Ordering::Relaxed) < QUIET_READS {
                    checkpoint.forget_cache();
                }
                let is_due = engine.is_past_limit(1)
                    || is_quiet && memory_bytes >= QUIET_BYTES
                    || is_over && memory_bytes > 0;
                let is_writable = engine.is_writable();
                (is_writable && is_due, is_writable && is_quiet && checkpoint.is_mostly_free())
            };
            let looked = self.engine.try_read().and_then(|engine| engine.as_ref().map(look));
            let Some((checkpoints, shrinks)) = looked else { continue };
            if is_tick && next_check <= Instant::now() {
                next_check = Instant::now() + CHECK_EVERY;
                cursor = cursor.or(FIRST);
            }
            if !checkpoints && !shrinks && cursor.is_none() {
                continue;
            }
            let database = self.clone();
            let from = cursor.take();
            let working = blocking(move || {
                database.with(|engine| database.tidy(engine, checkpoints, shrinks))?;
                database.check_blocks(from, if is_tick { BLOCKS_PER_TICK } else { 0 })
            });
            match working.await {
                Ok(next) => cursor = next,
                Err(StoreError::Closed) => {}
                Err(error) => return error,
            }
        }
    }

    /// Each step waits for room, since one that failed would stop the deletes that make it.
    fn tidy(&self, engine: &Engine, checkpoints: bool, shrinks: bool) -> StoreResult<()> {
        let has_room = |bytes| Ok::<_, StoreError>(self.volume.free_bytes()? > bytes + SPARE_BYTES);
        if checkpoints && engine.is_writable() && has_room(engine.backlog().0 as u64 / 4)? {
            engine.checkpoint(None, false)?;
        }
        if shrinks && engine.is_writable() && has_room(2 * engine.last_checkpoint().bytes())? {
            engine.shrink()?;
        }
        Ok(())
    }

    fn check_blocks(&self, mut cursor: Cursor, most: usize) -> StoreResult<Cursor> {
        let checkpoint = self.with(|engine| Ok(engine.last_checkpoint()))?;
        for _ in 0..most {
            let Some((space, key)) = cursor else { break };
            if space.index() == 0 && key.is_empty() {
                // A cached page would hide what has become of the disk.
                checkpoint.file.file.start_writeback();
            }
            cursor = cursor_at(space, checkpoint.packed(space, &key)?.end);
        }
        Ok(cursor)
    }

    fn with<T>(&self, work: impl FnOnce(&Engine) -> StoreResult<T>) -> StoreResult<T> {
        // A transaction may take a snapshot, and must not then queue behind a close.
        work(self.engine.read_recursive().as_ref().ok_or(StoreError::Closed)?)
    }

    fn journal_files(&self) -> JournalFiles {
        JournalFiles { volume: self.volume.clone(), database: self.path }
    }
}
