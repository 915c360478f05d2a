//! What a peer asks of catalogs: commits, the registry, and buckets' homes.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Call;
use strew_protocol::calls::batches::Proposals;
use strew_protocol::calls::leader::{FetchRegistry, Settle};
use strew_protocol::command::{Command, Outcome, Proposal, RegistryChange, Rejection};
use strew_protocol::limits::MAX_BUCKETS;
use strew_protocol::{
    BucketName, BucketRecord, BucketRules, Epoch, Error, ErrorKind, Name, PeerId, Registry, Result,
};
use tokio::sync::Semaphore;

use super::deleting::MAX_BATCHED_DELETES;
use super::{OpenWrite, OpenWrites, RaftSupervisor};
use crate::cluster::ClusterView;
use crate::net::Net;
use crate::tasks::Deadline;

pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// The way to every zone's catalog.
pub struct Catalogs {
    pub(super) net: Arc<Net>,
    pub(super) cluster: Arc<ClusterView>,
    open_writes: Arc<OpenWrites>,
    pub(super) leaders: Mutex<HashMap<Name, PeerId>>,
    /// A place for each delete that is part of a batch.
    pub(super) batched_deletes: Semaphore,
    /// The way to this peer's own copy of a catalog, once it serves.
    pub(super) supervisor: OnceLock<Weak<RaftSupervisor>>,
}

impl Catalogs {
    pub fn new(net: Arc<Net>, cluster: Arc<ClusterView>) -> Arc<Self> {
        let open_writes = OpenWrites::new(&net, cluster.run());
        Arc::new(Self {
            net,
            cluster,
            open_writes,
            leaders: Mutex::default(),
            batched_deletes: Semaphore::new(MAX_BATCHED_DELETES),
            supervisor: OnceLock::new(),
        })
    }

    /// The manager that last answered as a zone's leader.
    pub fn last_leader(&self, zone: &Name) -> Option<PeerId> {
        self.leaders.lock().get(zone).copied()
    }

    pub async fn open_write(&self, deadline: Deadline) -> Result<OpenWrite> {
        self.open_writes.open(deadline).await
    }

    /// Makes a call that does no harm if repeated.
    pub async fn ask<C: Call>(
        &self,
        zone: &Name,
        call: &C,
        deadline: Deadline,
    ) -> Result<C::Reply> {
        self.call(zone, call, deadline).await.0
    }

    /// As [`Self::ask`], for a call that release 0.1 lacks. `None` if the leader runs that.
    pub async fn ask_if_supported<C: Call>(
        &self,
        zone: &Name,
        call: &C,
        deadline: Deadline,
    ) -> Result<Option<C::Reply>> {
        match self.ask(zone, call, deadline).await {
            Err(error) if error == unsupported(zone) => Ok(None),
            answer => answer.map(Some),
        }
    }

    /// Fails unless a zone's leader can be reached. It costs one small call.
    pub async fn find_leader(&self, zone: &Name, on_a_lan: Duration) -> Result<()> {
        let nothing = Settle { groups: Vec::new(), overdue: false, tombstones: Vec::new() };
        self.ask(zone, &nothing, self.deadline(zone, on_a_lan)).await.map(drop)
    }

    /// A deadline for a call to a zone's leader, given the time that would do on a LAN.
    pub fn deadline(&self, zone: &Name, on_a_lan: Duration) -> Deadline {
        Deadline::after(self.net.allow(zone, on_a_lan))
    }

    /// The time to allow for a call to the registry's leader, given what would do on a LAN.
    pub fn allow_registry(&self, on_a_lan: Duration) -> Duration {
        self.net.allow(&self.cluster.registry().zone, on_a_lan)
    }

    /// Commits `write`. An error says whether the outcome is unknown.
    pub async fn commit(
        &self,
        zone: &Name,
        write: &OpenWrite,
        epoch: Epoch,
        command: Command,
        deadline: Deadline,
    ) -> Result<Outcome> {
        let proposal = Proposal { stamp: Some(write.stamp(epoch)), command };
        self.commit_call(zone, &proposal, deadline).await
    }

    pub(super) async fn commit_call(
        &self,
        zone: &Name,
        call: &impl Call<Reply = Outcome>,
        deadline: Deadline,
    ) -> Result<Outcome> {
        let (result, in_doubt) = self.call(zone, call, deadline).await;
        let outcome = result.map_err(|error| if in_doubt { doubt(error) } else { error })?;
        self.check_fences(std::slice::from_ref(&outcome), in_doubt)?;
        Ok(outcome)
    }

