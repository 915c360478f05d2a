//! An open database: commits go to the memtable and the journal, and checkpoints to the blocks.

use std::cell::RefCell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use parking_lot::{Mutex, MutexGuard};
use strew_protocol::segment::SegmentId;

use super::block_file::BlockFile;
use super::checkpoint::{Checkpoint, FIRST, Reshape};
use super::journal::{JournalFiles, JournalSegment, Span, Unsynced};
use super::memtable::Memtable;
use super::overlay::Overlay;
use super::rows::{Draft, Transaction};
use super::view::View;
use super::{Durability, Space, StoreError, StoreResult};

/// More unsynced changes than this are synced anyway, which bounds a record of the journal.
const MAX_UNSYNCED_BYTES: usize = 1 << 20;
/// Rows that are written again and again lengthen the journal and not the memtable. A checkpoint
/// is due once this many memtables' worth have been written.
const REWRITES: usize = 4;
/// On a disk that is nearly full, a checkpoint commits after writing this much.
const LEAST_STEP_BYTES: u64 = 256 << 10;

/// How a database is opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Durable,
    /// With no journal, for a file that is worth nothing until it is finished.
    Draft,
    /// Nothing is written to the disk. Changes that need no sync are kept in memory.
    ReadOnly,
    /// As `ReadOnly`, and it passes over the damaged records of the journal.
    Salvage,
}

/// The locks are taken in the order of the fields.
pub struct Engine {
    files: JournalFiles,
    mode: Mode,
    memory_bytes: usize,
    /// Held for a whole checkpoint.
    checkpointing: Mutex<()>,
    /// Held for a whole commit.
    writing: Mutex<()>,
    journal: Mutex<Journal>,
    /// Never held while the disk works.
    state: Mutex<State>,
    /// Once a write has failed, memory and disk may disagree, so nothing more is written.
    failure: OnceLock<StoreError>,
    /// How many views have been taken since the database last looked.
    pub views: AtomicUsize,
}

/// The segments that the last checkpoint names for the changes after it.
#[derive(Default)]
struct Journal {
    /// What earlier runs wrote. They are never added to, since their last sync may have failed.
    sealed: Vec<Span>,
    current: Option<JournalSegment>,
    /// Takes over when a checkpoint begins, so that commits need not wait for a new file.
    spare: Option<JournalSegment>,
}

/// What readers see, and what the journal lacks of it.
struct State {
    recent: Memtable,
    /// The changes that a checkpoint is writing.
    frozen: Memtable,
    checkpoint: Arc<Checkpoint>,
    unsynced: Unsynced,
    /// The weight of every change since the last checkpoint began.
    written_bytes: usize,
}

impl Engine {
    pub fn open(files: JournalFiles, mode: Mode, memory_bytes: usize) -> StoreResult<Self> {
        let JournalFiles { volume, database: path } = &files;
        let is_writable = matches!(mode, Mode::Durable | Mode::Draft);
        let file = match is_writable {
            true => volume.create(path)?,
            false => Arc::new(Overlay::new(volume.open(path)?)?),
        };
        let checkpoint = Arc::new(Checkpoint::read(Arc::new(BlockFile::open(file)?))?);
        let mut recent = Memtable::default();
        let spans = &checkpoint.header.journal;
        let on_damage = |error| if mode == Mode::Salvage { Ok(()) } else { Err(error) };
        let sealed = files.replay(spans, is_writable, &mut recent, on_damage)?;
        if is_writable {
            // The file's name may come from a rename that a power cut would still undo.
            volume.sync_folder(files.folder())?;
            files.remove_all_but(spans)?;
            volume.remove(&copy_of(path))?;
        }
        let state = State {
            written_bytes: recent.bytes(),
            recent,
            frozen: Memtable::default(),
            checkpoint,
            unsynced: Unsynced::default(),
        };
        Ok(Self {
            files,
            mode,
            memory_bytes,
            checkpointing: Mutex::default(),
            writing: Mutex::default(),
            journal: Mutex::new(Journal { sealed, ..Journal::default() }),
            state: Mutex::new(state),
            failure: OnceLock::new(),
            views: 0.into(),
        })
    }

    pub fn view(&self, space: Space, may_read: bool) -> View {
        self.views.fetch_add(1, Ordering::Relaxed);
        self.state.lock().view(space, may_read)
    }

    pub fn last_checkpoint(&self) -> Arc<Checkpoint> {
        self.state.lock().checkpoint.clone()
    }

