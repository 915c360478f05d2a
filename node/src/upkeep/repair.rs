//! The leader brings objects back to their targets.

use std::collections::{BTreeMap, BinaryHeap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use strew_placement::{
    Availability, Change, Fleet, HOT_READS, Peer, Urgency, is_healthy, plan_payment, plan_repair,
};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{
    Error, Group, Layout, Manifest, ObjectName, PeerId, Result, Standing, Version,
};
use tokio::time::Instant;

use super::drift::Drifter;
use super::{Mover, Popularity};
use crate::catalog::state::{self, HOLDINGS, REVIEWED, WANTING};
use crate::membership::{Liveness, Roster, SETTLE_IN, Views, view};
use crate::storage::{ReadRows, StoreResult};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// What is left undone is tried again this often, if nothing else has changed.
const RETRY_EVERY: Duration = Duration::from_secs(5);
/// How many of the most urgent objects one scan keeps in memory.
const PER_SCAN: usize = 16_384;
const OBJECTS_AT_ONCE: usize = 32;
/// An owed group waits this long even for an idle holder, since a young object is often overwritten.
const OWED_AT_LEAST_MS: u64 = 2000;
const OWED_AT_MOST_MS: u64 = 30_000;
/// A holder is idle below this many bytes a second, with nothing in its queue.
const IDLE_TRAFFIC: u64 = 1 << 20;

pub struct Repairer<'a> {
    pub mover: &'a Mover<'a>,
    pub roster: &'a Roster,
    pub liveness: &'a Liveness,
    pub popularity: &'a Popularity,
    pub repair_after: Duration,
    pub drifter: Drifter,
    /// Held during each round of repair.
    pub repairing: tokio::sync::Mutex<()>,
}

/// What one scan of the catalog found.
#[derive(Default)]
struct Scan {
    /// The least urgent is on top, to be pushed out.
    to_repair: BinaryHeap<(Urgency, ObjectName)>,
    /// Marked objects that turn out to be well.
    well: Vec<(ObjectName, Version)>,
    /// Whether some object needs what cannot be done now.
    stuck: bool,
}

/// What a round's plans go by, besides the fleet.
struct Outlook {
    avoid: Vec<PeerId>,
    reads: BTreeMap<Version, u32>,
    now_ms: u64,
}

impl Outlook {
    fn reads(&self, manifest: &Manifest) -> u32 {
        self.reads.get(&manifest.header.version).copied().unwrap_or(0)
    }

    /// What is owed is settled before anything else is tried.
    fn plan(&self, manifest: &Manifest, avoid: &[PeerId], fleet: &Fleet) -> Vec<Change> {
        // Either way round, so that a clock which jumps back cannot put the deadline off.
        let age_ms = self.now_ms.abs_diff(manifest.header.time_ms);
        let is_due = age_ms >= OWED_AT_MOST_MS || f64::from(self.reads(manifest)) >= HOT_READS;
        let is_idle = |holder: &Peer| {
            age_ms >= OWED_AT_LEAST_MS
                && holder.load.queue == 0
                && holder.load.traffic < IDLE_TRAFFIC
        };
        plan_payment(manifest, is_due, is_idle, avoid, fleet)
            .unwrap_or_else(|| plan_repair(manifest, avoid, fleet, &mut rand::rng()).changes)
    }
}

