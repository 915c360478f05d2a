//! Puts that are durable on this peer, and are forwarded in order when the cluster can take them.
//!
//! `intake` takes them in. A small entry is a `record` in a segment, and shares its sync with those
//! that arrive beside it. A large one is a `file`, whose name gives its number and its state. The
//! records and the files are the truth. `index` has tables on disk that lead to them, so memory does
//! not grow with the backlog, and `opening` makes those again if they are lost. `store` makes every
//! change to the three, `dropping` makes room where that was asked for, and `offline` reads a folder with no index at all.
//!
//! The [`Forwarder`] sends each bucket's entries in order: a `window` of small ones in one chain, or
//! one entry alone. An entry carries a ticket, and the catalog remembers the last that it
//! committed. `doubt` keeps the list of a window's tickets, so that after a crash the catalog can
//! say how far that window came, and no entry is stored twice.

mod doubt;
mod draft;
mod dropping;
mod entry;
mod file;
mod forward;
mod index;
mod intake;
mod numbers;
pub mod offline;
mod opening;
mod record;
mod store;
#[cfg(test)]
mod tests;
mod upkeep;
mod window;

use std::collections::{BTreeMap, HashMap};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use strew_protocol::calls::control::{Get, Opened};
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::report::{ObjectInfo, Queued};
use strew_protocol::{BucketName, Error, ErrorKind, ObjectName, Quota, Result};
use tokio::sync::{Notify, mpsc};

use self::entry::{Entry, describe};
use self::file::State;
use self::index::{ITEMS, SPACE};
use self::intake::Arrival;
use self::store::Store;
use crate::storage::{Ballast, ReadRows, StoreError, StoreResult, Volume};
use crate::tasks::{Deadline, Tasks, blocking};
use crate::transfer::ByteStream;

pub use forward::Forwarder;

/// The queued puts on this peer's disk, up to a capacity.
pub struct Outbox {
    store: Arc<Store>,
    arrivals: mpsc::Sender<Arrival>,
    /// The entries that a write under way has replaced. If it fails, and no other has come, they count again.
    displaced: Mutex<HashMap<ObjectName, u64>>,
    /// Set while such an entry is brought back. The index is then read only under the store's lock.
    is_restoring: AtomicBool,
    /// Why each bucket's first entry did not go, when it was last tried.
    obstacles: Mutex<BTreeMap<BucketName, String>>,
    /// Rung when the last entry of a bucket has gone.
    drained: Notify,
}

/// The outbox in figures.
pub struct Backlog {
    pub entries: u64,
    pub bytes: u64,
    pub waiting: Option<String>,
    pub refused: Vec<Queued>,
    pub dropped: u64,
    pub dropped_bytes: u64,
}

impl Outbox {
    /// Opens the folder. Puts are taken once the work that it also gives is running.
    pub async fn open(
        volume: Arc<dyn Volume>,
        ballast: Arc<Ballast>,
        quota: Quota,
    ) -> StoreResult<(Arc<Self>, impl FnOnce(&Tasks) + Send + use<>)> {
        let store = Arc::new(Store::new(volume, ballast, quota));
        let store = blocking(move || store.start().map(|()| store)).await?;
        let (arrivals, arrived) = mpsc::channel(intake::MAX_BATCH);
        let outbox = Arc::new(Self {
            store: store.clone(),
            arrivals,
            displaced: Mutex::default(),
            is_restoring: AtomicBool::new(false),
            obstacles: Mutex::default(),
            drained: Notify::new(),
        });
        let tidying = upkeep::keep_tidying(outbox.clone());
        let start_work = move |tasks: &Tasks| {
            tasks.spawn_worker("outbox", intake::keep_appending(store.clone(), arrived));
            tasks.spawn_worker("outbox", upkeep::keep_checkpointing(store));
            tasks.spawn_worker("outbox", tidying);
        };
        Ok((outbox, start_work))
    }

    /// Opens the entry that is asked for, or else the key's newest.
    pub async fn get(self: &Arc<Self>, get: &Get) -> Result<Option<(Opened, ByteStream)>> {
        let entry = match get.entry {
            Some(number) => Some(self.entry(number, true).await?.ok_or_else(|| no_entry(number))?),
            None => self.newest(&get.name, true).await?,
        };
        entry.map(|entry| entry.open(get.range)).transpose()
    }

    pub async fn stat(self: &Arc<Self>, name: &ObjectName) -> Result<Option<ObjectInfo>> {
        Ok(self.newest(name, false).await?.map(|entry| describe(entry.record)))
    }

