//! A follower answers its own peer's lookups and listings from its own tables.
//!
//! The reads that wait together share one question to the leader, which `read_index` answers. Once the
//! follower has applied the log that far, its tables have every write that was answered before those
//! reads began. If anything is unusual it gives up, and the leader is asked for the read itself.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::consensus::{LogId, Vote};
use strew_protocol::calls::extensions::Located;
use strew_protocol::calls::leader::{Found, List, Lookup, Page};
use strew_protocol::calls::reads::{ReadIndex, ReadPoint};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, Extended, Level, Name, Need, ObjectName, Result, Version};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::raft::from_log_id;
use super::state::{self, STATE};
use super::{Catalogs, Manager};
use crate::batching::gather;
use crate::net::CallError;
use crate::tasks::Deadline;

/// Any more reads go to the leader.
const MAX_WAITING: usize = 1024;
/// On a LAN, a follower that takes longer is far behind or has lost its leader.
const PATIENCE: Duration = Duration::from_millis(300);
/// A read spends at most this part of its time here, and keeps the rest for the leader.
const SHARE_OF_DEADLINE: u32 = 4;
/// After a failure, reads go straight to the leader for this long, unless there is a new one.
const REST: Duration = Duration::from_secs(1);
const REST_IF_UNSUPPORTED: Duration = Duration::from_secs(60);

/// Dropped if the read must go to the leader.
type Waiter = oneshot::Sender<Arc<ReadPoint>>;

/// The reads that wait for a follower to catch up, and what it remembers between two batches.
pub(super) struct FollowerReads {
    waiting: mpsc::Sender<Waiter>,
    /// The objects that were read, which the leader has not been told of yet.
    unreported: Mutex<Vec<Version>>,
    /// The vote under which a batch last failed, and when to try again.
    resting: Mutex<Option<(Vote, Instant)>>,
}

impl FollowerReads {
    pub(super) fn new() -> (Self, mpsc::Receiver<Waiter>) {
        let (waiting, queue) = mpsc::channel(MAX_WAITING);
        (Self { waiting, unreported: Mutex::default(), resting: Mutex::default() }, queue)
    }

    fn count(&self, object: Version) {
        let mut unreported = self.unreported.lock();
        if unreported.len() < MAX_BATCH_GROUPS {
            unreported.push(object);
        }
    }
}

impl Catalogs {
    /// Reads a manifest, linearizably.
    pub async fn look_up(
        &self,
        zone: &Name,
        name: &ObjectName,
        deadline: Deadline,
    ) -> Result<Option<Located>> {
        if let Some((manager, patience)) = self.follower(zone, deadline)
            && let Ok(Some(found)) = timeout(patience, manager.look_up_here(name)).await
        {
            return Ok(found);
        }
        self.ask(zone, &Extended::<Lookup>::from(Lookup { name: name.clone() }), deadline).await
    }

    /// Reads a page of a bucket's keys, linearizably.
    pub async fn list(&self, zone: &Name, list: &List, deadline: Deadline) -> Result<Page> {
        if let Some((manager, patience)) = self.follower(zone, deadline)
            && let Ok(Some(page)) = timeout(patience, manager.list_here(list)).await
        {
            return Ok(page);
        }
        self.ask(zone, list, deadline).await
    }

    /// This peer's copy of a zone's catalog, if it is worth trying, and for how long.
    fn follower(&self, zone: &Name, deadline: Deadline) -> Option<(Arc<Manager>, Duration)> {
        let supervisor =
            self.supervisor.get().filter(|_| zone == self.cluster.zone())?.upgrade()?;
        let manager = supervisor.manager()?;
        let Vote(_, leader, _) = manager.vote_to_read_under()?;
        let patience = self.net.allow(zone, PATIENCE).min(deadline.left() / SHARE_OF_DEADLINE);
        // It may have to wait for the batch before its own.
        (patience > 2 * self.net.round_trip(leader.peer)).then_some((manager, patience))
    }
}

impl Manager {
    /// `None` if the leader must be asked.
    async fn look_up_here(&self, name: &ObjectName) -> Option<Option<Located>> {
        let point = self.ready_to_read(&name.bucket).await?;
        let name = name.clone();
        let reading = self.store.glance(STATE, move |rows| state::manifest(rows, &name));
        let Some(manifest) = reading.await.ok()? else { return Some(None) };
        self.follower_reads.count(manifest.header.version);
        let holders: BTreeSet<_> = manifest.groups().map(|group| group.holder).collect();
        let absent = point.absent.iter().copied().filter(|(peer, _)| holders.contains(peer));
        let given = point.given.iter().copied().find(|peer| holders.contains(peer));
        let distances = self.liveness.distances(self.cluster.me(), &holders);
        Some(Some(Located::new(Found { manifest, absent: absent.collect(), given }, distances)))
    }

