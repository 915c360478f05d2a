//! `auto`, the default: the cheapest sufficient layout, on the holders that serve its readers soonest.
//!
//! It looks at a bounded set of `candidates`. With subscribers it minimises `multicopy`'s cost, in
//! `consumers`. Otherwise `ranking` puts first the peers nearest to those who have been reading the
//! bucket, or to the whole zone. A large object that nobody is expected to read may get a `wide` code.
//! Either way no peer fills far beyond its share.

mod candidates;
mod consumers;
mod ranking;
mod wide;

pub use consumers::SUBSCRIBERS_SHARE;
use rand::Rng;

use super::job::{Job, Method, Proposal};
use crate::Peer;
use crate::codes::Cut;

/// In a fleet no larger, the cap may leave too few peers for a good code. It is not worth bytes.
const SMALL_FLEET: usize = 24;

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
        let mut peers = if job.widened { job.anyone() } else { candidates::shortlist(job, rng) };
        let mut cut = job.cut_among(&peers, fits)?;
        if let Some((cut, holders)) = wide::widen(job, cut, &peers, fits, rng) {
            return Some((cut, Proposal::in_order(holders)));
        }
        let uncapped = is_small(job)
            .then(|| job.cut_among(&peers, |peer, cut| job.accepts(peer, cut)))
            .flatten();
        match uncapped.filter(|uncapped| uncapped.overhead() < cut.overhead()) {
            Some(cheaper) => cut = cheaper,
            None => peers.retain(|peer| fits(peer, cut) || job.request.prefer.contains(&peer.id)),
        }
        peers.retain(|peer| job.accepts(peer, cut));
        if job.consumers.is_empty() {
            let spares = ranking::rank(job, peers, cut, rng);
            return Some((cut, Proposal { holders: Vec::new(), spares, exact: true }));
        }
        Some((cut, consumers::serve(job, peers, cut, rng)))
    }
}

fn is_small(job: &Job<'_>) -> bool {
    job.fleet.peers().len() <= SMALL_FLEET
}

/// A fleet that knows how much is coming needs no slack, except to reach consumers.
fn is_under_cap(job: &Job<'_>, peer: &Peer, bytes: u64) -> bool {
    let (_, is_foreseen) = job.fleet.mean_fill();
    match is_foreseen && job.consumers.is_empty() {
        true => job.fleet.is_within_share(peer, bytes),
        false => job.fleet.is_under_cap(peer, bytes),
    }
}
