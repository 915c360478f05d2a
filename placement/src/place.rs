//! Chooses a new object's code and holders.

use std::collections::BTreeSet;

use rand::{Rng, RngExt};
use strew_protocol::limits::{KIB, MAX_PART_BYTES, MAX_REPLICAS};
use strew_protocol::{Fragments, Layout, PeerId, Policy, Reliability, Role, Share};

use crate::{Availability, Fleet, Peer, Refusal, at_least};

/// The widest code that a target leads to. Wider ones save little, and every read and repair
/// touches more peers.
const MAX_WIDTH: usize = 16;
/// Below this size an object is replicated: fetching one copy beats gathering fragments.
const MIN_CODED_BYTES: u64 = 256 * KIB as u64;
/// The fewest bytes that coding leaves on one holder.
const MIN_GROUP_BYTES: u64 = 64 * KIB as u64;
/// Past this size the code no longer depends on the size, so a writer reads this far ahead.
pub const READ_AHEAD_BYTES: usize = MAX_WIDTH * MIN_GROUP_BYTES as usize;

/// An object that needs holders.
#[derive(Debug, Clone, Default)]
pub struct Request {
    pub size: u64,
    pub policy: Policy,
    /// Peers to keep if they can be: the holders of the object's other parts.
    pub prefer: Vec<PeerId>,
    pub avoid: Vec<PeerId>,
}

/// Where an object goes.
#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub layout: Layout,
    /// Whether it falls short of the target, as only the default policy may.
    pub short: bool,
}

/// Finds the layout that meets the policy with the fewest bytes, one holder to a domain.
pub fn place(request: &Request, fleet: &Fleet, rng: &mut impl Rng) -> Result<Plan, Refusal> {
    let ranked = rank(request, fleet, rng);
    let on_site: Vec<_> = ranked.iter().copied().filter(|peer| peer.role != Role::Cloud).collect();
    let spread = request.size > MAX_PART_BYTES && fits_in_total(request, &ranked);
    // One set of holders for the whole object is safest. Failing that, they change as they fill.
    let attempts = [(&on_site, request.size), (&ranked, request.size)]
        .into_iter()
        .chain(spread.then_some((&ranked, MAX_PART_BYTES)));
    for (peers, size) in attempts {
        if let Some(layout) = sufficient(request.policy, size, peers) {
            return Ok(Plan { layout, short: false });
        }
    }
    fall_short(request, fleet, &ranked)
}

/// Orders the usable peers at random, by room, so that they fill in step.
fn rank<'a>(request: &Request, fleet: &'a Fleet, rng: &mut impl Rng) -> Vec<&'a Peer> {
    let usable =
        fleet.peers().iter().filter(|peer| peer.takes(0) && !request.avoid.contains(&peer.id));
    let mut drawn: Vec<_> =
        usable.map(|peer| (-rng.random::<f64>().ln() / peer.room as f64, peer)).collect();
    drawn.sort_by(|a, b| a.0.total_cmp(&b.0));
    drawn.sort_by_key(|(_, peer)| (!request.prefer.contains(&peer.id), peer.role == Role::Cloud));
    drawn.into_iter().map(|(_, peer)| peer).collect()
}

fn fits_in_total(request: &Request, peers: &[&Peer]) -> bool {
    sufficient(request.policy, MAX_PART_BYTES, peers).is_some_and(|layout| {
        let room: u128 = peers.iter().map(|peer| u128::from(peer.room)).sum();
        room * u128::from(layout.need) >= u128::from(request.size) * u128::from(layout.fragments())
    })
}

fn sufficient(policy: Policy, size: u64, ranked: &[&Peer]) -> Option<Layout> {
    let (need, width) = match policy.code() {
        Some(code) => (code.data().into(), code.total().into()),
        None => cheapest_code(policy.target()?, size, ranked)?,
    };
    let holders = choose(need, width, policy.target(), &with_room(ranked, size, need))?;
    Some(layout(need, &holders))
}

/// The `(need, width)` with the least overhead that the most reliable peers carry to the target.
fn cheapest_code(target: Reliability, size: u64, ranked: &[&Peer]) -> Option<(usize, usize)> {
    let most_data =
        if size < MIN_CODED_BYTES { 1 } else { (size / MIN_GROUP_BYTES).min(MAX_WIDTH as u64) };
    let codes = (1..=most_data as usize).filter_map(|need| {
        let best = most_reliable(&with_room(ranked, size, need));
        let widest = best.len().min(if need == 1 { MAX_REPLICAS.into() } else { MAX_WIDTH });
        (need..=widest)
            .find(|&width| reach(need, &best[..width]).meets(target))
            .map(|width| (need, width))
    });
    // Of equally cheap codes the narrowest comes first, and leaves the most peers to repair onto.
    codes.min_by(|a, b| (a.1 * b.0).cmp(&(b.1 * a.0)))
}

