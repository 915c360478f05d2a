//! A database's rows as of its last checkpoint: blocks in redb, by their first keys.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use parking_lot::Mutex;
use redb::{ReadableDatabase, ReadableTable, TableDefinition, TableError};
use serde::{Deserialize, Serialize};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::parity;

use super::block::{Block, PAGE_ROOM, Packed, Packer};
use super::block_file::{BlockFile, contain};
use super::journal::Span;
use super::memtable::{Changes, Memtable, Shared};
use super::{SPACES, Space, StoreError, StoreResult, format_1};

type Plain = &'static [u8];
type Definition = TableDefinition<'static, Plain, Plain>;

const HEADER: Definition = TableDefinition::new("header");
const BLOCKS: [Definition; SPACES] = [
    TableDefinition::new("blocks 0"),
    TableDefinition::new("blocks 1"),
    TableDefinition::new("blocks 2"),
    TableDefinition::new("blocks 3"),
];
const CACHE_BYTES: usize = 1 << 20;
/// Less free room than this is not worth a new file.
const LEAST_WASTE_BYTES: u64 = 1 << 20;

/// What a checkpoint says of itself.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Header {
    /// Where the later changes are, in order.
    pub journal: Vec<Span>,
    /// What each space's blocks take.
    bytes: [u64; SPACES],
    /// The most that the file has held. redb reuses its free pages, but the disk does not get them.
    peak_bytes: u64,
}

/// A change to whole spaces, made by a checkpoint after its rows.
#[derive(Clone, Copy)]
pub enum Reshape {
    Clear(Space),
    Replace { to: Space, from: Space },
}

/// How far a walk through every space has come: a space and a key in it, or `None` at the end.
pub type Cursor = Option<(Space, Vec<u8>)>;

/// Where such a walk begins.
pub const FIRST: Cursor = Some((Space::new(0), Vec::new()));

/// A key of `space` or, with none, the start of the next space.
pub fn cursor_at(space: Space, key: Option<Vec<u8>>) -> Cursor {
    let next_space = || Some((Space::all().nth(space.index() + 1)?, Vec::new()));
    key.map(|key| (space, key)).or_else(next_space)
}

/// One checkpoint. It never changes.
pub struct Checkpoint {
    pub header: Header,
    tables: Vec<Option<redb::ReadOnlyTable<Plain, Plain>>>,
    cache: Mutex<Cache>,
    pub file: Arc<BlockFile>,
}

/// The blocks that were unpacked last.
#[derive(Default)]
struct Cache {
    blocks: [BTreeMap<Vec<u8>, Arc<Block>>; SPACES],
    order: VecDeque<(Space, Arc<Block>)>,
    bytes: usize,
}

impl Checkpoint {
    /// The file's latest. A file that has had none is empty.
    pub fn read(file: Arc<BlockFile>) -> StoreResult<Self> {
        contain(|| {
            let snapshot = file.redb()?.begin_read()?;
            let open = |table: Definition| match snapshot.open_table(table) {
                Err(TableError::Storage(error)) => Err(error.into()),
                opened => opened.map_err(|error| StoreError::Damaged(error.to_string())),
            };
            let header = match snapshot.list_tables()?.next() {
                None => Header::default(),
                Some(_) if format_1::is_in(&file)? => {
                    let error = "it is of disk format 1, which only a start of the peer migrates";
                    return Err(std::io::Error::other(error).into());
                }
                Some(_) => {
                    let table = open(HEADER)?;
                    let stored = table.get(&[][..])?.ok_or_else(missing_block)?;
                    decode(&parity::recover(stored.value())?)?
                }
            };
            let tables = BLOCKS.into_iter().zip(header.bytes);
            let tables = tables.map(|(table, bytes)| (bytes > 0).then(|| open(table)).transpose());
            let tables = tables.collect::<StoreResult<_>>()?;
            Ok(Self { header, tables, cache: Mutex::default(), file: file.clone() })
        })
    }

    /// What its blocks take.
    pub fn bytes(&self) -> u64 {
        self.header.bytes.iter().sum()
    }

    /// Whether deletes have left the file mostly free pages.
    pub fn is_mostly_free(&self) -> bool {
        self.header.peak_bytes > 2 * self.bytes() + LEAST_WASTE_BYTES
    }

    pub fn is_empty(&self, space: Space) -> bool {
        self.tables[space.index()].is_none()
    }

