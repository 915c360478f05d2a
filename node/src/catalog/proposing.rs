//! What the leader checks before it logs a peer's proposal, and does before it answers.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::command::{Command, Outcome, Proposal, RegistryChange, Rejection};
use strew_protocol::{BucketName, BucketRules, Error, PeerId, Result, Spread, UploadName};

use super::{Manager, Service};
use crate::tasks::Deadline;

/// Shorter than a caller's patience with a leader.
const BRIEFLY: Duration = Duration::from_secs(1);

impl Service {
    pub(super) async fn propose(
        self: Arc<Self>,
        caller: PeerId,
        proposal: Proposal,
    ) -> Result<Outcome, Fault> {
        let manager = self.seat.leader()?;
        let is_own = proposal.stamp.as_ref().is_some_and(|stamp| stamp.write.peer == caller);
        if !is_own || !self.may_propose(caller, &proposal.command) {
            return Err(Error::refused("this peer may not make that change").into());
        }
        let name = match &proposal.command {
            Command::Put(put) => {
                if put
                    .manifest
                    .parts
                    .iter()
                    .flat_map(|part| &part.groups)
                    .any(|group| self.roster.is_removed(group.holder))
                {
                    return Err(Error::unavailable(format!(
                        "a holder of {} was removed during the write",
                        put.name
                    ))
                    .note("try again")
                    .into());
                }
                put.name.clone()
            }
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
            _ => return manager.propose(proposal).await,
        };
        let finishes = matches!(&proposal.command, Command::Put(put) if put.upload.is_some() && !name.bucket.is_annex());
        if self.rules_of(&name.bucket).await?.spread != Spread::Survive {
            let outcome = manager.propose(proposal).await?;
            if finishes && outcome.is_ok() {
                // The notices will do the same, so a holder that is slow need not be waited for.
                drop(tokio::time::timeout(BRIEFLY, self.witness(&manager, &name, true)).await);
            }
            return Ok(outcome);
        }
        let is_change = !matches!(proposal.command, Command::Enquire { .. });
        if is_change {
            self.check_outside(&name, &proposal.command).await?;
        }
        let outcome = manager.propose(proposal).await?;
        let stands = (is_change && outcome.is_ok()) || outcome == Err(Rejection::Forwarded);
        if stands && !self.witness(&manager, &name, finishes).await.unwrap_or(false) {
            // The sender's retry gets the same outcome, and another try at a witness.
            return Err(Fault::Interrupted);
        }
        Ok(outcome)
    }

    fn may_propose(&self, caller: PeerId, command: &Command) -> bool {
        match command {
            Command::Put(_)
            | Command::SetMeta { .. }
            | Command::Delete { .. }
            | Command::Relayout(_)
            | Command::Enquire { .. }
            | Command::BeginUpload { .. }
            | Command::AbortUpload(_) => true,
            Command::Damaged { holder: peer, .. }
            | Command::Registry(RegistryChange::Describe { peer, .. }) => *peer == caller,
            Command::Registry(RegistryChange::Observe { peer, .. }) => self
                .roster
                .pass(*peer)
                .is_some_and(|pass| self.roster.may_manage(caller, &pass.zone)),
            Command::Registry(change) => !matches!(change, RegistryChange::Join { .. }),
            Command::Rehome(_) => self.roster.may_manage(caller, self.roster.zone()),
            Command::Abort { .. }
            | Command::Notified { .. }
            | Command::Mended { .. }
            | Command::Reviewed { .. }
            | Command::Expire { .. } => false,
        }
    }

    /// A zone that was taken for lost still has its old copy, which must not be changed or served.
    pub(super) fn check_keeps_registry(&self) -> Result<()> {
        let keeper = self.roster.registry().zone.clone();
        (keeper == *self.roster.zone()).then_some(()).ok_or_else(|| {
            Error::unavailable(format!("the registry has moved to zone {keeper}")).note("try again")
        })
    }

    /// A bucket's rules, if it is this zone's to serve.
    pub(super) async fn rules_of(&self, bucket: &BucketName) -> Result<BucketRules, Fault> {
        let is_here = || self.roster.home(bucket).as_ref() == Some(self.roster.zone());
        if !is_here() {
            drop(self.catalogs.fresh_registry(Deadline::after(BRIEFLY)).await);
        }
        let error = || {
            Error::unavailable(format!(
                "the bucket {bucket} is not at home in zone {}",
                self.roster.zone()
            ))
            .note("it is new, or is being rehomed; try again")
        };
        is_here()
            .then(|| self.roster.registry().rules(bucket))
            .ok_or_else(|| Fault::NotYet(error()))
    }

    /// The manager, ready for a linearizable read of a bucket.
    pub(super) async fn reading_leader(&self, bucket: &BucketName) -> Result<Arc<Manager>, Fault> {
        self.seat.leader()?;
        self.rules_of(bucket).await?;
        self.confirmed_leader().await
    }
}
