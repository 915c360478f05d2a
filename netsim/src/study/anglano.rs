//! Anglano et al., "Popularity-based data placement in erasure-coded Edge Storage Systems".

use rand::RngExt;
use rand::rngs::StdRng;
use rand_distr::Poisson;
use serde::Serialize;
use strew_node::{Error, Result};
use strew_placement::{Delays, Fleet, Peer, Request, popularities};
use strew_protocol::{Code, Layout, PeerId, Policy, ReadPolicy, Share, Strategy};

use super::findings::{Measure, Notes};
use super::queues::{Job, Leg, Queues};
use super::world::{MB, delay_ms, fleet, gap, id, mean, normal, number, store, zipf};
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
    fleet: Fleet,
    places: Vec<[f64; 2]>,
    rates: Vec<f64>,
    sizes: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Ask {
    at: f64,
    place: [f64; 2],
    item: usize,
}

/// Each request's time, the node nearest to its user, and its item.
type Trace = Vec<(f64, PeerId, usize)>;

impl Experiment for Anglano {
    const NAME: &str = "anglano";
    const TITLE: &str = "Anglano et al.: coding and the shortest queues";
    const METHOD: &str = "Nodes in a random graph, with links of 180 to 220 ms. Moving users ask their nearest node, and each \
        request sets off others nearby, as a Hawkes process. A holder serves one group at a time, at its disk's and its \
        link's rate. As in the paper, the reader's own link is no limit. Items have 42 fragments at most, not 100. \
        Assumed: the request rate, and the Hawkes parameters.";
    const RUNS: usize = 12;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let edge = self.edge(rng);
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
                        let code = |size: u8| {
                            Code::new(size, (f64::from(size) * (redundancy - 1.0)).ceil() as u8)
                                .map(Policy::Code)
                        };
                        let [blind, shortest] =
                            edge.retrieval_times(&trace, strategy, group, code, rng)?;
                        notes.point(&measure, format!("{strategy}, JSQ"), group.into(), shortest);
                        notes.point(
                            &measure,
                            format!("{strategy}, random reads"),
                            group.into(),
                            blind,
                        );
                        times.push([blind, shortest]);
                    }
                    means.push([0, 1].map(|policy| mean(times.iter().map(|both| both[policy]))));
                }
                let ([_, auto], [blind, shortest], case) =
                    (means[0], means[1], format!("{demand}, redundancy {redundancy}"));
                if redundancy.fract() == 0.0 {
                    let [replicas, _] = edge.retrieval_times(
                        &trace,
                        Strategy::VirtualSpace,
                        1,
                        |_| Policy::replicas(redundancy as u8),
                        rng,
                    )?;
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
            }
        }
        Ok(())
    }
}

impl Anglano {
    fn edge(&self, rng: &mut StdRng) -> Edge {
        let mut links = Vec::new();
        for (a, b) in (0..self.nodes).flat_map(|a| (0..a).map(move |b| (a, b))) {
            links.extend(
                rng.random_bool(self.density).then(|| (a, b, rng.random_range(180.0..220.0))),
            );
        }
        let peers =
            (0..self.nodes).map(|at| Peer::new(id(at), rng.random_range(50..=100) * MB)).collect();
        Edge {
            fleet: fleet(peers, Delays::from_links(vec![None; self.nodes], links)),
            places: (0..self.nodes).map(|_| rng.random()).collect(),
            rates: (0..self.nodes).map(|_| rng.random_range(40e6..60e6) / 8.0).collect(),
            sizes: (0..self.items).map(|_| rng.random_range(FRAGMENTS)).collect(),
        }
    }

    /// A Hawkes process as clusters: users ask by themselves, and every request has echoes of its own.
    fn trace(&self, edge: &Edge, exponent: f64, rng: &mut StdRng) -> Result<Trace> {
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
        Ok(asks.into_iter().map(|ask| (ask.at, edge.nearest(ask.place), ask.item)).collect())
    }
}

impl Edge {
    fn nearest(&self, place: [f64; 2]) -> PeerId {
        let away = |node: &usize| {
            let gaps = [0, 1]
                .map(|axis| (self.places[*node][axis] - place[axis] + 0.5).rem_euclid(1.0) - 0.5);
            gaps[0].hypot(gaps[1]).to_bits()
        };
        id((0..self.places.len()).min_by_key(away).unwrap_or(0))
    }

    /// The mean with random reads, and with the shortest queues.
    fn retrieval_times(
        &self,
        trace: &Trace,
        strategy: Strategy,
        group: u8,
        policy: impl Fn(u8) -> Result<Policy>,
        rng: &mut StdRng,
    ) -> Result<[f64; 2]> {
        let layouts =
            self.place(trace, Request { strategy, group, ..Request::default() }, policy, rng)?;
        Ok([ReadPolicy::Random, ReadPolicy::Jsq].map(|policy| {
            let mut queues = Queues::new(self.places.len());
            for &(now, reader, item) in trace {
                let fragment_bytes =
                    (u64::from(self.sizes[item]) * MB) as f64 / f64::from(layouts[item].need);
                let leg = |share: &Share| {
                    let (bytes, way) = (
                        fragment_bytes * f64::from(share.fragments.count()),
                        delay_ms(&self.fleet, reader, share.holder) / 1000.0,
                    );
                    let disk = (3.057_912 * bytes - 1_066_944.0) / 1e9;
                    let link = if share.holder == reader {
                        0.0
                    } else {
                        bytes / self.rates[number(share.holder)]
                    };
                    Leg {
                        server: number(share.holder),
                        there: way,
                        service: disk + link,
                        back: way,
                    }
                };
                queues.read(now, &layouts[item], policy, leg, rng);
            }
            mean(queues.finish().into_iter().map(Job::seconds))
        }))
    }

    /// The most popular item goes first.
    fn place(
        &self,
        trace: &Trace,
        common: Request,
        policy: impl Fn(u8) -> Result<Policy>,
        rng: &mut StdRng,
    ) -> Result<Vec<Layout>> {
        let mut wanted: Vec<_> =
            self.sizes.iter().map(|&size| (None, u64::from(size) * MB)).collect();
        trace.iter().for_each(|&(.., item)| *wanted[item].0.get_or_insert(0.0) += 1.0);
        let mut requests = Vec::new();
        for (item, popularity) in popularities(&wanted).into_iter().enumerate() {
            requests.push((
                item,
                Request {
                    key: rng.random(),
                    size: wanted[item].1,
                    policy: policy(self.sizes[item])?,
                    popularity,
                    ..common.clone()
                },
            ));
        }
        requests.sort_by_key(|(_, request)| {
            request.popularity.map(|popularity| popularity.rank.to_bits())
        });
        let mut fleet = self.fleet.clone().expecting(requests.iter().map(|(_, request)| request));
        let mut layouts = vec![Layout { need: 1, shares: Vec::new() }; requests.len()];
        for (item, request) in requests {
            layouts[item] = store(&request, &mut fleet, rng)?;
        }
        Ok(layouts)
    }
}
