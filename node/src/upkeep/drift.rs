//! The leader moves data from peers that are much fuller than the rest.

use std::time::Duration;

use strew_placement::{Drift, Fleet, plan_drifts, plan_move};
use strew_protocol::{GroupId, PeerId, Result};
use tokio::time::Instant;

use super::Mover;
use crate::catalog::state::{self, HOLDINGS};

const CHECK_EVERY: Duration = Duration::from_secs(2);
/// Longer than the grace, so that the next round sees what this one freed and does not overshoot.
const REST_AFTER_MOVING: Duration = Duration::from_secs(10);
/// When a peer is too full and nothing can move, as when every peer holds every object.
const REST_AFTER_FAILING: Duration = Duration::from_secs(60);
/// Repair waits while a round runs.
const LONGEST_ROUND: Duration = Duration::from_secs(20);

/// Does some drifting, and gives how long to wait before the next round.
pub async fn round(mover: &Mover<'_>, fleet: &Fleet) -> Duration {
    let (mut drifts, until) = (plan_drifts(&fleet.at_home()), Instant::now() + LONGEST_ROUND);
    let Some(mut wanted) = drifts.first_mut().map(|drift| std::mem::take(&mut drift.to)) else {
        return CHECK_EVERY;
    };
    let mut moved = false;
    for drift in &drifts {
        moved |= shed(mover, fleet, drift, &mut wanted, until).await.unwrap_or(true);
    }
    if moved { REST_AFTER_MOVING } else { REST_AFTER_FAILING }
}

/// `wanted` is what each emptier peer can still take. Says whether anything moved.
async fn shed(
    mover: &Mover<'_>,
    fleet: &Fleet,
    drift: &Drift,
    wanted: &mut [(PeerId, u64)],
    until: Instant,
) -> Result<bool> {
    let (from, mut left, mut after) = (drift.from, drift.bytes, None::<(PeerId, GroupId)>);
    while left > 0 && Instant::now() < until {
        let reading = mover.manager.read(move |rows| {
            let Some((key, (name, _))) =
                rows.scan(HOLDINGS.under(&from), after.as_ref())?.next().transpose()?
            else {
                return Ok(None);
            };
            Ok(state::manifest(rows, &name)?.map(|manifest| (key, name, manifest)))
        });
        let Some((key, name, manifest)) = reading.await? else { break };
        after = Some(key);
        let held = manifest
            .parts
            .iter()
            .flat_map(|part| part.groups.iter().map(move |group| (part.shape, group)));
        let bytes: u64 = held
            .filter(|(_, group)| group.holder == from)
            .map(|(shape, group)| shape.group_bytes(group.fragments.count()))
            .sum();
        let shunned = [mover.shunned(), mover.net.registry().barred_from(&name.bucket)].concat();
        wanted.sort_by_key(|&(_, room)| std::cmp::Reverse(room));
        // A taker never passes the mean, so nothing has cause to move back.
        let mut takers =
            wanted.iter_mut().filter(|(peer, room)| *room >= bytes && !shunned.contains(peer));
        if let Some((room, changes)) =
            takers.find_map(|(to, room)| Some((room, plan_move(&manifest, from, *to, fleet)?)))
            && mover.apply(&name, &manifest, changes).await.is_ok()
        {
            (*room, left) = (*room - bytes, left.saturating_sub(bytes));
        }
    }
    Ok(left < drift.bytes)
}
