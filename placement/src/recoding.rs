//! Codes an object afresh, once the fleet allows a layout that is clearly cheaper than its own.

use rand::Rng;
use strew_protocol::limits::{MAX_OBJECT_GROUPS, MAX_PART_BYTES};
use strew_protocol::{GroupState, Header, Layout, Manifest, PeerId, Strategy};

use crate::repair::{changes_towards, place_again};
use crate::{
    Change, Fleet, MIN_CODED_BYTES, distinct_layouts, is_healthy, meets_policy, stored_bytes,
};

/// The new layout must take at most this much of the old one's room, since every byte is written again.
const WORTH_RECODING: f64 = 0.85;

/// Whether its writer left the layout open, and it is large enough to be coded.
pub fn may_recode(header: &Header) -> bool {
    header.strategy == Strategy::Auto
        && header.policy.target().is_some()
        && header.size >= MIN_CODED_BYTES
}

/// Leaves alone an object that needs repair, and one with extra replicas, which is being read.
pub fn plan_recoding(
    manifest: &Manifest,
    avoid: &[PeerId],
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Option<Vec<Change>> {
    let (header, parts) = (&manifest.header, &manifest.parts);
    let is_at_rest = manifest.groups().all(|group| group.state == GroupState::Whole);
    if !may_recode(header) || !is_at_rest || !is_healthy(manifest, fleet) {
        return None;
    }
    let room = |layout: &Layout| stored_bytes(layout, MAX_PART_BYTES) as f64;
    let is_sound = |layout: &Layout| {
        meets_policy(std::slice::from_ref(layout), header.policy, fleet)
            && parts.len() * layout.shares.len() < MAX_OBJECT_GROUPS
    };
    let layouts = distinct_layouts(parts);
    let cheapest = layouts.keys().min_by(|a, b| room(a).total_cmp(&room(b)))?;
    // A recoding that was interrupted is finished, however little is left to save.
    let left = layouts.iter().filter(|(old, _)| room(cheapest) <= WORTH_RECODING * room(old));
    let to_come = stored_bytes(cheapest, left.map(|(_, size)| size).sum());
    let takes_its_share = |holder| {
        let share = to_come.div_ceil(cheapest.shares.len() as u64);
        !avoid.contains(&holder) && fleet.get(holder).is_some_and(|peer| peer.takes(share))
    };
    if to_come > 0 && is_sound(cheapest) && cheapest.holders().all(takes_its_share) {
        return Some(changes_towards(manifest, cheapest, fleet));
    }
    let layout = place_again(manifest, avoid, fleet, rng)?.layout;
    let before: u64 = layouts.iter().map(|(old, &size)| stored_bytes(old, size)).sum();
    let is_worth_it = stored_bytes(&layout, header.size) as f64 <= WORTH_RECODING * before as f64;
    (is_worth_it && is_sound(&layout)).then(|| changes_towards(manifest, &layout, fleet))
}
