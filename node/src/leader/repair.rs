//! The leader brings objects back to their targets.
//!
//! When the fleet changes, a pass goes through every object that is marked or has a group on a lost
//! peer. Between passes only newly marked objects are looked at, and those whose retry is due. So an
//! object that cannot be helped costs nothing until the fleet changes again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use strew_placement::{Availability, Fleet, Peer, Zone, is_healthy};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Error, Manifest, ObjectName, PeerId, Result, Standing, Version};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::backlog::{Backlog, PER_SCAN, Rank};
use super::rebalance::Rebalancer;
use super::recode::Recoder;
use super::triage::{Findings, Outlook, Triage, lost_peers};
use super::{Mover, SETTLE_IN};
use crate::catalog::Popularity;
use crate::catalog::state::{self, HOLDINGS, REVIEWED};
use crate::cluster::{ClusterView, FleetViews, Liveness, view};
use crate::storage::StoreResult;

const LOOK_EVERY: Duration = Duration::from_millis(500);
const IDLE_PAUSE: Duration = Duration::from_secs(2);
/// For what may clear by itself: an error, a holder that is passed over, room that has grown.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// In case something that is not watched has made a stuck object repairable.
const RETRY_STUCK_AFTER: Duration = Duration::from_secs(3600);
const RETRY_OWED_AFTER: Duration = Duration::from_secs(2);
/// A pass that the fleet's change did not call for takes this small a share of the time.
const REST_PER_SCAN: u32 = 50;
/// A disk that fails is not a peer that restarts, so its groups are not left for `repair_after`.
const FAULT_LASTS: Duration = Duration::from_secs(10);
const OBJECTS_AT_ONCE: usize = 32;

/// The worker that scans for objects under target when the fleet changes, and mends them.
pub struct Repairer<'a> {
    mover: &'a Mover<'a>,
    cluster: &'a ClusterView,
    liveness: &'a Liveness,
    popularity: &'a Popularity,
    repair_after: Duration,
    began: Instant,
    rebalancer: Rebalancer,
    backlog: Mutex<Backlog>,
    /// Rung when the backlog's queue may have grown.
    queued: Notify,
}

/// What the last pass went by, and what it found.
#[derive(Default)]
struct LastPass {
    outline: (Vec<Outline>, Version),
    /// The least room that each peer has had since.
    rooms: BTreeMap<PeerId, u64>,
    is_stuck: bool,
    took: Duration,
}

impl<'a> Repairer<'a> {
    pub fn new(
        mover: &'a Mover<'a>,
        cluster: &'a ClusterView,
        liveness: &'a Liveness,
        popularity: &'a Popularity,
        repair_after: Duration,
    ) -> Self {
        Self {
            mover,
            cluster,
            liveness,
            popularity,
            repair_after,
            began: Instant::now(),
            rebalancer: Rebalancer::default(),
            backlog: Mutex::default(),
            queued: Notify::new(),
        }
    }

    /// Runs on the leader.
    pub async fn run(&self, recoder: Recoder) {
        // The first pass will find these.
        self.mover.manager.apply_watch.take_marked();
        tokio::join!(self.keep_looking(), self.keep_repairing(), self.keep_tidying(recoder));
    }

    async fn keep_looking(&self) {
        let mut last = LastPass::default();
        loop {
            let marked = self.mover.manager.apply_watch.marks.notified();
            drop(tokio::time::timeout(LOOK_EVERY, marked).await);
            let began = Instant::now();
            if let Err(error) = self.look(&mut last).await {
                tracing::debug!("could not look for objects to repair: {error:#}");
                self.backlog.lock().pass_within(RETRY_AFTER);
            }
            // Marks that come in a stream share a look.
            tokio::time::sleep(began.elapsed().clamp(LOOK_EVERY / 2, 2 * LOOK_EVERY)).await;
        }
    }

