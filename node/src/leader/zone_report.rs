//! The leader's report on its zone.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use strew_placement::{Fleet, meets_policy};
use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::ZoneCondition;
use strew_protocol::calls::leader::{PeerReport, Survey, ZoneReport};
use strew_protocol::{Extended, Need, ObjectName, PeerId};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::triage::{each_suspect, is_readable, lost_peers};
use crate::catalog::state::{self, TOTALS};
use crate::catalog::{Manager, RaftSupervisor};
use crate::cluster::{ClusterView, FleetViews, Liveness};
use crate::net::Router;
use crate::storage::{ReadRows, StoreResult};

/// `status` names this many unreadable objects, and counts the rest.
const NAMED: usize = 100;
/// A count that takes longer is reused for ten times as long, and finished in the background.
const SLOW_COUNT: Duration = Duration::from_millis(200);

/// Answers the call behind `strew status`.
pub struct ZoneReporter {
    supervisor: Arc<RaftSupervisor>,
    cluster: Arc<ClusterView>,
    liveness: Arc<Liveness>,
    moved_bytes: Arc<AtomicU64>,
    counted: Mutex<Option<Kept>>,
}

/// A slow count. It stands for a while, unless another peer is lost or stops serving.
struct Kept {
    count: Count,
    lost: [Vec<PeerId>; 2],
    until: Instant,
}

/// How many objects are in trouble, and the names of the first few.
#[derive(Clone, Default)]
struct Count {
    under_target: u64,
    unreadable: u64,
    named: Vec<ObjectName>,
    repairing: Vec<ObjectName>,
}

impl ZoneReporter {
    pub fn serve(
        router: &Router,
        supervisor: Arc<RaftSupervisor>,
        cluster: Arc<ClusterView>,
        liveness: Arc<Liveness>,
        moved_bytes: Arc<AtomicU64>,
    ) {
        let reporter = Arc::new(Self {
            supervisor,
            cluster,
            liveness,
            moved_bytes,
            counted: Mutex::default(),
        });
        router.on(&reporter, Self::survey);
    }

    async fn survey(
        self: Arc<Self>,
        caller: PeerId,
        _: Extended<Survey>,
    ) -> Result<Extended<ZoneReport, Option<ZoneCondition>>, Fault> {
        let manager = self.supervisor.unchecked_leader()?;
        let manager =
            if manager.behind().is_some() { manager } else { self.supervisor.leader()? };
        manager.confirm_lead().await?;
        let Count { under_target, unreadable, mut named, mut repairing } =
            self.count(&manager).await?;
        for names in [&mut named, &mut repairing] {
            names.retain(|name| self.cluster.allow(caller, Need::Read(&name.bucket)).is_ok());
        }
        let totals = manager.read(|rows| rows.get(&TOTALS, &())).await?.unwrap_or_default();
        let (registry, map) = (self.cluster.registry(), self.liveness.map());
        let peers = registry.in_zone(self.cluster.zone()).map(|(id, member)| {
            let last_seen = self.liveness.last_seen(id);
            let peer = last_seen.peer(member);
            PeerReport {
                id,
                state: last_seen.state(member.standing),
                used: peer.used,
                room: peer.room,
                load: peer.load,
                coordinate: map.point(id),
                round_trip_ms: map.remoteness(id),
            }
        });
        let heard = |(id, _)| {
            let last_seen = self.liveness.last_seen(id);
            last_seen.heartbeat.map(|_| (id, last_seen.vitals))
        };
        let mut condition = ZoneCondition::default();
        condition.level = totals.level;
        condition.behind = manager.behind();
        condition.peers = registry.in_zone(self.cluster.zone()).filter_map(heard).collect();
        let shown = registry.buckets.iter().filter(|(bucket, record)| {
            record.authority() == Some(self.cluster.zone())
                && !record.removed
                && self.cluster.allow(caller, Need::Read(bucket)).is_ok()
        });
        let shown = shown.map(|(bucket, _)| bucket.clone()).collect();
        condition.buckets = manager.read(move |rows| state::usages(rows, shown)).await?;
        let report = ZoneReport {
            seats: self.cluster.seats(self.cluster.zone()).ok_or_else(|| manager.not_leader())?,
            leader: self.cluster.me(),
            epoch: manager.epoch(),
            peers: peers.collect(),
            objects: totals.objects,
            bytes: totals.bytes,
            under_target,
            unreadable,
            repairing,
            named,
            moved_bytes: self.moved_bytes.load(Ordering::Relaxed),
        };
        Ok(Extended::new(report, Some(condition)))
    }

    /// The counts of a catalog that is behind would be false comfort, so none is made.
    async fn count(&self, manager: &Manager) -> StoreResult<Count> {
        if manager.behind().is_some() {
            return Ok(Count::default());
        }
        let mut counted = self.counted.lock().await;
        let fleet = self.liveness.fleet();
        let sources = self.liveness.sources();
        let mut lost = [&fleet, &sources].map(|fleet| lost_peers(fleet, &self.cluster));
        lost.iter_mut().for_each(|peers| peers.sort_unstable());
        if let Some(kept) =
            counted.as_ref().filter(|kept| Instant::now() < kept.until && kept.lost == lost)
        {
            return Ok(kept.count.clone());
        }
        let began = Instant::now();
        let views = FleetViews::new(fleet, self.cluster.registry());
        let suspects = Vec::from_iter(BTreeSet::from_iter(lost.concat()));
        let count = manager.read(move |rows| count(rows, &sources, &views, &suspects)).await?;
        let until = Instant::now() + began.elapsed() * 10;
        *counted =
            (began.elapsed() > SLOW_COUNT).then(|| Kept { count: count.clone(), lost, until });
        Ok(count)
    }
}

fn count(
    rows: &ReadRows,
    sources: &Fleet,
    views: &FleetViews,
    lost: &[PeerId],
) -> StoreResult<Count> {
    let mut count = Count::default();
    each_suspect(rows, lost, |name, manifest, _| {
        if !is_readable(&manifest, sources) {
            count.under_target += 1;
            count.unreadable += 1;
            count.named.extend((count.named.len() < NAMED).then_some(name));
        } else if !meets_policy(&manifest.layouts(), manifest.header.policy, views.of(&name.bucket))
        {
            count.under_target += 1;
            count.repairing.extend((count.repairing.len() < NAMED).then_some(name));
        }
    })?;
    Ok(count)
}