    /// The block that has `key`, or would have it.
    pub fn block(&self, space: Space, key: &[u8], may_read: bool) -> StoreResult<Arc<Block>> {
        if let Some(block) = self.cache.lock().find(space, key) {
            return Ok(block);
        } else if !may_read && !self.is_empty(space) {
            return Err(StoreError::NotInMemory);
        }
        let block = Arc::new(self.packed(space, key)?.unpack()?);
        self.cache.lock().keep(space, block.clone());
        Ok(block)
    }

    pub fn packed(&self, space: Space, key: &[u8]) -> StoreResult<Packed> {
        let Some(table) = &self.tables[space.index()] else { return Ok(Packed::empty()) };
        contain(|| {
            let (start, stored) = table.range(..=key)?.next_back().ok_or_else(missing_block)??;
            let packed = Packed::decode(stored.value())?;
            let is_it = packed.start == start.value() && packed.covers(key);
            is_it.then_some(packed).ok_or_else(missing_block)
        })
    }

    /// The start of the first block after the one that should have `key`, which is damaged.
    pub fn start_after(&self, space: Space, key: &[u8]) -> Option<Vec<u8>> {
        let table = self.tables[space.index()].as_ref()?;
        let finding = contain(|| {
            let mut later = table.range((Bound::Excluded(key), Bound::Unbounded))?;
            Ok(later.next().transpose()?.map(|(start, _)| start.value().to_vec()))
        });
        finding.ok().flatten().filter(|start| **start > *key)
    }

    pub fn forget_cache(&self) {
        *self.cache.lock() = Cache::default();
    }

    /// Commits the same rows, with another journal.
    pub fn with_journal(&self, journal: Vec<Span>) -> StoreResult<Self> {
        commit(&self.file, |_| Ok(Header { journal, ..self.header.clone() }))
    }

    /// Commits the next checkpoint: this one with the `changes` from `next` on, which it moves along.
    ///
    /// If that takes more than about `most_bytes` it stops early, keeps the old journal, and leaves
    /// the rest to a further call. What it has replaced is then free for that call to use.
    pub fn write_next(
        &self,
        (changes, next): (&Memtable, &mut Cursor),
        most_bytes: u64,
        reshape: Option<Reshape>,
        journal: &[Span],
    ) -> StoreResult<Self> {
        let mut header = self.header.clone();
        commit(&self.file, |transaction| {
            // What it replaces is free only once it has committed.
            let mut held_bytes = self.bytes();
            let limit = held_bytes.saturating_add(most_bytes);
            while let Some((space, start)) = next.take_if(|_| held_bytes < limit) {
                let mut rest = None;
                if !changes.of(space).is_empty() {
                    let bytes = &mut header.bytes[space.index()];
                    let table = transaction.open_table(BLOCKS[space.index()])?;
                    let mut blocks = BlockWriter { table, bytes, held_bytes: &mut held_bytes };
                    rest = self.merge(space, changes.of(space), start, limit, &mut blocks)?;
                }
                *next = cursor_at(space, rest);
            }
            header.peak_bytes = header.peak_bytes.max(held_bytes);
            if next.is_some() {
                return Ok(header);
            }
            header.journal = journal.to_vec();
            if let Some(Reshape::Clear(to) | Reshape::Replace { to, .. }) = reshape {
                transaction.delete_table(BLOCKS[to.index()])?;
                header.bytes[to.index()] = 0;
            }
            if let Some(Reshape::Replace { to, from }) = reshape
                && header.bytes[from.index()] > 0
            {
                transaction.rename_table(BLOCKS[from.index()], BLOCKS[to.index()])?;
                header.bytes.swap(to.index(), from.index());
            }
            Ok(header)
        })
    }

    /// Commits a copy of this one to an empty file.
    pub fn copy_to(&self, file: &Arc<BlockFile>) -> StoreResult<Self> {
        let mut header = Header { journal: self.header.journal.clone(), ..Header::default() };
        commit(file, |transaction| {
            for space in Space::all().filter(|&space| !self.is_empty(space)) {
                let table = transaction.open_table(BLOCKS[space.index()])?;
                let bytes = &mut header.bytes[space.index()];
                let mut blocks = BlockWriter { table, bytes, held_bytes: &mut header.peak_bytes };
                let mut next = Some(Vec::new());
                while let Some(start) = next {
                    let packed = self.packed(space, &start)?;
                    next = packed.end.clone();
                    blocks.add([packed])?;
                }
            }
            Ok(header)
        })
    }