    async fn look(&self, last: &mut LastPass) -> Result<()> {
        let manager = self.mover.manager;
        let fleet = self.fleet();
        let sources = self.liveness.sources();
        let outline = (outline(&fleet, &sources), self.respread());
        if outline != last.outline {
            self.review(&fleet).await?;
            self.backlog.lock().start_over();
            last.outline = outline;
        }
        let rest = RETRY_AFTER.max(last.took * REST_PER_SCAN);
        if last.has_room_grown(&fleet) && last.is_stuck {
            self.backlog.lock().pass_within(rest);
        }
        let marked = manager.apply_watch.take_marked();
        let (page, mut names) = {
            let mut backlog = self.backlog.lock();
            if marked.overflowed {
                backlog.pass_within(last.took);
            }
            (backlog.next_page(), backlog.take_due())
        };
        names.extend(marked.names);
        if page.is_none() && names.is_empty() {
            return Ok(());
        }
        let lost = lost_peers(&fleet, self.cluster);
        let views = FleetViews::new(fleet, self.cluster.registry());
        let triage = Arc::new(Triage { views, sources, outlook: self.outlook() });

        let looking = triage.clone();
        let (found, names) =
            manager.read(move |rows| Ok((looking.look_at(rows, &names)?, names))).await?;
        let to_repair: std::collections::HashSet<_> =
            found.to_repair.iter().map(|rank| &rank.name).collect();
        let done_with = names.iter().filter(|name| !to_repair.contains(name));
        done_with.for_each(|name| self.backlog.lock().forget(name));
        let mut is_stuck = self.act_on(found).await?;
        if let Some(page) = page {
            let began = Instant::now();
            let scanning = triage.clone();
            last.is_stuck &= page.after.is_some();
            let found =
                manager.read(move |rows| scanning.scan(rows, &lost, page.after.as_ref())).await?;
            last.took = began.elapsed();
            tracing::debug!("a pass found {} objects to repair", found.to_repair.len());
            let end = found.to_repair.peek().filter(|_| found.has_more).cloned();
            self.backlog.lock().end_page(end);
            is_stuck |= self.act_on(found).await?;
        }
        if is_stuck {
            last.is_stuck = true;
            let is_passing = !triage.outlook.avoid.is_empty();
            self.backlog.lock().pass_within(if is_passing { rest } else { RETRY_STUCK_AFTER });
        }
        Ok(())
    }

    /// Says whether some object is stuck.
    async fn act_on(&self, findings: Findings) -> Result<bool> {
        let Findings { to_repair, well, waiting, is_stuck, .. } = findings;
        {
            let mut backlog = self.backlog.lock();
            to_repair.into_iter().for_each(|rank| backlog.push(rank));
            for (name, version) in waiting {
                backlog.defer(name, version, RETRY_OWED_AFTER);
            }
            if well.len() == PER_SCAN {
                backlog.pass_within(Duration::ZERO);
            }
        }
        self.queued.notify_one();
        for objects in well.chunks(MAX_BATCH_GROUPS) {
            let unmarking =
                self.mover.manager.decree(Command::Mended { objects: objects.to_vec() });
            unmarking.await.map(drop).map_err(Error::unavailable_from)?;
        }
        Ok(is_stuck)
    }

    async fn keep_repairing(&self) {
        // The rows are read one after another, so that they reach the mover in their order.
        let in_order = futures::stream::repeat(()).then(|()| self.next_to_repair());
        let repairs =
            in_order.boxed().for_each_concurrent(OBJECTS_AT_ONCE, |(rank, manifest)| async {
                match self.repair(&rank, manifest).await {
                    Some(succeeded) => self.backlog.lock().finish(rank, succeeded),
                    None => self.backlog.lock().put_back(rank, RETRY_AFTER),
                }
            });
        repairs.await;
    }

    async fn next_to_repair(&self) -> (Rank, Option<Manifest>) {
        loop {
            let next = self.backlog.lock().pop();
            if let Some(rank) = next {
                let name = rank.name.clone();
                let reading = self.mover.manager.read(move |rows| state::manifest(rows, &name));
                return (rank, reading.await.ok().flatten());
            }
            self.queued.notified().await;
        }
    }