    async fn list_here(&self, list: &List) -> Option<Page> {
        self.ready_to_read(&list.bucket).await?;
        let list = list.clone();
        self.read(move |rows| state::list(rows, &list)).await.ok()
    }

    /// Waits until the tables have every write that has been answered. Refusals are left to the leader.
    async fn ready_to_read(&self, bucket: &BucketName) -> Option<Arc<ReadPoint>> {
        self.cluster.allow(self.cluster.me(), Need::Read(bucket)).ok()?;
        let (waiter, point) = oneshot::channel();
        self.follower_reads.waiting.try_send(waiter).ok()?;
        let point = point.await.ok()?;
        let registry = self.cluster.registry();
        let record = registry.bucket(bucket).filter(|record| !record.removed)?;
        let is_here = record.authority() == Some(self.cluster.zone());
        (is_here && registry.version >= point.registry).then_some(point)
    }

    /// This manager's vote, if that is for another that leads, and nothing speaks against reading here.
    fn vote_to_read_under(&self) -> Option<Vote> {
        let vote @ Vote(_, leader, is_elected) = self.raft_log.vote()?;
        if !is_elected || leader.peer == self.cluster.me() {
            return None;
        }
        let resting = *self.follower_reads.resting.lock();
        let is_fit = resting.is_none_or(|(failed, until)| failed != vote || until <= Instant::now())
            // The call is as new as this level, though it does not need the catalog to have it.
            && self.cluster.knows_level(leader.peer, Level::CHAINS)
            && self.net.is_connected(leader.peer)
            && self.seat_epoch() >= self.cluster.epoch(self.cluster.zone())
            && self.behind().is_none()
            && !self.net.disk.is_hung();
        is_fit.then_some(vote)
    }

    pub(super) async fn batch_follower_reads(self: Arc<Self>, mut queue: mpsc::Receiver<Waiter>) {
        let mut waiters = Vec::new();
        while gather(&mut queue, &mut waiters, MAX_WAITING).await {
            // The vote proves something only for the reads that came before it was read.
            if let Some(vote) = self.vote_to_read_under() {
                match self.reach_read_point(vote).await.map(Arc::new) {
                    Ok(point) => waiters.drain(..).for_each(|one| drop(one.send(point.clone()))),
                    Err(rest) => {
                        *self.follower_reads.resting.lock() = Some((vote, Instant::now() + rest));
                    }
                }
            }
            waiters.clear();
        }
    }

    /// Brings the tables up to the leader's word. The error is how long to leave reads to the leader.
    async fn reach_read_point(&self, vote: Vote) -> Result<ReadPoint, Duration> {
        let deadline = Deadline::after(self.net.allow(self.cluster.zone(), PATIENCE));
        let mut call = ReadIndex::new(self.incarnation(), self.seat_epoch(), vote);
        call.read = std::mem::take(&mut self.follower_reads.unreported.lock());
        let point = match self.net.call(vote.1.peer, &call, deadline.left()).await {
            Ok(point) => point,
            Err(CallError::Fault(Fault::Unsupported)) => return Err(REST_IF_UNSUPPORTED),
            Err(_) => return Err(REST),
        };
        if timeout(deadline.left(), self.until_applied(point.committed)).await != Ok(true) {
            return Err(REST);
        }
        self.machine.flush_through(point.committed.2).await.map_err(|_| REST)?;
        if self.cluster.registry().version < point.registry { Err(REST) } else { Ok(point) }
    }

    /// False if this log goes on with another leader's entries, which after a restore need not include it.
    pub(super) async fn until_applied(&self, LogId(term, leader, index): LogId) -> bool {
        let mut metrics = self.raft.data_metrics();
        loop {
            let applied = metrics.borrow_watched().last_applied.map(from_log_id);
            if let Some(applied) = applied.filter(|applied| applied.2 >= index) {
                return (applied.0, applied.1) == (term, leader);
            } else if metrics.changed().await.is_err() {
                return false;
            }
        }
    }
}
