//! `auto`, the default: the cheapest sufficient layout, on the holders that serve its readers soonest.
//!
//! It looks at a bounded set of peers. With consumers it minimises `multicopy`'s cost, by local
//! search. Without, it takes the most central peers, the popular objects first. Either way no peer
//! fills far beyond its share.

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use strew_protocol::limits::{MAX_REPLICAS, MIB};
use strew_protocol::{PeerId, Role};

use super::job::{Job, Method, Proposal, sorted_by};
use super::multicopy::Costs;
use crate::Peer;
use crate::codes::Cut;

/// How many peers come from each source: the centre, the reliable end, and a random draw.
const CANDIDATES: usize = 24;
/// How far down a list it goes to find them.
const SCANNED: usize = 96;
/// A peer fills to at most this many times its share, and stays short of what would make data drift.
const FILL_FACTOR: f64 = 1.75;
const FILL_MARGIN: f64 = 0.08;
/// So that the cap does not bind in an empty fleet.
const SLACK_BYTES: f64 = 64.0 * MIB as f64;
const SLACK_SHARE: f64 = 0.05;
/// Delays that differ by less are one network's jitter, and room decides between them.
const SAME_MS: f32 = 4.0;

pub struct Auto;

impl Method for Auto {
    fn codes(&self) -> bool {
        true
    }

    fn propose<'a>(&self, job: &Job<'a>, rng: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let fits = |peer: &Peer, cut: Cut| {
            job.accepts(peer, cut)
                && (job.widened || is_under_cap(job, peer, cut.holder_bytes(job.size)))
        };
        let mut peers = if job.widened || job.fleet.peers().len() <= SCANNED {
            job.anyone()
        } else {
            shortlist(job, rng)
        };
        let mut cut = job.cut_among(&peers, fits)?;
        // In a small fleet the cap may leave too few peers for a good code. It is not worth bytes.
        let uncapped = job.cut_among(&peers, |peer, cut| job.accepts(peer, cut))?;
        if job.fleet.peers().len() <= CANDIDATES
            && uncapped.width * cut.need < cut.width * uncapped.need
        {
            cut = uncapped;
        } else {
            peers.retain(|peer| fits(peer, cut) || job.request.prefer.contains(&peer.id));
        }
        peers.retain(|peer| job.accepts(peer, cut));
        if job.consumers.is_empty() {
            return Some((
                cut,
                Proposal {
                    holders: Vec::new(),
                    spares: by_centrality(job, peers, cut, rng),
                    exact: true,
                },
            ));
        } else if cut.need > 1 {
            return Some((
                cut,
                Proposal::in_order(sorted_by(peers, |peer| job.delay_through(peer).into())),
            ));
        }
        let costs = Costs::new(job, peers);
        Some((cut, costs.propose(&improve(&costs))))
    }
}

fn is_under_cap(job: &Job<'_>, peer: &Peer, bytes: u64) -> bool {
    let (mean, is_foreseen) = job.fleet.mean_fill();
    let cap = (mean * FILL_FACTOR).min(mean + FILL_MARGIN) * peer.capacity();
    let slack = if is_foreseen && job.consumers.is_empty() {
        0.0
    } else {
        SLACK_BYTES.min(SLACK_SHARE * peer.capacity())
    };
    peer.role == Role::Cloud
        || peer.used as f64 + bytes as f64 <= cap.max(slack)
        || peer.fill() <= mean / 2.0
}

