//! One space as of one moment: the changes in memory, over those being checkpointed, over the blocks.

use std::iter::Peekable;
use std::ops::Bound;
use std::sync::Arc;

use super::block::Block;
use super::checkpoint::Checkpoint;
use super::memtable::{Change, Changes, Shared, SpaceChanges};
use super::{Space, StoreResult};

/// The rows of a space, as bytes.
#[derive(Clone)]
pub struct View {
    pub(super) space: Space,
    pub(super) recent: SpaceChanges,
    pub(super) frozen: Changes,
    pub(super) checkpoint: Arc<Checkpoint>,
    /// Without this, a read that would need the disk fails at once.
    pub(super) may_read: bool,
}

/// A row, wherever it is.
pub enum Row<'a> {
    Changed(&'a [u8], &'a [u8]),
    Stored(Arc<Block>, usize),
}

impl Row<'_> {
    pub fn key(&self) -> &[u8] {
        match self {
            Self::Changed(key, _) => key,
            Self::Stored(block, row) => block.rows.key(*row),
        }
    }

    pub fn value(&self) -> &[u8] {
        match self {
            Self::Changed(_, value) => value,
            Self::Stored(block, row) => block.rows.value(*row),
        }
    }
}

impl View {
    pub fn get(&self, key: &[u8]) -> StoreResult<Option<Row<'_>>> {
        match self.recent.rows.get_key_value(key) {
            Some(change) => Ok(changed(change)),
            None => self.get_older(key),
        }
    }

    /// The row as it is without the changes in memory.
    pub(super) fn get_older(&self, key: &[u8]) -> StoreResult<Option<Row<'_>>> {
        if let Some(change) = self.frozen.get_key_value(key) {
            return Ok(changed(change));
        }
        let block = self.checkpoint.block(self.space, key, self.may_read)?;
        let row = block.rows.seek(key);
        let is_there = row < block.rows.count() && block.rows.key(row) == key;
        Ok(is_there.then_some(Row::Stored(block, row)))
    }

    /// The rows from `start` up to `end`. A damaged block is one error, and the rows after it follow.
    pub fn range(
        &self,
        start: Vec<u8>,
        end: Vec<u8>,
    ) -> impl Iterator<Item = StoreResult<Row<'_>>> {
        let start: Shared = start.into();
        let end: Shared = if *end < *start { start.clone() } else { end.into() };
        let bounds = (Bound::Included(start.clone()), Bound::Excluded(end.clone()));
        let stored = StoredRows { view: self, block: None, next: Some(start.to_vec()), end };
        let older = merge(self.frozen.range(bounds.clone()).peekable(), stored.peekable());
        merge(self.recent.rows.range(bounds).peekable(), older.peekable())
    }
}

fn changed<'a>((key, change): (&'a Shared, &'a Change)) -> Option<Row<'a>> {
    change.as_ref().map(|value| Row::Changed(key, value))
}

fn merge<'a>(
    mut changes: Peekable<impl Iterator<Item = (&'a Shared, &'a Change)>>,
    mut older: Peekable<impl Iterator<Item = StoreResult<Row<'a>>>>,
) -> impl Iterator<Item = StoreResult<Row<'a>>> {
    std::iter::from_fn(move || {
        loop {
            let Some(&(key, _)) = changes.peek() else { return older.next() };
            match older.peek().map(|row| row.as_ref().map(|row| row.key().cmp(key))) {
                Some(Err(_) | Ok(std::cmp::Ordering::Less)) => return older.next(),
                Some(Ok(std::cmp::Ordering::Equal)) => drop(older.next()),
                _ => {}
            }
            if let Some(row) = changes.next().and_then(changed) {
                return Some(Ok(row));
            }
        }
    })
}

/// Walks the blocks, each of which says where the next begins.
struct StoredRows<'a> {
    view: &'a View,
    block: Option<(Arc<Block>, usize)>,
    next: Option<Vec<u8>>,
    end: Shared,
}

impl<'a> Iterator for StoredRows<'a> {
    type Item = StoreResult<Row<'a>>;

    fn next(&mut self) -> Option<Self::Item> {
        let View { space, checkpoint, may_read, .. } = self.view;
        loop {
            if let Some((block, row)) = &mut self.block
                && *row < block.rows.count()
            {
                *row += 1;
                let is_within = *block.rows.key(*row - 1) < *self.end;
                return is_within.then(|| Ok(Row::Stored(block.clone(), *row - 1)));
            }
            let start = self.next.take().filter(|start| **start < *self.end)?;
            match checkpoint.block(*space, &start, *may_read) {
                Ok(block) => {
                    self.next = block.end.clone();
                    self.block = Some((block.clone(), block.rows.seek(&start)));
                }
                Err(error) => {
                    if error.is_damage() {
                        self.next = checkpoint.start_after(*space, &start);
                    }
                    return Some(Err(error));
                }
            }
        }
    }
}
