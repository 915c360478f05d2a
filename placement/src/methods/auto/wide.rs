//! Codes on more than the usual number of holders, for large objects that nobody is expected to read.
//!
//! The more holders, the nearer their losses stay to the mean, so less parity meets the same target.
//! But a read or a repair then touches them all, and a lost peer had a part in more objects.

use std::collections::BTreeSet;

use rand::Rng;
use strew_protocol::limits::{KIB, MAX_OBJECT_GROUPS, MAX_PART_BYTES};

use super::ranking::rank;
use crate::Peer;
use crate::codes::{Cut, MAX_WIDE_WIDTH, MAX_WIDTH, most_reliable};
use crate::methods::job::Job;
use crate::reliability::Survivors;

/// Each group's label lists all the others, so small groups would lose what the code saves.
const MIN_GROUP_BYTES: u64 = 256 * KIB as u64;
/// A code spans no more than this part of the fleet, which leaves the rest to balance and repair with.
const FLEET_OVER_WIDTH: usize = 3;
/// Its price must be at most this much of the best narrow code's.
const WORTH_WIDENING: f64 = 0.99;

/// The most holders that this object may have. Zero unless a wide code may suit it.
pub fn most_holders(job: &Job<'_>) -> usize {
    let Job { request, fleet, .. } = job;
    let is_cold = job.consumers.is_empty()
        && fleet.readers().next().is_none()
        && request.popularity.is_none_or(|popularity| popularity.rank >= 0.5);
    let is_free = request.policy.code().is_none() && request.group <= 1 && !fleet.is_narrow;
    if !is_cold || !is_free || most_needed(job) < MAX_WIDTH {
        return 0;
    }
    // Repairs add groups, so the manifest is left room to grow.
    let by_manifest = MAX_OBJECT_GROUPS / 4 / request.size.div_ceil(MAX_PART_BYTES) as usize;
    // The earlier parts were sized by the whole object, which the rest of it does not show.
    let by_earlier = if request.prefer.is_empty() { usize::MAX } else { request.prefer.len() };
    let by_fleet = fleet.holders() / FLEET_OVER_WIDTH;
    let most = MAX_WIDE_WIDTH.min(by_manifest).min(by_earlier).min(by_fleet);
    if most > MAX_WIDTH { most } else { 0 }
}

fn most_needed(job: &Job<'_>) -> usize {
    (job.size.min(MAX_PART_BYTES) / MIN_GROUP_BYTES) as usize
}

/// A wide cut and its holders, if one is clearly cheaper than `narrow`.
pub fn widen<'a>(
    job: &Job<'a>,
    narrow: Cut,
    candidates: &[&'a Peer],
    fits: impl Fn(&Peer, Cut) -> bool,
    rng: &mut dyn Rng,
) -> Option<(Cut, Vec<&'a Peer>)> {
    let most = most_holders(job);
    let target = job.request.policy.target().filter(|_| most > 0)?;
    // No wide code leaves more on a holder than this one.
    let bulkiest = Cut::of_holders(MAX_WIDTH, MAX_WIDTH, 1);
    let usable = candidates.iter().copied().filter(|peer| fits(peer, bulkiest)).collect();
    let mut holders = rank(job, usable, bulkiest, rng);
    holders.sort_by_key(|peer| !job.request.prefer.contains(&peer.id));
    let mut domains = BTreeSet::new();
    holders.retain(|peer| domains.insert(peer.domain));

    let mut survivors = Survivors::default();
    let cuts = holders.iter().take(most).zip(1..).filter_map(|(peer, width)| {
        survivors.add(peer.reliability.get());
        let need = survivors.assured(target).min(most_needed(job));
        (need >= MAX_WIDTH).then(|| Cut::of_holders(need, width, 1))
    });
    let cut = cuts.min_by(|a, b| a.overhead().total_cmp(&b.overhead()))?;
    let fitting: Vec<_> = candidates.iter().copied().filter(|peer| fits(peer, narrow)).collect();
    let is_cheaper =
        price(cut, &holders) <= WORTH_WIDENING * price(narrow, &most_reliable(&fitting));
    is_cheaper.then_some((cut, holders))
}

/// The room that a cut takes on the first of `holders`, each byte weighed by its holder's reliability.
///
/// A narrow code can look cheap by taking the few best peers, but then every other object needs more parity.
fn price(cut: Cut, holders: &[&Peer]) -> f64 {
    holders.iter().take(cut.width).map(|peer| peer.reliability.get()).sum::<f64>() / cut.need as f64
}
