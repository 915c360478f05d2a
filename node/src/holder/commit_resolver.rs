//! A holder asks the catalog what became of the groups that it was sent.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::extensions::WithHistory;
use strew_protocol::calls::leader::{Fate, Settle, Settlement};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, Extended, GroupId, Name, ObjectName, Result};
use tokio::time::Instant;

use crate::catalog::Catalogs;
use crate::cluster::ClusterView;
use crate::disk::{Groups, UnsettledPage};
use crate::net::{Net, Subject};

/// Long enough for a writer to commit, so that most groups are asked about once.
const GATHER: Duration = Duration::from_millis(200);
/// A group that stays uncommitted this long has its writer asked whether it still wants it.
const OVERDUE_AFTER: Duration = Duration::from_secs(2);
/// Tombstones are in no hurry, and may wait long for a holder that is down.
const TOMBSTONES_EVERY: Duration = Duration::from_secs(8);
const ASK_TIMEOUT: Duration = Duration::from_secs(2);

/// The worker that asks about unsettled groups and tombstones until each is decided.
pub struct CommitResolver {
    pub groups: Arc<Groups>,
    pub catalogs: Arc<Catalogs>,
    pub cluster: Arc<ClusterView>,
    pub net: Arc<Net>,
}

/// What one pass leaves for the next.
#[derive(Default)]
struct Leftovers {
    /// The groups that were pending when their writers were last asked.
    pending: HashSet<GroupId>,
    tombstone: Option<ObjectName>,
    announced: BTreeSet<BucketName>,
}

impl CommitResolver {
    pub async fn run(self) {
        let mut left = Leftovers::default();
        let (mut writers_asked, mut tombstones_asked) = (Instant::now(), Instant::now());
        loop {
            let is_due = |last: &mut Instant, every| {
                (last.elapsed() >= every).then(|| *last = Instant::now()).is_some()
            };
            let (overdue, tombstones) = (
                is_due(&mut writers_asked, OVERDUE_AFTER),
                is_due(&mut tombstones_asked, TOMBSTONES_EVERY),
            );
            let unfinished =
                self.pass(&mut left, overdue, tombstones).await.unwrap_or_else(|error| {
                    tracing::debug!("could not settle groups: {error:#}");
                    true
                });
            let pause = if unfinished { OVERDUE_AFTER / 2 } else { 4 * TOMBSTONES_EVERY };
            drop(tokio::time::timeout(pause, self.groups.unsettled.notified()).await);
            tokio::time::sleep(GATHER).await;
        }
    }

    /// Asks about every unsettled group, and says whether anything is left to ask about.
    async fn pass(
        &self,
        left: &mut Leftovers,
        ask_writers: bool,
        mut with_tombstones: bool,
    ) -> Result<bool> {
        let (mut after, mut pending, mut unfinished) = (None, HashSet::new(), false);
        loop {
            let mut page = self.groups.unsettled_page(after, left.tombstone.clone()).await?;
            unfinished |= !page.tombstones.is_empty() || left.tombstone.is_some();
            if with_tombstones {
                let full = page.tombstones.len() == MAX_BATCH_GROUPS;
                left.tombstone =
                    page.tombstones.last().filter(|_| full).map(|(name, _)| name.clone());
            } else {
                page.tombstones.clear();
            }
            let more_groups = page.groups.len() == MAX_BATCH_GROUPS;
            after = page.groups.last().map(|&(id, _)| id).or(after);
            let overdue =
                ask_writers && page.groups.iter().any(|(id, _)| left.pending.contains(id));
            let (waiting, dropped_tombstones) = self.ask(page, overdue).await?;
            unfinished |= !waiting.is_empty();
            pending.extend(
                waiting.into_iter().take((16 * MAX_BATCH_GROUPS).saturating_sub(pending.len())),
            );
            // Pages that a silent holder pins are walked one to a pass, so that they cost little.
            with_tombstones &= dropped_tombstones && left.tombstone.is_some();
            if !more_groups && !with_tombstones {
                break;
            }
        }
        if ask_writers {
            left.pending = pending;
        }
        self.announce(&mut left.announced).await?;
        Ok(unfinished)
    }

