//! What the leader checks before it logs a peer's proposal, and does before it answers.

use std::sync::Arc;
use std::time::Duration;

use futures::future::try_join_all;
use strew_protocol::calls::Fault;
use strew_protocol::calls::batches::Proposals;
use strew_protocol::command::{Command, Outcome, Proposal, Rehoming, Rejection};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::log::Amendment;
use strew_protocol::{
    BucketName, BucketRules, Error, Need, ObjectName, PeerId, Result, Spread, UploadName,
    VersionFacts,
};

use super::state::{HOLDINGS, chain_link};
use super::{Manager, Service, check_admins_lost};
use crate::storage::StoreResult;
use crate::tasks::Deadline;

/// Shorter than a caller's patience with a leader.
const BRIEFLY: Duration = Duration::from_secs(1);

/// A key whose holders must record a commit before the leader answers for it.
struct Recording {
    name: ObjectName,
    every_part: bool,
    is_change: bool,
}

impl Service {
    pub(super) async fn propose(
        self: Arc<Self>,
        caller: PeerId,
        mut proposal: Proposal,
    ) -> Result<Outcome, Fault> {
        let manager = self.supervisor.leader()?;
        self.check_rights(caller, &proposal)?;
        match &proposal.command {
            Command::BeginUpload { name, .. }
            | Command::AbortUpload(UploadName { object: name, .. }) => {
                self.rules_of(&name.bucket).await?;
            }
            Command::Registry(_) => self.check_keeps_registry()?,
            Command::Rehome(step) if self.claims_admin(caller, step) => {
                check_admins_lost(&self.net, caller).await?;
            }
            Command::Rehome(step) if names_listed_groups(&manager, step).await? => {
                return Ok(Err(Rejection::Exists));
            }
            _ => {}
        }
        let recording = self.prepare(caller, &mut proposal.command).await?;
        let put = match &proposal.command {
            Command::Put(put) => Some((put.name.clone(), put.manifest.header.size)),
            _ => None,
        };
        let outcome = manager.propose(proposal).await?;
        // The rejection has no room for a cause, and a writer of release 0.1 knows of no quota.
        if let Some((name, size)) = put.filter(|_| outcome == Err(Rejection::TooMany))
            && let Err(refusal @ Fault::Failed(_)) = self.check_quota(&name, size).await
        {
            return Err(refusal);
        }
        self.record(&manager, recording, &outcome).await?;
        Ok(outcome)
    }

    pub(super) async fn propose_all(
        self: Arc<Self>,
        caller: PeerId,
        Proposals { mut proposals, in_order, .. }: Proposals,
    ) -> Result<Vec<Outcome>, Fault> {
        let manager = self.supervisor.leader()?;
        check_shape(&proposals, in_order)?;
        proposals.iter().try_for_each(|proposal| self.check_rights(caller, proposal))?;
        if proposals.is_empty() {
            return Ok(Vec::new());
        } else if in_order {
            manager.check_level(Amendment::Chain.needs()).await?;
        }
        let preparing =
            proposals.iter_mut().map(|proposal| self.prepare(caller, &mut proposal.command));
        let recordings = try_join_all(preparing).await?;
        let outcomes = manager.propose_all(proposals, in_order).await?;
        let recording = recordings.into_iter().zip(&outcomes);
        try_join_all(recording.map(|(key, outcome)| self.record(&manager, key, outcome))).await?;
        Ok(outcomes)
    }

    /// Checks a command on an object against its bucket's rules. Others pass as they are.
    async fn prepare(
        &self,
        caller: PeerId,
        command: &mut Command,
    ) -> Result<Option<Recording>, Fault> {
        self.hold_to_appending(caller, command).await?;
        self.vet_attributes(command)?;
        if let Command::Put(put) = command {
            // Repair has already looked through what such a holder has, and would miss this.
            put.short |= put.manifest.groups().any(|group| !self.liveness.is_well(group.holder));
        }
        let command = &*command;
        let (name, finishes) = match command {
            Command::Put(put) => (&put.name, put.upload.is_some() && !put.name.bucket.is_annex()),
            Command::SetMeta { name, .. }
            | Command::Delete { name, .. }
            | Command::Enquire { name, .. } => (name, false),
            _ => return Ok(None),
        };
        let survives = self.rules_of(&name.bucket).await?.spread == Spread::Survive;
        let is_change = !matches!(command, Command::Enquire { .. });
        if survives && is_change {
            self.check_outside(name, command).await?;
        }
        let every_part =
            finishes || matches!(command, Command::SetMeta { .. } | Command::Delete { .. });
        Ok((survives || finishes).then(|| Recording { name: name.clone(), every_part, is_change }))
    }

