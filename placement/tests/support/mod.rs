//! The papers' settings, shared by the tests and the benchmark.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use strew_placement::{
    Delays, Fleet, Map, Peer, Request, layout_reliability, place, popularities, transfer_cost,
};
use strew_protocol::{Code, PeerId, Policy, Reliability, Strategy};

const GB: u64 = 1_000_000_000;

pub fn mapped(peers: Vec<Peer>, delays: Delays) -> Fleet {
    let map = Map::new(peers.iter().map(|peer| peer.id).collect(), delays, None);
    Fleet::from_iter(peers).with_map(Arc::new(map))
}

/// Huang et al.'s hierarchy: 5 data centres, 10 regional and 50 local points of presence, then gateways.
pub struct Fog {
    pub fleet: Fleet,
    gateways: std::ops::Range<u64>,
}

impl Fog {
    /// The paper does not say which regions are joined: here they make a ring, or only pairs.
    pub fn new(gateways: usize, in_pairs: bool) -> Self {
        let (regional, local, gateway) = (5, 15, 65);
        let mut links: Vec<_> = (0..5).flat_map(|a| (0..a).map(move |b| (a, b, 100.0))).collect();
        links.extend((0..10).map(|at| (regional + at, at / 2, 100.0)));
        links.extend(
            (0..10)
                .step_by(1 + usize::from(in_pairs))
                .map(|at| (regional + at, regional + (at + 1) % 10, 5.0)),
        );
        links.extend((0..50).map(|at| (local + at, regional + at / 5, 5.0)));
        links.extend((0..gateways).map(|at| (gateway + at, local + at * 50 / gateways, 50.0)));
        let room = |at: usize| {
            [(regional, 1_000_000), (local, 1000), (gateway, 100)]
                .iter()
                .find(|&&(end, _)| at < end)
                .map_or(1, |&(_, room)| room)
                * GB
        };
        let peers =
            (0..gateway + gateways).map(|at| Peer::new(PeerId(at as u64), room(at))).collect();
        Self {
            fleet: mapped(peers, Delays::from_links(vec![None; gateway + gateways], links)),
            gateways: gateway as u64..(gateway + gateways) as u64,
        }
    }

    /// The mean of a strategy's cost over `least`'s, for small objects that one copy makes safe enough.
    pub fn cost_ratio(
        &self,
        strategy: Strategy,
        consumers: usize,
        objects: usize,
        least: fn(&Terms) -> f64,
    ) -> f64 {
        let (mut fleet, rng) = (self.fleet.clone(), &mut StdRng::seed_from_u64(consumers as u64));
        let ratio = |_| {
            let producer = self.gateways.clone().choose(rng).map(PeerId);
            let consumers = self
                .gateways
                .clone()
                .map(PeerId)
                .filter(|&peer| Some(peer) != producer)
                .sample(rng, consumers);
            let request = Request {
                size: 960,
                policy: Policy::Reliability(Reliability::clamped(0.9)),
                strategy,
                producer,
                consumers,
                ..Request::default()
            };
            let layout = place(&request, &fleet, rng).unwrap().layout;
            fleet.charge(&request, &layout);
            let peers = |ids: Vec<PeerId>| {
                ids.into_iter().map(|id| fleet.get(id).unwrap()).collect::<Vec<_>>()
            };
            let (producer, consumers) =
                (fleet.get(producer.unwrap()).unwrap(), peers(request.consumers));
            let terms = |holder| {
                (
                    f64::from(fleet.delay(producer, holder)),
                    consumers.iter().map(|consumer| fleet.delay(holder, consumer).into()).collect(),
                )
            };
            transfer_cost(&fleet, Some(producer), &peers(layout.holders().collect()), &consumers)
                / least(&fleet.peers().iter().map(terms).collect())
        };
        (0..objects).map(ratio).sum::<f64>() / objects as f64
    }
}

/// For each peer, the cost of writing to it, and of each consumer's reading from it.
pub type Terms = Vec<(f64, Vec<f64>)>;

/// The optimum, by trying every way of sharing the consumers among holders.
pub fn exhaustive(terms: &Terms) -> f64 {
    let sets = 1_usize << terms[0].1.len();
    let served_by_one = |set: usize| {
        let cost = |(write, reads): &(f64, Vec<f64>)| {
            write
                + reads
                    .iter()
                    .enumerate()
                    .filter(|(at, _)| set >> at & 1 == 1)
                    .map(|(_, read)| read)
                    .sum::<f64>()
        };
        terms.iter().map(cost).fold(f64::INFINITY, f64::min)
    };
    let mut best: Vec<f64> = (0..sets).map(served_by_one).collect();
    for set in 1..sets {
        let subsets = std::iter::successors(Some((set - 1) & set), |&part| {
            (part > 0).then(|| (part - 1) & set)
        });
        best[set] = subsets
            .filter(|&part| part > 0)
            .map(|part| best[part] + best[set ^ part])
            .fold(best[set], f64::min);
    }
    best[sets - 1]
}