    /// Plans from the row and the fleet as they are now, since its turn may have been long in coming.
    /// False if it was tried, and failed. `None` if it has to wait for a place, or to be planned anew.
    async fn repair(&self, Rank { name, .. }: &Rank, manifest: Option<Manifest>) -> Option<bool> {
        // Halfway through a move an object has two layouts, and only seems to fall short.
        let Some(manifest) = manifest.filter(|_| !self.rebalancer.is_moving(name)) else {
            return Some(true);
        };
        let fleet = view(self.fleet(), &self.cluster.registry(), &name.bucket);
        let reads = self.popularity.of(manifest.header.version);
        let (outlook, setbacks) = (self.outlook_with(reads), &self.mover.setbacks);
        let quick =
            Outlook { avoid: self.mover.shunned(), ..outlook.clone() }.plan(&manifest, &fleet);
        // A slow copy is better than none.
        let repaired = if quick.is_empty() && !setbacks.slow().is_empty() {
            let slow = outlook.plan(&manifest, &fleet);
            tokio::select! {
                repaired = self.mover.apply_patiently(name, &manifest, slow) => repaired?,
                // The row changes by compare-and-swap, so an order that is left running does no harm.
                () = self.until_a_newcomer_will_do(name, &manifest, &fleet) => return None,
            }
        } else if setbacks.is_slow_anywhere(name) {
            self.mover.apply_patiently(name, &manifest, quick).await?
        } else {
            self.mover.apply(name, &manifest, quick).await
        };
        Some(repaired.inspect(|()| setbacks.note_repaired(name)).is_ok())
    }

    /// Waits until peers that were not in `before` could repair an object by themselves. One that only
    /// returns does not count: were it slow too, it could end a long copy again and again.
    async fn until_a_newcomer_will_do(
        &self,
        name: &ObjectName,
        manifest: &Manifest,
        before: &Fleet,
    ) {
        let avoid = before.peers().iter().map(|peer| peer.id).collect();
        let outlook = Outlook { avoid, ..self.outlook_with(BTreeMap::new()) };
        loop {
            tokio::time::sleep(RETRY_AFTER).await;
            let fleet = view(self.fleet(), &self.cluster.registry(), &name.bucket);
            if outlook.plan(manifest, &fleet).iter().any(|change| !change.add.shares.is_empty()) {
                return;
            }
        }
    }

    /// Evens out disks and recodes objects, while nothing needs repair.
    async fn keep_tidying(&self, mut recoder: Recoder) {
        // Any peer that comes or goes may leave the object that is moving in need of repair.
        let away = || {
            let fleet = self.fleet();
            let home = Zone::of(self.cluster.zone());
            // Most peers of other zones are closed all the time, since only a few are on offer.
            let away = fleet.peers().iter().filter(|peer| match peer.availability {
                Availability::Open => false,
                Availability::Closed => peer.zone == home,
                Availability::Lost => true,
            });
            away.map(|peer| (peer.id, peer.availability)).collect::<Vec<_>>()
        };
        let mut drift_at = Instant::now();
        let mut pause = LOOK_EVERY;
        loop {
            tokio::time::sleep(std::mem::replace(&mut pause, LOOK_EVERY)).await;
            recoder.observe(&self.fleet());
            // Repair goes first.
            if self.backlog.lock().is_busy() {
                continue;
            }
            let before = away();
            if before.iter().any(|&(_, availability)| availability == Availability::Closed) {
                continue;
            }
            let tidying = async {
                if Instant::now() >= drift_at {
                    // A limited peer's word about its room must not draw data to it.
                    let fleet = self.fleet().barring(&self.mover.limited_peers());
                    let rest = self.rebalancer.round(self.mover, &fleet).await;
                    drift_at = Instant::now() + rest;
                }
                if !recoder.is_due() {
                    pause = IDLE_PAUSE;
                } else if let Err(error) =
                    recoder.step(self.mover, &self.rebalancer, self.liveness.fleet()).await
                {
                    tracing::debug!("could not recode an object: {error:#}");
                }
            };
            let upset = async {
                while away() == before {
                    tokio::time::sleep(LOOK_EVERY).await;
                }
            };
            tokio::select! {
                () = tidying => {}
                () = upset => self.rebalancer.give_up(),
            }
        }
    }

