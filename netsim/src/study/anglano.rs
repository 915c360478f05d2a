//! Anglano et al., "Popularity-based data placement in erasure-coded Edge Storage Systems".

use rand::RngExt;
use rand::rngs::StdRng;
use rand_distr::Poisson;
use serde::Serialize;
use strew_node::{Error, Result};
use strew_placement::{Delays, Peer};
use strew_protocol::{Code, Policy, ReadPolicy, Strategy};

use super::case::{Case, MANAGERS, Method, Metric, Object, Read, Reading, Site, Workload};
use super::findings::{Measure, Notes};
use super::model::reading::{Leader, play};
use super::world::{MB, fleet, gap, id, mean, normal, zipf};
use super::{Experiment, within};

/// Three times the largest item must fit the 128 fragments of a stripe.
const FRAGMENTS: std::ops::RangeInclusive<u8> = 10..=42;
const USERS: usize = 200;
/// In sides of the square: how far a user goes in a second, and how far an echo falls from its cause.
const SPEED: f64 = 0.002;
const ECHO_SPREAD: f64 = 0.03;
const ECHO_AFTER_S: f64 = 10.0;
const STRATEGIES: [Strategy; 3] = [Strategy::Auto, Strategy::VirtualSpace, Strategy::Random];

#[derive(Debug, clap::Args, Serialize)]
pub struct Anglano {
    /// Edge nodes
    #[arg(long, default_value_t = 400, value_parser = within(130_usize, 1000))]
    nodes: usize,
    /// The share of all pairs that have a link
    #[arg(long, default_value_t = 0.5, value_parser = within(0.05, 1.0))]
    density: f64,
    /// Items, of 10 to 42 fragments of 1 MB
    #[arg(long, default_value_t = 100, value_parser = within(1_usize, 10_000))]
    items: usize,
    /// The redundancies to try
    #[arg(long, value_delimiter = ',', default_value = "1,2,3", value_parser = within(1.0, 3.0))]
    redundancy: Vec<f64>,
    /// The numbers of fragments on one holder to try
    #[arg(long, value_delimiter = ',', default_value = "1,2,4,8,16,32", value_parser = within(1_u8, 32))]
    groups: Vec<u8>,
    /// Requests in each trace
    #[arg(long, default_value_t = 2000, value_parser = within(10_usize, 1_000_000))]
    requests: usize,
    /// Requests a second
    #[arg(long, default_value_t = 2.0, value_parser = within(0.001, 1000.0))]
    rate: f64,
    /// How many more requests each one sets off, on average
    #[arg(long, default_value_t = 0.5, value_parser = within(0.01, 0.95))]
    branching: f64,
}

/// Nodes on a square with sides of 1, whose edges wrap round.
struct Edge {
    site: Site,
    places: Vec<[f64; 2]>,
    /// Each item's fragments.
    sizes: Vec<u8>,
    fragment_bytes: u64,
}

#[derive(Clone, Copy)]
struct Ask {
    at: f64,
    place: [f64; 2],
    item: usize,
}

/// Zipf demand at redundancy 2, in groups of 4, with fragments and rates a sixteenth as large.
pub fn case(peers: usize, rng: &mut StdRng) -> Result<Case> {
    let anglano = Anglano {
        nodes: peers,
        density: 0.5,
        items: peers / 4,
        redundancy: Vec::new(),
        groups: Vec::new(),
        requests: 12 * peers,
        rate: peers as f64 / 100.0,
        branching: 0.5,
    };
    let edge = anglano.edge(16, rng);
    let workload = edge.workload(anglano.trace(&edge, 0.6, rng)?, 4, coded(2.0), rng)?;
    let mut methods = STRATEGIES.map(Method::of).to_vec();
    methods.push(Method { strategy: Strategy::VirtualSpace, read_policy: ReadPolicy::Random });
    let workload = Workload::Reading(workload);
    Ok(Case { site: edge.site, workload, methods, measure: Metric::ReadTime })
}

