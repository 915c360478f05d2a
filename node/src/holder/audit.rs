//! A holder compares what it has with what each catalog lists, and reports what is missing.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::holder::Inventory;
use strew_protocol::calls::leader::{Fate, Holdings, Settle};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Epoch, Error, Extended, GroupId, GroupState, Label, Name, Registry, Result};

use super::commit_resolver::ask_fates;
use super::scrub::{Damage, Scrubber};
use crate::catalog::rejected;
use crate::tasks::Deadline;

const ASK_TIMEOUT: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// So few that even the largest rows fit one answer.
const FATES_AT_ONCE: usize = 32;
/// How many damaged groups `scrub` follows until they are mended.
const MAX_FOLLOWED: usize = 65_536;

impl Scrubber {
    /// Audits after every start, every rebuild of this peer's database, and every recovery.
    pub(super) async fn keep_audited(&self) {
        let mut seats = self.cluster.watch_seats();
        let mut registries = self.cluster.watch_registry();
        loop {
            let epochs = self.epochs();
            let insist = |(zone, epoch): (Name, Epoch)| async move {
                while self.audit(&zone, &mut Damage::new()).await.is_err() {
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                while self.reconcile(&zone, epoch).await.is_err() {
                    tokio::time::sleep(RETRY_AFTER).await;
                }
                if zone == *self.cluster.zone() {
                    self.groups.set_audited(true);
                }
                // The scrub asks about these too, so a failure only delays the answer.
                drop(self.review_unlisted(&zone).await);
            };
            // A zone that is lost never answers, and must not keep a rebuild from being noticed.
            let audits = async {
                futures::future::join_all(epochs.iter().cloned().map(insist)).await;
                std::future::pending::<()>().await
            };
            let recovered = async {
                let is_recovered = |now: &(Name, Epoch)| now.1 > Epoch(0) && !epochs.contains(now);
                while !self.epochs().iter().any(is_recovered) {
                    tokio::select! { _ = seats.changed() => {} _ = registries.changed() => {} }
                }
            };
            tokio::select! {
                () = audits => {}
                () = recovered => {}
                () = self.groups.rebuilt() => self.groups.set_audited(false),
            }
        }
    }

    pub(super) fn homes(&self) -> BTreeSet<Name> {
        self.cluster.registry().homes().into_iter().chain([self.cluster.zone().clone()]).collect()
    }

    fn epochs(&self) -> Vec<(Name, Epoch)> {
        let epoch = |zone: Name| {
            let epoch = self.cluster.latest_epoch(&zone);
            (zone, epoch)
        };
        let mut zones = self.homes();
        // A recovery of the registry's zone may lose any zone's buckets, even if it is home to none.
        let keeper = self.cluster.registry().zone.clone();
        zones.extend((self.cluster.latest_epoch(&keeper) > Epoch(0)).then_some(keeper));
        zones.into_iter().map(epoch).collect()
    }

    /// Finds the groups that a catalog expects here, and that are not.
    pub(super) async fn audit(&self, zone: &Name, damage: &mut Damage) -> Result<()> {
        // This shows the catalog what was seen of it before this peer was away. It also gives a first
        // history to a holder that has just been upgraded.
        self.fates(zone, Vec::new()).await?;
        let mut after = None;
        loop {
            let deadline = self.catalogs.deadline(zone, ASK_TIMEOUT);
            let expected = self.catalogs.ask(zone, &Holdings { after }, deadline).await?;
            let Some(&last) = expected.last() else { return Ok(()) };
            after = Some(last);
            self.report(zone, self.groups.missing(expected).await?, damage).await?;
        }
    }

    /// Finds the groups that are here, and that a recovery missed. Each epoch needs this once.
    async fn reconcile(&self, zone: &Name, epoch: Epoch) -> Result<()> {
        if self.groups.reconciled(zone.clone()).await? >= epoch {
            return Ok(());
        }
        if *zone == self.cluster.registry().zone {
            // The cached one may list buckets that the recovery has lost. A leader that cannot sign
            // its registry must not keep this peer from finishing its audit.
            drop(self.fresh_registry().await);
        }
        let registry = self.cluster.registry();
        if registry
            .buckets
            .values()
            .any(|record| record.home == *zone && record.authority().is_none())
        {
            return Err(Error::unavailable("some of the zone's buckets are still arriving"));
        }
        let mut after = None;
        while let (mut labels, Some(last)) = self.groups.labels(after).await? {
            after = Some(last);
            self.note_lost_buckets(&labels).await?;
            labels.retain(|(_, label)| {
                label.epoch < epoch && self.cluster.home(&label.name.bucket).as_ref() == Some(zone)
            });
            if !self.square(zone, &labels).await? {
                return Err(Error::unavailable("the catalog has more to say about some groups"));
            }
        }
        Ok(self.groups.set_reconciled(zone.clone(), epoch).await?)
    }

    /// Asks again about the unlisted groups. If this folder was restored from a backup, they may have
    /// been adopted and deleted since, and another adoption would bring them back.
    async fn review_unlisted(&self, zone: &Name) -> Result<()> {
        let mut after = None;
        while let Inventory { held, last: Some(last), .. } = self.groups.unlisted(after).await? {
            after = Some(last);
            let mut labels = Vec::from_iter(held.into_iter().map(|held| (held.id, held.label)));
            labels.retain(|(_, it)| self.cluster.home(&it.name.bucket).as_ref() == Some(zone));
            self.square(zone, &labels).await?;
        }
        Ok(())
    }

    /// Counts as unlisted the groups of a bucket that a recovered registry has lost. No catalog
    /// answers for those, so nothing else would show them or keep this peer from being removed.
    async fn note_lost_buckets(&self, labels: &[(GroupId, Label)]) -> Result<()> {
        let lost_to = |registry: &Registry| -> Vec<_> {
            let lost = labels.iter().filter(|(_, it)| registry.bucket(&it.name.bucket).is_none());
            lost.map(|&(id, _)| (id, Fate::Unknown)).collect()
        };
        if lost_to(&self.cluster.registry()).is_empty() {
            return Ok(());
        }
        // The bucket may only be new.
        let registry = self.fresh_registry().await?;
        self.cluster.check_has_registry()?;
        Ok(self.groups.settle_up_to(lost_to(&registry), Vec::new(), None).await?)
    }

    async fn fresh_registry(&self) -> Result<Arc<Registry>> {
        let deadline = Deadline::after(self.catalogs.allow_registry(ASK_TIMEOUT));
        self.catalogs.fresh_registry(deadline).await
    }

    /// Drops the groups that a catalog has let go, and notes those that it does not know. A folder
    /// that was restored from a copy has groups whose notices it will never get. Says whether every
    /// answer was final.
    pub(super) async fn square(&self, zone: &Name, labels: &[(GroupId, Label)]) -> Result<bool> {
        let mut is_final = true;
        for labels in labels.chunks(MAX_BATCH_GROUPS) {
            let groups = labels.iter().map(|(id, label)| (*id, label.epoch)).collect();
            let settle = Settle { groups, overdue: false, tombstones: Vec::new() };
            let Extended { base: answer, extension: history, .. } =
                ask_fates(&self.catalogs, &self.groups, zone, settle, ASK_TIMEOUT).await?;
            let has_unlisted = self.groups.space().unlisted > 0;
            let mut fates = Vec::new();
            for ((id, label), fate) in labels.iter().zip(&answer.fates) {
                let is_heeded = self.cluster.heeds(zone, &label.name.bucket, &answer);
                let is_news = match fate {
                    // Only a leader that checks its history can be believed to know of a commit.
                    Fate::Discard => history.is_some() || !label.is_committed(),
                    Fate::Unknown => true,
                    Fate::Live(_) => has_unlisted,
                    Fate::Pending => false,
                };
                is_final &= is_heeded && *fate != Fate::Pending;
                fates.extend((is_heeded && is_news).then(|| (*id, fate.clone())));
            }
            self.groups.settle_up_to(fates, Vec::new(), history).await?;
        }
        Ok(is_final)
    }

    /// Tells a catalog that these groups are altered or missing.
    pub(super) async fn report(
        &self,
        zone: &Name,
        groups: Vec<GroupId>,
        damage: &mut Damage,
    ) -> Result<()> {
        if groups.is_empty() {
            return Ok(());
        }
        let mut expected = Vec::new();
        let mut unreported = Vec::new();
        for (id, fate) in self.fates(zone, groups).await? {
            // One that has been let go since it was listed is no loss.
            let Fate::Live(row) = fate else { continue };
            let Some(group) = row.part.written().find(|group| group.id == id) else { continue };
            expected.push(id);
            // Each report has repair look again, and each failed repair brings another report.
            unreported.extend((group.state != GroupState::Damaged).then_some(id));
        }
        for batch in unreported.chunks(MAX_BATCH_GROUPS) {
            tracing::warn!(
                "{} of this peer's groups are damaged or missing, and will be rebuilt",
                batch.len()
            );
            let command = Command::Damaged { holder: self.cluster.me(), groups: batch.to_vec() };
            let deadline = self.catalogs.deadline(zone, ASK_TIMEOUT);
            let outcome = self.catalogs.change(zone, command, deadline).await?;
            outcome.map_err(|rejection| rejected(&rejection))?;
        }
        let followed = damage.entry(zone.clone()).or_default();
        followed.extend(expected.into_iter().take(MAX_FOLLOWED.saturating_sub(followed.len())));
        followed.sort_unstable();
        followed.dedup();
        Ok(())
    }

    /// It asks even about no groups, so that the catalog hears this peer's history.
    pub(super) async fn fates(
        &self,
        zone: &Name,
        ids: Vec<GroupId>,
    ) -> Result<Vec<(GroupId, Fate)>> {
        let epoch = self.cluster.epoch(zone);
        let mut fates = Vec::new();
        for batch in ids.chunks(FATES_AT_ONCE).chain(ids.is_empty().then_some(&[][..])) {
            let groups = batch.iter().map(|&id| (id, epoch)).collect();
            let settle = Settle { groups, overdue: false, tombstones: Vec::new() };
            let answer = ask_fates(&self.catalogs, &self.groups, zone, settle, ASK_TIMEOUT).await?;
            if answer.epoch < self.cluster.epoch(zone) {
                return Err(Error::unavailable("a catalog that has been replaced answered"));
            }
            fates.extend(batch.iter().copied().zip(answer.base.fates));
            // A disk that takes no writes can still be audited.
            drop(self.groups.settle_up_to(Vec::new(), Vec::new(), answer.extension).await);
        }
        Ok(fates)
    }
}
