//! The leader follows popularity: it adds and sheds extra replicas, brings `auto` objects nearer to
//! their readers, and moves `virtual-space` objects.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use strew_placement::{
    Bounds, Change, Cooling, EXTRA_SHARE, Fleet, HOT_READS, WORTH_A_COPY, hash, is_healthy,
    plan_adapting, plan_cooling, plan_following,
};
use strew_protocol::{GroupId, GroupState, Manifest, ObjectName, Part, Result, Strategy, Version};
use tokio::time::Instant;

use super::Mover;
use super::heat::{HeatTracker, PartHeat};
use crate::catalog::state::{self, EXTRAS};
use crate::cluster::{FleetViews, Liveness};
use crate::storage::StoreResult;

/// No more parts than this have extra replicas.
const MAX_WARMED: usize = 2048;
/// The last of those places go only to parts that have a hot reader.
const KEPT_FOR_HOT: usize = 256;
/// An object that has moved stays put for this many windows.
const REST_WINDOWS: u32 = 4;
/// Enough to keep up over slow links, and few enough that a repair never waits long behind them.
const PARTS_AT_ONCE: usize = 8;
/// Peers report once a second, so a newer snapshot would say no more.
const SNAPSHOT_LASTS: Duration = Duration::from_secs(1);

/// The worker that acts on each window's heat.
pub struct Adapter<'a> {
    mover: &'a Mover<'a>,
    liveness: &'a Liveness,
    heat_tracker: &'a HeatTracker,
    window: Duration,
    snapshot: Mutex<Option<(Instant, Arc<FleetViews>)>>,
}

/// The extra replicas that there are.
struct Extras {
    parts: usize,
    bytes: u64,
}

impl<'a> Adapter<'a> {
    pub fn new(mover: &'a Mover<'a>, liveness: &'a Liveness, window: Duration) -> Self {
        Self { mover, liveness, heat_tracker: mover.heat_tracker, window, snapshot: None.into() }
    }

    /// Runs on the leader.
    pub async fn run(&self) {
        self.heat_tracker.clear();
        let mut cold_for = HashMap::new();
        let mut moved_at = HashMap::new();
        let mut closes = Instant::now();
        loop {
            closes = Instant::now().max(closes + self.window);
            tokio::time::sleep_until(closes).await;
            let (part_heats, served) = self.heat_tracker.close_window();
            let adapting = async {
                let extras = self.cool(&served, &mut cold_for).await?;
                self.warm(&part_heats, extras, closes + self.window).await;
                self.follow(&part_heats, &mut moved_at).await
            };
            if let Err(error) = adapting.await {
                tracing::debug!("could not adapt to heat: {error:#}");
            }
            self.snapshot.lock().take();
        }
    }

    /// The hottest first, until the next window closes.
    async fn warm(&self, part_heats: &[PartHeat], extras: Extras, until: Instant) {
        let is_read_enough = |part_heat: &&PartHeat| match part_heat.strategy {
            Strategy::Auto => part_heat.remembered >= WORTH_A_COPY,
            // It answers heat by moving.
            Strategy::VirtualSpace => false,
            _ => part_heat.heat >= HOT_READS,
        };
        let parts: Vec<_> = part_heats.iter().filter(is_read_enough).collect();
        if parts.is_empty() {
            return;
        }
        let fleet = self.liveness.fleet();
        let used: f64 = fleet.at_home().peers().iter().map(|peer| peer.used as f64).sum();
        let most_bytes = (EXTRA_SHARE * (used - extras.bytes as f64)) as u64;
        let extras = &Mutex::new(extras);
        let warm = |part_heat| async move {
            let plan = |manifest: &Manifest, fleet: &Fleet| {
                Some(vec![self.plan_for(
                    part_heat,
                    manifest,
                    fleet,
                    &mut extras.lock(),
                    most_bytes,
                )?])
            };
            while Instant::now() < until && self.change(&part_heat.name, plan).await == Ok(true) {}
        };
        futures::stream::iter(parts).for_each_concurrent(PARTS_AT_ONCE, warm).await;
    }

    /// Counts what it plans in `extras`. Only a hot reader may take those past `most_bytes`.
    fn plan_for(
        &self,
        &PartHeat { ref name, version, index, .. }: &PartHeat,
        manifest: &Manifest,
        fleet: &Fleet,
        extras: &mut Extras,
        most_bytes: u64,
    ) -> Option<Change> {
        // Repair comes first.
        if manifest.header.version != version || !is_healthy(manifest, fleet) {
            return None;
        }
        let demand = self.heat_tracker.demand(version, index)?;
        let Part { shape, groups } = manifest.parts.get(index as usize)?;
        let is_first = groups.iter().all(|group| group.state != GroupState::Extra);
        let (parts, bytes) = (extras.parts + usize::from(is_first), extras.bytes + shape.size());
        let has_budget = bytes <= most_bytes && (!is_first || parts <= MAX_WARMED - KEPT_FOR_HOT);
        let audience = self.heat_tracker.audiences.of(&name.bucket);
        let bounds =
            Bounds::new(self.mover.shunned(), has_budget).distrusting(self.mover.limited_peers());
        let change =
            plan_adapting(manifest, index, (&demand, &audience), &bounds, fleet, &mut rand::rng())?;
        if change.extra {
            *extras = (parts <= MAX_WARMED).then_some(Extras { parts, bytes })?;
        }
        Some(change)
    }