    /// The fleet as repair sees it: a peer that is only briefly away still counts.
    fn fleet(&self) -> Fleet {
        let may_judge = self.began.elapsed() >= SETTLE_IN;
        self.liveness.fleet_with(|last_seen, member| {
            let peer = last_seen.peer(member);
            let is_gone = may_judge
                && last_seen.fresh().is_none()
                && last_seen.is_silent_for(self.repair_after);
            let has_failed = last_seen.has_had_trouble_for(FAULT_LASTS.min(self.repair_after));
            let availability = match peer.availability {
                _ if is_gone || has_failed || member.standing != Standing::Active => {
                    Availability::Lost
                }
                Availability::Lost => Availability::Closed,
                other => other,
            };
            Peer { availability, ..peer }
        })
    }

    /// When the spread of one of this zone's buckets last changed.
    fn respread(&self) -> Version {
        let registry = self.cluster.registry();
        let own = registry.buckets.values().filter(|record| record.home == *self.cluster.zone());
        own.map(|record| record.respread).max().unwrap_or_default()
    }

    fn outlook(&self) -> Outlook {
        self.outlook_with(self.popularity.snapshot())
    }

    fn outlook_with(&self, reads: BTreeMap<Version, u32>) -> Outlook {
        Outlook { avoid: self.mover.setbacks.failing(), reads, now_ms: self.liveness.time_ms() }
    }

    /// Marks the objects that fall short since a holder's reliability or domain, or a bucket's spread, has changed.
    async fn review(&self, fleet: &Fleet) -> Result<()> {
        let manager = self.mover.manager;
        let reviewed: BTreeMap<PeerId, u64> =
            manager.read(|rows| rows.scan(REVIEWED.all(), None)?.collect()).await?;
        let (respread, views) =
            (self.respread(), Arc::new(FleetViews::new(fleet.clone(), self.cluster.registry())));
        let fingerprint = |peer: &Peer| peer.fingerprint() ^ respread.0;
        for peer in
            fleet.peers().iter().filter(|peer| reviewed.get(&peer.id) != Some(&fingerprint(peer)))
        {
            let (holder, mut after) = (peer.id, None);
            loop {
                let views = views.clone();
                let reading = manager.read(move |rows| {
                    let page = rows
                        .scan(HOLDINGS.under(&holder), after.as_ref())?
                        .take(MAX_BATCH_GROUPS)
                        .collect::<StoreResult<Vec<_>>>()?;
                    let last = page.last().map(|&(key, _)| key);
                    let mut names: Vec<_> = page.into_iter().map(|(_, (name, _))| name).collect();
                    names.dedup();
                    names.retain(|name| {
                        state::manifest(rows, name).is_ok_and(|found| {
                            found.is_some_and(|found| !is_healthy(&found, views.of(&name.bucket)))
                        })
                    });
                    Ok((names, last))
                });
                let (short, last) = reading.await?;
                let done = last.is_none().then(|| (holder, fingerprint(peer)));
                if done.is_some() || !short.is_empty() {
                    manager
                        .decree(Command::Reviewed { short, done })
                        .await
                        .map(drop)
                        .map_err(Error::unavailable_from)?;
                }
                match last {
                    Some(last) => after = Some(last),
                    None => break,
                }
            }
        }
        Ok(())
    }
}

impl LastPass {
    /// Whether some peer has clearly more room than it had, which an object may have been waiting for.
    fn has_room_grown(&mut self, fleet: &Fleet) -> bool {
        let mut has_grown = false;
        for peer in fleet.peers() {
            let least = self.rooms.entry(peer.id).or_insert(peer.room);
            let is_roomier = peer.room > *least + *least / 16;
            if is_roomier || peer.room < *least {
                *least = peer.room;
            }
            has_grown |= is_roomier;
        }
        has_grown
    }
}

type Outline = (PeerId, Availability, u64, bool, bool);

/// What about a fleet can change what repair would do.
fn outline(fleet: &Fleet, sources: &Fleet) -> Vec<Outline> {
    let outline = |peer: &Peer| {
        let serves = sources.counted(peer.id).is_some();
        (peer.id, peer.availability, peer.fingerprint(), peer.takes(0), serves)
    };
    fleet.peers().iter().map(outline).collect()
}
