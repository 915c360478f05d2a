//! The leader codes cold objects afresh, once the fleet has grown or recovered enough for a clearly
//! cheaper layout.

use std::time::Duration;

use strew_placement::{Fleet, may_recode, plan_recoding};
use strew_protocol::{Manifest, ObjectName, Result};
use tokio::time::Instant;

use super::Mover;
use super::rebalance::Rebalancer;
use crate::catalog::state::{self, OBJECTS};
use crate::cluster::FleetViews;

/// A pass begins this many heat windows after the fleet last grew. By then it is known what is cold.
const SETTLE_WINDOWS: u32 = 10;
/// Less growth than this allows no clearly cheaper layout, and one peer's return is no cause for a pass.
const GROWTH: f64 = 1.125;
/// For the objects that were being read during the last pass, or that a failure left as they were.
const PASS_EVERY: Duration = Duration::from_secs(86_400);
const OBJECTS_PER_STEP: usize = 256;

/// Goes through the catalog a step at a time, whenever the fleet has grown or recovered.
pub struct Recoder {
    settles_in: Duration,
    /// The least [`strength`] that the fleet has had since it last grew.
    weakest: f64,
    due: Instant,
    /// How far the pass under way has come.
    after: Option<ObjectName>,
}

impl Recoder {
    pub fn new(heat_window: Duration) -> Self {
        let settles_in = heat_window * SETTLE_WINDOWS;
        Self { settles_in, weakest: 0.0, due: Instant::now() + settles_in, after: None }
    }

    pub fn observe(&mut self, fleet: &Fleet) {
        let strength = strength(fleet);
        if strength > self.weakest * GROWTH {
            self.weakest = strength;
            self.due = Instant::now() + self.settles_in;
            self.after = None;
        }
        self.weakest = self.weakest.min(strength);
    }

    pub fn is_due(&self) -> bool {
        Instant::now() >= self.due
    }

    /// Looks at the next few objects, and recodes one of them at most.
    pub async fn step(
        &mut self,
        mover: &Mover<'_>,
        rebalancer: &Rebalancer,
        fleet: Fleet,
    ) -> Result<()> {
        let (page, last) = self.next_page(mover).await?;
        let views = FleetViews::new(fleet, mover.net.registry());
        // A limited peer's word about its room must not draw data to it.
        let shunned = [mover.shunned(), mover.limited_peers()].concat();
        for (name, manifest) in page {
            let is_read =
                |index| mover.heat_tracker.demand(manifest.header.version, index).is_some();
            if (0..manifest.header.parts).any(is_read) {
                continue;
            }
            let fleet = views.of(&name.bucket);
            let planned = plan_recoding(&manifest, &shunned, fleet, &mut rand::rng());
            if let Some(changes) = planned {
                // The next step plans from fresh figures, since this one changes the holders' room.
                self.after = Some(name.clone());
                return rebalancer.apply(mover, &name, &manifest, changes).await;
            }
        }
        if last.is_none() {
            self.due = Instant::now() + PASS_EVERY;
        }
        self.after = last;
        Ok(())
    }

    /// The next objects that may be recoded, and the last that was looked at.
    async fn next_page(
        &self,
        mover: &Mover<'_>,
    ) -> Result<(Vec<(ObjectName, Manifest)>, Option<ObjectName>)> {
        let after = self.after.clone();
        let reading = mover.manager.read(move |rows| {
            let mut page = Vec::new();
            let (mut last, mut parts) = (None, 0);
            for name in rows.keys(OBJECTS.all(), after.as_ref())?.take(OBJECTS_PER_STEP) {
                let name = name?;
                // A row that cannot be read must not keep the pass from those after it.
                let header = rows.get(&OBJECTS, &name).ok().flatten();
                // An upload's pieces must stay as they are until it is finished.
                if header.is_some_and(|header| may_recode(&header))
                    && !name.bucket.is_annex()
                    && let Ok(Some(manifest)) = state::manifest(rows, &name)
                {
                    parts += manifest.parts.len();
                    page.push((name.clone(), manifest));
                }
                last = Some(name);
                if parts >= OBJECTS_PER_STEP {
                    break;
                }
            }
            Ok((page, last))
        });
        Ok(reading.await?)
    }
}

/// The nines that a replica on every peer that takes data would reach.
fn strength(fleet: &Fleet) -> f64 {
    let open = fleet.peers().iter().filter(|peer| peer.takes(0));
    open.map(|peer| -(1.0 - peer.reliability.get()).max(1e-9).log10()).sum()
}
