//! The entries on disk, and every change to them. All of it blocks.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use strew_protocol::limits::MIB;
use strew_protocol::report::Queued;
use strew_protocol::{ErrorKind, ObjectName, Quota, Result};
use tokio::sync::Notify;

use super::entry::Entry;
use super::file::{self, FOLDER, State};
use super::index::{self, DROPPED, Entries, ITEMS, Item, SPACE, Totals};
use super::numbers::Numbers;
use super::record::Meta;
use super::{full, unwritable};
use crate::storage::{
    Ballast, Database, Durability, ReadRows, SegmentStore, StoreError, StoreResult, Volume,
    WriteRows,
};

pub const INDEX: &str = "outbox/index.redb";
const INDEX_MEMORY_BYTES: usize = 2 * MIB;
/// Each frees a few segments. Any more wait for the next tidy-up.
const MAX_COMPACTIONS: usize = 64;

/// The records, the files and their index.
pub struct Store {
    pub volume: Arc<dyn Volume>,
    pub ballast: Arc<Ballast>,
    pub quota: Quota,
    pub database: Arc<Database>,
    pub segments: Arc<SegmentStore<Entries>>,
    /// Held from a change to the folder until the index and the summary show it.
    pub filing: Mutex<Filing>,
    pub summary: Mutex<Summary>,
    /// The entries that are on their way.
    pub sending: Mutex<BTreeSet<u64>>,
    /// Rung after each change to the entries.
    pub changed: Notify,
    /// Rung when the index has been opened.
    pub opened: Notify,
}

/// What only the one who changes the folder may touch.
#[derive(Default)]
pub struct Filing {
    pub condition: Condition,
    pub numbers: Numbers,
    /// Whether there has been a change since the last tidy-up.
    pub is_untidy: bool,
}

/// Whether the index can be used.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Condition {
    /// Nothing has ever been queued, so there is none.
    #[default]
    Unused,
    Open,
    /// It must be opened again.
    Failed,
    /// It must be made again.
    Damaged,
    /// The peer has stopped, and another may have the folder by now.
    Closed,
}

/// All that is known without the disk. Its size does not grow with the entries.
#[derive(Default)]
pub struct Summary {
    pub totals: Totals,
    pub turned_down: Vec<Queued>,
    /// How many entries were dropped to make room, and their bytes.
    pub dropped: (u64, u64),
    /// The room that is set aside for entries on their way in.
    pub reserved: u64,
    /// The paths of drafts that could not be removed, since the disk took no writes.
    pub leftovers: Vec<String>,
}

