//! `spatial`: searches an R-tree outward from the centroid of the producer and the consumers, and
//! takes the least delay among the peers found. See `matchmaking` for the paper.

use rand::Rng;

use super::job::{Job, Method, Proposal, sorted_by};
use super::latency::Latency;
use super::matchmaking::{is_viable, serve_consumers};
use crate::codes::Cut;

/// As many as one leaf of the tree holds.
const FOUND: usize = 40;

pub struct Spatial;

impl Method for Spatial {
    fn propose<'a>(&self, job: &Job<'a>, rng: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        if job.widened {
            return Latency.propose(job, rng);
        }
        let cut = job.replica_cut();
        let parties = job.parties();
        let outward = job.search_ground(&parties).filter_map(|id| job.fleet.get(id));
        let found = outward
            .filter(|peer| {
                job.considers(peer) && job.accepts(peer, cut) && is_viable(job, peer, true)
            })
            .take(FOUND);
        Some((cut, serve_consumers(job, sorted_by(found, |peer| job.delay_through(peer).into()))))
    }
}
