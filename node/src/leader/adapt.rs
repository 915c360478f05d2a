//! The leader follows popularity: it adds and sheds extra replicas, and moves `virtual-space` objects.

use std::collections::HashMap;
use std::time::Duration;

use strew_placement::{
    COLD_READS, Change, Fleet, HOT_READS, hash, is_healthy, plan_cooling, plan_following,
    plan_warming,
};
use strew_protocol::{GroupId, GroupState, Manifest, ObjectName, Result, Strategy, Version};
use tokio::time::Instant;

use super::Mover;
use super::heat::{HeatTracker, PartHeat};
use crate::catalog::state::{self, EXTRAS};
use crate::cluster::Liveness;
use crate::storage::StoreResult;

/// An extra replica goes after this many cold windows in a row.
const COLD_WINDOWS: u32 = 4;
/// No more parts than this have extra replicas.
const MAX_WARMED: usize = 2048;
/// An object that has moved stays put for this many windows.
const REST_WINDOWS: u32 = 4;

/// The worker that acts on each window's heat.
pub struct Adapter<'a> {
    pub mover: &'a Mover<'a>,
    pub liveness: &'a Liveness,
    pub heat_tracker: &'a HeatTracker,
    pub window: Duration,
}

impl Adapter<'_> {
    /// Runs on the leader.
    pub async fn run(&self) {
        let (mut cold_for, mut moved_at) = (HashMap::new(), HashMap::new());
        let mut closes = Instant::now();
        loop {
            closes = Instant::now().max(closes + self.window);
            tokio::time::sleep_until(closes).await;
            let (part_heats, served) = self.heat_tracker.close_window();
            let adapting = async {
                if self.cool(&part_heats, &served, &mut cold_for).await? < MAX_WARMED {
                    self.warm(&part_heats, closes + self.window).await?;
                }
                self.follow(&part_heats, &mut moved_at).await
            };
            if let Err(error) = adapting.await {
                tracing::debug!("could not adapt to heat: {error:#}");
            }
        }
    }

    /// The hottest first, until the next window closes.
    async fn warm(&self, part_heats: &[PartHeat], until: Instant) -> Result<()> {
        for part_heat in part_heats
            .iter()
            .take_while(|part_heat| part_heat.total() >= HOT_READS && Instant::now() < until)
        {
            let plan = |manifest: &Manifest, fleet: &Fleet| {
                // Repair comes first, and `virtual-space` answers heat by moving.
                let may_warm = manifest.header.version == part_heat.version
                    && is_healthy(manifest, fleet)
                    && part_heat.strategy != Strategy::VirtualSpace;
                let change = may_warm.then(|| {
                    plan_warming(
                        manifest,
                        part_heat.index,
                        &part_heat.readers,
                        &self.mover.shunned(),
                        fleet,
                        &mut rand::rng(),
                    )
                });
                change?.map(|change| vec![change])
            };
            while self.change(&part_heat.name, plan).await? {}
        }
        Ok(())
    }

    /// Gives how many parts had extra replicas.
    async fn cool(
        &self,
        part_heats: &[PartHeat],
        served: &HashMap<GroupId, f64>,
        cold_for: &mut HashMap<GroupId, u32>,
    ) -> Result<usize> {
        let warmed = self
            .mover
            .manager
            .read(|rows| rows.keys(EXTRAS.all(), None)?.collect::<StoreResult<Vec<_>>>())
            .await?;
        let before = std::mem::take(cold_for);
        for (name, index) in &warmed {
            let Some(manifest) = self.manifest(name).await? else { continue };
            // `nsga2` sets the number of replicas by the whole part's heat, whoever serves it.
            let is_this = |part_heat: &&PartHeat| {
                (part_heat.version, part_heat.index) == (manifest.header.version, *index)
            };
            let is_kept_warm = manifest.header.strategy == Strategy::Nsga2
                && part_heats
                    .iter()
                    .find(is_this)
                    .is_some_and(|part_heat| part_heat.total() >= HOT_READS / 2.0);
            let groups =
                manifest.parts.get(*index as usize).into_iter().flat_map(|part| &part.groups);
            for group in groups.filter(|group| group.state == GroupState::Extra && !is_kept_warm) {
                if served.get(&group.id).is_none_or(|&reads| reads < COLD_READS) {
                    cold_for
                        .insert(group.id, before.get(&group.id).map_or(1, |windows| windows + 1));
                }
            }
            let is_cold = |id| cold_for.get(&id).is_some_and(|&windows| windows >= COLD_WINDOWS);
            let plan = |manifest: &Manifest, fleet: &Fleet| {
                Some(vec![plan_cooling(
                    manifest.parts.get(*index as usize)?,
                    *index,
                    is_cold,
                    fleet,
                )?])
            };
            while self.change(name, plan).await? {}
        }
        Ok(warmed.len())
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
        let most = followed().map(PartHeat::total).fold(HOT_READS, f64::max);
        for part_heat in followed() {
            let key = hash(&part_heat.name.to_string());
            let plan = |manifest: &Manifest, fleet: &Fleet| {
                let may_move =
                    manifest.header.version == part_heat.version && is_healthy(manifest, fleet);
                may_move.then(|| {
                    plan_following(
                        manifest,
                        key,
                        part_heat.total() / most,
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
        let Some(changes) = plan(&manifest, &self.liveness.fleet_for(&name.bucket)) else {
            return Ok(false);
        };
        Ok(self.mover.apply(name, &manifest, changes).await.is_ok())
    }

    async fn manifest(&self, name: &ObjectName) -> StoreResult<Option<Manifest>> {
        let name = name.clone();
        self.mover.manager.read(move |rows| state::manifest(rows, &name)).await
    }
}
