//! `nsga2`: replicas placed by a genetic search over three aims.
//!
//! Li et al., "Effective replica management for improving reliability and availability in
//! edge-cloud computing environment", with the search of Deb et al. The aims are the holders'
//! headroom, even storage, and nearness to the source. We take the knee of the front.

use std::cmp::Ordering;

use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, RngExt};

use super::job::{Job, Method, Proposal, sorted_by};
use crate::codes::Cut;
use crate::{HOT_READS, Peer};

const POPULATION: usize = 32;
const GENERATIONS: usize = 24;
const MUTATION: f64 = 0.3;

pub struct Nsga2;

/// A set of holders, and its three costs.
#[derive(Clone)]
struct Individual<'a> {
    holders: Vec<&'a Peer>,
    costs: [f64; 3],
}

impl Method for Nsga2 {
    fn propose<'a>(&self, job: &Job<'a>, rng: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let peers = job.everyone(job.replica_cut());
        let cut = job.cut_among(&peers, |_, _| true)?;
        let mean_fill = peers.iter().map(|peer| peer.fill()).sum::<f64>() / peers.len() as f64;
        let judge = |holders: Vec<&'a Peer>| {
            let sum =
                |cost: &dyn Fn(&Peer) -> f64| holders.iter().map(|peer| cost(peer)).sum::<f64>();
            // How much the squared spread of the peers' fills grows.
            let imbalance = |peer: &Peer| {
                (peer.fill() + cut.holder_bytes(job.size) as f64 / peer.capacity() - mean_fill)
                    .powi(2)
                    - (peer.fill() - mean_fill).powi(2)
            };
            Individual {
                costs: [
                    sum(&Peer::strain),
                    sum(&imbalance),
                    sum(&|peer| job.delay_through(peer).into()),
                ],
                holders,
            }
        };
        let mut population: Vec<_> =
            (0..POPULATION).map(|_| judge(mend(Vec::new(), cut.width, &peers, rng))).collect();
        for _ in 0..GENERATIONS {
            let children: Vec<_> = (0..POPULATION)
                .map(|_| judge(breed(&population, cut.width, &peers, rng)))
                .collect();
            population.extend(children);
            population = select(population);
        }
        let holders = knee(&fronts(population).swap_remove(0))?.holders.clone();
        Some((cut, Proposal { holders, spares: sorted_by(peers, Peer::strain), exact: false }))
    }
}

/// How many replicas a part should have beyond its policy's.
///
/// `heat` is reads a window. Slow answers call for more replicas, and a large part for fewer.
pub fn extra_replicas(heat: f64, response_ms: f64, size: u64) -> usize {
    let dynamic = heat / HOT_READS * (1.0 + response_ms / 100.0);
    let bulk = 1.0 + size as f64 / strew_protocol::limits::MAX_PART_BYTES as f64;
    if heat < HOT_READS { 0 } else { 1 + (dynamic / bulk).max(1.0).log2() as usize }
}

/// Uniform crossover of two tournament winners, then perhaps the loss of one holder.
fn breed<'a>(
    population: &[Individual<'a>],
    width: usize,
    peers: &[&'a Peer],
    rng: &mut dyn Rng,
) -> Vec<&'a Peer> {
    // The population is in order of merit, so the lower of two draws wins.
    let mut winner = || {
        &population[rng.random_range(..population.len()).min(rng.random_range(..population.len()))]
            .holders[..]
    };
    let mut genes = [winner(), winner()].concat();
    genes.shuffle(rng);
    let mut child = mend(genes, width, peers, rng);
    if rng.random_bool(MUTATION) {
        child.pop();
    }
    mend(child, width, peers, rng)
}

/// Brings a set to `width` holders in distinct domains, as far as a few draws can.
fn mend<'a>(
    genes: Vec<&'a Peer>,
    width: usize,
    peers: &[&'a Peer],
    rng: &mut dyn Rng,
) -> Vec<&'a Peer> {
    let mut holders: Vec<&Peer> = Vec::new();
    let drawn = std::iter::from_fn(|| peers.choose(rng).copied()).take(8 * width);
    for peer in genes.into_iter().chain(drawn).chain(peers.iter().copied()) {
        if holders.len() == width {
            break;
        } else if holders.iter().all(|held| held.domain != peer.domain) {
            holders.push(peer);
        }
    }
    holders
}

/// Keeps the best fronts, and within each the least crowded first.
fn select(all: Vec<Individual<'_>>) -> Vec<Individual<'_>> {
    let spread_out = |front: Vec<_>| {
        let mut ranked: Vec<_> = crowding(&front).into_iter().zip(front).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        ranked.into_iter().map(|(_, individual)| individual)
    };
    fronts(all).into_iter().flat_map(spread_out).take(POPULATION).collect()
}

/// Peels off, layer by layer, the individuals that no other beats on every aim.
fn fronts(mut all: Vec<Individual<'_>>) -> Vec<Vec<Individual<'_>>> {
    let dominates = |a: &[f64; 3], b: &[f64; 3]| a != b && a.iter().zip(b).all(|(a, b)| a <= b);
    // In this order each comes after all that beat it.
    all.sort_by(|a, b| {
        a.costs
            .iter()
            .zip(&b.costs)
            .fold(Ordering::Equal, |order, (a, b)| order.then(a.total_cmp(b)))
    });
    let mut fronts = Vec::<Vec<Individual<'_>>>::new();
    for individual in all {
        let beaten_by = fronts.partition_point(|front| {
            front.iter().any(|other| dominates(&other.costs, &individual.costs))
        });
        match fronts.get_mut(beaten_by) {
            Some(front) => front.push(individual),
            None => fronts.push(vec![individual]),
        }
    }
    fronts
}

fn crowding(front: &[Individual<'_>]) -> Vec<f64> {
    let mut distances = vec![0.0; front.len()];
    for aim in 0..3 {
        let mut order: Vec<usize> = (0..front.len()).collect();
        order.sort_by(|&a, &b| front[a].costs[aim].total_cmp(&front[b].costs[aim]));
        let (least, span) = extent(front, aim);
        for (place, &at) in order.iter().enumerate() {
            let neighbour =
                |place: Option<usize>| Some(front[*order.get(place?)?].costs[aim] - least);
            distances[at] += neighbour(place.checked_sub(1))
                .zip(neighbour(Some(place + 1)))
                .map_or(f64::INFINITY, |(below, above)| (above - below) / span);
        }
    }
    distances
}

/// The individual nearest to the best of every aim, with each aim scaled to the front's extent.
fn knee<'f, 'a>(front: &'f [Individual<'a>]) -> Option<&'f Individual<'a>> {
    let extents = [0, 1, 2].map(|aim| extent(front, aim));
    let shortfall = |individual: &Individual<'_>| {
        individual
            .costs
            .iter()
            .zip(extents)
            .map(|(cost, (least, span))| ((cost - least) / span).powi(2))
            .sum::<f64>()
    };
    front.iter().min_by(|a, b| shortfall(a).total_cmp(&shortfall(b)))
}

fn extent(front: &[Individual<'_>], aim: usize) -> (f64, f64) {
    let costs = || front.iter().map(|individual| individual.costs[aim]);
    let least = costs().fold(f64::INFINITY, f64::min);
    (least, (costs().fold(least, f64::max) - least).max(f64::MIN_POSITIVE))
}
