//! The leader carries out changes of layout, within the repair budget.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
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

use super::HeatTracker;
use super::setbacks::Setbacks;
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
/// The same for a repair that has no quicker way. Only a few such run at once, beside the others.
const SLOWEST_PATIENT_RATE: u64 = KIB as u64;
const PATIENT_BYTES_UNDER_WAY: usize = 8 * MIB;
const LEAST_PATIENT_CHARGE: u64 = MIB as u64;
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// Whether a copy that is slow is given up on, so that another holder can be tried.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Patience {
    Usual,
    Long,
}

/// Has groups copied and commits their new rows, for repair, rebalancing and hot replicas alike.
pub struct Mover<'a> {
    pub manager: &'a Manager,
    pub net: &'a Net,
    liveness: &'a Liveness,
    throttle: Throttle,
    places: Semaphore,
    patient_places: Semaphore,
    pub(super) setbacks: Setbacks,
    pub(super) heat_tracker: &'a HeatTracker,
    moved_bytes: &'a AtomicU64,
}

impl<'a> Mover<'a> {
    pub fn new(
        manager: &'a Manager,
        net: &'a Net,
        liveness: &'a Liveness,
        heat_tracker: &'a HeatTracker,
        rate: Option<u64>,
        moved_bytes: &'a AtomicU64,
    ) -> Self {
        Self {
            manager,
            net,
            liveness,
            throttle: Throttle::new(rate),
            places: Semaphore::new(BYTES_UNDER_WAY),
            patient_places: Semaphore::new(PATIENT_BYTES_UNDER_WAY),
            setbacks: Setbacks::default(),
            heat_tracker,
            moved_bytes,
        }
    }

    pub fn shunned(&self) -> Vec<PeerId> {
        [self.setbacks.failing(), self.setbacks.slow()].concat()
    }

    pub fn limited_peers(&self) -> Vec<PeerId> {
        let registry = self.net.registry();
        registry.current().filter(|(_, member)| member.rights.limited).map(|(id, _)| id).collect()
    }

    /// Stops at the first change that fails. Those before it stand.
    pub async fn apply(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        changes: Vec<Change>,
    ) -> Result<()> {
        self.apply_all(name, manifest, changes, Patience::Usual).await
    }

    /// As [`Self::apply`], however slow the links. `None` if others have all the places for that.
    pub async fn apply_patiently(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        changes: Vec<Change>,
    ) -> Option<Result<()>> {
        let charge = manifest.header.size.clamp(LEAST_PATIENT_CHARGE, MOST_CHARGE);
        let _place = self.patient_places.try_acquire_many(charge as u32).ok()?;
        Some(self.apply_all(name, manifest, changes, Patience::Long).await)
    }

    async fn apply_all(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        changes: Vec<Change>,
        patience: Patience,
    ) -> Result<()> {
        let applying = futures::stream::iter(changes)
            .map(|change| self.apply_one(name, manifest, change, patience))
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
        patience: Patience,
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
        let (charge, slowest) = match patience {
            Patience::Usual => (size.clamp(LEAST_CHARGE, MOST_CHARGE), SLOWEST_RATE),
            Patience::Long => (0, SLOWEST_PATIENT_RATE),
        };
        let _place = self.places.acquire_many(charge as u32).await.map_err(Error::other_from)?;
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
        let slowest = self.throttle.rate().map_or(slowest, |rate| (rate / 8).clamp(1, slowest));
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
            self.heat_tracker.note_copy(&name.bucket, (manifest.header.version, index), executor);
            self.moved_bytes.fetch_add(size, Ordering::Relaxed);
            return Ok(());
        };
        // A holder that is waited for is the last hope, and must not be passed over for hours.
        let wasted = if patience == Patience::Usual { began.elapsed() } else { Duration::ZERO };
        match error {
            CallError::Fault(Fault::Slow) if patience == Patience::Usual => {
                self.setbacks.note_slow(receiver, name, wasted)
            }
            CallError::Fault(Fault::Slow) => self.setbacks.note_failure(receiver, wasted),
            CallError::Fault(Fault::Holder(holder)) => self.setbacks.note_failure(holder, wasted),
            CallError::Fault(_) => {}
            CallError::NotSent(_) | CallError::NoReply(_) => {
                self.setbacks.note_failure(executor, wasted)
            }
        }
        Err(Error::unavailable_from(error))
    }
}
