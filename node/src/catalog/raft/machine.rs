//! Applies the log to the catalog's tables.
//!
//! The tables are on disk, so a snapshot is only a read transaction: nothing is copied to make one.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot};
use strew_protocol::Extended;
use strew_protocol::command::{Command, Outcome, Proposal};
use strew_protocol::log::{Amendment, Content, Entry};
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};

use super::convert::{from_entry, from_meta, to_meta};
use super::{Staging, Types};
use crate::catalog::apply_watch::ApplyWatch;
use crate::catalog::state::{Effects, Machine, PROGRESS, REGISTRY, SAFEGUARDS, STATE, TOTALS};
use crate::catalog::store::Store;
use crate::cluster::ClusterView;
use crate::storage::{Durability, ReadRows, Space, StoreError, StoreResult, WriteRows};

/// Where a snapshot's rows gather until all have come.
pub const STAGING: Space = Space::new(2);
const ENTRIES_PER_COMMIT: usize = 64;
/// A follower applies puts many at a time, which costs far less time and flash.
const PUT_OFF_FOR: Duration = Duration::from_millis(200);
const PUT_OFF_BYTES: usize = 256 << 10;

pub type Loan = tokio::sync::OwnedRwLockReadGuard<()>;

/// A snapshot that is being sent, or one that has arrived and waits to be installed.
pub enum SnapshotData {
    /// While the second is held, the log after these rows is kept.
    Outgoing(Box<ReadRows>, Option<Loan>),
    /// The rows are in [`STAGING`], and no other transfer can touch them while this is held.
    Staged(#[expect(dead_code, reason = "held for its lock")] OwnedMutexGuard<Staging>),
}

/// openraft's state machine, over the catalog's tables.
#[derive(Clone)]
pub struct StateMachine {
    store: Store,
    cluster: Arc<ClusterView>,
    apply_watch: Arc<ApplyWatch>,
    /// Committed entries that are not in the tables yet. Its lock is held while any are applied.
    put_off: Arc<Mutex<Vec<Entry>>>,
    /// The index of the first of them, or `u64::MAX`. It can be read while others are being applied.
    first_put_off: Arc<AtomicU64>,
    has_put_off: Arc<Notify>,
    loans: Arc<tokio::sync::RwLock<()>>,
}

impl StateMachine {
    pub fn new(store: Store, cluster: Arc<ClusterView>, apply_watch: Arc<ApplyWatch>) -> Self {
        Self {
            store,
            cluster,
            apply_watch,
            put_off: Arc::default(),
            first_put_off: Arc::new(AtomicU64::new(u64::MAX)),
            has_put_off: Arc::default(),
            loans: Arc::default(),
        }
    }

    /// Applies what was put off, soon after.
    pub async fn catch_up(self) {
        loop {
            self.has_put_off.notified().await;
            tokio::time::sleep(PUT_OFF_FOR).await;
            // A failure ends the manager.
            drop(self.flush().await);
        }
    }

    /// Puts in the tables all that Raft has been told is applied.
    pub async fn flush(&self) -> StoreResult<()> {
        self.apply_now(Vec::new()).await.map(drop)
    }

    /// Puts in the tables the entries up to `index`, which Raft has been told are applied. It costs
    /// nothing unless one of those was put off.
    pub async fn flush_through(&self, index: u64) -> StoreResult<()> {
        if self.first_put_off.load(Ordering::Acquire) > index { Ok(()) } else { self.flush().await }
    }

    /// Applies what was put off and then `entries`, and gives the outcomes of those.
    async fn apply_now(&self, entries: Vec<Entry>) -> StoreResult<Vec<Vec<Outcome>>> {
        let mut put_off = self.put_off.lock().await;
        let earlier = put_off.len();
        let entries: Vec<Entry> = put_off.iter().cloned().chain(entries).collect();
        if entries.is_empty() {
            return Ok(Vec::new());
        }
        // The log is synced, so whatever a crash takes from here is applied again.
        let applying = self
            .store
            .write(Durability::Later, |transaction| apply_all(transaction.rows(STATE)?, entries));
        let (mut outcomes, effects) = applying.await?;
        put_off.clear();
        self.first_put_off.store(u64::MAX, Ordering::Release);
        if effects.registry {
            self.publish().await?;
        }
        self.apply_watch.publish(effects);
        Ok(outcomes.split_off(earlier))
    }

    /// Says whether there was room for them.
    async fn put_off(&self, entries: &mut Vec<Entry>) -> bool {
        let mut put_off = self.put_off.lock().await;
        let has_room = put_off
            .iter()
            .chain(&*entries)
            .map(weight_if_it_can_wait)
            .try_fold(0, |sum, weight| Some(sum + weight?))
            .is_some_and(|weight| weight <= PUT_OFF_BYTES);
        if has_room {
            put_off.append(entries);
            let first = put_off.first().map_or(u64::MAX, |entry| entry.id.2);
            self.first_put_off.store(first, Ordering::Release);
            self.has_put_off.notify_one();
        }
        has_room
    }