    /// Gives the extra replicas that there were.
    async fn cool(
        &self,
        served: &HashMap<GroupId, f64>,
        cold_for: &mut HashMap<GroupId, u32>,
    ) -> Result<Extras> {
        let warmed = self
            .mover
            .manager
            .read(|rows| rows.keys(EXTRAS.all(), None)?.collect::<StoreResult<Vec<_>>>())
            .await?;
        let before = std::mem::take(cold_for);
        let mut found = Extras { parts: warmed.len(), bytes: 0 };
        for (name, index) in &warmed {
            let Some(Manifest { header, parts }) = self.manifest(name).await? else { continue };
            let Some(part) = parts.get(*index as usize) else { continue };
            // `nsga2` sets the number of replicas by the whole part's heat, whoever serves it.
            let heat = || self.heat_tracker.demand(header.version, *index).map(|all| all.heat());
            let cooling = Cooling::of(header.strategy);
            let is_kept_warm =
                header.strategy == Strategy::Nsga2 && heat() >= Some(HOT_READS / 2.0);
            for group in part.groups.iter().filter(|group| group.state == GroupState::Extra) {
                found.bytes += part.shape.size();
                if !is_kept_warm && served.get(&group.id).is_none_or(|&reads| reads < cooling.reads)
                {
                    cold_for
                        .insert(group.id, before.get(&group.id).map_or(1, |windows| windows + 1));
                }
            }
            let is_cold = |id| cold_for.get(&id) >= Some(&cooling.windows);
            let plan = |manifest: &Manifest, fleet: &Fleet| {
                let part = manifest.parts.get(*index as usize)?;
                Some(vec![plan_cooling(part, *index, is_cold, fleet)?])
            };
            let has_cold = part.groups.iter().any(|group| is_cold(group.id));
            while has_cold && self.change(name, plan).await? {}
        }
        Ok(found)
    }

    async fn follow(
        &self,
        part_heats: &[PartHeat],
        moved_at: &mut HashMap<Version, Instant>,
    ) -> Result<()> {
        moved_at.retain(|_, at| at.elapsed() < self.window * REST_WINDOWS);
        let followed = || {
            part_heats.iter().filter(|part_heat| {
                part_heat.strategy == Strategy::VirtualSpace && part_heat.index == 0
            })
        };
        // A few stray reads do not make an object the most popular one.
        let most = followed().map(|part_heat| part_heat.heat).fold(HOT_READS, f64::max);
        for part_heat in followed() {
            let key = hash(&part_heat.name.to_string());
            let plan = |manifest: &Manifest, fleet: &Fleet| {
                let may_move =
                    manifest.header.version == part_heat.version && is_healthy(manifest, fleet);
                may_move.then(|| {
                    plan_following(
                        manifest,
                        key,
                        part_heat.heat / most,
                        &self.mover.shunned(),
                        fleet,
                        &mut rand::rng(),
                    )
                })?
            };
            if !moved_at.contains_key(&part_heat.version)
                && self.change(&part_heat.name, plan).await?
            {
                moved_at.insert(part_heat.version, Instant::now());
            }
        }
        Ok(())
    }

    /// Plans from the object as it is now, and says whether a change was made.
    async fn change(
        &self,
        name: &ObjectName,
        plan: impl Fn(&Manifest, &Fleet) -> Option<Vec<Change>>,
    ) -> Result<bool> {
        let Some(manifest) = self.manifest(name).await? else { return Ok(false) };
        let Some(changes) = plan(&manifest, self.views().of(&name.bucket)) else {
            return Ok(false);
        };
        for Change { index, add, .. } in changes.iter().filter(|one| !one.add.shares.is_empty()) {
            let size = manifest.parts.get(*index as usize).map_or(0, |part| part.shape.size());
            self.liveness.book(add, size);
            self.snapshot.lock().take();
        }
        Ok(self.mover.apply(name, &manifest, changes).await.is_ok())
    }

    fn views(&self) -> Arc<FleetViews> {
        let mut snapshot = self.snapshot.lock();
        snapshot.take_if(|(at, _)| at.elapsed() >= SNAPSHOT_LASTS);
        snapshot.get_or_insert_with(|| (Instant::now(), Arc::new(self.new_views()))).1.clone()
    }

    fn new_views(&self) -> FleetViews {
        let fleet = self.liveness.fleet_with(|last_seen, member| {
            self.liveness.bookings.apply(last_seen.peer(member), 0)
        });
        FleetViews::new(fleet, self.mover.net.registry())
    }

    async fn manifest(&self, name: &ObjectName) -> StoreResult<Option<Manifest>> {
        let name = name.clone();
        self.mover.manager.read(move |rows| state::manifest(rows, &name)).await
    }
}
