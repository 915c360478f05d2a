//! `distance`: of all peers, the nearest to the centroid of the producer and the consumers.
//! See `matchmaking` for the paper.

use rand::Rng;

use super::job::{Job, Method, Proposal, sorted_by};
use super::matchmaking::serve_consumers;
use crate::Peer;
use crate::codes::Cut;
use crate::m_position::distance;

pub struct Distance;

impl Method for Distance {
    fn propose<'a>(&self, job: &Job<'a>, _: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let (cut, map, parties) = (job.replica_cut(), job.fleet.map(), job.parties());
        let (centroid, midpoint) = (map.centroid(&parties), map.midpoint(&parties));
        let away = |peer: &Peer| match centroid {
            Some(centroid) => Some(map.delays().location(peer.site?)?.km_to(centroid)),
            None => Some(distance(map.point(peer.id)?, midpoint)),
        };
        Some((
            cut,
            serve_consumers(
                job,
                sorted_by(job.everyone(cut), |peer| away(peer).unwrap_or(f64::INFINITY)),
            ),
        ))
    }
}