    /// Makes the catalog's epoch known, and signs its registry for the cluster view if it holds one.
    pub async fn publish(&self) -> StoreResult<()> {
        let reading = self.store.read(STATE, |rows| {
            let safeguards = rows.get(&SAFEGUARDS, &())?.unwrap_or_default();
            let registry = rows.get(&REGISTRY, &())?.map(|base| Extended::new(base, safeguards));
            Ok((registry, rows.get(&TOTALS, &())?.unwrap_or_default()))
        });
        let (registry, totals) = reading.await?;
        self.apply_watch.set_totals(totals);
        registry.into_iter().for_each(|registry| self.cluster.publish_registry(registry));
        Ok(())
    }
}

/// Only a follower may lag, so only a batch of puts can wait: a new leader's first entry is none,
/// and it serves no read until that is applied. A follower flushes before it reads.
fn weight_if_it_can_wait(entry: &Entry) -> Option<usize> {
    let Content::Batch(batch) = &entry.content else { return None };
    if batch.extension.iter().any(|amendment| *amendment != Amendment::Chain) {
        return None;
    }
    let weight = |proposal: &Proposal| match &proposal.command {
        Command::Put(put) => Some(put.manifest.weight()),
        _ => None,
    };
    batch.proposals.iter().map(weight).sum()
}

fn apply_all(
    rows: WriteRows<'_>,
    entries: Vec<Entry>,
) -> StoreResult<(Vec<Vec<Outcome>>, Effects)> {
    let mut progress = rows.get(&PROGRESS, &())?.unwrap_or_default();
    let mut machine = Machine::new(rows)?;
    let mut outcomes = Vec::with_capacity(entries.len());
    for entry in entries {
        // A catch-up that was dropped halfway may have got here first.
        if progress.applied.is_some_and(|applied| applied.2 >= entry.id.2) {
            outcomes.push(Vec::new());
            continue;
        }
        progress.applied = Some(entry.id);
        outcomes.push(match entry.content {
            Content::Blank => Vec::new(),
            Content::Batch(batch) => machine.apply_amended(&batch, &batch.extension)?,
            Content::Membership(membership) => {
                (progress.membership_at, progress.membership) = (Some(entry.id), membership);
                Vec::new()
            }
        });
    }
    Ok((outcomes, machine.finish(&progress)?))
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let meta = self.build_snapshot().await?.meta;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut chunks = entries.chunks(ENTRIES_PER_COMMIT);
        while let Some(chunk) = chunks.next().await {
            let pairs = chunk
                .into_iter()
                .map(|item| item.map(|(entry, responder)| (from_entry(entry), responder)));
            let (mut entries, responders): (Vec<_>, Vec<_>) = pairs.collect::<io::Result<_>>()?;
            if responders.iter().all(Option::is_none) && self.put_off(&mut entries).await {
                continue;
            }
            let outcomes = self.apply_now(entries).await?;
            for (responder, outcomes) in responders.into_iter().zip(outcomes) {
                if let Some(responder) = responder {
                    responder.send(outcomes);
                }
            }
        }
        Ok(())
    }

    /// A newer snapshot lets the log be purged. One that is being sent would then be out of date on
    /// arrival, and under steady writes so would every next one.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<Self> {
        (force || self.loans.try_write().is_ok()).then(|| self.clone())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        data: SnapshotData,
    ) -> io::Result<()> {
        let progress = from_meta(meta);
        self.flush().await?;
        let installing = self.store.run(move |database| {
            if database.snapshot(STAGING)?.get(&PROGRESS, &())? != Some(progress) {
                return Err(StoreError::Io(io::Error::other(
                    "the staged rows are not the announced snapshot",
                )));
            }
            database.replace(STATE, STAGING)
        });
        installing.await?;
        drop(data);
        Ok(self.publish().await?)
    }

    async fn get_current_snapshot(
        &mut self,
    ) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        let loan = self.loans.clone().read_owned().await;
        let mut snapshot = self.build_snapshot().await?;
        if let SnapshotData::Outgoing(_, held) = &mut snapshot.snapshot {
            *held = Some(loan);
        }
        Ok(snapshot.meta.last_log_id.is_some().then_some(snapshot))
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        self.flush().await?;
        let (rows, progress) = self.store.snapshot(STATE, |rows| rows.get(&PROGRESS, &())).await?;
        Ok(Snapshot {
            meta: to_meta(&progress.unwrap_or_default()),
            snapshot: SnapshotData::Outgoing(Box::new(rows), None),
        })
    }
}

#[cfg(test)]
mod tests {
    use strew_protocol::admission::Pass;
    use strew_protocol::calls::consensus::LogId;
    use strew_protocol::{Rights, Run, SeatId};

    use super::*;
    use crate::catalog::RaftSupervisor;
    use crate::identity::{Identity, SecretKey};
    use crate::storage::simulated::SimulatedVolume;

    #[tokio::test]
    async fn no_snapshot_is_begun_while_one_is_being_sent() {
        let (volume, key) = (Arc::new(SimulatedVolume::default()), SecretKey::generate());
        let pass =
            Pass { key: key.public(), zone: "home".parse().unwrap(), rights: Rights::default() };
        let identity = Identity::new(key.clone(), key.public(), key.sign(&pass), None).unwrap();
        let id = LogId(1, SeatId { peer: identity.id, incarnation: 0 }, 1);
        let database = RaftSupervisor::database_at(volume.clone(), "test");
        database.open().unwrap();
        let cluster = ClusterView::load(identity, Run(1), volume);
        let mut machine = StateMachine::new(Store::new(database), cluster, Arc::default());
        machine.apply_now(vec![Entry::new(id, Content::Blank)]).await.unwrap();

        let outgoing = machine.get_current_snapshot().await.unwrap().unwrap();
        assert!(machine.try_create_snapshot_builder(false).await.is_none());
        drop(outgoing);
        assert!(machine.try_create_snapshot_builder(false).await.is_some());
    }
}
