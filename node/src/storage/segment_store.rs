//! Small values in append-only segments, which are the truth, with a database as their index.
//!
//! An append costs one sync, of its segment. The index follows in memory, and notes how far it has
//! come, so a start replays only the records after that. An index that is lost or damaged is
//! rebuilt by replaying them all.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strew_protocol::segment::{Position, SegmentId};

use super::compaction::Looks;
use super::segment_files::{Appender, Entry, Location, SEGMENT_BYTES, SegmentFiles};
use super::{
    Database, Durability, RowKey, Space, StoreError, StoreResult, Table, Transaction, Volume,
    WriteRows,
};

/// The store's own rows. Its owner has the other spaces.
pub(super) const SEGMENTS: Space = Space::new(3);
/// The index has every record before this. One without this row has never been built.
const INDEXED_TO: Table<(), Position> = Table::new(1);
pub(super) const USAGE: Table<SegmentId, Usage> = Table::new(2);
const REBUILD_MEMORY_BYTES: usize = 2 << 20;

/// What a store's records are, and how its owner indexes them.
pub trait Schema: Send + Sync + 'static {
    type Id: RowKey + Serialize + DeserializeOwned + Copy + PartialEq + Send + 'static;
    /// What a record says of its value.
    type Meta: Serialize + DeserializeOwned;
    const FOLDER: &'static str;
    /// Where a new index is built.
    const DRAFT: &'static str;

    /// Indexes records. It is told of a record again when that is moved, or replayed.
    fn add(transaction: &Transaction, records: Vec<(Self::Id, Self::Meta)>) -> StoreResult<()>;
    fn erase(transaction: &Transaction, ids: &[Self::Id]) -> StoreResult<()>;
    /// Adds what no segment says to a `new` index, which has had every record. `old` is what is left
    /// of the last one: any read of it may fail, and its rows may be of different moments.
    fn finish_rebuild(volume: &dyn Volume, old: &Database, new: &Database) -> StoreResult<()>;
}

/// A segment's length, and how much of it the index points to.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Usage {
    pub size: u64,
    pub live: u64,
}

/// Records by id. Every method but [`Self::read_cached`] may wait for the disk.
pub struct SegmentStore<S> {
    pub database: Arc<Database>,
    pub(super) files: SegmentFiles,
    /// Held from a write to a segment until the index has it, so that both have one order.
    pub(super) head: Mutex<Head>,
    pub(super) looks: Looks,
    schema: std::marker::PhantomData<S>,
}

/// The segment that takes records. Each run begins its own.
#[derive(Default)]
pub(super) struct Head {
    pub appender: Option<Appender>,
    newest: SegmentId,
    /// Until a replay has succeeded, the segments may have records that the index lacks.
    pub is_replayed: bool,
    is_closed: bool,
}

pub(super) type Pending<S> = (Entry<<S as Schema>::Id, <S as Schema>::Meta>, Bytes);
type Located<S> = (Entry<<S as Schema>::Id, <S as Schema>::Meta>, Location);

impl<S: Schema> SegmentStore<S> {
    pub(super) const LOCATIONS: Table<S::Id, Location> = Table::new(3);

    /// A store that is still closed.
    pub fn new(volume: Arc<dyn Volume>, database: Arc<Database>) -> Arc<Self> {
        Arc::new(Self {
            database,
            files: SegmentFiles::new(volume, S::FOLDER),
            head: Mutex::default(),
            looks: Looks::default(),
            schema: std::marker::PhantomData,
        })
    }

