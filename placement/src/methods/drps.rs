//! `drps`: reliability-ranked replicas.
//!
//! Chen et al., "A Data Replication Placement Strategy for the Distributed Storage System in
//! Cloud-Edge-Terminal Orchestrated Computing Environments". The medians of free room and of
//! reliability split the peers into four ranks. From the producer's copy on, holders come from the
//! two roomy ranks in turn until the target is met. Each then gives way to a less loaded peer that
//! is no less reliable and no slower.

use rand::Rng;
use rand::seq::SliceRandom;

use super::job::{Job, Method, Proposal, sorted_by};
use crate::Peer;
use crate::codes::{Cut, reach};

pub struct Drps;

impl Method for Drps {
    fn propose<'a>(&self, job: &Job<'a>, rng: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let cut = job.replica_cut();
        let mut peers = job.everyone(cut);
        peers.shuffle(rng);
        let (room, reliability) = (
            median(&peers, |peer| peer.room as f64)?,
            median(&peers, |peer| peer.reliability.get())?,
        );
        let rank = |roomy: bool, reliable: bool| {
            peers.iter().copied().filter(move |peer| {
                (peer.room as f64 >= room, peer.reliability.get() >= reliability)
                    == (roomy, reliable)
            })
        };
        // A reliable producer is paired with an unreliable holder first, and the other way about.
        let first = job.producer.is_none_or(|producer| producer.reliability.get() < reliability);
        // The paper has no use for the cramped ranks. They come last, so that it refuses no sooner than it must.
        let ranked = alternate(rank(true, first), rank(true, !first))
            .chain(alternate(rank(false, first), rank(false, !first)));
        let mut order =
            job.producer.filter(|producer| job.accepts(producer, cut)).into_iter().chain(ranked);

        let mut holders: Vec<&Peer> = Vec::new();
        let is_short = |holders: &[&Peer]| {
            holders.len() < cut.width
                || job
                    .request
                    .policy
                    .target()
                    .is_some_and(|target| !reach(1, holders).meets(target))
        };
        while is_short(&holders) {
            let Some(next) =
                order.find(|peer| holders.iter().all(|held| held.domain != peer.domain))
            else {
                break;
            };
            holders.push(next);
        }
        let spares = order.collect();
        lighten(job, &mut holders, &sorted_by(peers.iter().copied(), Peer::strain));
        Some((cut, Proposal { holders, spares, exact: false }))
    }
}

/// Swaps each holder but the producer for the least loaded peer that is as good.
fn lighten<'a>(job: &Job<'a>, holders: &mut [&'a Peer], by_load: &[&'a Peer]) {
    let time = |peer: &Peer| {
        f64::from(job.delay_from_producer(peer)) / 1000.0
            + peer.bandwidth.map_or(0.0, |rate| job.size as f64 / rate.max(1) as f64)
    };
    for at in 0..holders.len() {
        let held = holders[at];
        let is_as_good = |peer: &&&Peer| {
            peer.reliability >= held.reliability
                && time(peer) <= time(held)
                && holders.iter().all(|other| other.id == held.id || other.domain != peer.domain)
        };
        let lighter =
            by_load.iter().take_while(|peer| peer.strain() < held.strain()).find(is_as_good);
        if let Some(&lighter) = lighter.filter(|_| Some(held.id) != job.request.producer) {
            holders[at] = lighter;
        }
    }
}

fn median(peers: &[&Peer], measure: impl Fn(&Peer) -> f64) -> Option<f64> {
    let mut values: Vec<f64> = peers.iter().map(|peer| measure(peer)).collect();
    (!values.is_empty()).then(|| *values.select_nth_unstable_by(peers.len() / 2, f64::total_cmp).1)
}

fn alternate<T>(
    mut a: impl Iterator<Item = T>,
    mut b: impl Iterator<Item = T>,
) -> impl Iterator<Item = T> {
    let mut turn = false;
    std::iter::from_fn(move || {
        turn = !turn;
        if turn { a.next().or_else(|| b.next()) } else { b.next().or_else(|| a.next()) }
    })
}
