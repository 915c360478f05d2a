//! The leader carries out changes of layout, within the repair budget.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use strew_placement::{Availability, Change};
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::{Mend, Read};
use strew_protocol::calls::leader::Row;
use strew_protocol::command::{Command, Relayout};
use strew_protocol::limits::{KIB, MIB};
use strew_protocol::{
    Error, Group, GroupId, GroupState, Layout, Manifest, ObjectName, Part, PeerId, Result,
};
use tokio::sync::Semaphore;
use tokio::time::Instant;

use crate::catalog::{Manager, rejected};
use crate::cluster::Liveness;
use crate::net::{CallError, Net};
use crate::throttle::Throttle;

/// Each part under way counts as its size, between these bounds, against the total.
const LEAST_CHARGE: u64 = 256 * KIB as u64;
const MOST_CHARGE: u64 = 4 * MIB as u64;
const BYTES_UNDER_WAY: usize = 12 * MIB;
/// A new holder that manages less than this is given up on, unless the cap is what holds it back.
const SLOWEST_RATE: u64 = 64 * KIB as u64;
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const SHUN_FOR: Duration = Duration::from_secs(10);
const SHUN_SLOW_FOR: Duration = Duration::from_secs(120);

/// Has groups copied and commits their new rows, for repair, rebalancing and hot replicas alike.
pub struct Mover<'a> {
    pub manager: &'a Manager,
    pub net: &'a Net,
    liveness: &'a Liveness,
    throttle: Throttle,
    places: Semaphore,
    /// Peers that failed as new holders, and until when they are passed over.
    shunned: Mutex<HashMap<PeerId, Instant>>,
    moved_bytes: &'a AtomicU64,
}

impl<'a> Mover<'a> {
    pub fn new(
        manager: &'a Manager,
        net: &'a Net,
        liveness: &'a Liveness,
        rate: Option<u64>,
        moved_bytes: &'a AtomicU64,
    ) -> Self {
        Self {
            manager,
            net,
            liveness,
            throttle: Throttle::new(rate),
            places: Semaphore::new(BYTES_UNDER_WAY),
            shunned: Mutex::default(),
            moved_bytes,
        }
    }

    pub fn shunned(&self) -> Vec<PeerId> {
        let mut shunned = self.shunned.lock();
        shunned.retain(|_, until| Instant::now() < *until);
        shunned.keys().copied().collect()
    }

    /// Stops at the first change that fails. Those before it stand.
    pub async fn apply(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        changes: Vec<Change>,
    ) -> Result<()> {
        let applying = futures::stream::iter(changes)
            .map(|change| self.apply_one(name, manifest, change))
            .boxed();
        let applied = applying.buffer_unordered(2).try_collect().await;
        applied.inspect_err(|error| tracing::debug!("could not move a part of {name}: {error:#}"))
    }

    /// A plan counts on peers that are only briefly away, and on groups that nobody has missed yet.
    /// Before any group goes, enough of those that stay must answer to rebuild the part.
    async fn check_what_stays(&self, part: &Part, add: &Layout, keep: &[GroupId]) -> Result<()> {
        let mut proven = add.clone();
        if proven.is_readable() || part.written().all(|group| keep.contains(&group.id)) {
            return Ok(());
        }
        let kept = part
            .written()
            .filter(|group| keep.contains(&group.id) && group.state != GroupState::Damaged);
        let probe = |group: &Group| {
            let share = group.share();
            let nothing = Read { group: group.id, offset: 0, bytes: 0 };
            let timeout = self.net.allow_peer(share.holder, PROBE_TIMEOUT);
            async move { self.net.call(share.holder, &nothing, timeout).await.ok().map(|_| share) }
        };
        let mut answers: FuturesUnordered<_> = kept.map(probe).collect();
        while let Some(answer) = answers.next().await {
            proven.shares.extend(answer);
            if proven.is_readable() {
                return Ok(());
            }
        }
        Err(Error::unavailable("too few of the groups that would stay can be read"))
    }

    async fn apply_one(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        Change { index, add, keep, extra }: Change,
    ) -> Result<()> {
        let part = manifest
            .parts
            .get(index as usize)
            .ok_or_else(|| Error::other("the plan names a part that does not exist"))?;
        self.check_what_stays(part, &add, &keep).await?;
        let Some(receiver) = add.holders().next() else {
            let after = Part {
                groups: part
                    .groups
                    .iter()
                    .filter(|group| keep.contains(&group.id))
                    .cloned()
                    .collect(),
                ..*part
            };
            let relayout = Relayout {
                name: name.clone(),
                version: manifest.header.version,
                index,
                before: part.groups.clone(),
                after,
            };
            let outcome = self
                .manager
                .decree(Command::Relayout(Box::new(relayout)))
                .await
                .map_err(Error::unavailable_from)?;
            return outcome.map(drop).map_err(|rejection| rejected(&rejection));
        };
        let size = part.shape.size();
        let _place = self
            .places
            .acquire_many(size.clamp(LEAST_CHARGE, MOST_CHARGE) as u32)
            .await
            .map_err(Error::other_from)?;
        self.throttle.spend(size).await;

        let fleet = self.liveness.fleet();
        let is_absent = |peer: &PeerId| {
            fleet.get(*peer).is_none_or(|peer| peer.availability == Availability::Lost)
        };
        // A limited peer is only handed its group, and has no say in the row.
        let shunned = self.shunned();
        let sources = part
            .written()
            .map(|group| group.holder)
            .filter(|holder| !is_absent(holder) && !shunned.contains(holder));
        let is_trusted = |peer: &PeerId| self.net.cluster().is_trusted(*peer);
        let executor = add
            .holders()
            .find(is_trusted)
            .or_else(|| sources.filter(is_trusted).choose(&mut rand::rng()));
        let (executor, began) = (executor.unwrap_or(self.net.me()), Instant::now());
        let slowest =
            self.throttle.rate().map_or(SLOWEST_RATE, |rate| (rate / 8).clamp(1, SLOWEST_RATE));
        let within =
            self.net.allow(self.net.cluster().zone(), Duration::from_secs(10 + size / slowest));
        let order = Mend {
            absent: part.groups.iter().map(|group| group.holder).filter(is_absent).collect(),
            row: Row {
                name: name.clone(),
                header: manifest.header.clone(),
                index,
                part: part.clone(),
            },
            add,
            keep,
            extra,
            epoch: self.manager.epoch(),
            rate: self.throttle.rate(),
            within,
        };
        let Err(error) = self.net.call(executor, &order, within + Duration::from_secs(30)).await
        else {
            self.moved_bytes.fetch_add(size, Ordering::Relaxed);
            return Ok(());
        };
        let (culprit, time) = match error {
            CallError::Fault(Fault::Holder(holder)) => (Some(holder), SHUN_FOR),
            CallError::Fault(Fault::Slow) => (Some(receiver), SHUN_SLOW_FOR),
            CallError::Fault(_) => (None, SHUN_FOR),
            CallError::NotSent(_) | CallError::NoReply(_) => (Some(executor), SHUN_FOR),
        };
        // So one holder can waste a fifth of the time at most.
        let until = Instant::now() + time.max(4 * began.elapsed());
        self.shunned.lock().extend(culprit.map(|peer| (peer, until)));
        Err(Error::unavailable_from(error))
    }
}