    /// Opens it, or opens it again after an error. With `may_be_damaged` the whole index is checked.
    /// Says whether that had to be rebuilt, as a new one is.
    pub fn open(&self, may_be_damaged: bool) -> StoreResult<bool> {
        let mut head = self.seal()?;
        let opening = || {
            self.database.open()?;
            if may_be_damaged {
                self.database.verify()?;
            }
            self.replay(&self.database, false, true)
        };
        let (newest, is_rebuilt) = match opening() {
            Ok(Some(newest)) => (newest, false),
            Ok(None) => (self.rebuild()?, true),
            Err(error) if error.is_damage() => {
                tracing::warn!("rebuilding {}, since {error}", self.database.path());
                (self.rebuild()?, true)
            }
            Err(error) => return Err(error),
        };
        head.newest = head.newest.max(newest);
        head.is_replayed = true;
        self.database.set_incomplete(false);
        self.looks.start_afresh();
        Ok(is_rebuilt)
    }

    /// Opens it on a disk that takes no writes.
    pub fn open_read_only(&self) -> StoreResult<()> {
        let _head = self.seal()?;
        self.database.open_read_only()?;
        self.replay(&self.database, false, false)?.ok_or(StoreError::Closed)?;
        self.database.set_incomplete(false);
        Ok(())
    }

    /// Closes it for good, since another process may have the folder next.
    pub fn close(&self) {
        if let Ok(mut head) = self.seal() {
            head.is_closed = true;
            self.database.close();
        }
    }

    /// Marks an index that was filled by other means as built. Its next start replays every segment.
    pub fn mark_as_built(database: &Database) -> StoreResult<()> {
        database.write_blocking(Durability::Later, |transaction| {
            transaction.rows(SEGMENTS)?.put(&INDEXED_TO, &(), &Position::default())
        })
    }

    /// Returns once the records are on the disk. Each takes the place of any that has its id.
    /// After an error they may still turn up when the store is opened again.
    pub fn append(&self, records: Vec<(S::Id, S::Meta, Bytes)>) -> StoreResult<()> {
        let mut head = self.head.lock();
        let rows = self.database.snapshot(SEGMENTS)?;
        let pending = records.into_iter().map(|(id, meta, value)| {
            let replaced = rows.get(&Self::LOCATIONS, &id)?.map(Location::segment);
            Ok((Entry::Stored(id, meta, replaced), value))
        });
        let pending = pending.collect::<StoreResult<_>>()?;
        // A snapshot pins pages that a checkpoint on a full disk needs to reuse.
        drop(rows);
        self.write(&mut head, pending)
    }

    /// Erases these ids from the index, and their records if they have any. Only the latter is
    /// durable before the database is synced.
    pub fn erase(&self, ids: Vec<S::Id>) -> StoreResult<()> {
        let mut head = self.head.lock();
        let rows = self.database.snapshot(SEGMENTS)?;
        let mut stored = Vec::new();
        let mut others = Vec::new();
        for id in ids {
            match rows.get(&Self::LOCATIONS, &id)? {
                Some(location) => stored.push((location.segment(), id)),
                None => others.push(id),
            }
        }
        drop(rows);
        if !stored.is_empty() {
            self.write(&mut head, vec![(Entry::Erased(stored), Bytes::new())])?;
        }
        if !others.is_empty() {
            self.database.write_blocking(Durability::Later, |change| S::erase(change, &others))?;
        }
        Ok(())
    }

    /// An id's record, checked. It is an error if that is damaged or gone.
    pub fn record(&self, id: S::Id) -> StoreResult<Option<(S::Meta, Bytes)>> {
        let found = self.at_location(id, |location| self.files.read::<S::Id, S::Meta>(location));
        match found {
            Ok(None) => Ok(None),
            Ok(Some(Some((Entry::Stored(stored, meta, _), value)))) if stored == id => {
                Ok(Some((meta, value)))
            }
            Err(error) if !is_missing(&error) => Err(error),
            _ => Err(StoreError::BadRecord),
        }
    }

    /// Fills `bytes` from an id's value, unchecked. False if there is no record, or not that much of it.
    pub fn read(&self, id: S::Id, offset: u64, bytes: &mut [u8]) -> StoreResult<bool> {
        let read = self.at_location(id, |location| {
            let Some(at) = location.part_of_value(offset, bytes.len()) else { return Ok(false) };
            self.files.file(location.segment())?.read_into(at, bytes)?;
            Ok(true)
        });
        match read {
            Err(error) if is_missing(&error) => Ok(false),
            read => Ok(read?.unwrap_or(false)),
        }
    }