/// A few peers from each place where good holders are found. Its size does not depend on the fleet's.
fn shortlist<'a>(job: &Job<'a>, rng: &mut dyn Rng) -> Vec<&'a Peer> {
    let (fleet, map) = (job.fleet, job.fleet.map());
    let least_bytes = job.fixed_cut().map_or(0, |cut| cut.holder_bytes(job.size));
    let is_usable = |peer: &&Peer| {
        job.considers(peer) && peer.takes(least_bytes) && is_under_cap(job, peer, least_bytes)
    };
    let central = map
        .most_central()
        .iter()
        .skip(first_place(job))
        .take(SCANNED)
        .filter_map(|&id| fleet.get(id));
    let reliable = fleet.by_reliability().take(SCANNED);
    let drawn = std::iter::repeat_with(|| fleet.peers().choose(rng)).take(SCANNED).flatten();
    let mut peers: Vec<&Peer> = central.filter(is_usable).take(CANDIDATES).collect();
    peers.extend(
        reliable
            .filter(is_usable)
            .take(CANDIDATES)
            .chain(drawn.filter(is_usable).take(2 * CANDIDATES)),
    );

    let parties = job.parties();
    let mut named: Vec<PeerId> = [&parties[..], &job.request.prefer].concat();
    if !job.consumers.is_empty() {
        // The peers between producer and consumers are near one of them, or central.
        named.extend(parties.iter().flat_map(|&party| map.neighbours(party)));
        named.extend(
            map.around(&parties)
                .take(CANDIDATES / 2)
                .chain(map.near_point(map.midpoint(&parties)).take(CANDIDATES / 2)),
        );
    }
    peers.extend(
        named.into_iter().filter_map(|id| fleet.get(id)).filter(|peer| job.considers(peer)),
    );
    peers.sort_by_key(|peer| peer.id);
    peers.dedup_by_key(|peer| peer.id);
    peers
}

/// How many of the most central peers are left to the objects that are more popular.
fn first_place(job: &Job<'_>) -> usize {
    let rank = job
        .request
        .popularity
        .filter(|_| job.consumers.is_empty())
        .map_or(0.0, |popularity| popularity.rank);
    let (mean, _) = job.fleet.mean_fill();
    let crowding = FILL_FACTOR.min(1.0 + FILL_MARGIN / mean.max(f64::MIN_POSITIVE));
    (rank * job.fleet.map().most_central().len() as f64 / crowding) as usize
}

fn by_centrality<'a>(
    job: &Job<'a>,
    peers: Vec<&'a Peer>,
    cut: Cut,
    rng: &mut dyn Rng,
) -> Vec<&'a Peer> {
    let fleet = job.fleet;
    // Among equals the producer's own disk saves a transfer, and the rest fill in step.
    let is_producer = |peer: &Peer| Some(peer.id) == job.request.producer;
    let peers = sorted_by(peers, |peer| {
        if is_producer(peer) { 0.0 } else { -rng.random::<f64>().ln() / peer.room as f64 }
    });
    let best = peers.iter().map(|peer| fleet.remoteness(peer)).fold(f32::INFINITY, f32::min);
    let reserved = first_place(job)
        .checked_sub(cut.width)
        .and_then(|place| fleet.map().remoteness(*fleet.map().most_central().get(place)?));
    let mut peers = sorted_by(peers, |peer| {
        let remoteness = fleet.remoteness(peer);
        f64::from(if reserved.is_some_and(|reserved| remoteness < reserved) {
            f32::MAX
        } else {
            remoteness.max(best + SAME_MS)
        })
    });
    peers.sort_by_key(|peer| {
        (peer.role == Role::Cloud, !is_under_cap(job, peer, cut.holder_bytes(job.size)))
    });
    peers
}

/// Adds, drops or swaps one holder at a time, for as long as that lowers the cost.
fn improve(costs: &Costs<'_>) -> Vec<usize> {
    let (mut chosen, mut cost) = (Vec::<usize>::new(), f32::INFINITY);
    loop {
        let mut best = (cost * (1.0 - 1e-5), None);
        for dropped in (0..chosen.len()).map(Some).chain([None]) {
            let kept: Vec<usize> = chosen
                .iter()
                .enumerate()
                .filter(|&(at, _)| Some(at) != dropped)
                .map(|(_, &held)| held)
                .collect();
            let (opened, served) = (costs.opened(&kept), costs.served_by(&kept));
            let addable = (0..costs.peers.len())
                .filter(|&at| kept.len() < MAX_REPLICAS.into() && costs.is_apart(at, &kept));
            let moves = addable.map(|at| (opened + costs.adding(at, &served), Some(at)));
            for (cost, added) in
                [(opened + served.iter().sum::<f32>(), None)].into_iter().chain(moves)
            {
                if cost < best.0 {
                    best = (cost, Some(kept.iter().copied().chain(added).collect()));
                }
            }
        }
        let (lower, Some(better)) = best else { return chosen };
        (cost, chosen) = (lower, better);
    }
}
