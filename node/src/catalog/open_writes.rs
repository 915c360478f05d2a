//! Gives out this peer's write ids, and knows which writes are still open.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::peer::Claims;
use strew_protocol::command::Stamp;
use strew_protocol::limits::MAX_OPEN_WRITES;
use strew_protocol::{Epoch, Error, GroupId, PeerId, Result, Run, WriteId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::net::Net;
use crate::tasks::Deadline;

/// The longest cut that a write can count on outlasting.
pub const LONGEST_CUT: Duration = Duration::from_secs(120);
/// A writer that has been silent this long has abandoned its writes. Finding a cut, and dialling
/// again after it, both take some seconds.
pub const ABANDONED_AFTER: Duration = LONGEST_CUT.saturating_add(Duration::from_secs(30));
/// A write this far behind the newest is named by itself, so that the floor can pass it.
const STRAGGLES_AFTER: u64 = 32;

/// The writes that this peer has begun and not finished. Each proposal names them, so that the
/// catalog may forget the outcomes of all others.
pub struct OpenWrites {
    me: PeerId,
    sequences: Mutex<Sequences>,
    places: Arc<Semaphore>,
}

/// The next write id of this run, and those that are open.
struct Sequences {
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
        let sequences = Mutex::new(Sequences { run, next: 0, open: BTreeSet::new() });
        let open_writes = Arc::new(Self {
            me: net.me(),
            sequences,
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
        let mut sequences = self.sequences.lock();
        let id = WriteId { peer: self.me, run: sequences.run, sequence: sequences.next };
        sequences.next += 1;
        sequences.open.insert(id.sequence);
        Ok(OpenWrite { id, groups: AtomicU32::new(0), open_writes: self.clone(), _place: place })
    }

    /// Moves past a run that a catalog has seen, as after this folder was restored from a copy.
    pub fn outrun(&self, seen: Run) {
        let mut sequences = self.sequences.lock();
        if sequences.run < seen {
            sequences.run = seen.next(rand::random());
        }
    }

    async fn claims(
        self: Arc<Self>,
        _: PeerId,
        Claims { mut writes }: Claims,
    ) -> Result<Vec<WriteId>, Fault> {
        let sequences = self.sequences.lock();
        // One that has not begun may yet commit too.
        let may_commit =
            |sequence| sequence >= sequences.next || sequences.open.contains(&sequence);
        writes.retain(|write| {
            write.peer == self.me && write.run == sequences.run && may_commit(write.sequence)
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
        let sequences = self.open_writes.sequences.lock();
        let recent = sequences.next.saturating_sub(STRAGGLES_AFTER);
        let floor = sequences.open.range(recent..).next().copied().unwrap_or(sequences.next);
        Stamp {
            write: self.id,
            epoch,
            floor,
            stragglers: sequences.open.range(..floor).copied().collect(),
        }
    }

    /// As [`Self::stamp`], with a floor no higher than the chain's `first` write. Otherwise each
    /// stamp of a long chain would name most of the others as stragglers.
    pub fn stamp_in_chain(&self, epoch: Epoch, first: &Self) -> Stamp {
        let mut stamp = self.stamp(epoch);
        stamp.floor = stamp.floor.min(first.id.sequence);
        stamp.stragglers =
            stamp.stragglers.into_iter().take_while(|&one| one < stamp.floor).collect();
        stamp
    }
}

impl Drop for OpenWrite {
    fn drop(&mut self) {
        self.open_writes.sequences.lock().open.remove(&self.id.sequence);
    }
}