    /// As [`Self::read`], if that needs no disk. False says nothing about the record.
    pub fn read_cached(&self, id: S::Id, offset: u64, bytes: &mut [u8]) -> bool {
        let found =
            self.database.read_from_memory(SEGMENTS, |rows| rows.get(&Self::LOCATIONS, &id));
        let Ok(Some(location)) = found else { return false };
        let at = location.part_of_value(offset, bytes.len());
        at.zip(self.files.file_if_open(location.segment()))
            .is_some_and(|(at, file)| file.read_cached(at, bytes))
    }

    /// Whether an id has a record, in a segment that still reaches that far.
    pub fn has(&self, id: S::Id) -> StoreResult<bool> {
        let reaches = self.at_location(id, |location| {
            Ok(self.files.file(location.segment())?.size()? >= location.end().offset)
        });
        match reaches {
            Err(error) if is_missing(&error) => Ok(false),
            reaches => Ok(reaches?.unwrap_or(false)),
        }
    }

    /// Has the next read of an id's record come from the disk, and not from the cache.
    pub fn drop_from_cache(&self, id: S::Id) -> StoreResult<()> {
        let dropping = |location: Location| {
            self.files.file(location.segment())?.drop_range(location.1, location.size());
            Ok(())
        };
        self.at_location(id, dropping).map(drop)
    }

    fn at_location<T>(
        &self,
        id: S::Id,
        mut read: impl FnMut(Location) -> StoreResult<T>,
    ) -> StoreResult<Option<T>> {
        let locate =
            || self.database.read_blocking(SEGMENTS, |rows| rows.get(&Self::LOCATIONS, &id));
        match locate()?.map(&mut read).transpose() {
            // A compaction may have moved it since.
            Err(error) if is_missing(&error) => locate()?.map(read).transpose(),
            done => done,
        }
    }

    pub(super) fn write(&self, head: &mut Head, records: Vec<Pending<S>>) -> StoreResult<()> {
        if records.is_empty() {
            return Ok(());
        } else if !std::mem::take(&mut head.is_replayed) {
            return Err(StoreError::Closed);
        }
        let mut appender = match head.appender.take() {
            Some(appender) if appender.end.offset < SEGMENT_BYTES => appender,
            _ => {
                head.newest = head.newest.next(rand::random());
                self.files.create(head.newest)?
            }
        };
        let locations = appender.append(&records)?;
        let entries = records.into_iter().map(|(entry, _)| entry).zip(locations);
        self.index(&self.database, entries.collect())?;
        head.appender = Some(appender);
        head.is_replayed = true;
        Ok(())
    }

