//! Finds the objects that may need repair, and sorts them by what can be done for them.

use std::collections::{BTreeMap, BinaryHeap, HashSet};

use strew_placement::{
    Availability, Change, Fleet, HOT_READS, Peer, Urgency, is_healthy, plan_payment, plan_repair,
};
use strew_protocol::{Group, GroupState, Layout, Manifest, ObjectName, PeerId, Standing, Version};

use super::backlog::{PER_SCAN, Rank};
use crate::catalog::state::{self, HOLDINGS, WANTING};
use crate::cluster::{ClusterView, FleetViews};
use crate::storage::{ReadRows, StoreResult};

/// An owed group waits this long even for an idle holder, since a young object is often overwritten.
const OWED_AT_LEAST_MS: u64 = 2000;
const OWED_AT_MOST_MS: u64 = 30_000;
/// A holder is idle below this many bytes a second, with nothing in its queue.
const IDLE_TRAFFIC: u64 = 1 << 20;

/// What plans go by, besides the fleet.
#[derive(Clone)]
pub struct Outlook {
    pub avoid: Vec<PeerId>,
    pub reads: BTreeMap<Version, u32>,
    pub now_ms: u64,
}

impl Outlook {
    fn reads(&self, manifest: &Manifest) -> u32 {
        self.reads.get(&manifest.header.version).copied().unwrap_or(0)
    }

    /// What is owed is settled before anything else is tried.
    pub fn plan(&self, manifest: &Manifest, fleet: &Fleet) -> Vec<Change> {
        let size = manifest.header.size;
        let roomier = fleet.doubts_room_for(size).then(|| fleet.clone().believing(size));
        let fleet = roomier.as_ref().unwrap_or(fleet);
        let avoid = &self.avoid;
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

/// The fleet, in each of the ways that sorting needs.
pub struct Triage {
    pub views: FleetViews,
    /// The peers that can be read from now.
    pub sources: Fleet,
    pub outlook: Outlook,
}

/// What was found. Each list is bounded.
#[derive(Default)]
pub struct Findings {
    /// The least urgent is on top, to be pushed out.
    pub to_repair: BinaryHeap<Rank>,
    /// Whether some were pushed out.
    pub has_more: bool,
    /// Marked objects that turn out to be well, with their marks.
    pub well: Vec<(ObjectName, Version)>,
    /// Objects with groups that are owed, and not yet due.
    pub waiting: Vec<(ObjectName, Version)>,
    /// Whether some object needs what the fleet, as it is, cannot give.
    pub is_stuck: bool,
}

impl Triage {
    /// Sorts every object that is marked or has a group on a `lost` peer, and that comes `after` a rank.
    pub fn scan(
        &self,
        rows: &ReadRows,
        lost: &[PeerId],
        after: Option<&Rank>,
    ) -> StoreResult<Findings> {
        let mut findings = Findings::default();
        each_suspect(rows, lost, |name, manifest, mark| {
            self.sort(name, &manifest, mark, after, &mut findings);
        })?;
        Ok(findings)
    }

    /// Sorts these objects only.
    pub fn look_at(&self, rows: &ReadRows, names: &[ObjectName]) -> StoreResult<Findings> {
        let mut findings = Findings::default();
        for name in names {
            if let Some(manifest) = state::manifest(rows, name)? {
                self.sort(name.clone(), &manifest, rows.get(&WANTING, name)?, None, &mut findings);
            }
        }
        Ok(findings)
    }

    fn sort(
        &self,
        name: ObjectName,
        manifest: &Manifest,
        mark: Option<Version>,
        after: Option<&Rank>,
        findings: &mut Findings,
    ) {
        let fleet = self.views.of(&name.bucket);
        let version = manifest.header.version;
        if is_healthy(manifest, fleet) {
            findings
                .well
                .extend(mark.filter(|_| findings.well.len() < PER_SCAN).map(|mark| (name, mark)));
        } else if !has_sources(manifest, &self.sources) {
            findings.is_stuck = true;
        } else if !self.outlook.plan(manifest, fleet).is_empty() {
            let urgency = Urgency::of(manifest, self.outlook.reads(manifest), fleet);
            let is_salvage = !is_readable(manifest, &self.sources);
            let rank = Rank { is_salvage, urgency, name, version };
            findings.to_repair.extend(after.is_none_or(|after| rank > *after).then_some(rank));
            if findings.to_repair.len() > PER_SCAN {
                findings.to_repair.pop();
                findings.has_more = true;
            }
        } else if !manifest.groups().any(|group| group.state == GroupState::Owed) {
            findings.is_stuck = true;
        } else if findings.waiting.len() < PER_SCAN {
            findings.waiting.push((name, version));
        }
    }
}

/// The peers whose groups count for nothing: those lost in `fleet`, and those removed.
pub fn lost_peers(fleet: &Fleet, cluster: &ClusterView) -> Vec<PeerId> {
    let registry = cluster.registry();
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

/// Whether the sound groups on the peers that count rebuild every part.
pub fn is_readable(manifest: &Manifest, fleet: &Fleet) -> bool {
    can_read(manifest, fleet, |group| group.state != GroupState::Damaged)
}

/// Whether every part might be read back. A damaged group counts, since most of it may be sound.
fn has_sources(manifest: &Manifest, fleet: &Fleet) -> bool {
    can_read(manifest, fleet, |_| true)
}

fn can_read(manifest: &Manifest, fleet: &Fleet, counts: impl Fn(&&Group) -> bool) -> bool {
    manifest.parts.iter().all(|part| {
        let shares = part.written().filter(&counts).map(Group::share).collect();
        fleet.can_read(&Layout { need: part.shape.need(), shares })
    })
}
