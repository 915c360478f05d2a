//! A holder checks its groups against their hashes and against the catalog, and reports what is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::Check;
use strew_protocol::calls::leader::{Fate, Holdings, Settle};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::report::Scrubbed;
use strew_protocol::{Epoch, Error, GroupId, Label, Name, Need, PeerId, Result};
use tokio::time::Instant;

use super::Pace;
use crate::catalog::Catalogs;
use crate::disk::Groups;
use crate::membership::Roster;
use crate::net::Router;
use crate::tasks::Deadline;

const ASK_TIMEOUT: Duration = Duration::from_secs(10);
/// Slow enough that nobody notices, and quick enough for some two terabytes a week.
const BACKGROUND_RATE: u64 = 4 << 20;
/// A small group costs a seek, however few its bytes.
const LEAST_CHARGE: u64 = 16 << 10;
const MAX_CHECKS: usize = 16;
/// So few that even the largest rows fit one answer.
const FATES_AT_ONCE: usize = 32;
/// How many damaged groups `scrub` follows until they are mended.
const MAX_FOLLOWED: usize = 65_536;

type Damage = BTreeMap<Name, Vec<GroupId>>;

pub struct Scrubber {
    groups: Arc<Groups>,
    catalogs: Arc<Catalogs>,
    roster: Arc<Roster>,
    /// The groups that readers complained of, while they are being checked.
    checking: Mutex<BTreeSet<GroupId>>,
}

impl Scrubber {
    pub fn new(
        router: &Router,
        groups: Arc<Groups>,
        catalogs: Arc<Catalogs>,
        roster: Arc<Roster>,
    ) -> Arc<Self> {
        let scrubber = Arc::new(Self { groups, catalogs, roster, checking: Mutex::default() });
        router.on(&scrubber, Self::check);
        scrubber
    }

    /// Audits after every start and every rebuild, and scrubs once in each period.
    pub async fn run(self: Arc<Self>, period: Duration) {
        let auditing = async {
            loop {
                let insist = |zone: Name| {
                    let scrubber = &self;
                    async move {
                        while scrubber.audit(&zone, &mut Damage::new()).await.is_err() {
                            tokio::time::sleep(Duration::from_secs(2)).await;
                        }
                    }
                };
                // A zone that is lost never answers, and must not keep a rebuild from being noticed.
                let audits = async {
                    futures::future::join_all(self.homes().into_iter().map(insist)).await;
                    std::future::pending::<()>().await
                };
                tokio::select! { () = audits => {} () = self.groups.rebuilt() => {} }
            }
        };
        let scrubbing = async {
            // A device that restarts daily still gets round all its groups, by starting anywhere.
            tokio::time::sleep(period.min(Duration::from_secs(3600))).await;
            let mut start = self.groups.any_group().await.unwrap_or(None);
            loop {
                let (next, pace) = (Deadline::after(period), Pace::new(Some(BACKGROUND_RATE)));
                if let Err(error) = self.verify_from(start.take(), &pace, &mut Damage::new()).await
                {
                    tracing::debug!("the scrub stopped early: {error:#}");
                }
                tokio::time::sleep(next.left().max(Duration::from_secs(1))).await;
            }
        };
        tokio::join!(auditing, scrubbing);
    }

    /// Checks everything at full speed, then waits for as long as damaged groups are being mended.
    pub async fn scrub(&self, patience: Duration) -> Result<Scrubbed> {
        let mut damage = Damage::new();
        let (groups, bytes) = self.verify_from(None, &Pace::new(None), &mut damage).await?;
        for zone in self.homes() {
            let audited = self.audit(&zone, &mut damage).await;
            self.excuse(&zone, audited)?;
        }
        let count = |damage: &Damage| damage.values().map(|ids| ids.len() as u64).sum::<u64>();
        let (damaged, mut progressed) = (count(&damage), Instant::now());
        while count(&damage) > 0
            && (progressed.elapsed() < patience || !self.groups.arrivals().is_empty())
        {
            tokio::time::sleep(Duration::from_millis(250)).await;
            let before = count(&damage);
            for (zone, ids) in &mut damage {
                let epoch = self.roster.epoch(zone);
                let fates = self.fates(zone, ids.iter().map(|&id| (id, epoch)).collect()).await?;
                *ids = fates
                    .into_iter()
                    .filter(|(_, fate)| matches!(fate, Fate::Live(_)))
                    .map(|(id, _)| id)
                    .collect();
            }
            if count(&damage) < before {
                progressed = Instant::now();
            }
        }
        Ok(Scrubbed { groups, bytes, damaged, mended: damaged - count(&damage) })
    }

    /// A reader's word is only a reason to look.
    async fn check(
        self: Arc<Self>,
        reader: PeerId,
        Check { group, bucket }: Check,
    ) -> Result<(), Fault> {
        self.roster.allow(reader, Need::Read(&bucket))?;
        let Some(zone) = self.roster.home(&bucket) else { return Ok(()) };
        let begin =
            |checking: &mut BTreeSet<_>| checking.len() < MAX_CHECKS && checking.insert(group);
        if !begin(&mut self.checking.lock()) {
            return Ok(());
        }
        let checked = async {
            let is_whole = match self.groups.label(group).await? {
                Some(label) => self.groups.verify(group, &label, async |_| {}).await?,
                None => false,
            };
            if is_whole {
                Ok(())
            } else {
                self.report(&zone, vec![group], &mut Damage::new()).await
            }
        };
        let checked = checked.await;
        self.checking.lock().remove(&group);
        Ok(checked?)
    }