impl Store {
    /// A store that is still closed.
    pub fn new(volume: Arc<dyn Volume>, ballast: Arc<Ballast>, quota: Quota) -> Self {
        let database = Database::new(volume.clone(), INDEX, INDEX_MEMORY_BYTES);
        Self {
            segments: SegmentStore::new(volume.clone(), database.clone()),
            volume,
            ballast,
            quota,
            database,
            filing: Mutex::default(),
            summary: Mutex::default(),
            sending: Mutex::default(),
            changed: Notify::new(),
            opened: Notify::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.summary.lock().totals.entries == 0
    }

    /// Sets room aside on a disk that has `free` bytes. The caller takes it off `reserved` again.
    pub fn reserve(&self, bytes: u64, free: u64) -> Result<()> {
        let mut summary = self.summary.lock();
        let taken = summary.totals.charged.saturating_add(summary.reserved);
        if taken.saturating_add(bytes) > self.quota.bytes {
            let capacity = self.quota.bytes;
            return Err(full().note(format!(
                "it holds {capacity} bytes; let it drain, or raise --outbox-capacity"
            )));
        } else if free < bytes.saturating_add(Ballast::HEADROOM_BYTES) {
            return Err(full().note("its disk has no room"));
        }
        summary.reserved += bytes;
        Ok(())
    }

    /// Queues small entries under one sync. Gives each one's outcome.
    pub fn append(&self, entries: Vec<(Meta, Bytes)>) -> Vec<Result<()>> {
        let charges = entries.iter().map(|(meta, _)| meta.size + meta.overhead());
        let wanted: u64 = charges.filter(|&charge| charge <= self.quota.bytes).sum();
        let free = self
            .make_way(wanted.min(self.quota.bytes))
            .and_then(|()| Ok(self.volume.free_bytes()?));
        let mut free = match free {
            Ok(free) => free,
            Err(error) => return vec![Err(unwritable(error)); entries.len()],
        };
        let mut outcomes = Vec::new();
        let mut admitted = Vec::new();
        let mut reserved = 0;
        for (meta, bytes) in entries {
            let charge = meta.size + meta.overhead();
            let outcome = self.reserve(charge, free);
            if outcome.is_ok() {
                free -= charge;
                reserved += charge;
                admitted.push((meta, bytes));
            }
            outcomes.push(outcome);
        }
        let appended = if admitted.is_empty() { Ok(()) } else { self.append_admitted(admitted) };
        self.summary.lock().reserved -= reserved;
        outcomes.into_iter().map(|outcome| outcome.and(appended.clone())).collect()
    }

    fn append_admitted(&self, entries: Vec<(Meta, Bytes)>) -> Result<()> {
        let mut may_be_written = false;
        let appended = self.change(|filing| {
            for (meta, _) in &entries {
                self.supersede(&meta.name())?;
            }
            let first = filing.numbers.take(&*self.volume, entries.len() as u64)?;
            let records = entries.into_iter().zip(first..);
            may_be_written = true;
            self.segments.append(records.map(|((meta, body), id)| (id, meta, body)).collect())
        });
        appended.map_err(|error| if may_be_written { in_doubt(error) } else { unwritable(error) })
    }

    /// Numbers a large entry, whose file at `draft` is whole and synced.
    pub fn adopt(&self, draft: &str, name: ObjectName, size: u64) -> Result<()> {
        let mut may_be_written = false;
        let adopted = self.change(|filing| {
            self.supersede(&name)?;
            let number = filing.numbers.take(&*self.volume, 1)?;
            let path = file::path(number, State::Queued);
            self.volume.rename(draft, &path)?;
            may_be_written = true;
            self.volume.sync_folder(FOLDER).inspect_err(|_| drop(self.volume.remove(&path)))?;
            let item = Item::of_file(name, size, State::Queued);
            self.write(Durability::Later, |rows| index::set(rows, number, Some(&item)))
        });
        adopted.map_err(|error| if may_be_written { in_doubt(error) } else { unwritable(error) })
    }

    /// Gives up a key's refused entry. This is on disk before the new entry is, or a crash could
    /// leave the old one to land on top of it.
    fn supersede(&self, name: &ObjectName) -> StoreResult<()> {
        if self.summary.lock().turned_down.is_empty() {
            return Ok(());
        }
        match self.read(|rows| index::last_of(rows, name))? {
            Some((number, State::Refused)) => {
                self.refile(number, State::Refused, State::Replaced, None)
            }
            _ => Ok(()),
        }
    }

    /// Moves an entry on, if it is still in the state `from`. Call it within [`Self::change`].
    pub fn refile(
        &self,
        number: u64,
        from: State,
        to: State,
        refusal: Option<String>,
    ) -> StoreResult<()> {
        let Some(mut item) = self.item(number)?.filter(|item| item.state == from) else {
            return Ok(());
        };
        let newest = self.read(|rows| index::last_of(rows, &item.name()))?;
        let is_newest = newest.is_none_or(|(newest, _)| newest <= number);
        item.state = if is_newest { to } else { State::Replaced };
        item.refusal = refusal.or(item.refusal);
        if item.is_file {
            let path = file::path(number, item.stored);
            if !self.volume.exists(&path)? {
                return self.erase(&[number]);
            }
            self.volume.rename(&path, &file::path(number, item.state))?;
            self.volume.sync_folder(FOLDER)?;
            item.stored = item.state;
        } else if item.state != State::Queued && item.state != item.stored {
            match self.record(number)? {
                Ok((mut meta, body)) => {
                    meta.state = item.state;
                    meta.revision = item.revision + 1;
                    item = Item { refusal: item.refusal, ..Item::of_record(&meta) };
                    self.segments.append(vec![(number, meta, body)])?;
                }
                // Only the index can say so, and a rebuild keeps what it can of that.
                Err(error) if is_lasting(&error) => {}
                Err(error) => return Err(error),
            }
        }
        // The catalog remembers only a bucket's last entry, so this must be on disk before the next is sent.
        self.write(Durability::Synced, |rows| index::set(rows, number, Some(&item)))
    }

    /// Takes entries out for good, and durably. Call it within [`Self::change`].
    pub fn erase(&self, numbers: &[u64]) -> StoreResult<()> {
        let mut records = Vec::new();
        for &number in numbers {
            match self.item(number)? {
                Some(item) if item.is_file => {
                    // Once the file has gone, only the index knows that its number was used.
                    self.database.sync()?;
                    self.volume.remove(&file::path(number, item.stored))?;
                    self.volume.sync_folder(FOLDER)?;
                    self.write(Durability::Later, |rows| index::set(rows, number, None))?;
                }
                Some(_) => records.push(number),
                None => {}
            }
        }
        self.segments.erase(records)
    }

    /// Opens an entry, if there is one. The inner error is the entry's own, and not the index's.
    pub fn entry(&self, number: u64, verify: bool) -> StoreResult<Option<StoreResult<Entry>>> {
        let found = self.inspect(|| {
            let Some(item) = self.item(number)? else { return Ok(None) };
            Ok(Some(match item.is_file {
                true => Found::File(self.volume.open(&file::path(number, item.stored))),
                false => Found::Record(Box::new(self.record(number)?)),
            }))
        })?;
        // A large file is checked outside the lock, so that puts need not wait for that.
        Ok(found.map(|found| match found {
            Found::File(file) => Entry::large(file?, verify),
            Found::Record(record) => (*record).map(|(meta, bytes)| Entry::small(meta, bytes)),
        }))
    }

    /// A small entry's record. The inner error is the record's own, and not the index's.
    pub fn record(&self, number: u64) -> StoreResult<StoreResult<(Meta, Bytes)>> {
        match self.segments.record(number) {
            Ok(found) => Ok(found.ok_or(StoreError::BadRecord)),
            Err(error @ (StoreError::BadRecord | StoreError::Io(_))) => Ok(Err(error)),
            Err(error) => Err(error),
        }
    }

    pub fn item(&self, number: u64) -> StoreResult<Option<Item>> {
        self.read(|rows| rows.get(&ITEMS, &number))
    }

    pub fn read<T>(&self, read: impl FnOnce(&ReadRows) -> StoreResult<T>) -> StoreResult<T> {
        self.database.read_blocking(SPACE, read)
    }

    pub fn write(
        &self,
        durability: Durability,
        write: impl FnOnce(&mut WriteRows<'_>) -> StoreResult<()>,
    ) -> StoreResult<()> {
        self.database.write_blocking(durability, |transaction| write(&mut transaction.rows(SPACE)?))
    }

    /// Runs `work` alone, on an open index. After an error the index is opened again by the next.
    pub fn with_index<T>(
        &self,
        work: impl FnOnce(&mut Filing) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let mut filing = self.filing.lock();
        self.make_usable(&mut filing)?;
        work(&mut filing).inspect_err(|error| filing.note_failure(error))
    }

    /// Runs a read alone. An index that can no longer be written may still answer it.
    pub fn inspect<T>(&self, read: impl Fn() -> StoreResult<T>) -> StoreResult<T> {
        let mut filing = self.filing.lock();
        read().or_else(|error| {
            filing.note_failure(&error);
            let reopened = self.make_usable(&mut filing);
            read().map_err(|error| reopened.err().unwrap_or(error))
        })
    }

    /// As [`Self::with_index`], for work that changes the entries.
    pub fn change<T>(&self, work: impl FnOnce(&mut Filing) -> StoreResult<T>) -> StoreResult<T> {
        self.with_index(|filing| {
            filing.is_untidy = true;
            let done = work(filing)?;
            self.summarise()?;
            Ok(done)
        })
    }

    /// Brings the summary up to the index, and wakes those who wait for a change.
    pub fn summarise(&self) -> StoreResult<()> {
        let (totals, turned_down) =
            self.read(|rows| Ok((index::totals(rows)?, index::turned_down(rows)?)))?;
        let dropped = self.read(|rows| rows.get(&DROPPED, &()))?.unwrap_or_default();
        let mut summary = self.summary.lock();
        summary.dropped = dropped;
        summary.totals = totals;
        summary.turned_down = turned_down;
        drop(summary);
        self.changed.notify_waiters();
        Ok(())
    }

    /// Gives back the room of the entries that have gone, and reopens an index that has failed.
    pub fn tidy(&self) -> StoreResult<()> {
        let filing = self.filing.lock();
        let is_due =
            filing.is_untidy || !matches!(filing.condition, Condition::Unused | Condition::Open);
        drop(filing);
        if !is_due {
            return Ok(());
        }
        self.with_index(|filing| {
            filing.is_untidy = false;
            self.database.sync()
        })?;
        // The lock is let go between the steps, so that puts are not held up for all of them.
        for _ in 0..MAX_COMPACTIONS {
            if !self.segments.has_garbage() {
                return Ok(());
            }
            self.with_index(|_| self.segments.compact(&self.ballast))?;
        }
        self.filing.lock().is_untidy = true;
        Ok(())
    }

    pub fn close(&self) {
        let mut filing = self.filing.lock();
        filing.condition = Condition::Closed;
        self.database.close();
    }
}

impl Filing {
    pub fn note_failure(&mut self, error: &StoreError) {
        if !matches!(self.condition, Condition::Damaged | Condition::Closed) {
            self.condition = if error.is_damage() { Condition::Damaged } else { Condition::Failed };
        }
    }
}

/// What the lock must be held for when an entry is opened.
enum Found {
    File(std::io::Result<Arc<dyn crate::storage::File>>),
    Record(Box<StoreResult<(Meta, Bytes)>>),
}

/// Whether an entry that could not be read never will be.
pub fn is_lasting(error: &StoreError) -> bool {
    match error {
        StoreError::Io(error) => error.kind() == std::io::ErrorKind::NotFound,
        StoreError::Damaged(_) | StoreError::Record(_) | StoreError::BadRecord => true,
        _ => false,
    }
}

/// What reached the disk before the error is found when the outbox is next opened.
fn in_doubt(error: StoreError) -> strew_protocol::Error {
    strew_protocol::Error::from(error)
        .context("cannot write to the outbox")
        .note("the put may be queued all the same; look with `strew outbox` before writing again")
        .with_kind(ErrorKind::OutcomeUnknown)
}
