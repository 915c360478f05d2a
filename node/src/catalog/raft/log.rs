//! The Raft log and vote on disk.

use std::collections::VecDeque;
use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};
use std::sync::Arc;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use strew_protocol::Epoch;
use strew_protocol::calls::consensus::{LogId, Progress, Vote};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::limits::KIB;
use strew_protocol::log::Entry;
use tokio::sync::{mpsc, oneshot};

use super::Types;
use super::convert::{from_entry, from_log_id, from_vote, to_entry, to_log_id, to_vote};
use crate::catalog::store::Store;
use crate::catalog::verification::Proof;
use crate::storage::{
    Database, Durability, ReadRows, Space, StoreError, StoreResult, Table, WriteRows,
};

/// The rows that belong to this manager alone.
pub const LOG: Space = Space::new(1);

pub const SEAT: Table<(), SeatRecord> = Table::new(1);
const VOTE: Table<(), Vote> = Table::new(2);
const PURGED: Table<(), LogId> = Table::new(3);
const ENTRIES: Table<u64, Entry> = Table::new(4);
/// Set while this copy of the catalog is known to be behind its holders.
pub const BEHIND: Table<(), Proof> = Table::new(5);

/// The most that one replication message carries, unless a single entry is larger.
const MESSAGE_BYTES: usize = 256 * KIB;
/// The newest entries stay in memory, since they are read again at once to be sent and applied.
const TAIL_BYTES: usize = 256 * KIB;
/// How many appends may wait for one sync.
const UNSYNCED_APPENDS: usize = 64;

/// Which manager a catalog file belongs to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SeatRecord {
    pub incarnation: u32,
    pub epoch: Epoch,
}

/// Makes the log agree with a state that begins at `progress`.
pub fn start_log(rows: &mut WriteRows<'_>, progress: &Progress) -> StoreResult<()> {
    let Some(start @ LogId(term, leader, _)) = progress.applied else { return Ok(()) };
    rows.put(&VOTE, &(), &Vote(term, leader, false))?;
    rows.put(&PURGED, &(), &start)
}

/// The entries in `range`, as many as fit `budget` bytes, and one at least.
pub fn read_entries(rows: &ReadRows, range: Range<u64>, budget: usize) -> StoreResult<Vec<Entry>> {
    let indexes = rows.keys(ENTRIES.all(), range.start.checked_sub(1).as_ref())?;
    let (mut entries, mut bytes) = (Vec::new(), 0);
    for index in indexes.take_while(|index| !matches!(index, Ok(index) if *index >= range.end)) {
        let stored = rows.with_raw(&ENTRIES, &index?, |raw| (decode(raw), raw.len()))?;
        let (entry, size) = stored.ok_or(StoreError::Closed)?;
        bytes += size;
        if bytes > budget && !entries.is_empty() {
            break;
        }
        entries.push(entry?);
    }
    Ok(entries)
}

/// openraft's log storage, in the catalog's database.
#[derive(Clone)]
pub struct Log {
    store: Store,
    memory: Arc<Mutex<Memory>>,
    syncs: mpsc::Sender<Synced>,
}

/// Is told once all that was appended before it is on the disk, or cannot be.
type Synced = Box<dyn FnOnce(io::Result<()>) + Send>;

/// The vote and the newest entries, which are read too often to go to the disk for.
#[derive(Default)]
struct Memory {
    vote: Option<Vote>,
    /// Consecutive entries, each with its encoded size.
    tail: VecDeque<(Entry, usize)>,
    tail_bytes: usize,
    /// The index and the size of each entry that this run has logged, and not purged.
    sizes: VecDeque<(u64, usize)>,
}

impl Log {
    pub async fn open(store: Store) -> StoreResult<Self> {
        let vote = store.read(LOG, |rows| rows.get(&VOTE, &())).await?;
        let (syncs, waiting) = mpsc::channel(UNSYNCED_APPENDS);
        // It ends with the last copy of the log.
        crate::host::spawn(keep_synced(store.clone(), waiting));
        let memory = Arc::new(Mutex::new(Memory { vote, ..Memory::default() }));
        Ok(Self { store, memory, syncs })
    }

    /// The last entry that must go for the log to take no more than `bytes`.
    pub fn last_past(&self, bytes: usize) -> Option<u64> {
        let mut total = 0;
        let memory = self.memory.lock();
        let mut newest_first = memory.sizes.iter().rev();
        let past = newest_first.find(|(_, size)| {
            total += size;
            total > bytes
        });
        past.map(|&(index, _)| index)
    }

    /// Frees the entries in memory if the newest is still `idle_at`. Gives the newest.
    pub fn rest(&self, idle_at: Option<u64>) -> Option<u64> {
        let mut memory = self.memory.lock();
        let newest = memory.tail.back().map(|(entry, _)| entry.id.2);
        if newest == idle_at {
            memory.forget_tail();
        }
        newest
    }

    async fn when_synced(&self, synced: Synced) -> io::Result<()> {
        Ok(self.syncs.send(synced).await.map_err(|_| StoreError::Closed)?)
    }

    /// openraft must hear of its writes in the order in which it made them.
    async fn wait_for_appends(&self) -> io::Result<()> {
        let (done, synced) = oneshot::channel();
        self.when_synced(Box::new(|result| drop(done.send(result)))).await?;
        synced.await.map_err(|_| StoreError::Closed)?
    }