    /// Gives how many groups and bytes were read.
    async fn verify_from(
        &self,
        mut after: Option<GroupId>,
        pace: &Pace,
        damage: &mut Damage,
    ) -> Result<(u64, u64)> {
        let (mut groups, mut bytes, mut silent) = (0, 0, BTreeSet::new());
        while let (page, Some(last)) = self.groups.labels(after).await? {
            after = Some(last);
            let mut by_zone = BTreeMap::<Name, Vec<(GroupId, Label)>>::new();
            for (id, label) in page {
                // Only a bucket's own catalog may be asked: any other would disown its groups.
                if let Some(zone) = self.roster.home(&label.name.bucket) {
                    by_zone.entry(zone).or_default().push((id, label));
                }
            }
            for (zone, labels) in by_zone {
                let mut altered = Vec::new();
                for (id, label) in &labels {
                    let is_whole = self
                        .groups
                        .verify(*id, label, async |read: u64| {
                            pace.spend(read.max(LEAST_CHARGE)).await
                        })
                        .await?;
                    altered.extend((!is_whole).then_some(*id));
                    (groups, bytes) = (
                        groups + 1,
                        bytes
                            + label.part.group(*id).map_or(0, |group| {
                                label.part.shape.group_bytes(group.fragments.count())
                            }),
                    );
                }
                if !silent.contains(&zone) {
                    let squared = self.square(&zone, &labels, altered, damage).await;
                    silent.extend(squared.is_err().then(|| zone.clone()));
                    self.excuse(&zone, squared)?;
                }
            }
        }
        Ok((groups, bytes))
    }

    /// Tells a catalog what is altered, and drops what it has let go.
    async fn square(
        &self,
        zone: &Name,
        labels: &[(GroupId, Label)],
        altered: Vec<GroupId>,
        damage: &mut Damage,
    ) -> Result<()> {
        self.report(zone, altered, damage).await?;
        // A folder that was restored from a copy has groups whose notices it will never get.
        let groups = labels.iter().map(|(id, label)| (*id, label.epoch)).collect();
        let settle = Settle { groups, overdue: false, tombstones: Vec::new() };
        let answer = self.catalogs.ask(zone, &settle, Deadline::after(ASK_TIMEOUT)).await?;
        let discarded = labels.iter().zip(&answer.fates).filter(|((_, label), fate)| {
            **fate == Fate::Discard && self.roster.heeds(zone, &label.name.bucket, &answer)
        });
        let fates: Vec<_> = discarded.map(|((id, _), _)| (*id, Fate::Discard)).collect();
        if !fates.is_empty() {
            self.groups.settle(fates, Vec::new()).await?;
        }
        Ok(())
    }

    /// An uplink that is down must not stop the scrub of the rest.
    fn excuse(&self, zone: &Name, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if zone != self.roster.zone() => {
                tracing::warn!("the scrub leaves out the groups of zone {zone}: {error:#}");
                Ok(())
            }
            result => result,
        }
    }

    fn homes(&self) -> BTreeSet<Name> {
        self.roster.registry().homes().into_iter().chain([self.roster.zone().clone()]).collect()
    }

    /// Finds the groups that a catalog expects here, and that are not.
    async fn audit(&self, zone: &Name, damage: &mut Damage) -> Result<()> {
        let mut after = None;
        loop {
            let expected =
                self.catalogs.ask(zone, &Holdings { after }, Deadline::after(ASK_TIMEOUT)).await?;
            let Some(&last) = expected.last() else { return Ok(()) };
            after = Some(last);
            self.report(zone, self.groups.missing(expected).await?, damage).await?;
        }
    }

    async fn report(
        &self,
        zone: &Name,
        mut groups: Vec<GroupId>,
        damage: &mut Damage,
    ) -> Result<()> {
        // One that has been let go since it was listed is no loss.
        let epoch = self.roster.epoch(zone);
        let fates = self.fates(zone, groups.drain(..).map(|id| (id, epoch)).collect()).await?;
        let is_expected = |(id, fate): &(GroupId, Fate)| matches!(fate, Fate::Live(row) if row.part.written().any(|group| group.id == *id));
        groups.extend(fates.into_iter().filter(is_expected).map(|(id, _)| id));
        for batch in groups.chunks(MAX_BATCH_GROUPS) {
            tracing::warn!(
                "{} of this peer's groups are damaged or missing, and will be rebuilt",
                batch.len()
            );
            let command = Command::Damaged { holder: self.roster.me(), groups: batch.to_vec() };
            self.catalogs
                .change(zone, command, Deadline::after(ASK_TIMEOUT))
                .await?
                .map_err(|rejection| crate::catalog::rejected(&rejection))?;
        }
        let followed = damage.entry(zone.clone()).or_default();
        followed.extend(groups.into_iter().take(MAX_FOLLOWED.saturating_sub(followed.len())));
        followed.sort_unstable();
        followed.dedup();
        Ok(())
    }

    async fn fates(
        &self,
        zone: &Name,
        groups: Vec<(GroupId, Epoch)>,
    ) -> Result<Vec<(GroupId, Fate)>> {
        let mut fates = Vec::new();
        for batch in groups.chunks(FATES_AT_ONCE) {
            let settle = Settle { groups: batch.to_vec(), overdue: false, tombstones: Vec::new() };
            let answer = self.catalogs.ask(zone, &settle, Deadline::after(ASK_TIMEOUT)).await?;
            if answer.epoch < self.roster.epoch(zone) {
                return Err(Error::unavailable("a catalog that has been replaced answered"));
            }
            fates.extend(batch.iter().map(|&(id, _)| id).zip(answer.fates));
        }
        Ok(fates)
    }
}
