//! `random`: the baseline. Any peers with room, each as likely as the next.

use rand::Rng;
use rand::seq::SliceRandom;

use super::job::{Job, Method, Proposal};
use crate::codes::Cut;

pub struct Random;

impl Method for Random {
    fn codes(&self) -> bool {
        true
    }

    fn propose<'a>(&self, job: &Job<'a>, rng: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let mut peers = job.anyone();
        peers.shuffle(rng);
        Some((
            job.cut_among(&peers, |peer, cut| job.accepts(peer, cut))?,
            Proposal::in_order(peers),
        ))
    }
}