/// The code for an item of so many fragments.
fn coded(redundancy: f64) -> impl Fn(u8) -> Result<Policy> {
    move |size| {
        Code::new(size, (f64::from(size) * (redundancy - 1.0)).ceil() as u8).map(Policy::Code)
    }
}

impl Experiment for Anglano {
    const NAME: &str = "anglano";
    const TITLE: &str = "Anglano et al.: coding and the shortest queues";
    const METHOD: &str = "Nodes in a random graph, with links of 180 to 220 ms. Moving users ask their nearest node, and each \
        request sets off others nearby, as a Hawkes process. A holder serves one group at a time, at its disk's and its \
        link's rate. As in the paper, the reader's own link is no limit. Items have 42 fragments at most, not 100. \
        Placement knows each item's popularity from the start, and nothing moves. Assumed: the request rate, and the \
        Hawkes parameters.";
    const RUNS: usize = 8;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let edge = self.edge(1, rng);
        let fills = Measure::new(Metric::Fullest.label().0, "times", "fragments on a holder");
        for (demand, exponent) in [("even", 0.0), ("Zipf", 0.6)] {
            let trace = self.trace(&edge, exponent, rng)?;
            for &redundancy in &self.redundancy {
                let measure = Measure::new(
                    format!("Retrieval time, {demand} demand, redundancy {redundancy}"),
                    "s",
                    "fragments on a holder",
                );
                let mut means = Vec::new();
                for strategy in STRATEGIES {
                    let mut times = Vec::new();
                    for &group in &self.groups {
                        let workload =
                            edge.workload(trace.clone(), group, coded(redundancy), rng)?;
                        let [blind, _] =
                            edge.retrieve(&workload, strategy, ReadPolicy::Random, rng)?;
                        let [shortest, fullest] =
                            edge.retrieve(&workload, strategy, ReadPolicy::Jsq, rng)?;
                        notes.point(&measure, format!("{strategy}, JSQ"), group.into(), shortest);
                        notes.point(
                            &measure,
                            format!("{strategy}, random reads"),
                            group.into(),
                            blind,
                        );
                        notes.point(&fills, strategy, group.into(), fullest);
                        times.push([blind, shortest]);
                    }
                    means.push([0, 1].map(|policy| mean(times.iter().map(|both| both[policy]))));
                }
                let ([_, auto], [blind, shortest], [_, random]) = (means[0], means[1], means[2]);
                let case = format!("{demand}, redundancy {redundancy}");
                if redundancy.fract() == 0.0 {
                    let whole = |_| Policy::replicas(redundancy as u8);
                    let workload = edge.workload(trace.clone(), 1, whole, rng)?;
                    let [replicas, _] =
                        edge.retrieve(&workload, Strategy::VirtualSpace, ReadPolicy::Random, rng)?;
                    self.groups.iter().for_each(|&group| {
                        notes.point(&measure, "replicas, random reads", group.into(), replicas)
                    });
                    notes.claim(
                        format!("{case}: coding against replicas"),
                        "lower",
                        blind,
                        replicas,
                    );
                }
                notes.claim(
                    format!("{case}: JSQ against random reads"),
                    "lower, more so with redundancy",
                    shortest,
                    blind,
                );
                notes.claim(format!("{case}: auto against virtual-space"), "", auto, shortest);
                notes.claim(
                    format!("{case}: auto against the best other"),
                    "",
                    auto,
                    shortest.min(random),
                );
            }
        }
        Ok(())
    }
}