/// Takes peers in their ranked order, passing over any that would put the target out of reach.
fn choose<'a>(
    need: usize,
    width: usize,
    target: Option<Reliability>,
    ranked: &[&'a Peer],
) -> Option<Vec<&'a Peer>> {
    let best = most_reliable(ranked);
    let mut chosen: Vec<&Peer> = Vec::new();
    for &peer in ranked {
        if chosen.len() == width {
            break;
        }
        if chosen.iter().any(|held| held.domain == peer.domain) {
            continue;
        }
        chosen.push(peer);
        let spare =
            best.iter().filter(|spare| chosen.iter().all(|held| held.domain != spare.domain));
        let at_best: Vec<_> = chosen.iter().chain(spare).copied().take(width).collect();
        if target.is_some_and(|target| !reach(need, &at_best).meets(target)) {
            chosen.pop();
        }
    }
    (chosen.len() == width).then_some(chosen)
}

/// Stores as safely as can be under the default policy; refuses under any other.
fn fall_short(request: &Request, fleet: &Fleet, ranked: &[&Peer]) -> Result<Plan, Refusal> {
    let need = request.policy.code().map_or(1, |code| code.data().into());
    let mut best = most_reliable(&with_room(ranked, request.size, need));
    let least = match request.policy {
        Policy::Default => fewest_domains(fleet),
        policy => policy.code().map_or(1, |code| code.total().into()),
    };
    if request.policy == Policy::Default && best.len() >= least {
        best.truncate(MAX_REPLICAS.into());
        return Ok(Plan { layout: layout(1, &best), short: true });
    }
    let reachable =
        fleet.peers().iter().filter(|peer| peer.holds && peer.availability == Availability::Open);
    let with_endless_room = most_reliable(&reachable.collect::<Vec<_>>());
    let suffices = |peers: &[&Peer]| match request.policy {
        Policy::Reliability(target) => !peers.is_empty() && reach(1, peers).meets(target),
        _ => peers.len() >= least,
    };
    let lacks_room = with_endless_room.iter().any(|peer| peer.room < request.size.max(1));
    best.truncate(MAX_REPLICAS.into());
    Err(match request.policy {
        _ if lacks_room && suffices(&with_endless_room) => Refusal::NoRoom,
        Policy::Reliability(target) if !best.is_empty() => {
            Refusal::OutOfReach { peers: best.len(), best: reach(1, &best), target }
        }
        _ => Refusal::TooFewDomains { need: least, have: best.len().min(least - 1) },
    })
}

/// The default policy never settles for one domain where the cluster has two.
pub(crate) fn fewest_domains(fleet: &Fleet) -> usize {
    let domains: BTreeSet<_> =
        fleet.peers().iter().filter(|peer| peer.holds).map(|peer| peer.domain).collect();
    domains.len().clamp(1, 2)
}

fn with_room<'a>(peers: &[&'a Peer], size: u64, need: usize) -> Vec<&'a Peer> {
    peers.iter().copied().filter(|peer| peer.takes(size.div_ceil(need as u64))).collect()
}

/// The most reliable peer of each domain, best first.
fn most_reliable<'a>(peers: &[&'a Peer]) -> Vec<&'a Peer> {
    let mut best = peers.to_vec();
    best.sort_by(|a, b| b.reliability.get().total_cmp(&a.reliability.get()));
    let mut domains = BTreeSet::new();
    best.retain(|peer| domains.insert(peer.domain));
    best
}

fn reach(need: usize, holders: &[&Peer]) -> Reliability {
    at_least(need, holders.iter().map(|peer| (peer.reliability.get(), 1)))
}

fn layout(need: usize, holders: &[&Peer]) -> Layout {
    let shares = holders.iter().zip(0..).filter_map(|(peer, index)| {
        let fragments = Fragments::new(if need == 1 { 0 } else { index }, 1)?;
        Some(Share { holder: peer.id, fragments })
    });
    Layout { need: need as u8, shares: shares.collect() }
}