    async fn entries(
        &self,
        start: u64,
        end: u64,
        budget: usize,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        let recent = self.memory.lock().entries(start, end, budget);
        let entries = match recent {
            Some(entries) => entries,
            None => {
                self.store.read(LOG, move |rows| read_entries(rows, start..end, budget)).await?
            }
        };
        Ok(entries.into_iter().map(to_entry).collect())
    }
}

/// Appends that come during one sync share the next.
async fn keep_synced(store: Store, mut waiting: mpsc::Receiver<Synced>) {
    let mut batch = Vec::new();
    while waiting.recv_many(&mut batch, UNSYNCED_APPENDS).await > 0 {
        let result = store.run(Database::sync).await;
        for synced in batch.drain(..) {
            synced(result.as_ref().copied().map_err(|error| error.copy().into()));
        }
    }
}

/// The entries are consecutive, so the last is found without reading those between.
fn last_entry(rows: &ReadRows) -> StoreResult<Option<Entry>> {
    let Some(mut last) = rows.keys(ENTRIES.all(), None)?.next().transpose()? else {
        return Ok(None);
    };
    for step in (0..u32::BITS).rev().map(|bit| 1 << bit) {
        if rows.has(&ENTRIES, &last.saturating_add(step))? {
            last = last.saturating_add(step);
        }
    }
    rows.get(&ENTRIES, &last)
}

impl Memory {
    fn entries(&self, start: u64, end: u64, budget: usize) -> Option<Vec<Entry>> {
        let skip = start.checked_sub(self.tail.front()?.0.id.2)?;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for (entry, size) in
            self.tail.iter().skip(skip as usize).take_while(|(entry, _)| entry.id.2 < end)
        {
            bytes += size;
            if bytes > budget && !entries.is_empty() {
                break;
            }
            entries.push(entry.clone());
        }
        Some(entries)
    }

    fn push(&mut self, entry: Entry, size: usize) {
        if self.tail.back().is_some_and(|(last, _)| last.id.2 + 1 != entry.id.2) {
            self.forget_tail();
        }
        self.sizes.push_back((entry.id.2, size));
        self.tail.push_back((entry, size));
        self.tail_bytes += size;
        while self.tail_bytes > TAIL_BYTES {
            self.tail_bytes -= self.tail.pop_front().map_or(self.tail_bytes, |(_, size)| size);
        }
    }

    fn forget_tail(&mut self) {
        (self.tail, self.tail_bytes) = Default::default();
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start, end, usize::MAX).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> io::Result<Vec<EntryOf<Types>>> {
        self.entries(start, end, MESSAGE_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.memory.lock().vote.map(to_vote))
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let (purged, last) =
            self.store.read(LOG, |rows| Ok((rows.get(&PURGED, &())?, last_entry(rows)?))).await?;
        let last = last.map(|entry| entry.id).or(purged);
        Ok(LogState { last_purged_log_id: purged.map(to_log_id), last_log_id: last.map(to_log_id) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        let vote = from_vote(*vote);
        self.wait_for_appends().await?;
        self.store
            .write(Durability::TwoPhase, move |transaction| {
                transaction.rows(LOG)?.put(&VOTE, &(), &vote)
            })
            .await?;
        self.memory.lock().vote = Some(vote);
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<Entry> = entries.into_iter().map(from_entry).collect();
        // The sync comes after the return, so a leader's runs beside its followers'.
        let writing = self.store.write(Durability::Later, |transaction| {
            let mut rows = transaction.rows(LOG)?;
            let store = |entry: Entry| {
                let record = encode(&entry);
                rows.put_raw(&ENTRIES, &entry.id.2, &record).map(|()| (entry, record.len()))
            };
            entries.into_iter().map(store).collect::<StoreResult<Vec<_>>>()
        });
        let written = writing.await?;
        written.into_iter().for_each(|(entry, size)| self.memory.lock().push(entry, size));
        self.when_synced(Box::new(|result| flushed.io_completed(result))).await
    }

    async fn truncate_after(&mut self, last: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.memory.lock().forget_tail();
        let first = last.map_or(0, |last| last.index + 1);
        self.memory.lock().sizes.retain(|&(index, _)| index < first);
        self.wait_for_appends().await?;
        let truncating = self.store.write(Durability::Synced, move |transaction| {
            transaction.rows(LOG)?.remove_between(&ENTRIES, &first, &u64::MAX)
        });
        Ok(truncating.await?)
    }

    async fn purge(&mut self, through: LogIdOf<Types>) -> io::Result<()> {
        self.memory.lock().forget_tail();
        self.memory.lock().sizes.retain(|&(index, _)| index > through.index);
        // The state shares this database, so it cannot be lost while the purge is kept.
        let purging = self.store.write(Durability::Later, move |transaction| {
            let mut rows = transaction.rows(LOG)?;
            rows.remove_between(&ENTRIES, &0, &through.index)?;
            rows.put(&PURGED, &(), &from_log_id(through))
        });
        Ok(purging.await?)
    }
}

impl Log {
    /// The vote that was saved last. No other manager has been told of a later one.
    pub fn vote(&self) -> Option<Vote> {
        self.memory.lock().vote
    }
}