impl Anglano {
    /// Fragments, rates and room are divided by `shrink`.
    fn edge(&self, shrink: u64, rng: &mut StdRng) -> Edge {
        const DISK_S_PER_BYTE: f64 = 3.057_912e-9;
        let mut links = Vec::new();
        for (a, b) in (0..self.nodes).flat_map(|a| (0..a).map(move |b| (a, b))) {
            let is_linked = rng.random_bool(self.density);
            links.extend(is_linked.then(|| (a, b, 2.0 * rng.random_range(180.0..220.0))));
        }
        let node = |at| {
            let rate = 1.0 / (8.0 / rng.random_range(40e6..60e6) + DISK_S_PER_BYTE);
            let room = rng.random_range(50..=100) * MB;
            Peer { bandwidth: Some(rate as u64 / shrink), ..Peer::new(id(at), room / shrink) }
        };
        let peers = (0..self.nodes).map(node).collect();
        let fleet = fleet(peers, Delays::from_links(vec![None; self.nodes], links));
        Edge {
            site: Site::new(fleet, 0..MANAGERS),
            places: (0..self.nodes).map(|_| rng.random()).collect(),
            sizes: (0..self.items).map(|_| rng.random_range(FRAGMENTS)).collect(),
            fragment_bytes: MB / shrink,
        }
    }

    /// A Hawkes process as clusters: users ask by themselves, and every request has echoes of its own.
    fn trace(&self, edge: &Edge, exponent: f64, rng: &mut StdRng) -> Result<Vec<Read>> {
        let (items, echoes) =
            (zipf(self.items, exponent)?, Poisson::new(self.branching).map_err(Error::invalid)?);
        let users: Vec<([f64; 2], [f64; 2])> =
            (0..USERS).map(|_| (rng.random(), [(); 2].map(|()| normal(0.0, SPEED, rng)))).collect();
        let (mut asks, mut now) = (Vec::new(), 0.0);
        while asks.len() < self.requests {
            now += gap(self.rate * (1.0 - self.branching), rng);
            let (start, pace) = users[rng.random_range(..USERS)];
            let mut cluster = vec![Ask {
                at: now,
                place: [0, 1].map(|axis| start[axis] + pace[axis] * now),
                item: rng.sample(&items),
            }];
            while let Some(cause) = cluster.pop() {
                for _ in 0..rng.sample(echoes) as usize {
                    let place = cause.place.map(|along| normal(along, ECHO_SPREAD, rng));
                    cluster.push(Ask {
                        at: cause.at + gap(1.0 / ECHO_AFTER_S, rng),
                        place,
                        ..cause
                    });
                }
                asks.push(cause);
            }
        }
        asks.sort_by(|a, b| a.at.total_cmp(&b.at));
        let read =
            |ask: Ask| Read { at: ask.at, reader: edge.nearest(ask.place), object: ask.item };
        Ok(asks.into_iter().map(read).collect())
    }
}

impl Edge {
    fn nearest(&self, place: [f64; 2]) -> usize {
        let away = |node: &usize| {
            let gaps = [0, 1]
                .map(|axis| (self.places[*node][axis] - place[axis] + 0.5).rem_euclid(1.0) - 0.5);
            gaps[0].hypot(gaps[1]).to_bits()
        };
        (0..self.places.len()).min_by_key(away).unwrap_or(0)
    }

    fn workload(
        &self,
        reads: Vec<Read>,
        group: u8,
        policy: impl Fn(u8) -> Result<Policy>,
        rng: &mut StdRng,
    ) -> Result<Reading> {
        let item = |(&fragments, second): (&u8, u32)| {
            let (size, policy) = (u64::from(fragments) * self.fragment_bytes, policy(fragments)?);
            let producer = rng.random_range(..self.places.len());
            Ok(Object { at: 2.0 * f64::from(second), producer, size, policy, group })
        };
        let objects = self.sizes.iter().zip(0..).map(item).collect::<Result<_>>()?;
        Ok(Reading { objects, reads, heat_window: 60.0, failure: None, tries_quorums: false })
    }

    /// The mean seconds of a read, and the fullest node's fill over the mean.
    fn retrieve(
        &self,
        workload: &Reading,
        strategy: Strategy,
        read_policy: ReadPolicy,
        rng: &mut StdRng,
    ) -> Result<[f64; 2]> {
        let leader = Leader { foresees: true, follows_heat: false, ..Leader::LIVE };
        let played = play(&self.site, workload, Method { strategy, read_policy }, leader, rng)?;
        Ok([mean(played.reads.iter().map(|read| read.seconds())), played.fullest])
    }
}
