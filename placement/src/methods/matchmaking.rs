//! What `spatial`, `distance` and `latency` share: load limits decide how many replicas there are.
//!
//! Sreekumar et al., "Locality, Latency and Spatial-Aware Data Placement Strategies at the Edge". A
//! consumer uses a holder that is under its reader limit, or else a new replica is made.

use super::job::{Job, Proposal};
use crate::Peer;

/// Whether a peer is under its limits. A first replica may use only half the writer limit, which
/// keeps the rest for the replicas that consumers will need.
pub fn is_viable(job: &Job<'_>, peer: &Peer, is_first: bool) -> bool {
    let limit = peer.writer_limit() / if is_first { 2 } else { 1 };
    let takes_writer = job
        .request
        .producer
        .is_none_or(|producer| peer.writers.contains(&producer) || peer.writers.len() < limit);
    takes_writer && (job.consumers.is_empty() || peer.spare_readers() > 0)
}

/// Takes peers in the given order until every consumer has a holder.
pub fn serve_consumers<'a>(job: &Job<'a>, ranked: Vec<&'a Peer>) -> Proposal<'a> {
    let (mut holders, mut unserved) = (Vec::<&Peer>::new(), job.consumers.len());
    for &peer in &ranked {
        if unserved == 0 && !holders.is_empty() {
            break;
        } else if is_viable(job, peer, holders.is_empty())
            && holders.iter().all(|held| held.domain != peer.domain)
        {
            unserved = unserved.saturating_sub(peer.spare_readers());
            holders.push(peer);
        }
    }
    // The load limits are the method's own. They yield to the target.
    let (mut spares, busy): (Vec<_>, Vec<_>) =
        ranked.into_iter().partition(|peer| is_viable(job, peer, false));
    spares.extend(busy);
    Proposal { holders, spares, exact: false }
}
