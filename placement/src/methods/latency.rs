//! `latency`: of all peers, the one with the least delay from the producer through it to the
//! consumers. See `matchmaking` for the paper.

use rand::Rng;

use super::job::{Job, Method, Proposal, sorted_by};
use super::matchmaking::serve_consumers;
use crate::codes::Cut;

pub struct Latency;

impl Method for Latency {
    fn propose<'a>(&self, job: &Job<'a>, _: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let cut = job.replica_cut();
        Some((
            cut,
            serve_consumers(
                job,
                sorted_by(job.everyone(cut), |peer| job.delay_through(peer).into()),
            ),
        ))
    }
}
