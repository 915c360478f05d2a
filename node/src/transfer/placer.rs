//! Gets one write its placements, steering round the holders that fail it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{MIN_CODED_BYTES, READ_AHEAD_BYTES, quorum};
use strew_protocol::calls::Call;
use strew_protocol::calls::leader::{Complete, Place, Placement};
use strew_protocol::{
    Ack, BucketName, Epoch, Error, ErrorKind, GroupState, Layout, Name, ObjectName, Part, PeerId,
    Policy, Result, Share, Strategy,
};
use tokio::time::Instant;

use super::Reader;
use super::delivery::{Failure, PartUploader};
use super::resume::Resume;
use crate::catalog::making_way;
use crate::tasks::Deadline;

/// Brief and few enough that load still spreads, and that a lost holder is soon dropped.
const SHARED_FOR: Duration = Duration::from_secs(1);
const SHARED_USES: u32 = 64;
const MAX_SHARED: usize = 32;
const LAST_ASK: Duration = Duration::from_secs(1);
const FULL_HEARD_WITHIN: Duration = Duration::from_secs(2);
/// Longer than a dropped group stays on its disk, and a heartbeat takes to say that it has gone.
const WAY_MADE_WITHIN: Duration = Duration::from_secs(20);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Recent placements of small objects, which spare the next ones a round trip.
#[derive(Default)]
pub struct SharedPlacements(Mutex<Vec<Shared>>);

/// A layout that several small objects use, so that each need not ask the leader.
struct Shared {
    bucket: BucketName,
    policy: Policy,
    placement: Placement,
    made: Instant,
    uses: u32,
}

impl SharedPlacements {
    fn take(&self, bucket: &BucketName, policy: Policy) -> Option<Placement> {
        let mut all = self.0.lock();
        all.retain(|shared| shared.made.elapsed() < SHARED_FOR && shared.uses < SHARED_USES);
        let shared = all.iter_mut().find(|shared| {
            shared.bucket == *bucket && shared.policy == policy && !shared.placement.watched
        })?;
        shared.uses += 1;
        Some(shared.placement.clone())
    }

    /// Whether a bucket had subscribers a moment ago, so that each key needs a placement of its own.
    fn is_watched(&self, bucket: &BucketName) -> bool {
        self.0.lock().iter().any(|shared| {
            shared.bucket == *bucket
                && shared.placement.watched
                && shared.made.elapsed() < SHARED_FOR
        })
    }

