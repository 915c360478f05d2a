//! A holder checks its groups against their hashes, and reports what is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::Check;
use strew_protocol::calls::leader::Fate;
use strew_protocol::report::Scrubbed;
use strew_protocol::{GroupId, Label, Name, Need, PeerId, Result};
use tokio::time::Instant;

use crate::catalog::Catalogs;
use crate::cluster::ClusterView;
use crate::disk::Groups;
use crate::net::Router;
use crate::tasks::Deadline;
use crate::throttle::Throttle;

/// The background scrub leaves a peer that has just started alone for this long.
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LEAST_PAUSE: Duration = Duration::from_secs(1);
/// A restart repeats this much of a pass at most.
const SAVE_EVERY: Duration = Duration::from_secs(30);
/// Slow enough that nobody notices, and quick enough for some two terabytes a week.
const BACKGROUND_RATE: u64 = 4 << 20;
/// A small group costs a seek, however few its bytes.
const LEAST_CHARGE: u64 = 16 << 10;
const MAX_CHECKS: usize = 16;

/// The groups that were found damaged or missing, by their zones.
pub(super) type Damage = BTreeMap<Name, Vec<GroupId>>;

/// One walk through this peer's groups, in the order of their ids.
struct Pass {
    /// The last group that was checked.
    after: Option<GroupId>,
    throttle: Throttle,
    groups: u64,
    bytes: u64,
    damage: Damage,
    /// The other zones that did not answer.
    silent: BTreeSet<Name>,
}

impl Pass {
    fn new(after: Option<GroupId>, rate: Option<u64>) -> Self {
        let throttle = Throttle::new(rate);
        Self {
            after,
            throttle,
            groups: 0,
            bytes: 0,
            damage: Damage::new(),
            silent: BTreeSet::new(),
        }
    }
}

/// Some groups of one zone that were checked, and those of them that are altered.
#[derive(Default)]
struct Checked {
    labels: Vec<(GroupId, Label)>,
    altered: Vec<GroupId>,
}

/// Checks this peer's groups, in the background and when a user asks.
pub struct Scrubber {
    pub(super) groups: Arc<Groups>,
    pub(super) catalogs: Arc<Catalogs>,
    pub(super) cluster: Arc<ClusterView>,
    /// The groups that readers complained of, while they are being checked.
    checking: Mutex<BTreeSet<GroupId>>,
}

impl Scrubber {
    pub fn new(
        router: &Router,
        groups: Arc<Groups>,
        catalogs: Arc<Catalogs>,
        cluster: Arc<ClusterView>,
    ) -> Arc<Self> {
        let scrubber = Arc::new(Self { groups, catalogs, cluster, checking: Mutex::default() });
        router.on(&scrubber, Self::check);
        scrubber
    }

    /// Audits whenever that is called for, and scrubs once in each period.
    pub async fn run(self: Arc<Self>, period: Duration) {
        tokio::join!(self.keep_audited(), self.keep_scrubbing(period));
    }

    /// No clock says when the last pass was, so each run begins one. A device that restarts often
    /// first finishes the pass that it was in, and so gets round all its groups.
    async fn keep_scrubbing(&self, period: Duration) {
        let first_pause = (period / 4).min(FIRST_PAUSE);
        tokio::time::sleep(first_pause).await;
        loop {
            let next = Deadline::after(period);
            let pause = match self.scrub_slowly((period / 8).min(SAVE_EVERY)).await {
                Ok(true) => next.left(),
                Ok(false) => Duration::ZERO,
                Err(error) => {
                    tracing::debug!("the scrub stopped early: {error:#}");
                    first_pause
                }
            };
            tokio::time::sleep(pause.max(LEAST_PAUSE.min(period))).await;
        }
    }

    /// Goes on from where it last was, to the end. Says whether that was a whole pass.
    async fn scrub_slowly(&self, save_every: Duration) -> Result<bool> {
        let start = self.groups.scrubbed_to().await?;
        let mut pass = Pass::new(start, Some(BACKGROUND_RATE));
        let mut is_saved = start.is_some();
        while self.verify_for(save_every, &mut pass).await? {
            // A disk that takes no writes is still worth checking.
            is_saved |= self.groups.set_scrubbed_to(pass.after).await.is_ok();
        }
        if is_saved {
            self.groups.set_scrubbed_to(None).await?;
        }
        Ok(start.is_none())
    }

    /// Checks everything at full speed, then waits for as long as damaged groups are being mended.
    pub async fn scrub(&self, patience: Duration) -> Result<Scrubbed> {
        let mut pass = Pass::new(None, None);
        self.verify_for(Duration::MAX, &mut pass).await?;
        let Pass { groups, bytes, mut damage, .. } = pass;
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
                let fates = self.fates(zone, ids.clone()).await?;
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
        self.cluster.allow(reader, Need::Read(&bucket))?;
        let Some(zone) = self.cluster.home(&bucket) else { return Ok(()) };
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

    /// Checks groups for about this long, and reports on them. Says whether there may be more.
    async fn verify_for(&self, time: Duration, pass: &mut Pass) -> Result<bool> {
        let began = Instant::now();
        while let (page, Some(last)) = self.groups.labels(pass.after).await? {
            let mut by_zone = BTreeMap::<Name, Checked>::new();
            let mut reached = last;
            for (id, label) in page {
                // Only a bucket's own catalog may be asked: any other would disown its groups.
                let Some(zone) = self.cluster.home(&label.name.bucket) else { continue };
                let throttle = async |read: u64| pass.throttle.spend(read.max(LEAST_CHARGE)).await;
                let is_whole = self.groups.verify(id, &label, throttle).await?;
                let fragments = label.part.group(id).map_or(0, |group| group.fragments.count());
                pass.groups += 1;
                pass.bytes += label.part.shape.group_bytes(fragments);
                let checked = by_zone.entry(zone).or_default();
                checked.altered.extend((!is_whole).then_some(id));
                checked.labels.push((id, label));
                if began.elapsed() >= time {
                    reached = id;
                    break;
                }
            }
            by_zone.retain(|zone, _| !pass.silent.contains(zone));
            for (zone, Checked { labels, altered }) in by_zone {
                let reporting = async {
                    self.report(&zone, altered, &mut pass.damage).await?;
                    // A disk that takes no writes could not act on the answers.
                    if !self.groups.monitor.refuses_writes() {
                        self.square(&zone, &labels).await?;
                    }
                    Ok(())
                };
                let reported = reporting.await;
                pass.silent.extend(reported.is_err().then(|| zone.clone()));
                self.excuse(&zone, reported)?;
            }
            pass.after = Some(reached);
            if began.elapsed() >= time {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// An uplink that is down must not stop the scrub of the rest.
    fn excuse(&self, zone: &Name, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if zone != self.cluster.zone() => {
                tracing::warn!("the scrub leaves out the groups of zone {zone}: {error:#}");
                Ok(())
            }
            result => result,
        }
    }
}