impl Repairer<'_> {
    /// Runs on the leader.
    pub async fn run(&self) {
        let began = Instant::now();
        tokio::join!(self.keep_repairing(began), self.keep_drifting(began));
    }

    async fn keep_repairing(&self, began: Instant) {
        let (mut seen, mut retry_at) = (Default::default(), Some(began));
        loop {
            let marked = tokio::time::timeout(LOOK_EVERY, self.mover.manager.news.marks.notified())
                .await
                .is_ok();
            let fleet = self.fleet(began.elapsed() >= SETTLE_IN);
            let outline = (outline(&fleet), self.respread());
            if marked || outline != seen || retry_at.is_some_and(|at| at <= Instant::now()) {
                let (_turn, scan_began) = (self.repairing.lock().await, Instant::now());
                let pause = self
                    .round(&fleet, began.elapsed() >= SETTLE_IN)
                    .await
                    .unwrap_or(Some(RETRY_EVERY));
                seen = outline;
                retry_at = pause.map(|pause| Instant::now() + pause);
                // A catalog full of objects that cannot be helped must not keep the leader busy.
                tokio::time::sleep(
                    scan_began.elapsed().min(Duration::from_secs(1)).max(LOOK_EVERY / 2),
                )
                .await;
            }
        }
    }

    async fn keep_drifting(&self, began: Instant) {
        // Any peer that comes or goes may leave the object that is moving in need of repair.
        let away = || {
            let fleet = self.fleet(began.elapsed() >= SETTLE_IN);
            let fleet = fleet.at_home();
            let away = fleet.peers().iter().filter(|peer| peer.availability != Availability::Open);
            away.map(|peer| (peer.id, peer.availability)).collect::<Vec<_>>()
        };
        let mut pause = LOOK_EVERY;
        loop {
            tokio::time::sleep(std::mem::replace(&mut pause, LOOK_EVERY)).await;
            // Repair goes first.
            drop(self.repairing.lock().await);
            let before = away();
            if before.iter().any(|&(_, availability)| availability == Availability::Closed) {
                continue;
            }
            // A limited peer's word about its room must not draw data to it.
            let registry = self.roster.registry();
            let limited = registry.current().filter(|(_, member)| member.rights.limited);
            let fleet = self.fleet(true).barring(&limited.map(|(id, _)| id).collect::<Vec<_>>());
            let upset = async {
                while away() == before {
                    tokio::time::sleep(LOOK_EVERY).await;
                }
            };
            tokio::select! {
                rest = self.drifter.round(self.mover, &fleet) => pause = rest,
                () = upset => self.drifter.give_up(),
            }
        }
    }

    /// The fleet as repair sees it: a peer that is only briefly away still counts.
    fn fleet(&self, may_judge: bool) -> Fleet {
        self.liveness.fleet_with(|sign, member| {
            let peer = sign.peer(member);
            let is_gone = may_judge && sign.fresh().is_none() && sign.silence >= self.repair_after;
            let availability = match peer.availability {
                _ if is_gone || member.standing != Standing::Active => Availability::Lost,
                Availability::Lost => Availability::Closed,
                other => other,
            };
            Peer { availability, ..peer }
        })
    }

    /// Repairs what it can. If something is left, gives how long to wait before the next round.
    async fn round(&self, fleet: &Fleet, may_judge: bool) -> Result<Option<Duration>> {
        let (manager, began) = (self.mover.manager, Instant::now());
        self.review(fleet).await?;
        // Steady writes can bring new work for ever, and must not put off the rest.
        while began.elapsed() < SETTLE_IN {
            let (fleet, outlook) = (self.fleet(may_judge), Arc::new(self.outlook()));
            let (before, suspects) = (outline(&fleet), lost_peers(&fleet, self.roster));
            let (reachable, any_lost) = (self.liveness.fleet(), !suspects.is_empty());
            let (seen, views) = (outlook.clone(), Views::new(fleet, self.roster.registry()));
            let found =
                manager.read(move |rows| scan(rows, &views, &reachable, &suspects, &seen)).await?;
            let more = found.well.len() == PER_SCAN;
            for objects in found.well.chunks(MAX_BATCH_GROUPS) {
                manager
                    .decree(Command::Mended { objects: objects.to_vec() })
                    .await
                    .map(drop)
                    .map_err(Error::unavailable)?;
            }
            if found.to_repair.is_empty() && !more {
                // A write that was under way may yet commit onto a peer that is lost.
                return Ok((found.stuck || any_lost).then_some(RETRY_EVERY));
            }
            tracing::debug!("repairing {} objects", found.to_repair.len());
            // Another loss may make other objects more urgent than these.
            let lost = |outline: &[Outline]| {
                outline.iter().filter(|peer| peer.1 == Availability::Lost).count()
            };
            let unchanged =
                |_: &_| std::future::ready(lost(&outline(&self.fleet(may_judge))) <= lost(&before));
            let in_order =
                futures::stream::iter(found.to_repair.into_sorted_vec()).take_while(unchanged);
            // The rows are read one after another, so that they reach the mover in their order.
            let repairs = in_order
                .then(|(_, name)| {
                    manager.read(move |rows| {
                        Ok(state::manifest(rows, &name)?.map(|manifest| (name, manifest)))
                    })
                })
                .filter_map(|found| std::future::ready(found.ok().flatten()))
                .map(|(name, manifest)| self.repair(name, manifest, may_judge, &outlook))
                .boxed()
                .buffer_unordered(OBJECTS_AT_ONCE);
            if !repairs.fold(more, |any, repaired| async move { any || repaired }).await {
                return Ok(Some(RETRY_EVERY));
            }
        }
        Ok(Some(Duration::ZERO))
    }

    /// Plans from the row and the fleet as they are now, since its turn may have been long in coming.
    async fn repair(
        &self,
        name: ObjectName,
        manifest: Manifest,
        may_judge: bool,
        outlook: &Outlook,
    ) -> bool {
        // Halfway through a move an object has two layouts, and only seems to fall short.
        if self.drifter.is_moving(&name) {
            return false;
        }
        let fleet = view(self.fleet(may_judge), &self.roster.registry(), &name.bucket);
        let changes = outlook.plan(&manifest, &self.mover.shunned(), &fleet);
        !changes.is_empty() && self.mover.apply(&name, &manifest, changes).await.is_ok()
    }

    /// When the spread of one of this zone's buckets last changed.
    fn respread(&self) -> Version {
        let registry = self.roster.registry();
        let own = registry.buckets.values().filter(|record| record.home == *self.roster.zone());
        own.map(|record| record.respread).max().unwrap_or_default()
    }

    fn outlook(&self) -> Outlook {
        Outlook {
            avoid: self.mover.shunned(),
            reads: self.popularity.snapshot(),
            now_ms: self.liveness.time_ms(),
        }
    }

    /// Marks the objects that fall short since a holder's reliability or domain, or a bucket's spread, has changed.
    async fn review(&self, fleet: &Fleet) -> Result<()> {
        let manager = self.mover.manager;
        let reviewed: BTreeMap<PeerId, u64> =
            manager.read(|rows| rows.scan(REVIEWED.all(), None)?.collect()).await?;
        let (respread, views) =
            (self.respread(), Arc::new(Views::new(fleet.clone(), self.roster.registry())));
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
                        .map_err(Error::unavailable)?;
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

type Outline = (PeerId, Availability, u64, bool);

/// What about a fleet can change what repair would do.
fn outline(fleet: &Fleet) -> Vec<Outline> {
    fleet
        .peers()
        .iter()
        .map(|peer| (peer.id, peer.availability, peer.fingerprint(), peer.takes(0)))
        .collect()
}

/// The peers whose groups count for nothing: those lost in `fleet`, and those removed.
pub fn lost_peers(fleet: &Fleet, roster: &Roster) -> Vec<PeerId> {
    let registry = roster.registry();
    let removed = registry
        .members
        .iter()
        .filter(|(_, member)| member.standing == Standing::Removed)
        .map(|(&id, _)| id);
    fleet
        .peers()
        .iter()
        .filter(|peer| peer.availability == Availability::Lost)
        .map(|peer| peer.id)
        .chain(removed)
        .collect()
}

/// Visits each object that was marked, with its mark, or that has a group on one of `peers`.
/// No other can need repair, so the cost of a loss does not grow with the rest of the catalog.
pub fn each_suspect(
    rows: &ReadRows,
    peers: &[PeerId],
    mut visit: impl FnMut(ObjectName, Manifest, Option<Version>),
) -> StoreResult<()> {
    let mut seen = HashSet::new();
    let mut look = |name: ObjectName, mark| {
        let is_new =
            rows.get(&state::OBJECTS, &name)?.is_some_and(|header| seen.insert(header.version));
        if is_new && let Some(manifest) = state::manifest(rows, &name)? {
            visit(name, manifest, mark);
        }
        StoreResult::Ok(())
    };
    rows.scan(WANTING.all(), None)?
        .try_for_each(|row| row.and_then(|(name, mark)| look(name, Some(mark))))?;
    peers.iter().try_for_each(|peer| {
        rows.scan(HOLDINGS.under(peer), None)?.try_for_each(|row| look(row?.1.0, None))
    })
}

fn scan(
    rows: &ReadRows,
    views: &Views,
    reachable: &Fleet,
    lost: &[PeerId],
    outlook: &Outlook,
) -> StoreResult<Scan> {
    let mut scan = Scan::default();
    each_suspect(rows, lost, |name, manifest, mark| {
        let fleet = views.of(&name.bucket);
        if is_healthy(&manifest, fleet) {
            scan.well.extend(mark.filter(|_| scan.well.len() < PER_SCAN).map(|mark| (name, mark)));
        } else if !has_sources(&manifest, reachable)
            || outlook.plan(&manifest, &outlook.avoid, fleet).is_empty()
        {
            scan.stuck = true;
        } else {
            scan.to_repair.push((Urgency::of(&manifest, outlook.reads(&manifest), fleet), name));
            if scan.to_repair.len() > PER_SCAN {
                scan.to_repair.pop();
            }
        }
    })?;
    Ok(scan)
}

/// Whether every part might be read back. A damaged group counts, since most of it may be sound.
fn has_sources(manifest: &Manifest, reachable: &Fleet) -> bool {
    manifest.parts.iter().all(|part| {
        reachable.can_read(&Layout {
            need: part.shape.need(),
            shares: part.written().map(Group::share).collect(),
        })
    })
}
