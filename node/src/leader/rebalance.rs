//! The leader moves data from peers that are much fuller than the rest.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Change, Drift, Fleet, plan_drifts, plan_move};
use strew_protocol::{GroupId, Manifest, ObjectName, PeerId, Result};
use tokio::time::Instant;

use super::Mover;
use crate::catalog::state::{self, HOLDINGS};

const CHECK_EVERY: Duration = Duration::from_secs(2);
/// Longer than the grace, so that the next round sees what this one freed and does not overshoot.
const REST_AFTER_MOVING: Duration = Duration::from_secs(10);
/// When a peer is too full and nothing can move, as when every peer holds every object.
const REST_AFTER_FAILING: Duration = Duration::from_secs(60);
/// No move begins later than this, since the round's view of the fleet grows old.
const LONGEST_ROUND: Duration = Duration::from_secs(20);

/// Plans moves from full peers to emptier ones, and knows which are under way.
#[derive(Default)]
pub struct Rebalancer {
    /// How far each peer's groups have been looked at, so that those which cannot move hide no others.
    places: Mutex<HashMap<PeerId, GroupId>>,
    moving: Mutex<Option<ObjectName>>,
}

impl Rebalancer {
    pub fn is_moving(&self, name: &ObjectName) -> bool {
        self.moving.lock().as_ref() == Some(name)
    }

    /// Leaves the object of a round that was dropped to repair.
    pub fn give_up(&self) {
        *self.moving.lock() = None;
    }

    /// Carries out the changes of one object, and keeps repair off it meanwhile.
    pub async fn apply(
        &self,
        mover: &Mover<'_>,
        name: &ObjectName,
        manifest: &Manifest,
        changes: Vec<Change>,
    ) -> Result<()> {
        *self.moving.lock() = Some(name.clone());
        let applied = mover.apply(name, manifest, changes).await;
        *self.moving.lock() = None;
        applied
    }

    /// Does some drifting, and gives how long to wait before the next round.
    pub async fn round(&self, mover: &Mover<'_>, fleet: &Fleet) -> Duration {
        let (mut drifts, until) = (plan_drifts(&fleet.at_home()), Instant::now() + LONGEST_ROUND);
        let Some(mut wanted) = drifts.first_mut().map(|drift| std::mem::take(&mut drift.to)) else {
            return CHECK_EVERY;
        };
        let mut moved = false;
        for drift in &drifts {
            moved |= self.shed(mover, fleet, drift, &mut wanted, until).await.unwrap_or(true);
        }
        if moved { REST_AFTER_MOVING } else { REST_AFTER_FAILING }
    }

    /// `wanted` is what each emptier peer can still take. Says whether anything moved.
    async fn shed(
        &self,
        mover: &Mover<'_>,
        fleet: &Fleet,
        drift: &Drift,
        wanted: &mut [(PeerId, u64)],
        until: Instant,
    ) -> Result<bool> {
        let (from, mut left, mut last) = (drift.from, drift.bytes, None);
        while left > 0 && Instant::now() < until {
            let Some((name, manifest)) = self.next_of(mover, from, last).await? else { break };
            let held = manifest
                .parts
                .iter()
                .flat_map(|part| part.groups.iter().map(move |group| (part.shape, group)));
            let bytes: u64 = held
                .filter(|(_, group)| group.holder == from)
                .map(|(shape, group)| shape.group_bytes(group.fragments.count()))
                .sum();
            let shunned =
                [mover.shunned(), mover.net.registry().barred_from(&name.bucket)].concat();
            wanted.sort_by_key(|&(_, room)| std::cmp::Reverse(room));
            // A taker never passes the mean, so nothing has cause to move back.
            let mut takers =
                wanted.iter_mut().filter(|(peer, room)| *room >= bytes && !shunned.contains(peer));
            if let Some((room, changes)) =
                takers.find_map(|(to, room)| Some((room, plan_move(&manifest, from, *to, fleet)?)))
                && self.apply(mover, &name, &manifest, changes).await.is_ok()
            {
                (*room, left) = (*room - bytes, left.saturating_sub(bytes));
            }
            last = Some(name);
        }
        Ok(left < drift.bytes)
    }

    /// The next object but `last` that has a group on `holder`. After the end it begins again.
    async fn next_of(
        &self,
        mover: &Mover<'_>,
        holder: PeerId,
        last: Option<ObjectName>,
    ) -> Result<Option<(ObjectName, Manifest)>> {
        let after = self.places.lock().remove(&holder).map(|id| (holder, id));
        let reading = mover.manager.read(move |rows| {
            for row in rows.scan(HOLDINGS.under(&holder), after.as_ref())? {
                let ((_, id), (name, _)) = row?;
                if last.as_ref() != Some(&name) {
                    return Ok(state::manifest(rows, &name)?.map(|manifest| (id, name, manifest)));
                }
            }
            Ok(None)
        });
        Ok(reading.await?.map(|(id, name, manifest)| {
            self.places.lock().insert(holder, id);
            (name, manifest)
        }))
    }
}