/// A floor under the optimum, by Erlenkotter's dual ascent. A gap to it overstates the true gap.
pub fn lower_bound(terms: &Terms) -> f64 {
    let mut slack: Vec<f64> = terms.iter().map(|(write, _)| *write).collect();
    let mut prices: Vec<f64> = (0..terms[0].1.len())
        .map(|at| terms.iter().map(|(_, reads)| reads[at]).fold(f64::INFINITY, f64::min))
        .collect();
    loop {
        let mut raised = false;
        for (at, price) in prices.iter_mut().enumerate() {
            // Small steps, since every delay is a multiple of five and the consumers must rise together.
            let limit = |((_, reads), slack): (&(f64, Vec<f64>), &f64)| {
                if reads[at] > *price { reads[at] - *price } else { *slack }
            };
            let step = terms.iter().zip(&slack).map(limit).fold(1.25, f64::min);
            if step > 1e-9 {
                terms
                    .iter()
                    .zip(&mut slack)
                    .filter(|((_, reads), _)| reads[at] <= *price)
                    .for_each(|(_, slack)| *slack -= step);
                (*price, raised) = (*price + step, true);
            }
        }
        if !raised {
            return prices.iter().sum();
        }
    }
}

/// The user bytes that Chen et al.'s terminals take before the first refusal, with their room
/// divided by `shrink`. Every target is checked.
pub fn bytes_before_refusal(strategy: Strategy, terminals: u64, shrink: u64, seed: u64) -> u64 {
    let rng = &mut StdRng::seed_from_u64(seed);
    let terminal = |id| {
        let normal = (-2.0 * rng.random::<f64>().ln()).sqrt()
            * (std::f64::consts::TAU * rng.random::<f64>()).cos();
        Peer {
            reliability: Reliability::clamped((0.9 + 0.04 * normal).min(0.999)),
            ..Peer::new(PeerId(id), rng.random_range(8 * GB..64 * GB) / shrink)
        }
    };
    let mut fleet = mapped(
        (0..terminals).map(terminal).collect(),
        Delays::from_locations(vec![None; terminals as usize]),
    );
    let (mut stored, placing) = (0, &mut StdRng::seed_from_u64(2));
    loop {
        let size =
            [10, 10, 10, 10, 10, 30, 30, 30, 50, 50][rng.random_range(..10_usize)] * 1_000_000;
        let target =
            Reliability::clamped([0.9, 0.93, 0.95, 0.99, 0.999][rng.random_range(..5_usize)]);
        let request = Request {
            size,
            policy: Policy::Reliability(target),
            strategy,
            producer: Some(PeerId(rng.random_range(..terminals))),
            ..Request::default()
        };
        let Ok(plan) = place(&request, &fleet, placing) else { return stored };
        assert!(layout_reliability(&plan.layout, &fleet).meets(target));
        fleet.charge(&request, &plan.layout);
        stored += size;
    }
}

/// For Zipf-popular 4+2 objects that are read from anywhere: the mean read delay, and the fullest
/// peer's fill over the mean.
pub fn reads_from_anywhere(fleet: &Fleet, strategy: Strategy, objects: usize) -> (f64, f64) {
    let rng = &mut StdRng::seed_from_u64(3);
    let mut wanted: Vec<_> =
        (1..=objects).map(|rank| (Some((rank as f64).powf(-0.6)), 1 << 20)).collect();
    wanted.shuffle(rng);
    let policy = Policy::Code(Code::new(4, 2).unwrap());
    let request = |(&(_, size), popularity)| Request {
        key: rng.random(),
        size,
        policy,
        strategy,
        popularity,
        ..Request::default()
    };
    let requests: Vec<_> = wanted.iter().zip(popularities(&wanted)).map(request).collect();
    let (mut fleet, mut delay) = (fleet.clone().expecting(&requests), 0.0);
    for (request, (weight, _)) in requests.iter().zip(&wanted) {
        let layout = place(request, &fleet, rng).unwrap().layout;
        fleet.charge(request, &layout);
        let total: f32 =
            fleet.peers().iter().map(|reader| fleet.read_delay(&layout, reader).unwrap()).sum();
        delay += weight.unwrap() * f64::from(total) / fleet.peers().len() as f64;
    }
    let fills = || fleet.peers().iter().map(Peer::fill);
    (
        delay / wanted.iter().map(|(weight, _)| weight.unwrap()).sum::<f64>(),
        fills().fold(0.0, f64::max) * fleet.peers().len() as f64 / fills().sum::<f64>(),
    )
}

/// Peers in a few clusters on a plane, each behind an access link of its own, some of them bad.
pub fn clustered(peers: usize) -> Fleet {
    let rng = &mut StdRng::seed_from_u64(4);
    let site = |at: usize| {
        let (x, y) = [(0.0, 0.0), (0.0, 0.0), (60.0, 10.0), (90.0, 0.0), (20.0, 160.0)][at % 5];
        (
            x + rng.random_range(0.0..25.0_f32),
            y + rng.random_range(0.0..25.0_f32),
            120.0 * rng.random::<f32>().powi(4),
        )
    };
    let sites: Vec<_> = (0..peers).map(site).collect();
    let ms = |a: usize, b: usize| {
        f32::hypot(sites[a].0 - sites[b].0, sites[a].1 - sites[b].1) + sites[a].2 + sites[b].2
    };
    measured(&(0..peers).map(|a| (0..peers).map(|b| ms(a, b)).collect()).collect::<Vec<_>>())
}

/// Equal peers with this matrix of delays.
pub fn measured(matrix: &[Vec<f32>]) -> Fleet {
    let entries = matrix
        .iter()
        .enumerate()
        .flat_map(|(from, row)| row.iter().enumerate().map(move |(to, &ms)| (from, to, ms)));
    mapped(
        (0..matrix.len() as u64).map(|id| Peer::new(PeerId(id), 100 * GB)).collect(),
        Delays::from_measurements(vec![None; matrix.len()], entries),
    )
}
