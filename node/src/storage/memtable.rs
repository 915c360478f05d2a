//! The changes since a checkpoint, in memory. A copy shares its rows, so a snapshot costs nothing.

use std::sync::Arc;

use imbl::OrdMap;

use super::{SPACES, Space};

/// What a row costs in the map and the allocator, besides its bytes.
const ROW_OVERHEAD: usize = 112;

pub type Shared = Arc<[u8]>;
/// A row's new value, or `None` if it was removed.
pub type Change = Option<Shared>;
pub type Changes = OrdMap<Shared, Change>;

/// The changes to every space.
#[derive(Clone, Default)]
pub struct Memtable(pub [SpaceChanges; SPACES]);

/// The changes to one space, and the memory that they take.
#[derive(Clone, Default)]
pub struct SpaceChanges {
    pub rows: Changes,
    bytes: usize,
}

impl Memtable {
    pub fn of(&self, space: Space) -> &Changes {
        &self.0[space.index()].rows
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|space| space.bytes).sum()
    }
}

impl SpaceChanges {
    pub fn insert(&mut self, key: Shared, change: Change) {
        let key_bytes = key.len();
        self.bytes += weight(key_bytes, &change);
        if let Some(old) = self.rows.insert(key, change) {
            self.bytes -= weight(key_bytes, &old);
        }
    }

    /// Drops a row that no checkpoint has, so that scans need not pass over its removal.
    pub fn forget(&mut self, key: &[u8]) {
        if let Some(old) = self.rows.remove(key) {
            self.bytes -= weight(key.len(), &old);
        }
    }
}

pub fn weight(key_bytes: usize, change: &Change) -> usize {
    ROW_OVERHEAD + key_bytes + change.as_ref().map_or(0, |value| value.len())
}