    /// The memory that the changes since the last checkpoint take, and the weight of all that was written.
    pub fn backlog(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.recent.bytes(), state.written_bytes)
    }

    /// Whether the changes since the last checkpoint are `times` what it should keep.
    pub fn is_past_limit(&self, times: usize) -> bool {
        let (memory_bytes, written_bytes) = self.backlog();
        memory_bytes.max(written_bytes / REWRITES) >= times * self.memory_bytes
    }

    pub fn is_writable(&self) -> bool {
        matches!(self.mode, Mode::Durable | Mode::Draft) && self.failure.get().is_none()
    }

    pub fn begin(&self) -> Transaction {
        let state = self.state.lock();
        let draft = |index| RefCell::new(Draft::new(state.view(Space::new(index as u8), true)));
        Transaction(std::array::from_fn(draft))
    }

    pub fn commit<T>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Transaction) -> StoreResult<T>,
    ) -> StoreResult<T> {
        self.failure.get().map_or(Ok(()), |failure| Err(failure.copy()))?;
        // The usual checkpoints run beside the commits. This is for when they cannot keep up.
        if self.is_past_limit(2) && self.is_writable() {
            let checkpointing = self.checkpointing.lock();
            if self.is_past_limit(2) {
                self.write_checkpoint(&checkpointing, None, false)?;
            }
        }
        if self.mode == Mode::Durable {
            if self.state.lock().unsynced.bytes > MAX_UNSYNCED_BYTES {
                self.sync()?;
            } else if durability != Durability::Later {
                self.begin_journal()?;
            }
        } else if durability != Durability::Later && !self.is_writable() {
            return Err(io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into());
        }
        let _writing = self.writing.lock();
        let transaction = self.begin();
        let result = change(&transaction)?;
        let drafts = transaction.0.map(RefCell::into_inner);
        let recent = Memtable(std::array::from_fn(|space| drafts[space].view.recent.clone()));
        let mut state = self.state.lock();
        for Draft { view, changes, bytes } in drafts {
            state.written_bytes += bytes;
            if self.mode == Mode::Durable {
                changes.into_iter().for_each(|(key, row)| state.unsynced.add(view.space, key, row));
            }
        }
        if durability != Durability::Later && self.mode == Mode::Durable {
            drop(state);
            let mut journal = self.journal.lock();
            self.append_unsynced(&mut journal)?;
            if durability == Durability::TwoPhase {
                self.append(&mut journal, &Unsynced::default())?;
            }
            state = self.state.lock();
        }
        let replaced = std::mem::replace(&mut state.recent, recent);
        // Readers need not wait while the old rows are freed.
        drop(state);
        drop(replaced);
        Ok(result)
    }

    /// Returns once every commit so far is on the disk. Others can commit meanwhile.
    pub fn sync(&self) -> StoreResult<()> {
        match self.mode {
            Mode::Draft => Ok(()),
            Mode::ReadOnly | Mode::Salvage => {
                Err(io::Error::from(io::ErrorKind::ReadOnlyFilesystem).into())
            }
            Mode::Durable => {
                self.begin_journal()?;
                self.append_unsynced(&mut self.journal.lock())
            }
        }
    }

    /// Makes this run's first segment, unless it has one.
    pub fn begin_journal(&self) -> StoreResult<()> {
        if self.journal.lock().current.is_some() {
            return Ok(());
        }
        let _checkpointing = self.checkpointing.lock();
        let _writing = self.writing.lock();
        let mut journal = self.journal.lock();
        if journal.current.is_some() {
            return Ok(());
        }
        self.guard(|| {
            let segment = self.files.create_after(self.last_segment())?;
            let spans: Vec<_> = journal.sealed.iter().copied().chain([segment.rest()]).collect();
            // redb keeps its last two commits, and no checksum covers the bit that chooses between
            // them. Both must name the segment, or a flip of that bit would drop it unseen.
            let next = self.last_checkpoint().with_journal(spans.clone())?.with_journal(spans)?;
            self.files.remove_all_but(&next.header.journal)?;
            self.state.lock().checkpoint = Arc::new(next);
            journal.current = Some(segment);
            Ok(())
        })
    }

    /// Puts the changes in memory into the blocks. After the `is_last`, the file stands alone.
    pub fn checkpoint(&self, reshape: Option<Reshape>, is_last: bool) -> StoreResult<()> {
        if self.mode == Mode::Durable && !is_last {
            self.begin_journal()?;
        }
        self.write_checkpoint(&self.checkpointing.lock(), reshape, is_last)
    }

    fn write_checkpoint(
        &self,
        _checkpointing: &MutexGuard<()>,
        reshape: Option<Reshape>,
        is_last: bool,
    ) -> StoreResult<()> {
        let writing = self.writing.lock();
        let mut journal = self.journal.lock();
        // Until the checkpoint commits, a start still needs every change before the next segment's.
        if journal.current.is_some() {
            self.append_unsynced(&mut journal)?;
        }
        // Only the journal could complete a checkpoint that is cut off between two of its commits.
        let may_be_split = self.state.lock().unsynced.is_empty();
        journal.current = journal.spare.take().or(journal.current.take());
        let current = journal.current.as_ref().map(JournalSegment::rest).filter(|_| !is_last);
        drop(journal);
        let frozen = {
            let mut state = self.state.lock();
            state.frozen = std::mem::take(&mut state.recent);
            state.unsynced = Unsynced::default();
            state.written_bytes = 0;
            state.frozen.clone()
        };
        // Commits go on meanwhile, unless the rows under them are about to be replaced.
        let writing = reshape.map(|_| writing);
        self.guard(|| {
            // With no inode for a spare, the current segment simply goes on.
            let spare = match current.map(|_| self.files.create_after(self.last_segment())) {
                Some(Err(error)) if error.kind() == io::ErrorKind::StorageFull => None,
                created => created.transpose()?,
            };
            let spans = current.into_iter().chain(spare.as_ref().map(JournalSegment::rest));
            let spans: Vec<_> = spans.collect();
            let mut cursor = FIRST;
            let next = loop {
                // Scattered changes rewrite a block each, which may be far more than the disk has free.
                let room = (self.files.volume.free_bytes()? / 8).max(LEAST_STEP_BYTES);
                let room = if may_be_split { room } else { u64::MAX };
                let last = self.last_checkpoint();
                let next =
                    Arc::new(last.write_next((&frozen, &mut cursor), room, reshape, &spans)?);
                if cursor.is_none() {
                    break next;
                }
                self.state.lock().checkpoint = next;
            };
            let mut state = self.state.lock();
            state.frozen = Memtable::default();
            state.checkpoint = next.clone();
            drop((state, writing));
            let mut journal = self.journal.lock();
            journal.sealed.clear();
            journal.spare = spare;
            drop(journal);
            Ok(self.files.remove_all_but(&next.header.journal)?)
        })
    }

    /// Gives the file's free pages back to the disk, by copying its blocks to a new one.
    pub fn shrink(&self) -> StoreResult<()> {
        let _checkpointing = self.checkpointing.lock();
        let JournalFiles { volume, database: path } = &self.files;
        let draft = copy_of(path);
        let last = self.last_checkpoint();
        let copying = || last.copy_to(&Arc::new(BlockFile::open(volume.create(&draft)?)?));
        let copy = match copying().inspect_err(|_| drop(volume.remove(&draft))) {
            Err(error) if error.is_full() => return Ok(()),
            copy => copy,
        };
        self.guard(|| {
            let copy = Arc::new(copy?);
            volume.rename(&draft, path)?;
            volume.sync_folder(self.files.folder())?;
            self.state.lock().checkpoint = copy;
            Ok(())
        })
    }

    fn last_segment(&self) -> SegmentId {
        let spans = &self.last_checkpoint().header.journal;
        spans.iter().map(|span| span.start.segment).max().unwrap_or_default()
    }

    fn append_unsynced(&self, journal: &mut Journal) -> StoreResult<()> {
        let unsynced = std::mem::take(&mut self.state.lock().unsynced);
        // With none left, another sync has taken them, and that may have failed.
        if unsynced.is_empty() { self.guard(|| Ok(())) } else { self.append(journal, &unsynced) }
    }

    fn append(&self, journal: &mut Journal, changes: &Unsynced) -> StoreResult<()> {
        self.guard(|| Ok(journal.current.as_mut().ok_or(StoreError::Closed)?.append(changes)?))
    }

    /// Runs a write to the disk, unless one has failed.
    fn guard(&self, write: impl FnOnce() -> StoreResult<()>) -> StoreResult<()> {
        match self.failure.get() {
            Some(failure) => Err(failure.copy()),
            None => write().inspect_err(|error| drop(self.failure.set(error.copy()))),
        }
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.state.get_mut().checkpoint.file.retire();
    }
}

impl State {
    fn view(&self, space: Space, may_read: bool) -> View {
        View {
            space,
            recent: self.recent.0[space.index()].clone(),
            frozen: self.frozen.of(space).clone(),
            checkpoint: self.checkpoint.clone(),
            may_read,
        }
    }
}

fn copy_of(path: &str) -> String {
    format!("{path}.new")
}
