//! A large entry on its way into the outbox.

use std::sync::Arc;

use strew_protocol::limits::MAX_OBJECT_BYTES;
use strew_protocol::{Error, Result};

use super::file::{self, Record, State};
use super::index::BLOCK_BYTES;
use super::store::Store;
use super::{full, unwritable};
use crate::storage::{File, StoreResult};
use crate::tasks::blocking;

/// Any more wait for the next start.
const MAX_LEFTOVERS: usize = 1024;
const TRIES_FOR_ROOM: u32 = 8;
/// A stream may never end, and would then have every other entry dropped and be refused itself.
const STREAM_SHARE: u64 = 4;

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

    pub async fn grow_to(&mut self, size: u64) -> Result<()> {
        if size > MAX_OBJECT_BYTES {
            return Err(full().note("no object may be that large"));
        }
        let more = (size + BLOCK_BYTES).saturating_sub(self.charged);
        let mut tries = 0;
        // Another put may take the room that was made for this one.
        while let Err(error) = self.store.reserve(more, self.store.volume.free_bytes()?) {
            if !self.store.quota.drops_oldest() || tries == TRIES_FOR_ROOM {
                return Err(error);
            } else if self.charged > 0 && size > self.store.quota.bytes / STREAM_SHARE {
                return Err(Error::refused("the outbox is full, and this put did not say how large it is")
                    .note(format!("nothing was queued; older entries make way only for 1/{STREAM_SHARE} of the capacity, so put it from a file")));
            }
            tries += 1;
            let store = self.store.clone();
            blocking(move || store.make_way(more)).await.map_err(unwritable)?;
        }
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