    fn seal(&self) -> StoreResult<parking_lot::MutexGuard<'_, Head>> {
        let mut head = self.head.lock();
        if head.is_closed {
            return Err(StoreError::Closed);
        }
        self.database.set_incomplete(true);
        head.appender = None;
        head.is_replayed = false;
        self.files.close_all();
        Ok(head)
    }

    /// Brings `database` up to the segments, and gives the newest of them that there has been.
    /// `None` if it has never been built, and is not to be.
    fn replay(
        &self,
        database: &Database,
        builds: bool,
        is_writable: bool,
    ) -> StoreResult<Option<SegmentId>> {
        let indexed_to = database.snapshot(SEGMENTS)?.get(&INDEXED_TO, &())?;
        let Some(from) = indexed_to.or(builds.then(Position::default)) else { return Ok(None) };
        let segments = self.files.list()?;
        for &segment in segments.iter().filter(|&&segment| segment >= from.segment) {
            let records = self.files.scan(from.max(segment.at(0)), is_writable)?;
            let entries: Vec<_> = records.into_iter().map(|(entry, at, _)| (entry, at)).collect();
            if !entries.is_empty() {
                self.index(database, entries)?;
            }
        }
        Ok(segments.last().copied().max(Some(from.segment)))
    }

    fn rebuild(&self) -> StoreResult<SegmentId> {
        let volume = &self.files.volume;
        if self.database.open_to_salvage().is_err() {
            // It may not be an index at all, so it is kept for an operator.
            self.database.set_aside("damaged")?;
        }
        let draft = Database::new(volume.clone(), S::DRAFT, REBUILD_MEMORY_BYTES);
        let building = || {
            draft.open_draft()?;
            Self::mark_as_built(&draft)?;
            let newest = self.replay(&draft, true, true)?;
            S::finish_rebuild(&**volume, &self.database, &draft)?;
            draft.finish().map(|()| newest.unwrap_or_default())
        };
        let newest = building().inspect_err(|_| drop(draft.remove()))?;
        self.database.replace_with(S::DRAFT)?;
        self.database.open().map(|()| newest)
    }

    fn index(&self, database: &Database, entries: Vec<Located<S>>) -> StoreResult<()> {
        let Some(end) = entries.last().map(|(_, location)| location.end()) else { return Ok(()) };
        database.write_blocking(Durability::Later, |transaction| {
            let mut rows = transaction.rows(SEGMENTS)?;
            let mut added = Vec::new();
            let mut added_bytes = 0;
            for (entry, location) in entries {
                match entry {
                    Entry::Stored(id, meta, _) => {
                        if let Some(old) = rows.get(&Self::LOCATIONS, &id)? {
                            count(&mut rows, end, std::mem::take(&mut added_bytes))?;
                            self.discount(&mut rows, old)?;
                        }
                        rows.put(&Self::LOCATIONS, &id, &location)?;
                        added_bytes += location.size();
                        added.push((id, meta));
                    }
                    Entry::Erased(dead) => {
                        count(&mut rows, end, std::mem::take(&mut added_bytes))?;
                        S::add(transaction, std::mem::take(&mut added))?;
                        S::erase(transaction, &self.forget(&mut rows, dead)?)?;
                    }
                }
            }
            count(&mut rows, end, added_bytes)?;
            rows.put(&INDEXED_TO, &(), &end)?;
            S::add(transaction, added)
        })
    }

    /// Drops the locations that are in the segments named for them, and gives their ids.
    fn forget(
        &self,
        rows: &mut WriteRows<'_>,
        dead: Vec<(SegmentId, S::Id)>,
    ) -> StoreResult<Vec<S::Id>> {
        let mut ids = Vec::new();
        for (segment, id) in dead {
            let location = rows.get(&Self::LOCATIONS, &id)?;
            if let Some(location) = location.filter(|location| location.segment() == segment) {
                rows.remove(&Self::LOCATIONS, &id)?;
                self.discount(rows, location)?;
                ids.push(id);
            }
        }
        Ok(ids)
    }

    fn discount(&self, rows: &mut WriteRows<'_>, dead: Location) -> StoreResult<()> {
        self.looks.note_garbage();
        let Some(mut usage) = rows.get(&USAGE, &dead.segment())? else { return Ok(()) };
        usage.live = usage.live.saturating_sub(dead.size());
        rows.put(&USAGE, &dead.segment(), &usage)
    }
}

/// Notes that a segment reaches to `end`, and has `live` more bytes in use.
fn count(rows: &mut WriteRows<'_>, end: Position, live: u64) -> StoreResult<()> {
    let before = rows.get(&USAGE, &end.segment)?.unwrap_or_default();
    rows.put(&USAGE, &end.segment, &Usage { size: end.offset, live: before.live + live })
}

fn is_missing(error: &StoreError) -> bool {
    use io::ErrorKind::{NotFound, UnexpectedEof};
    matches!(error, StoreError::Io(error) if matches!(error.kind(), NotFound | UnexpectedEof))
}
