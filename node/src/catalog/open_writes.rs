//! Gives out this peer's write ids, and knows which writes are still open.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::peer::Claims;
use strew_protocol::command::Stamp;
use strew_protocol::limits::MAX_OPEN_WRITES;
use strew_protocol::{Epoch, Error, GroupId, PeerId, Result, Run, WriteId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::net::Net;
use crate::tasks::Deadline;

/// A write this far behind the newest is named by itself, so that the floor can pass it.
const STRAGGLES_AFTER: u64 = 32;

/// The writes that this peer has begun and not finished. Each proposal names them, so that the
/// catalog may forget the outcomes of all others.
pub struct OpenWrites {
    me: PeerId,
    book: Mutex<Book>,
    places: Arc<Semaphore>,
}

/// The next write id of this run, and those that are open.
struct Book {
    run: Run,
    next: u64,
    open: BTreeSet<u64>,
}

/// A write that may yet commit. Dropping it lets the catalog abort the write.
pub struct OpenWrite {
    id: WriteId,
    groups: AtomicU32,
    open_writes: Arc<OpenWrites>,
    _place: OwnedSemaphorePermit,
}

impl OpenWrites {
    pub fn new(net: &Net, run: Run) -> Arc<Self> {
        let book = Mutex::new(Book { run, next: 0, open: BTreeSet::new() });
        let open_writes = Arc::new(Self {
            me: net.me(),
            book,
            places: Arc::new(Semaphore::new(MAX_OPEN_WRITES)),
        });
        net.router().on(&open_writes, Self::claims);
        open_writes
    }

    pub async fn open(self: &Arc<Self>, deadline: Deadline) -> Result<OpenWrite> {
        let Ok(Ok(place)) =
            tokio::time::timeout(deadline.left(), self.places.clone().acquire_owned()).await
        else {
            return Err(Error::unavailable(format!(
                "this peer already has {MAX_OPEN_WRITES} writes under way"
            ))
            .note("let some finish, then try again"));
        };
        let mut book = self.book.lock();
        let id = WriteId { peer: self.me, run: book.run, sequence: book.next };
        book.next += 1;
        book.open.insert(id.sequence);
        Ok(OpenWrite { id, groups: AtomicU32::new(0), open_writes: self.clone(), _place: place })
    }

    /// Moves past a run that a catalog has seen, as after this folder was restored from a copy.
    pub fn outrun(&self, seen: Run) {
        let mut book = self.book.lock();
        if book.run < seen {
            book.run = seen.next(rand::random());
        }
    }

    async fn claims(
        self: Arc<Self>,
        _: PeerId,
        Claims { mut writes }: Claims,
    ) -> Result<Vec<WriteId>, Fault> {
        let book = self.book.lock();
        writes.retain(|write| {
            write.peer == self.me && write.run == book.run && book.open.contains(&write.sequence)
        });
        Ok(writes)
    }
}

impl OpenWrite {
    pub fn id(&self) -> WriteId {
        self.id
    }

    pub fn new_group(&self) -> GroupId {
        GroupId(self.id, self.groups.fetch_add(1, Ordering::Relaxed))
    }

    pub fn stamp(&self, epoch: Epoch) -> Stamp {
        let book = self.open_writes.book.lock();
        let recent = book.next.saturating_sub(STRAGGLES_AFTER);
        let floor = book.open.range(recent..).next().copied().unwrap_or(book.next);
        Stamp {
            write: self.id,
            epoch,
            floor,
            stragglers: book.open.range(..floor).copied().collect(),
        }
    }
}

impl Drop for OpenWrite {
    fn drop(&mut self) {
        self.open_writes.book.lock().open.remove(&self.id.sequence);
    }
}