    fn keep(&self, bucket: &BucketName, policy: Policy, placement: &Placement) {
        let mut all = self.0.lock();
        all.retain(|shared| shared.bucket != *bucket || shared.policy != policy);
        if all.len() < MAX_SHARED {
            all.push(Shared {
                bucket: bucket.clone(),
                policy,
                placement: placement.clone(),
                made: Instant::now(),
                uses: 1,
            });
        }
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// How a writer wants its object kept.
#[derive(Clone)]
pub struct WriteOptions {
    pub policy: Policy,
    pub strategy: Strategy,
    pub group: u8,
    pub ack: Ack,
    /// Whether it comes from the outbox.
    pub queued: bool,
    /// The layout of the upload that it is a piece of.
    pub keep: Option<Layout>,
}

/// Gets layouts for one write, and remembers the holders that failed it.
pub struct Placer {
    reader: Reader,
    shared: Arc<SharedPlacements>,
    zone: Name,
    name: ObjectName,
    options: WriteOptions,
    /// The placement to try first, which a whole chain shares. In a bucket with subscribers each
    /// key may need its own, so there it is not used.
    ahead: Option<Placement>,
    /// What a quorum write leaves out of the last layout.
    pub owed: Vec<Share>,
    /// The shares of the last layout that are only for subscribers.
    pub extras: Vec<Share>,
    failures: BTreeMap<PeerId, Failure>,
    /// When a holder first turned out to have no room.
    first_full: Option<Instant>,
    patient: bool,
    /// Of the first placement. All of a write's groups belong to one epoch.
    epoch: Option<Epoch>,
    /// Whether the last placement fell short of the target.
    pub short: bool,
}

impl Placer {
    pub fn new(
        reader: Reader,
        shared: Arc<SharedPlacements>,
        zone: Name,
        name: ObjectName,
        options: WriteOptions,
    ) -> Self {
        let failures =
            reader.waits.stragglers().into_iter().map(|holder| (holder, Failure::Slow)).collect();
        Self {
            reader,
            shared,
            zone,
            name,
            options,
            ahead: None,
            owed: Vec::new(),
            extras: Vec::new(),
            failures,
            first_full: None,
            patient: false,
            epoch: None,
            short: false,
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch.unwrap_or_default()
    }

    pub fn uploader(&self) -> PartUploader {
        PartUploader { net: self.reader.net.clone(), patient: self.patient }
    }

    /// For a part that any `need` of its fragments can rebuild, and that may wait `timeout` for a link.
    pub fn resume(&self, need: u8, timeout: Duration) -> Resume {
        Resume {
            catalogs: self.reader.catalogs.clone(),
            zone: self.zone.clone(),
            place: self.place_call(READ_AHEAD_BYTES as u64, None),
            need,
            timeout,
        }
    }

    /// Learns the catalog's epoch without placing anything, for a write whose groups exist already.
    pub async fn join_epoch(&mut self, deadline: Deadline) -> Result<()> {
        let (name, policy) = (self.name.clone(), Policy::Default);
        let nothing =
            Complete { name, layouts: Vec::new(), policy, avoid: Vec::new(), queued: false };
        let placement = self.reader.catalogs.ask(&self.zone, &nothing, deadline).await?;
        self.accept(placement, deadline).await.map(drop)
    }

    /// The holders that have failed this write.
    pub fn avoided(&self) -> Vec<PeerId> {
        self.failures.keys().copied().collect()
    }

    /// Remembers failures, and says whether there were any.
    pub fn note(&mut self, failures: Vec<(PeerId, Failure)>) -> bool {
        let any = !failures.is_empty();
        for (holder, failure) in failures {
            tracing::debug!("{holder} failed a write of {}: {failure}", self.name);
            if failure == Failure::Slow {
                self.reader.waits.note_straggler(holder);
            }
            if failure == Failure::Full {
                self.first_full.get_or_insert_with(Instant::now);
            }
            self.shared.clear();
            self.failures.insert(holder, failure);
        }
        any
    }

    /// A layout for the next `size` bytes, on the holders of `prefer` where it can be.
    pub async fn place(
        &mut self,
        size: u64,
        prefer: Option<&Layout>,
        deadline: Deadline,
    ) -> Result<Layout> {
        let ack = self.options.ack;
        let placement = match self.ahead.take() {
            Some(placement) if !placement.watched && self.avoids_failures(&placement) => placement,
            _ => self.find(size, prefer, deadline).await?,
        };
        let extras = if ack == Ack::Quorum { Vec::new() } else { placement.extras.clone() };
        let layout = self.accept(placement, deadline).await?.pop().filter(Layout::is_readable);
        let mut layout = layout
            .ok_or_else(|| Error::other("the leader gave a layout that could not be read back"))?;
        self.owed =
            if ack == Ack::Quorum { layout.shares.split_off(quorum(&layout)) } else { Vec::new() };
        layout.shares.extend(&extras);
        self.extras = extras;
        self.note_spanning(&layout);
        Ok(layout)
    }

    /// Gets the first placement of a small object now, so that the rest of a chain can [follow](Self::follow).
    pub async fn place_ahead(&mut self, size: u64, deadline: Deadline) -> Result<()> {
        if self.is_shareable(size) && !self.shared.is_watched(&self.name.bucket) {
            self.ahead = Some(self.find(size, None, deadline).await?);
        }
        Ok(())
    }

    /// Takes the placement that another write of its chain got ahead. False if that does not suit.
    pub fn follow(&mut self, other: &Self) -> bool {
        let suits = self.is_shareable(0) && self.options.policy == other.options.policy;
        self.ahead = other.ahead.as_ref().filter(|_| suits).cloned();
        if self.ahead.is_some() {
            // The other may have had to put up with slow holders.
            self.failures = other.failures.clone();
            self.patient = other.patient;
        }
        self.ahead.is_some()
    }

    fn is_shareable(&self, size: u64) -> bool {
        let WriteOptions { strategy, group, keep, .. } = &self.options;
        size < MIN_CODED_BYTES && keep.is_none() && *strategy == Strategy::Auto && *group <= 1
    }

    fn avoids_failures(&self, placement: &Placement) -> bool {
        let mut holders = placement.layouts.iter().flat_map(Layout::holders);
        holders.all(|peer| !self.failures.contains_key(&peer))
    }

    /// A recent placement that may be shared, or else a new one from the leader.
    async fn find(
        &mut self,
        size: u64,
        prefer: Option<&Layout>,
        deadline: Deadline,
    ) -> Result<Placement> {
        let policy = self.options.policy;
        let shareable = self.is_shareable(size) && prefer.is_none();
        let recent = shareable.then(|| self.shared.take(&self.name.bucket, policy)).flatten();
        if let Some(placement) = recent.filter(|placement| self.avoids_failures(placement)) {
            return Ok(placement);
        }
        let call = self.place_call(size, prefer);
        let placement = self.ask(|avoid| Place { avoid, ..call.clone() }, deadline).await?;
        if shareable && !placement.short {
            self.shared.keep(&self.name.bucket, policy, &placement);
        }
        Ok(placement)
    }

    fn place_call(&self, size: u64, prefer: Option<&Layout>) -> Place {
        let WriteOptions { policy, strategy, group, queued, keep, .. } = self.options.clone();
        Place {
            name: self.name.clone(),
            size,
            policy,
            strategy,
            group,
            prefer: prefer.or(keep.as_ref()).into_iter().flat_map(Layout::holders).collect(),
            avoid: Vec::new(),
            keep,
            queued,
        }
    }

    pub fn with_extras_marked(&self, mut part: Part) -> Part {
        let extras = part.groups.iter_mut().filter(|group| self.extras.contains(&group.share()));
        extras.for_each(|group| group.state = GroupState::Extra);
        part
    }

    /// A holder across an uplink is bound to be slower than one beside the writer, and no straggler for that.
    fn note_spanning(&mut self, layout: &Layout) {
        let registry = self.reader.net.registry();
        let zones: BTreeSet<_> =
            layout.holders().filter_map(|holder| registry.zone_of(holder)).collect();
        self.patient |= zones.len() > 1;
    }

    /// The layouts, with shares added at their ends so that the object meets its policy.
    pub async fn complete(
        &mut self,
        layouts: &[(Layout, u64)],
        deadline: Deadline,
    ) -> Result<Vec<Layout>> {
        let (name, policy, queued) = (self.name.clone(), self.options.policy, self.options.queued);
        self.extras.clear();
        let placement = self
            .ask(
                |avoid| Complete {
                    name: name.clone(),
                    layouts: layouts.to_vec(),
                    policy,
                    avoid,
                    queued,
                },
                deadline,
            )
            .await?;
        placement.layouts.iter().for_each(|layout| self.note_spanning(layout));
        self.accept(placement, deadline).await
    }

    /// Says which holders failed, and why.
    pub fn gave_up(&self) -> Error {
        let registry = self.reader.net.registry();
        let error = match self.failures.values().all(|failure| *failure == Failure::Full) {
            true => {
                Error::refused(format!("cannot store {}: its holders ran out of room", self.name))
            }
            false => Error::unavailable(format!(
                "cannot store {}: too many of its holders failed",
                self.name
            )),
        };
        let causes = self
            .failures
            .iter()
            .map(|(holder, failure)| format!("{}: {failure}", registry.name_of(*holder)));
        causes.fold(error, Error::note).note("nothing was changed; `strew status` shows the peers")
    }

    async fn accept(&mut self, placement: Placement, deadline: Deadline) -> Result<Vec<Layout>> {
        self.epoch.get_or_insert(placement.epoch);
        self.short = placement.short;
        self.reader
            .catalogs
            .registry_with(placement.layouts.iter().flat_map(Layout::holders), deadline)
            .await;
        Ok(placement.layouts)
    }

    /// The leader learns of a full disk from the next heartbeat. Only then can it say whether room is
    /// on its way, and have the write wait for that instead of settling for fewer holders.
    fn may_retry_full(&self) -> bool {
        let heard_within = self.reader.net.allow(&self.zone, FULL_HEARD_WITHIN);
        self.failures.values().any(|failure| *failure == Failure::Full)
            && self.first_full.is_some_and(|at| at.elapsed() < heard_within)
    }

    /// A ring buffer takes every put, so the time in which it makes way does not count against one.
    async fn ask<C: Call<Reply = Placement>>(
        &mut self,
        call: impl Fn(Vec<PeerId>) -> C,
        deadline: Deadline,
    ) -> Result<Placement> {
        match self.ask_around_failures(&call, deadline).await {
            Err(error) if error == making_way(&self.name) => {
                self.failures.retain(|_, failure| *failure != Failure::Full);
                self.first_full = None;
                let deadline = self.reader.catalogs.deadline(&self.zone, WAY_MADE_WITHIN);
                Box::pin(self.ask_around_failures(&call, deadline)).await
            }
            answer => answer,
        }
    }

    /// Does without the failed holders if it can, and otherwise gives them another chance.
    async fn ask_around_failures<C: Call<Reply = Placement>>(
        &mut self,
        call: impl Fn(Vec<PeerId>) -> C,
        deadline: Deadline,
    ) -> Result<Placement> {
        loop {
            let answer =
                self.reader.catalogs.ask(&self.zone, &call(self.avoided()), deadline).await;
            let refused = matches!(&answer, Err(error) if matches!(error.kind(), ErrorKind::Refused | ErrorKind::Unavailable));
            let lesser = refused || answer.as_ref().is_ok_and(|placement| placement.short);
            // Fewer holders are better than running out of time.
            let can_wait =
                deadline.left() > 2 * self.reader.net.allow(&self.zone, FULL_HEARD_WITHIN);
            let any_failed =
                self.failures.values().any(|failure| matches!(failure, Failure::Failed(_)));
            if lesser && self.failures.values().any(|failure| *failure == Failure::Slow) {
                self.failures.retain(|_, failure| *failure != Failure::Slow);
                self.patient = true;
            } else if refused && any_failed && deadline.pause(RETRY_PAUSE).await {
                self.failures.retain(|_, failure| *failure == Failure::Full);
            } else if (refused || lesser && can_wait)
                && self.may_retry_full()
                && deadline.pause(RETRY_PAUSE).await
            {
                self.failures.retain(|_, failure| *failure != Failure::Full);
            } else if refused && !self.failures.is_empty() {
                // A refusal that comes only of avoiding the failed holders is not the cluster's last word.
                let (unhindered, briefly) =
                    (call(Vec::new()), self.reader.catalogs.deadline(&self.zone, LAST_ASK));
                let verdict = self.reader.catalogs.ask(&self.zone, &unhindered, briefly).await;
                return Err(verdict.err().unwrap_or_else(|| self.gave_up()));
            } else {
                return answer;
            }
        }
    }
}