    /// Commits several writes in one entry, and gives the outcome of each. The caller keeps them open
    /// until then. [`Proposals`] says what they may be. `None` if the zone cannot do this yet, and
    /// then nothing has changed.
    pub async fn commit_all(
        &self,
        zone: &Name,
        proposals: Vec<Proposal>,
        in_order: bool,
        deadline: Deadline,
    ) -> Result<Option<Vec<Outcome>>> {
        let call = Proposals::new(proposals, in_order);
        // Sending a long list again would only add to what a narrow link has yet to carry.
        let sending = if in_order { deadline.left() / 2 } else { Duration::ZERO };
        let (result, in_doubt) = self.call_patiently(zone, &call, sending, deadline).await;
        let outcomes = match result {
            Ok(outcomes) => outcomes,
            Err(error) if in_doubt => return Err(doubt(error)),
            Err(error) if error == unsupported(zone) => return Ok(None),
            Err(error) => return Err(error),
        };
        if outcomes.len() != call.proposals.len() {
            return Err(doubt(Error::other(format!(
                "the leader of zone {zone} gave {} outcomes for {} changes",
                outcomes.len(),
                call.proposals.len()
            ))));
        }
        self.check_fences(&outcomes, in_doubt)?;
        Ok(Some(outcomes))
    }

    /// Moves past a later run of this peer. Fails if a fence hides what became of an earlier attempt.
    fn check_fences(&self, outcomes: &[Outcome], in_doubt: bool) -> Result<()> {
        let mut fence = None;
        for rejection in outcomes.iter().filter_map(|outcome| outcome.as_ref().err()) {
            if let Rejection::OldRun(run) = rejection {
                self.open_writes.outrun(*run);
            }
            if matches!(rejection, Rejection::OldRun(_) | Rejection::OtherEpoch(_)) {
                fence = fence.or(Some(rejection));
            }
        }
        fence.filter(|_| in_doubt).map_or(Ok(()), |fence| Err(doubt(rejected(fence))))
    }

    /// Commits a command that places no groups, as a write of its own.
    pub async fn change(
        &self,
        zone: &Name,
        command: Command,
        deadline: Deadline,
    ) -> Result<Outcome> {
        let mut epoch = self.cluster.latest_epoch(zone);
        loop {
            let write = self.open_write(deadline).await?;
            match self.commit(zone, &write, epoch, command.clone(), deadline).await? {
                Err(Rejection::OtherEpoch(current)) if current > epoch => epoch = current,
                Err(Rejection::OldRun(_)) if deadline.pause(RETRY_PAUSE).await => {}
                outcome => return Ok(outcome),
            }
        }
    }

    /// Changes the registry, and brings this peer's copy up to the change.
    pub async fn change_registry(
        &self,
        change: RegistryChange,
        deadline: Deadline,
    ) -> Result<Outcome> {
        let zone = self.cluster.registry().zone.clone();
        let changing = self.change(&zone, Command::Registry(change), deadline);
        let outcome = changing.await.map_err(|error| self.needs_registry(error, &zone))?;
        // The change stands whether or not this works, and a briefing will bring it otherwise.
        drop(self.fresh_registry(deadline).await);
        Ok(outcome)
    }

    /// The registry, read linearizably.
    pub async fn fresh_registry(&self, deadline: Deadline) -> Result<Arc<Registry>> {
        let cached = self.cluster.registry();
        let fetch = FetchRegistry { have: cached.version };
        let fetched = Box::pin(self.ask(&cached.zone, &fetch, deadline)).await;
        if let Some(newer) = fetched.map_err(|error| self.needs_registry(error, &cached.zone))? {
            self.cluster.learn_registry(newer);
        }
        Ok(self.cluster.registry())
    }

    /// Says why a zone that is cut off cannot do this, when it can do so much else.
    pub fn needs_registry(&self, error: Error, keeper: &Name) -> Error {
        if error.kind() != ErrorKind::Unavailable || keeper == self.cluster.zone() {
            return error;
        }
        error
            .context(format!("this needs the registry, which zone {keeper} keeps"))
            .note("this zone's own buckets can be read and written meanwhile")
    }

    /// A registry that knows these peers, if one is to be had.
    pub async fn registry_with(
        &self,
        mut peers: impl Iterator<Item = PeerId>,
        deadline: Deadline,
    ) -> Arc<Registry> {
        let cached = self.cluster.registry();
        if peers.all(|peer| cached.members.contains_key(&peer)) {
            return cached;
        }
        self.fresh_registry(deadline).await.unwrap_or(cached)
    }