    /// Only the log may write the reserved attributes, and it looks at them only in a bucket with versions.
    fn vet_attributes(&self, command: &mut Command) -> Result<()> {
        let (name, attributes, is_new) = match command {
            Command::Put(put) => (&put.name, &mut put.manifest.header.attributes, true),
            Command::BeginUpload { name, upload } => (&*name, &mut upload.header.attributes, true),
            Command::SetMeta { name, attributes, .. } => (&*name, attributes, false),
            _ => return Ok(()),
        };
        if !attributes.has_reserved() {
            return Ok(());
        }
        let asked =
            if is_new { VersionFacts::of(attributes).only_locks() } else { Default::default() };
        let versioning = self.cluster.safeguards().versioning(&name.bucket);
        if asked != VersionFacts::default() && !versioning.is_some_and(|it| it.lockable) {
            return Err(not_lockable(&name.bucket));
        }
        asked.write_to(attributes);
        Ok(())
    }

    async fn record(
        &self,
        manager: &Manager,
        recording: Option<Recording>,
        outcome: &Outcome,
    ) -> Result<(), Fault> {
        let Some(Recording { name, every_part, is_change }) = recording else { return Ok(()) };
        let stands = (is_change && outcome.is_ok()) || *outcome == Err(Rejection::Forwarded);
        if stands && !self.record_on_holders(manager, &name, every_part).await.unwrap_or(false) {
            // The sender's retry gets the same outcome, and another try at recording it.
            return Err(Fault::Interrupted);
        }
        Ok(())
    }

    /// A zone that was taken for lost still has its old copy, which must not be changed or served.
    pub(super) fn check_keeps_registry(&self) -> Result<()> {
        self.cluster.check_has_registry()?;
        let keeper = self.cluster.registry().zone.clone();
        (keeper == *self.cluster.zone()).then_some(()).ok_or_else(|| {
            Error::unavailable(format!("the registry has moved to zone {keeper}")).note("try again")
        })
    }

    /// A bucket's rules, if it is this zone's to serve.
    pub(super) async fn rules_of(&self, bucket: &BucketName) -> Result<BucketRules, Fault> {
        let is_here = || self.cluster.home(bucket).as_ref() == Some(self.cluster.zone());
        // One that was removed may have been made again.
        let is_removed =
            self.cluster.registry().bucket(bucket).is_some_and(|record| record.removed);
        if !is_here() || is_removed {
            let deadline = Deadline::after(self.catalogs.allow_registry(BRIEFLY));
            drop(self.catalogs.fresh_registry(deadline).await);
        }
        let error = || {
            Error::unavailable(format!(
                "the bucket {bucket} is not at home in zone {}",
                self.cluster.zone()
            ))
            .note("it is new, or is being rehomed; try again")
        };
        is_here()
            .then(|| self.cluster.registry().rules(bucket))
            .ok_or_else(|| Fault::NotYet(error()))
    }

    /// The manager, ready for a linearizable read of a bucket.
    pub(super) async fn reading_leader(
        &self,
        reader: PeerId,
        bucket: &BucketName,
    ) -> Result<Arc<Manager>, Fault> {
        self.cluster.allow(reader, Need::Read(bucket))?;
        self.supervisor.leader()?;
        self.rules_of(bucket).await?;
        self.confirmed_leader().await
    }
}

pub fn not_lockable(bucket: &BucketName) -> Error {
    let bucket = bucket.owner();
    Error::refused(format!("the versions in {bucket} cannot be locked"))
        .note(format!("`strew bucket set {bucket} --lock DURATION` turns locks on"))
}

/// Other commands need checks that only a single proposal gets.
fn check_shape(proposals: &[Proposal], in_order: bool) -> Result<()> {
    fn bucket(proposal: &Proposal) -> Option<&BucketName> {
        chain_link(&proposal.command).map(|(name, _)| &name.bucket)
    }
    if proposals.len() > MAX_BATCH_GROUPS {
        let error = format!("one call may make at most {MAX_BATCH_GROUPS} changes");
        return Err(Error::invalid(error));
    }
    let first = proposals.first().and_then(bucket);
    let fits = |proposal: &Proposal| match in_order {
        true => first.is_some() && bucket(proposal) == first,
        false => matches!(proposal.command, Command::Delete { .. }),
    };
    proposals.iter().all(fits).then_some(()).ok_or_else(|| {
        Error::invalid("one call may hold only deletes, or only one bucket's entries of an outbox")
    })
}

/// Two objects must never share a group, or deleting one would destroy the other.
async fn names_listed_groups(manager: &Manager, step: &Rehoming) -> StoreResult<bool> {
    let Rehoming::Adopt { name, manifest } = step else { return Ok(false) };
    let name = name.clone();
    let groups: Vec<_> = manifest.groups().map(|group| (group.holder, group.id)).collect();
    let reading = manager.read(move |rows| {
        for held in &groups {
            // A retry finds them under its own name, and gets its first outcome.
            if rows.get(&HOLDINGS, held)?.is_some_and(|(owner, _)| owner != name) {
                return Ok(true);
            }
        }
        Ok(false)
    });
    reading.await
}
