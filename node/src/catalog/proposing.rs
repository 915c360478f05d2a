//! What the leader checks before it logs a peer's proposal, and does before it answers.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::command::{Command, Outcome, Proposal, Rehoming, Rejection};
use strew_protocol::{BucketName, BucketRules, Error, Need, PeerId, Result, Spread, UploadName};

use super::state::HOLDINGS;
use super::{Manager, Service, check_admins_lost};
use crate::storage::StoreResult;
use crate::tasks::Deadline;

/// Shorter than a caller's patience with a leader.
const BRIEFLY: Duration = Duration::from_secs(1);

impl Service {
    pub(super) async fn propose(
        self: Arc<Self>,
        caller: PeerId,
        mut proposal: Proposal,
    ) -> Result<Outcome, Fault> {
        let manager = self.supervisor.leader()?;
        self.check_rights(caller, &proposal)?;
        if let Command::Put(put) = &mut proposal.command {
            // Repair has already looked through what such a holder has, and would miss this.
            put.short |= put.manifest.groups().any(|group| !self.liveness.is_well(group.holder));
        }
        let name = match &proposal.command {
            Command::Put(put) => put.name.clone(),
            Command::SetMeta { name, .. }
            | Command::Delete { name, .. }
            | Command::Enquire { name, .. } => name.clone(),
            Command::BeginUpload { name, .. }
            | Command::AbortUpload(UploadName { object: name, .. }) => {
                self.rules_of(&name.bucket).await?;
                return manager.propose(proposal).await;
            }
            Command::Registry(_) => {
                self.check_keeps_registry()?;
                return manager.propose(proposal).await;
            }
            Command::Rehome(step) if self.claims_admin(caller, step) => {
                check_admins_lost(&self.net, caller).await?;
                return manager.propose(proposal).await;
            }
            Command::Rehome(step) if names_listed_groups(&manager, step).await? => {
                return Ok(Err(Rejection::Exists));
            }
            _ => return manager.propose(proposal).await,
        };
        let finishes = matches!(&proposal.command, Command::Put(put) if put.upload.is_some() && !name.bucket.is_annex());
        let survives = self.rules_of(&name.bucket).await?.spread == Spread::Survive;
        if !survives && !finishes {
            return manager.propose(proposal).await;
        }
        let is_change = !matches!(proposal.command, Command::Enquire { .. });
        if survives && is_change {
            self.check_outside(&name, &proposal.command).await?;
        }
        let every_part = finishes || matches!(proposal.command, Command::SetMeta { .. });
        let outcome = manager.propose(proposal).await?;
        let stands = (is_change && outcome.is_ok()) || outcome == Err(Rejection::Forwarded);
        if stands && !self.record_on_holders(&manager, &name, every_part).await.unwrap_or(false) {
            // The sender's retry gets the same outcome, and another try at recording it.
            return Err(Fault::Interrupted);
        }
        Ok(outcome)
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
