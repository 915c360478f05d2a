//! A large entry on its way into the outbox.

use std::sync::Arc;

use strew_protocol::Result;
use strew_protocol::limits::MAX_OBJECT_BYTES;

use super::file::{self, Record, State};
use super::index::BLOCK_BYTES;
use super::store::Store;
use super::{full, unwritable};
use crate::storage::{File, StoreResult};

/// Any more wait for the next start.
const MAX_LEFTOVERS: usize = 1024;

/// Dropped, it gives back its room and its file.
pub struct Draft {
    store: Arc<Store>,
    path: String,
    charged: u64,
    has_file: bool,
}

impl Draft {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, path: file::path(rand::random(), State::Draft), charged: 0, has_file: false }
    }

    pub fn grow_to(&mut self, size: u64) -> Result<()> {
        if size > MAX_OBJECT_BYTES {
            return Err(full().note("no object may be that large"));
        }
        let more = (size + BLOCK_BYTES).saturating_sub(self.charged);
        self.store.reserve(more, self.store.volume.free_bytes()?)?;
        self.charged += more;
        Ok(())
    }

    pub fn create(&mut self) -> StoreResult<Arc<dyn File>> {
        // The folder is made with the index.
        self.store.with_index(|_| Ok(()))?;
        self.has_file = true;
        Ok(self.store.volume.create(&self.path)?)
    }

    /// Numbers the entry, and makes it durable.
    pub fn file(mut self, file: &dyn File, record: &Record) -> Result<()> {
        file::seal(file, record).map_err(|error| unwritable(error.into()))?;
        self.store.adopt(&self.path, record.put.name.clone(), record.size)?;
        self.has_file = false;
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        self.store.summary.lock().reserved -= self.charged;
        if self.has_file {
            self.store.remove_draft(std::mem::take(&mut self.path));
        }
    }
}

impl Store {
    /// Tries again to remove the drafts that could not be.
    pub fn remove_leftovers(&self) {
        let paths = std::mem::take(&mut self.summary.lock().leftovers);
        paths.into_iter().for_each(|path| self.remove_draft(path));
    }

    pub fn remove_draft(&self, path: String) {
        if self.volume.remove(&path).is_err() && self.volume.exists(&path).unwrap_or(true) {
            let leftovers = &mut self.summary.lock().leftovers;
            leftovers.extend((leftovers.len() < MAX_LEFTOVERS).then_some(path));
        }
    }
}