    /// Writes anew each run of blocks that the `changes` from `start` on fall in. Once the file holds
    /// `limit` bytes it stops, and gives the first change that is left.
    fn merge(
        &self,
        space: Space,
        changes: &Changes,
        start: Vec<u8>,
        limit: u64,
        blocks: &mut BlockWriter,
    ) -> StoreResult<Option<Vec<u8>>> {
        let mut changes = changes.range(Shared::from(start)..).peekable();
        while let Some((first, _)) = changes.peek() {
            if *blocks.held_bytes >= limit {
                return Ok(Some(first.to_vec()));
            }
            let mut old = self.packed(space, first)?;
            let mut packer = Packer::new(old.start.clone());
            loop {
                blocks.remove(&old)?;
                let Block { rows, end, .. } = old.unpack()?;
                let is_inside = |key: &[u8]| end.as_deref().is_none_or(|end| key < end);
                let mut row = 0;
                loop {
                    let change = changes.next_if(|(key, _)| is_inside(key));
                    let until = change.map_or(rows.count(), |(key, _)| rows.seek(key));
                    for row in row..until {
                        blocks.add(packer.push(rows.key(row), rows.value(row)))?;
                    }
                    let Some((key, value)) = change else { break };
                    row = until + usize::from(until < rows.count() && *rows.key(until) == **key);
                    if let Some(value) = value {
                        blocks.add(packer.push(key, value))?;
                    }
                }
                let next = end.as_deref().map(|end| self.packed(space, end)).transpose()?;
                let is_changed =
                    |next: &Packed| changes.peek().is_some_and(|(key, _)| next.covers(key));
                if *blocks.held_bytes >= limit || !next.as_ref().is_some_and(is_changed) {
                    let (full, last) = packer.finish(end.as_deref());
                    blocks.add(full)?;
                    if !next.as_ref().is_some_and(|next| packer.could_join(&last, next)) {
                        blocks.add([last])?;
                        break;
                    }
                }
                old = next.ok_or_else(missing_block)?;
            }
        }
        Ok(None)
    }
}

/// Commits what `change` does, with the header that it gives.
fn commit(
    file: &Arc<BlockFile>,
    change: impl FnOnce(&redb::WriteTransaction) -> StoreResult<Header>,
) -> StoreResult<Checkpoint> {
    contain(|| {
        let mut transaction = file.redb()?.begin_write()?;
        // This commits in two phases, and saves what a start would otherwise read the whole file for.
        transaction.set_quick_repair(true);
        let header = parity::protect(encode(&change(&transaction)?));
        transaction.open_table(HEADER)?.insert(&[][..], &*header)?;
        Ok(transaction.commit()?)
    })?;
    Checkpoint::read(file.clone())
}

/// Changes one space's blocks, and counts their bytes.
struct BlockWriter<'a> {
    table: redb::Table<'a, Plain, Plain>,
    bytes: &'a mut u64,
    held_bytes: &'a mut u64,
}

impl BlockWriter<'_> {
    fn add(&mut self, blocks: impl IntoIterator<Item = Packed>) -> StoreResult<()> {
        for block in blocks {
            let stored = block.encode();
            *self.bytes += room_for(stored.len());
            *self.held_bytes += room_for(stored.len());
            self.table.insert(&*block.start, &*stored)?;
        }
        Ok(())
    }

    fn remove(&mut self, block: &Packed) -> StoreResult<()> {
        *self.bytes = self.bytes.saturating_sub(room_for(block.size));
        self.table.remove(&*block.start)?;
        Ok(())
    }
}

/// redb rounds a value that is larger than a page up to a power of two.
fn room_for(size: usize) -> u64 {
    (if size > PAGE_ROOM { size.next_power_of_two() } else { size }) as u64
}

fn missing_block() -> StoreError {
    StoreError::Damaged("a block of rows is missing".into())
}

impl Cache {
    fn find(&self, space: Space, key: &[u8]) -> Option<Arc<Block>> {
        let before = (Bound::Unbounded, Bound::Included(key));
        let (_, block) = self.blocks[space.index()].range::<[u8], _>(before).next_back()?;
        block.end.as_deref().is_none_or(|end| key < end).then(|| block.clone())
    }

    fn keep(&mut self, space: Space, block: Arc<Block>) {
        self.blocks[space.index()].insert(block.start.clone(), block.clone());
        self.bytes += block.rows.memory_bytes();
        self.order.push_back((space, block));
        while self.bytes > CACHE_BYTES
            && let Some((space, oldest)) = self.order.pop_front()
        {
            self.blocks[space.index()].remove(&oldest.start);
            self.bytes -= oldest.rows.memory_bytes();
        }
    }
}