    /// A bucket's home zone. One that was removed is still asked, in case a put reached it meanwhile.
    pub async fn home(&self, bucket: &BucketName, deadline: Deadline) -> Result<Name> {
        if let Some(home) = self.cluster.home(bucket) {
            return Ok(home);
        }
        let registry = self.fresh_registry(deadline).await?;
        let record = registry.bucket(bucket).ok_or_else(|| no_bucket(bucket))?;
        record.authority().cloned().ok_or_else(|| {
            Error::unavailable(format!("{bucket} is being rehomed to zone {}", record.home))
                .note("if that was interrupted, run `strew recover` there again")
        })
    }

    /// As [`Self::home`], but one that was removed is missing.
    pub async fn existing_home(&self, bucket: &BucketName, deadline: Deadline) -> Result<Name> {
        let is_there =
            |registry: &Registry| registry.bucket(bucket).is_some_and(|record| !record.removed);
        if !is_there(&self.cluster.registry()) && !is_there(&*self.fresh_registry(deadline).await?)
        {
            return Err(no_bucket(bucket));
        }
        self.home(bucket, deadline).await
    }

    /// As [`Self::home`], but a missing bucket is made, in this peer's zone.
    pub async fn home_or_create(&self, bucket: &BucketName, deadline: Deadline) -> Result<Name> {
        if self.cluster.registry().bucket(bucket).is_none_or(|record| record.removed) {
            let record = BucketRecord::new(self.cluster.zone().clone(), BucketRules::default());
            let change = RegistryChange::CreateBucket { name: bucket.clone(), record };
            let created = Box::pin(self.change_registry(change, deadline)).await;
            let failed = |cause: Error| {
                cause
                    .with_kind(ErrorKind::Unavailable)
                    .context(format!("cannot create the bucket {bucket}"))
            };
            match created {
                Ok(Ok(_) | Err(Rejection::Exists)) => {}
                Ok(Err(Rejection::TooMany)) => return Err(too_many_buckets(bucket)),
                Ok(Err(rejection)) => return Err(failed(rejected(&rejection))),
                // Whatever became of the bucket, the object was not written.
                Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
                    let keeper = &self.cluster.registry().zone;
                    return Err(failed(self.needs_registry(no_leader(keeper), keeper)));
                }
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(failed(error)),
                Err(error) => return Err(error),
            }
        }
        self.home(bucket, deadline).await
    }
}

fn doubt(cause: Error) -> Error {
    cause
        .context("the write was sent, but no manager confirmed it")
        .note("it may yet take effect; look with `strew stat` before writing again")
        .with_kind(ErrorKind::OutcomeUnknown)
}

pub(super) fn no_leader(zone: &Name) -> Error {
    Error::unavailable(format!("zone {zone} has no leader within reach"))
        .note("a majority of its managers must be up and connected; `strew status` shows them")
        .note("meanwhile `strew get --stale` and `strew ls --stale` read from the holders")
        .note("if those managers are gone for good, run `strew recover`")
}

pub(super) fn unsupported(zone: &Name) -> Error {
    Error::refused(format!("the leader of zone {zone} runs a release that cannot do this"))
        .note("upgrade the zone's managers; `strew status` shows their releases")
}

pub fn no_bucket(bucket: &BucketName) -> Error {
    Error::not_found(format!("there is no bucket {bucket}")).note("`strew ls` lists the buckets")
}

pub fn too_many_buckets(bucket: &BucketName) -> Error {
    Error::refused(format!(
        "cannot create {bucket}: the cluster has had {MAX_BUCKETS} buckets, its limit"
    ))
    .note("use one of them, and a prefix")
}

/// Words for a rejection that the caller has no better ones for.
pub fn rejected(rejection: &Rejection) -> Error {
    match rejection {
        Rejection::Aborted => Error::unavailable(
            "the write was aborted, since this peer was out of touch for too long",
        )
        .note("try again"),
        Rejection::OtherEpoch(_) => {
            Error::unavailable("the catalog was recovered during the write").note("try again")
        }
        Rejection::OldRun(_) => Error::unavailable("the catalog has seen a later run of this peer")
            .note("its folder was restored from a copy, or a copy of it has run; try again"),
        Rejection::Forwarded => {
            Error::condition_failed("this entry of the outbox was forwarded before", None)
        }
        Rejection::PiecesChanged => {
            Error::unavailable("its pieces are being repaired").note("try again")
        }
        Rejection::LastAdmin => last_admin(),
        Rejection::Removed => crate::cluster::removed(),
        other => Error::other(format!("the catalog turned the change down: {other:?}")),
    }
}

pub fn last_admin() -> Error {
    Error::refused("that is the cluster's last admin")
        .note("first make another, with `strew promote PEER` or `strew invite --admin`")
}
