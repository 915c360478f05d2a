//! Adds holders to an object that has lost some, without changing its code.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use strew_protocol::limits::{MAX_FRAGMENTS, MAX_REPLICAS};
use strew_protocol::{Fragments, Layout, PeerId, Policy, Role, Share};

use crate::place::fewest_domains;
use crate::reliability::{meets_figure, missing_fragments};
use crate::request::group_of;
use crate::{Fleet, Peer, Refusal, layout_reliability, meets_policy, object_reliability};

/// Appends shares to `layouts` until the object meets its policy, or no peer can help.
///
/// `sizes` gives the object bytes that have each layout. Peers with the most room come first, and in
/// the same order for every layout, so that parts which shared holders go on sharing them.
/// The result says whether the object is short, or why it may not be left as it now is.
pub fn complete(
    layouts: &mut [Layout],
    sizes: &[u64],
    policy: Policy,
    avoid: &[PeerId],
    fleet: &Fleet,
) -> Result<bool, Refusal> {
    let mut ranked: Vec<&Peer> =
        fleet.peers().iter().filter(|peer| !avoid.contains(&peer.id)).collect();
    ranked.sort_by_key(|peer| {
        (peer.role == Role::Cloud, fleet.is_spill(peer), Reverse(peer.room), peer.id)
    });
    let mut promised = BTreeMap::<PeerId, u64>::new();
    let mut open: Vec<usize> = (0..layouts.len().min(sizes.len())).collect();

    while !meets_policy(layouts, policy, fleet) {
        let lacks_only_zones = meets_figure(layouts, policy, fleet);
        if policy.code().is_some() || lacks_only_zones {
            open.retain(|&at| {
                missing_fragments(&layouts[at], policy, fleet) > 0
                    || fleet.exposure(&layouts[at]).is_some()
            });
        }
        let chance = |at: usize| layout_reliability(&layouts[at], fleet).get();
        let Some(weakest) = open.iter().copied().min_by(|&a, &b| chance(a).total_cmp(&chance(b)))
        else {
            return fall_short(layouts, policy, fleet);
        };
        let missing = missing_fragments(&layouts[weakest], policy, fleet);
        let layout = &mut layouts[weakest];
        let count =
            if missing > 0 { group_of(layout).min(missing as u8) } else { group_of(layout) };
        let bytes = sizes[weakest].div_ceil(layout.need.max(1).into()).saturating_mul(count.into());
        let is_usable = |peer: &&&Peer| {
            let taken = promised.get(&peer.id).copied().unwrap_or(0);
            peer.takes(bytes.saturating_add(taken)) && adds_a_domain(layout, peer, fleet)
        };
        let exposure = fleet.exposure(layout);
        let helps_anywhere = missing > 0 || (policy.code().is_none() && !lacks_only_zones);
        let holder = ranked
            .iter()
            .filter(is_usable)
            .find(|peer| Some(peer.zone) != exposure)
            .or_else(|| ranked.iter().find(is_usable).filter(|_| helps_anywhere));
        match holder.zip(next_fragments(layout, count)) {
            Some((peer, fragments)) => {
                *promised.entry(peer.id).or_default() += bytes;
                layout.shares.push(Share { holder: peer.id, fragments });
            }
            None => open.retain(|&at| at != weakest),
        }
    }
    Ok(false)
}

fn adds_a_domain(layout: &Layout, peer: &Peer, fleet: &Fleet) -> bool {
    layout
        .holders()
        .all(|id| id != peer.id && fleet.counted(id).is_none_or(|held| held.domain != peer.domain))
}

fn next_fragments(layout: &Layout, count: u8) -> Option<Fragments> {
    if layout.need == 1 {
        return (layout.shares.len() < MAX_REPLICAS.into()).then(|| Fragments::whole(1));
    }
    (0..MAX_FRAGMENTS)
        .filter_map(|first| Fragments::new(first, count))
        .find(|fragments| fragments.bits() & layout.fragment_bits() == 0)
}

fn fall_short(layouts: &[Layout], policy: Policy, fleet: &Fleet) -> Result<bool, Refusal> {
    let holders =
        |layout: &Layout| layout.holders().filter(|&id| fleet.counted(id).is_some()).count();
    // The default policy asks of a code what it asks of replicas: that it outlives one domain.
    let least = |layout: &Layout| match policy.code() {
        Some(code) => usize::from(code.total().div_ceil(group_of(layout))),
        None if policy == Policy::Default => {
            usize::from(layout.need.div_ceil(group_of(layout))) + fewest_domains(fleet) - 1
        }
        None => layout.need.div_ceil(group_of(layout)).into(),
    };
    if let Some(layout) = layouts.iter().find(|layout| holders(layout) < least(layout)) {
        return Err(Refusal::TooFewDomains { need: least(layout), have: holders(layout) });
    }
    if layouts.iter().any(|layout| fleet.exposure(layout).is_some()) {
        return Err(Refusal::OneZone);
    }
    let peers = layouts.iter().map(holders).min().unwrap_or(0);
    match policy {
        Policy::Default => Ok(true),
        Policy::Reliability(target) => {
            Err(Refusal::OutOfReach { peers, best: object_reliability(layouts, fleet), target })
        }
        _ => Err(Refusal::TooFewDomains { need: peers + 1, have: peers }),
    }
}
