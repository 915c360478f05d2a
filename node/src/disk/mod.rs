//! The groups on this peer. Small ones are records in segments, large ones are a file each, and a
//! database indexes both.
//!
//! A group goes through these steps:
//!
//! 1. A large one arrives in `incoming`, against room that `space` has set aside.
//! 2. [`Groups::store`] makes it durable, with a label that describes its object. Small groups,
//!    and changes to the index, share their syncs, in `commit`.
//! 3. It is unsettled until the catalog says whether its write committed: see [`Groups::settle`].
//! 4. An overwrite, a delete or a move brings a notice: see [`Groups::take_notices`].
//! 5. It is retired for a grace, so that reads can finish, and [`Groups::sweep`] then erases it.
//!
//! Only the catalog's word removes a group. This folder knows nothing of the network: `holder` asks
//! the questions, and brings the answers.

mod bookmarks;
mod commit;
mod file;
mod health;
#[cfg(test)]
mod holder_tests;
mod incoming;
mod inventory;
mod key_window;
mod lifecycle;
mod listing;
mod open;
mod read_counters;
mod small;
mod space;
mod tables;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};

use bytes::Bytes;
use commit::Committer;
use incoming::Incoming;
pub use key_window::KeyWindow;
pub use lifecycle::UnsettledPage;
pub use open::DATABASE;
pub use small::SmallGroups;
use space::Accounts;
pub use space::Space;
use strew_protocol::calls::Fault;
use strew_protocol::limits::{KIB, MAX_PART_BYTES, MAX_PAYLOAD_BYTES};
use strew_protocol::{BucketName, Error, GroupId, Label};
use tables::{BUCKETS, RECORDS};
pub use tables::{GROUPS, Record};
use tokio::sync::Notify;

use crate::batched_reads::BatchedReads;
use crate::host;
use crate::storage::{Ballast, Database, DiskMonitor, ReadRows, StoreError, StoreResult, Volume};
use crate::tasks::blocking;

/// Up to this size a group shares a segment with others, and costs no file.
const INLINE_BYTES: usize = 64 * KIB;

/// This peer's store of groups. A group's bytes never change once it is stored.
pub struct Groups {
    volume: Arc<dyn Volume>,
    pub monitor: Arc<DiskMonitor>,
    findings: health::Findings,
    histories: bookmarks::Histories,
    ballast: Arc<Ballast>,
    database: Arc<Database>,
    store: Arc<small::Store>,
    committer: Committer,
    batched_reads: BatchedReads,
    accounts: Arc<Accounts>,
    incoming: Incoming,
    grace: lifecycle::Grace,
    hints: inventory::Hints,
    rebuilt: Arc<Notify>,
    is_audited: AtomicBool,
    queue: AtomicU32,
    bytes_moved: AtomicU64,
    pub readings: read_counters::ReadCounters,
    /// Rung when there is something to ask the catalog.
    pub unsettled: Notify,
}

