//! An entry on its way into the outbox.

use std::sync::Arc;

use strew_protocol::Result;
use strew_protocol::limits::MAX_OBJECT_BYTES;

use super::file::{self, FOLDER, Record, State};
use super::index::{BLOCK_BYTES, Item};
use super::{Outbox, full};
use crate::host;
use crate::storage::{Ballast, File, StoreResult};

/// Each entry's name is kept in memory.
const MAX_ENTRIES: usize = 65_536;
/// Any more wait for the next start.
const MAX_LEFTOVERS: usize = 1024;

/// Dropped, it gives back its room and its file.
pub struct Draft {
    outbox: Arc<Outbox>,
    path: String,
    charged: u64,
}

impl Draft {
    pub fn new(outbox: Arc<Outbox>) -> Self {
        Self { outbox, path: file::path(rand::random(), State::Draft), charged: 0 }
    }

    pub fn grow_to(&mut self, size: u64) -> Result<()> {
        let more = size.saturating_add(BLOCK_BYTES).saturating_sub(self.charged);
        let (capacity, free) = (self.outbox.capacity, self.outbox.volume.free_bytes()?);
        let mut index = self.outbox.index.lock();
        let cause = if size > MAX_OBJECT_BYTES {
            "no object may be that large".into()
        } else if index.charged.saturating_add(more) > capacity {
            format!("it holds {capacity} bytes; let it drain, or raise --outbox-capacity")
        } else if index.items.len() >= MAX_ENTRIES {
            format!("it holds {MAX_ENTRIES} entries; let it drain")
        } else if free < more + Ballast::HEADROOM_BYTES {
            "its disk has no room".into()
        } else {
            (index.charged, self.charged) = (index.charged + more, self.charged + more);
            return Ok(());
        };
        Err(full().note(cause))
    }

    pub fn create(&self) -> StoreResult<Arc<dyn File>> {
        let (volume, _filing) = (&self.outbox.volume, self.outbox.filing.lock());
        if self.outbox.index.lock().next == 1 {
            volume.create_folder(FOLDER)?;
            volume.sync_folder("")?;
        }
        Ok(volume.create(&self.path)?)
    }

    /// Numbers the entry, and makes it durable.
    pub fn file(mut self, file: &dyn File, record: &Record) -> StoreResult<()> {
        let (outbox, name) = (self.outbox.clone(), record.put.name.clone());
        file::seal(file, record)?;
        let _filing = outbox.filing.lock();
        let last = outbox.index.lock().last_of(&name);
        if let Some((earlier, _)) = last {
            outbox.refile(earlier, State::Refused, Some(State::Replaced), None)?;
        }
        let number = outbox.index.lock().next;
        let path = file::path(number, State::Queued);
        outbox.volume.rename(&self.path, &path)?;
        outbox.volume.sync_folder(FOLDER).inspect_err(|_| drop(outbox.volume.remove(&path)))?;
        let mut index = outbox.index.lock();
        index.charged -= std::mem::take(&mut self.charged);
        index.displaced.remove(&name);
        index.insert(number, Item { name, size: record.size, state: State::Queued, refusal: None });
        outbox.changed.notify_waiters();
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.charged > 0 {
            self.outbox.index.lock().charged -= self.charged;
            self.outbox.remove_draft(std::mem::take(&mut self.path));
        }
    }
}

impl Outbox {
    /// Tries again to remove the drafts that could not be.
    pub(super) async fn remove_leftovers(self: &Arc<Self>) {
        let paths = std::mem::take(&mut self.index.lock().leftovers);
        if !paths.is_empty() {
            let outbox = self.clone();
            let removing = move || paths.into_iter().for_each(|path| outbox.remove_draft(path));
            drop(host::spawn_blocking(removing).await);
        }
    }

    fn remove_draft(&self, path: String) {
        if self.volume.remove(&path).is_err() && self.volume.exists(&path).unwrap_or(true) {
            let leftovers = &mut self.index.lock().leftovers;
            leftovers.extend((leftovers.len() < MAX_LEFTOVERS).then_some(path));
        }
    }
}
