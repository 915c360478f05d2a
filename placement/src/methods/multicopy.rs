//! `multicopy`: as many replicas as lower the cost of getting an object to its consumers.
//!
//! Huang et al., "A Latency-Aware Multiple Data Replicas Placement Strategy for Fog Computing". The
//! holder that lowers the cost most is added, only the peers that lowered it stay candidates, and
//! it stops when none does, or there are as many replicas as consumers.

use rand::Rng;

use super::job::{Job, Method, Proposal, sorted_by};
use crate::codes::Cut;
use crate::{Fleet, Peer};

pub struct Multicopy;

impl Method for Multicopy {
    fn propose<'a>(&self, job: &Job<'a>, _: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let cut = job.replica_cut();
        let costs = Costs::new(job, job.everyone(cut));
        let (mut chosen, mut cost) = (Vec::new(), f32::INFINITY);
        let mut candidates: Vec<usize> = (0..costs.peers.len()).collect();
        while chosen.len() < job.consumers.len().max(1) {
            let served = costs.served_by(&chosen);
            let scored = candidates
                .iter()
                .filter(|&&at| costs.is_apart(at, &chosen))
                .map(|&at| (costs.opened(&chosen) + costs.adding(at, &served), at));
            let better: Vec<_> = scored.filter(|&(with, _)| with < cost).collect();
            let Some(&(lowest, best)) = better.iter().min_by(|a, b| a.0.total_cmp(&b.0)) else {
                break;
            };
            (cost, candidates) = (lowest, better.into_iter().map(|(_, at)| at).collect());
            chosen.push(best);
        }
        Some((cut, costs.propose(&chosen)))
    }
}

/// The paper's cost for each byte: the producer's delay to every holder, plus each consumer's to its nearest.
pub fn transfer_cost(
    fleet: &Fleet,
    producer: Option<&Peer>,
    holders: &[&Peer],
    consumers: &[&Peer],
) -> f64 {
    let writes =
        holders.iter().map(|holder| producer.map_or(0.0, |producer| fleet.delay(producer, holder)));
    let reads = consumers.iter().map(|consumer| {
        holders.iter().map(|holder| fleet.delay(holder, consumer)).fold(f32::INFINITY, f32::min)
    });
    writes.chain(reads).map(f64::from).sum()
}

/// That cost's terms, for some candidates.
pub(super) struct Costs<'a> {
    pub peers: Vec<&'a Peer>,
    writes: Vec<f32>,
    reads: Vec<Vec<f32>>,
}

impl<'a> Costs<'a> {
    pub fn new(job: &Job<'a>, peers: Vec<&'a Peer>) -> Self {
        let reads = |peer: &&Peer| {
            job.consumers.iter().map(|consumer| job.fleet.delay(peer, consumer)).collect()
        };
        let write = |peer: &&Peer| {
            if job.consumers.is_empty() {
                job.delay_through(peer)
            } else {
                job.delay_from_producer(peer)
            }
        };
        Self {
            writes: peers.iter().map(write).collect(),
            reads: peers.iter().map(reads).collect(),
            peers,
        }
    }

    /// Has each consumer bear this share of the write to its holder, which is then that much less a cost of its own.
    pub fn sharing_writes(mut self, share: f32) -> Self {
        for (write, reads) in self.writes.iter_mut().zip(&mut self.reads) {
            reads.iter_mut().for_each(|read| *read += share * *write);
            *write *= 1.0 - share;
        }
        self
    }

    /// Multiplies the cost of writing to each candidate.
    pub fn surcharged(mut self, factor: impl Fn(&Peer) -> f32) -> Self {
        self.writes.iter_mut().zip(&self.peers).for_each(|(write, peer)| *write *= factor(peer));
        self
    }

    /// The cost of writing to these holders.
    pub fn opened(&self, chosen: &[usize]) -> f32 {
        chosen.iter().map(|&at| self.writes[at]).sum()
    }

    /// Each consumer's delay to the nearest of these holders.
    pub fn served_by(&self, chosen: &[usize]) -> Vec<f32> {
        let consumers = self.reads.first().map_or(0, Vec::len);
        (0..consumers)
            .map(|consumer| {
                chosen.iter().map(|&at| self.reads[at][consumer]).fold(f32::INFINITY, f32::min)
            })
            .collect()
    }

    /// The cost of writing to one more holder, and of all reads from then on.
    pub fn adding(&self, at: usize, served: &[f32]) -> f32 {
        self.writes[at]
            + self.reads[at].iter().zip(served).map(|(new, old)| new.min(*old)).sum::<f32>()
    }

    pub fn is_apart(&self, at: usize, chosen: &[usize]) -> bool {
        chosen.iter().all(|&held| self.peers[held].domain != self.peers[at].domain)
    }

    /// These holders, then the rest by what each would add.
    pub fn propose(&self, chosen: &[usize]) -> Proposal<'a> {
        let served = self.served_by(chosen);
        let mut added = (0..self.peers.len()).map(|at| f64::from(self.adding(at, &served)));
        let spares =
            sorted_by(self.peers.iter().copied(), |_| added.next().unwrap_or(f64::INFINITY));
        Proposal {
            holders: chosen.iter().map(|&at| self.peers[at]).collect(),
            spares,
            exact: false,
        }
    }
}
