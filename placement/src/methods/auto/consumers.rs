//! Chooses holders between a producer and its consumers.

use rand::Rng;
use strew_protocol::limits::MAX_REPLICAS;

use super::ranking::draw;
use crate::Peer;
use crate::codes::Cut;
use crate::methods::job::{Job, Proposal, sorted_by};
use crate::methods::multicopy::Costs;

/// `multicopy` counts a write once, however many consumers there are. A subscriber waits for the
/// write too, so each bears this much of it.
pub const SUBSCRIBERS_SHARE: f32 = 0.75;

pub fn serve<'a>(job: &Job<'a>, peers: Vec<&'a Peer>, cut: Cut, rng: &mut dyn Rng) -> Proposal<'a> {
    // Every peer on the way to a lone consumer is as good as the next, so room decides.
    let peers = sorted_by(peers, |peer| draw(peer, rng));
    if cut.need > 1 {
        return Proposal::in_order(sorted_by(peers, |peer| job.delay_through(peer).into()));
    }
    let mut costs = Costs::new(job, peers);
    if job.fleet.has_subscribers {
        costs = costs.sharing_writes(SUBSCRIBERS_SHARE).surcharged(|peer| job.fleet.scarcity(peer));
    }
    costs.propose(&improve(&costs))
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