/// Counts a request as waiting for the disk.
struct Queued<'a>(&'a AtomicU32);

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Groups {
    pub fn space(&self) -> Space {
        self.accounts.space()
    }

    /// Whether the next large group might find no room, or no place among those that are arriving.
    pub fn is_crowded(&self) -> bool {
        self.space().room < MAX_PART_BYTES || self.incoming.is_half_full()
    }

    /// How many requests are waiting for the disk.
    pub fn queue(&self) -> u32 {
        self.queue.load(Ordering::Relaxed)
    }

    /// Whether it has checked, since it started or lost its database, that it has what its zone's
    /// catalog expects. Until then the catalog may count on groups that are not here.
    pub fn is_audited(&self) -> bool {
        self.is_audited.load(Ordering::Relaxed)
    }

    pub fn set_audited(&self, is_audited: bool) {
        self.is_audited.store(is_audited, Ordering::Relaxed);
    }

    /// Every byte that has been stored or served since the start.
    pub fn bytes_moved(&self) -> u64 {
        self.bytes_moved.load(Ordering::Relaxed)
    }

    /// Sets room aside for a group that will come through [`Self::append`].
    /// Its writer may have `most` on their way.
    pub async fn reserve(&self, id: GroupId, bytes: u64, most: usize) -> Result<(), Fault> {
        self.incoming.begin(id, self.accounts.reserve(bytes)?, most).await
    }

    pub async fn append(&self, id: GroupId, offset: u64, bytes: Bytes) -> Result<(), Fault> {
        let _queued = self.enqueue(bytes.len());
        self.incoming.append(id, offset, bytes).await
    }

    /// Makes a group durable. `tail` is whatever of its content was not appended.
    pub async fn store(&self, id: GroupId, label: Label, tail: Bytes) -> Result<(), Fault> {
        let _queued = self.enqueue(tail.len());
        let record = Record { label, inline: false };
        let content_bytes = record
            .content_bytes(id)
            .ok_or_else(|| Error::invalid("the label does not name the group"))?;
        if tail.len() as u64 != content_bytes {
            // After a cut, its writer cannot know whether an earlier call did this.
            let mut is_stored = self.incoming.ending(id).await;
            if !*is_stored {
                Box::pin(self.store_file(id, record, content_bytes, tail)).await?;
                *is_stored = true;
            }
            return Ok(());
        }
        if !self.incoming.has(id) {
            if tail.len() <= INLINE_BYTES {
                let _room = self.accounts.reserve(content_bytes)?;
                self.committer.add(id, record.label, tail).await?;
                self.unsettled.notify_one();
                return Ok(());
            }
            // Its hashes are left out, as they are where the leader judges whether it fits.
            self.reserve(id, record.used_bytes(id), usize::MAX).await?;
        }
        Box::pin(self.store_file(id, record, content_bytes, tail)).await
    }

    async fn store_file(
        &self,
        id: GroupId,
        record: Record,
        content_bytes: u64,
        tail: Bytes,
    ) -> Result<(), Fault> {
        if self.read_index(move |rows| rows.has(&RECORDS, &id)).await? {
            self.incoming.abandon(id).await;
            return Err(Error::refused("a stored group is never written again").into());
        }
        let sealed = self.incoming.seal(id, &record.label, content_bytes, tail).await?;
        // The record comes first: a crash then leaves a record that the catalog will have erased,
        // and never a file that nothing knows of.
        self.committer.commit(move |change| change.add(id, &record)).await?;
        self.unsettled.notify_one();
        Ok(sealed.publish().await?)
    }

    pub async fn read(&self, id: GroupId, offset: u64, count: usize) -> Result<Bytes, Fault> {
        let _queued = self.enqueue(count);
        if count > MAX_PAYLOAD_BYTES {
            return Err(Error::refused(format!(
                "a read may ask for {MAX_PAYLOAD_BYTES} bytes at most"
            ))
            .into());
        }
        // Made here, since memory that a disk thread has once had stays with that thread.
        let mut buffer = vec![0; count];
        if count <= INLINE_BYTES && self.store.read_cached(id, offset, &mut buffer) {
            return Ok(buffer.into());
        }
        let store = self.store.clone();
        let volume = self.volume.clone();
        let read = move || read_blocking(&store, &*volume, id, offset, buffer);
        let bytes = if count <= INLINE_BYTES {
            self.batched_reads.run(read).await
        } else {
            blocking(read).await
        };
        match bytes {
            Ok(bytes) => bytes.ok_or(Fault::Missing),
            Err(error) => {
                // A bad sector under one group is no reason to open the store again.
                if error.is_damage() {
                    self.committer.report(&error);
                }
                Err(error.into())
            }
        }
    }

    /// The buckets that this peer has groups of.
    pub async fn buckets(&self) -> StoreResult<Vec<BucketName>> {
        self.read_index(|rows| rows.keys(BUCKETS.all(), None)?.collect()).await
    }

    pub async fn close(&self) {
        let store = self.store.clone();
        drop(host::spawn_blocking(move || store.close()).await);
    }

    /// Reads the index, and has it mended if that fails.
    async fn read_index<T: Send + 'static>(
        &self,
        read: impl FnOnce(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        self.database.read(GROUPS, read).await.inspect_err(|error| self.committer.report(error))
    }

    fn enqueue(&self, bytes: usize) -> Queued<'_> {
        self.bytes_moved.fetch_add(bytes as u64, Ordering::Relaxed);
        self.queue.fetch_add(1, Ordering::Relaxed);
        Queued(&self.queue)
    }
}

/// `None` if the group, or that much of it, is not here.
fn read_blocking(
    store: &small::Store,
    volume: &dyn Volume,
    id: GroupId,
    offset: u64,
    mut buffer: Vec<u8>,
) -> StoreResult<Option<Bytes>> {
    let may_be_small = offset.saturating_add(buffer.len() as u64) <= INLINE_BYTES as u64;
    let inline = if may_be_small { store.read(id, offset, &mut buffer) } else { Ok(false) };
    if let Ok(true) = inline {
        return Ok(Some(buffer.into()));
    }
    // A file needs no index, so it is still served while that is being mended.
    match volume.open(&file::path(id)).and_then(|file| file.read_into(offset, &mut buffer)) {
        Ok(()) => Ok(Some(buffer.into())),
        Err(error)
            if matches!(
                error.kind(),
                std::io::ErrorKind::NotFound | std::io::ErrorKind::UnexpectedEof
            ) =>
        {
            inline.map(|_| None)
        }
        Err(error) => Err(StoreError::Io(error)),
    }
}