    /// Gives the groups that are still waiting, and whether any tombstone could go.
    async fn ask(&self, page: UnsettledPage, overdue: bool) -> Result<(Vec<GroupId>, bool)> {
        let (mut by_zone, mut waiting) = (BTreeMap::<Name, Settle>::new(), Vec::new());
        let questions = page.groups.iter().map(|(_, question)| &question.bucket);
        let buckets = questions.chain(page.tombstones.iter().map(|(name, _)| &name.bucket));
        let homes: BTreeMap<BucketName, Name> = buckets
            .filter_map(|bucket| Some((bucket.clone(), self.cluster.home(bucket)?)))
            .collect();
        let stands = |zone: &Name, answer: &Settlement| {
            homes
                .iter()
                .all(|(bucket, home)| home != zone || self.cluster.heeds(zone, bucket, answer))
        };
        let nothing = || Settle { groups: Vec::new(), overdue, tombstones: Vec::new() };
        for (id, question) in page.groups {
            match homes.get(&question.bucket).cloned() {
                Some(zone) => {
                    by_zone.entry(zone).or_insert_with(nothing).groups.push((id, question.epoch))
                }
                None => waiting.push(id),
            }
        }
        for tombstone in page.tombstones {
            if let Some(zone) = homes.get(&tombstone.0.bucket).cloned() {
                by_zone.entry(zone).or_insert_with(nothing).tombstones.push(tombstone);
            }
        }
        for zone in self.groups.take_outdated_histories() {
            by_zone.entry(zone).or_insert_with(nothing);
        }
        let mut dropped_tombstones = false;
        for (zone, settle) in by_zone {
            let ids = settle.groups.iter().map(|&(id, _)| id);
            let asking =
                ask_fates(&self.catalogs, &self.groups, &zone, settle.clone(), ASK_TIMEOUT);
            let Some(answer) = asking.await.ok().filter(|answer| stands(&zone, answer)) else {
                waiting.extend(ids);
                continue;
            };
            let mut fates: Vec<_> = ids.zip(answer.base.fates).collect();
            waiting
                .extend(fates.extract_if(.., |(_, fate)| *fate == Fate::Pending).map(|(id, _)| id));
            let verdicts = settle.tombstones.into_iter().zip(answer.base.confirmed);
            let confirmed: Vec<_> = verdicts
                .filter_map(|(tombstone, is_confirmed)| is_confirmed.then_some(tombstone))
                .collect();
            dropped_tombstones |= !confirmed.is_empty();
            self.groups.settle_up_to(fates, confirmed, answer.extension).await?;
        }
        Ok((waiting, dropped_tombstones))
    }

    /// Keeps the index's list of this peer's buckets true.
    async fn announce(&self, announced: &mut BTreeSet<BucketName>) -> Result<()> {
        let held: BTreeSet<_> =
            self.groups.buckets().await?.into_iter().filter(|bucket| !bucket.is_hidden()).collect();
        for bucket in held.symmetric_difference(announced) {
            self.net.announce(Subject::HolderOf(bucket.clone()), held.contains(bucket)).await;
        }
        *announced = held;
        Ok(())
    }
}

/// Asks a catalog about groups, and shows it how far it has been seen to come. One that is behind
/// that refuses to answer. The answer has no history if the leader is of release 0.1, and checks nothing.
pub(super) async fn ask_fates(
    catalogs: &Catalogs,
    groups: &Groups,
    zone: &Name,
    settle: Settle,
    on_a_lan: Duration,
) -> Result<WithHistory<Settlement>> {
    let call = Extended::new(settle, groups.history(zone).map(|(_, signed)| signed));
    catalogs.ask(zone, &call, catalogs.deadline(zone, on_a_lan)).await
}