    /// Runs a put or a delete that does not go through the outbox, after the key's entries.
    ///
    /// One that was turned down is then given up, since it would otherwise land on top of what came later.
    pub async fn overtake<T>(
        self: &Arc<Self>,
        name: &ObjectName,
        deadline: Deadline,
        write: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> Result<T> {
        let mut displaced = None;
        self.displaced.lock().remove(name);
        while let Some(number) = self.wait_behind(name, deadline).await? {
            self.displaced.lock().insert(name.clone(), number);
            self.change(move |store| store.refile(number, State::Refused, State::Replaced, None))
                .await?;
            displaced = Some(number);
        }
        let written = write.await;
        let Some(number) = displaced else { return written };
        // A delete that found nothing still means that the key is not wanted.
        let is_void = written.as_ref().is_err_and(|error| {
            !matches!(error.kind(), ErrorKind::OutcomeUnknown | ErrorKind::NotFound)
        });
        if !is_void {
            self.displaced.lock().remove(name);
            return written;
        }
        let (outbox, name) = (self.clone(), name.clone());
        let restoring = self.change(move |store| {
            // A write of this key that comes too late to call this off waits for its end.
            outbox.is_restoring.store(true, Ordering::SeqCst);
            let is_alone = outbox.displaced.lock().remove(&name) == Some(number);
            let restored = match is_alone {
                true => store.refile(number, State::Replaced, State::Refused, None),
                false => Ok(()),
            };
            outbox.is_restoring.store(false, Ordering::SeqCst);
            restored
        });
        drop(restoring.await);
        written
    }

    /// Waits until no entry of a key is on its way, and gives the one that was turned down, if any.
    pub async fn wait_behind(&self, name: &ObjectName, deadline: Deadline) -> Result<Option<u64>> {
        loop {
            let changed = self.store.changed.notified();
            let last = self.last_of(name).await?;
            let Some((_, State::Queued)) = last else { return Ok(last.map(|(number, _)| number)) };
            tokio::time::timeout(deadline.left(), changed).await.map_err(|_| {
                Error::unavailable(format!("an earlier put of {name} is still in this peer's outbox")).note("nothing was changed; try again once it has gone, or queue a put behind it with --ack local")
            })?;
        }
    }

    /// A page of the entries, from this number on.
    pub async fn page(&self, from: u64) -> Result<Vec<Queued>> {
        self.look(move |rows| index::list(rows, from, MAX_PAGE_ROWS)).await
    }

    pub fn backlog(&self) -> Backlog {
        let waiting = self.obstacles.lock().values().next().cloned();
        let summary = self.store.summary.lock();
        Backlog {
            entries: summary.totals.entries,
            bytes: summary.totals.bytes,
            waiting: waiting.filter(|_| summary.totals.entries > 0),
            refused: summary.turned_down.clone(),
            dropped: summary.dropped.0,
            dropped_bytes: summary.dropped.1,
        }
    }

    pub async fn discard(self: &Arc<Self>, number: u64) -> Result<()> {
        let item = self.look(move |rows| rows.get(&ITEMS, &number)).await?;
        item.ok_or_else(|| no_entry(number))?;
        self.change(move |store| store.erase(&[number])).await?;
        self.displaced.lock().retain(|_, displaced| *displaced != number);
        self.drained.notify_one();
        Ok(())
    }

    /// Waits for the disk's work under way, and fails all that comes later.
    pub async fn close(&self) {
        let store = self.store.clone();
        drop(crate::host::spawn_blocking(move || store.close()).await);
    }

    /// Every put and get asks this, so it needs no thread unless the answer is only on the disk.
    async fn last_of(&self, name: &ObjectName) -> Result<Option<(u64, State)>> {
        if self.store.is_empty() {
            return Ok(None);
        }
        let name = name.clone();
        self.look(move |rows| index::last_of(rows, &name)).await
    }

    async fn newest(&self, name: &ObjectName, verify: bool) -> Result<Option<Entry>> {
        while let Some((number, _)) = self.last_of(name).await? {
            // One that has just been dropped may leave an earlier one of its key.
            if let Some(entry) = self.entry(number, verify).await? {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    async fn entry(&self, number: u64, verify: bool) -> Result<Option<Entry>> {
        self.try_entry(number, verify).await?.transpose().map_err(unreadable)
    }

    /// The inner error is the entry's own, and not the index's.
    async fn try_entry(&self, number: u64, verify: bool) -> Result<Option<StoreResult<Entry>>> {
        if self.store.is_empty() {
            return Ok(None);
        }
        let store = self.store.clone();
        blocking(move || store.entry(number, verify)).await.map_err(unreadable)
    }

    /// Reads the index. An empty outbox may have none, and gives the default.
    async fn look<T: Default + Send + 'static>(
        &self,
        look: impl Fn(&ReadRows) -> StoreResult<T> + Clone + Send + 'static,
    ) -> Result<T> {
        if self.store.is_empty() {
            return Ok(T::default());
        }
        if !self.is_restoring.load(Ordering::SeqCst)
            && let Ok(answer) = self.store.database.glance(SPACE, look.clone()).await
        {
            return Ok(answer);
        }
        let store = self.store.clone();
        blocking(move || store.inspect(|| store.read(&look))).await.map_err(unreadable)
    }

    async fn with_index<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> StoreResult<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        let working = blocking(move || store.with_index(|_| work(&store)));
        working.await.map_err(|error| Error::from(error).context("cannot use the outbox's index"))
    }

    async fn change<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Store) -> StoreResult<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        blocking(move || store.change(|_| change(&store))).await.map_err(unwritable)
    }
}

fn full() -> Error {
    Error::refused("the outbox is full").note("nothing was queued, and nothing was dropped")
}

fn unwritable(error: StoreError) -> Error {
    if error.is_full() {
        error.keep_in(full().note("its disk has no room"))
    } else {
        Error::from(error).context("cannot write to the outbox")
    }
}

pub fn no_entry(number: u64) -> Error {
    Error::not_found(format!("the outbox has no entry {number}")).note("`strew outbox` lists them")
}

pub fn unreadable(error: StoreError) -> Error {
    Error::from(error).context("cannot read an entry of the outbox")
}
