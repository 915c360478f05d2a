//! Huang et al., "A Latency-Aware Multiple Data Replicas Placement Strategy for Fog Computing".

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Delays, Peer};
use strew_protocol::{Limits, Policy, Reliability, Role, Strategy};

use super::case::{Case, Feed, Feeding, MANAGERS, Method, Metric, Site, Workload};
use super::findings::{Measure, Notes};
use super::model::feeding::play;
use super::world::{GB, fleet, id, mean};
use super::{Experiment, within};

/// Each tier's size, its delay to the tier above in milliseconds, and each node's room.
const CENTRES: (usize, f32, u64) = (5, 0.0, 1_000_000 * GB);
const REGIONS: (usize, f32, u64) = (10, 100.0, 1000 * GB);
const LOCAL: (usize, f32, u64) = (50, 5.0, 100 * GB);
const FIRST_GATEWAY: usize = CENTRES.0 + REGIONS.0 + LOCAL.0;
const STRATEGIES: [Strategy; 3] = [Strategy::Auto, Strategy::Multicopy, Strategy::Random];
/// A feed's one object is written this long after its consumers subscribe, and the next feed begins as much later.
const PAUSE_S: f64 = 3.0;

#[derive(Debug, clap::Args, Serialize)]
pub struct Huang {
    /// Gateways, which produce and consume
    #[arg(long, default_value_t = 1000, value_parser = within(50_usize, 5000))]
    gateways: usize,
    /// The numbers of consumers to try
    #[arg(long, value_delimiter = ',', default_value = "1,5,15,30,50", value_parser = within(1_usize, 256))]
    consumers: Vec<usize>,
    /// Objects for each number
    #[arg(long, default_value_t = 200, value_parser = within(1_usize, 100_000))]
    objects: usize,
    #[command(flatten)]
    #[serde(flatten)]
    regions: Regions,
}

/// The paper does not say which regions have a link between them.
#[derive(Debug, Clone, Copy, clap::Args, Serialize)]
pub struct Regions {
    /// Join only the two regions of each data centre, and not all in a ring
    #[arg(long)]
    pairs: bool,
}

/// The points of presence and enough gateways, with 1 to 50 consumers from anywhere for each object.
pub fn case(regions: Regions, peers: usize, rng: &mut StdRng) -> Case {
    let gateways = peers.saturating_sub(FIRST_GATEWAY).max(REGIONS.0);
    let huang = Huang { gateways, consumers: Vec::new(), objects: 0, regions };
    let counts = [1, 5, 15, 30, 50].into_iter().cycle().take(200);
    let workload = huang.workload(counts, false, rng);
    Case {
        site: shrunk(&huang.fog(), &workload),
        workload: Workload::Feeding(workload),
        methods: STRATEGIES.map(Method::of).to_vec(),
        measure: Metric::OverallLatency,
    }
}

impl Experiment for Huang {
    const NAME: &str = "huang";
    const TITLE: &str = "Huang et al.: replicas between a producer and its consumers";
    const METHOD: &str = "Five data centres, ten regional and fifty local points of presence, and the gateways. An object's \
        latency is the sum of its producer's delay to every holder and each consumer's to the nearest, so nothing queues. \
        One copy meets the target, so every method is equally reliable. Zoned consumers are in the producer's region. \
        The best single copy is found by trying every node. Assumed: the regions make a ring or pairs, and all room is shrunk \
        until one copy of each object fills a twentieth of it.";
    const RUNS: usize = 10;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let fog = self.fog();
        for (workload, is_zoned, papers) in [
            ("spread", false, ["−63.7%", "−36.8%", "−9.2% at 50"]),
            ("zoned", true, ["−69.1%", "−40.0%", "−1.2% at 50"]),
        ] {
            let mut costs = BTreeMap::<String, Vec<f64>>::new();
            for &consumers in &self.consumers {
                let counts = std::iter::repeat_n(consumers, self.objects);
                let feeding = self.workload(counts, is_zoned, rng);
                let mut latencies =
                    baselines(&fog, &feeding).map(|(name, ms)| (name.to_owned(), ms)).to_vec();
                let fog = shrunk(&fog, &feeding);
                for strategy in STRATEGIES {
                    let played = play(&fog, &feeding, strategy, |_, _| {}, rng)?;
                    let chunks = || played.chunks.iter();
                    latencies
                        .push((strategy.to_string(), mean(chunks().map(|chunk| chunk.overall_ms))));
                    for (name, unit, value) in [
                        ("Replicas", "copies", mean(chunks().map(|chunk| chunk.copies as f64))),
                        (Metric::Fullest.label().0, "times", played.fullest),
                    ] {
                        let measure =
                            Measure::new(format!("{name}, {workload}"), unit, "consumers");
                        notes.point(&measure, strategy, consumers as f64, value);
                    }
                }
                let measure = Measure::new(
                    format!("Overall latency of an object, {workload}"),
                    "ms",
                    "consumers",
                );
                for (place, latency) in latencies {
                    notes.point(&measure, &place, consumers as f64, latency);
                    costs.entry(place).or_default().push(latency);
                }
            }
            let ratios =
                costs["auto"].iter().zip(&costs["multicopy"]).map(|(auto, other)| auto / other);
            notes.claim(format!("{workload}: auto against multicopy"), "", mean(ratios), 1.0);
            for (ours, papers) in [("multicopy", papers), ("auto", [""; 3])] {
                for (baseline, paper) in ["cloud", "closest node"].into_iter().zip(papers) {
                    let ratio = mean(
                        costs[ours]
                            .iter()
                            .zip(&costs[baseline])
                            .map(|(ours, theirs)| ours / theirs),
                    );
                    notes.claim(
                        format!("{workload}: {ours} against {baseline}"),
                        paper,
                        ratio,
                        1.0,
                    );
                }
                let last = self.consumers.len() - 1;
                let what = format!(
                    "{workload}: {ours} against the best single copy, at {}",
                    self.consumers[last]
                );
                notes.claim(what, papers[2], costs[ours][last], costs["best single copy"][last]);
            }
        }
        Ok(())
    }
}

impl Huang {
    /// Every other region has a manager. The paper sets no limits on load.
    fn fog(&self) -> Site {
        let limits = Limits { readers: Some(u32::MAX), writers: Some(u32::MAX) };
        let (mut peers, mut links, mut above) = (Vec::new(), Vec::new(), 0..0);
        for (count, up_ms, room) in [CENTRES, REGIONS, LOCAL, (self.gateways, 50.0, GB)] {
            let tier = peers.len()..peers.len() + count;
            let role = if above.is_empty() { Role::Cloud } else { Role::Edge };
            peers.extend(tier.clone().map(|at| Peer { role, limits, ..Peer::new(id(at), room) }));
            let parent = |at: usize| above.clone().nth((at - tier.start) * above.len() / count);
            links.extend(tier.clone().filter_map(|at| Some((at, parent(at)?, up_ms))));
            above = tier;
        }
        links.extend((0..CENTRES.0).flat_map(|a| (0..a).map(move |b| (a, b, 100.0))));
        let joined = (0..REGIONS.0).step_by(if self.regions.pairs { 2 } else { 1 });
        links.extend(joined.map(|at| (CENTRES.0 + at, CENTRES.0 + (at + 1) % REGIONS.0, 5.0)));
        let round_trips = links.into_iter().map(|(a, b, ms)| (a, b, 2.0 * ms));
        let delays = Delays::from_links(vec![None; peers.len()], round_trips);
        Site::new(fleet(peers, delays), (CENTRES.0..).step_by(2).take(MANAGERS))
    }

    /// One object for each number of consumers.
    fn workload(
        &self,
        counts: impl Iterator<Item = usize>,
        is_zoned: bool,
        rng: &mut StdRng,
    ) -> Feeding {
        let region = |gateway: usize| gateway * REGIONS.0 / self.gateways;
        let feed = |(turn, consumers): (usize, usize)| {
            let producer = rng.random_range(..self.gateways);
            let others = (0..self.gateways).filter(|&other| {
                other != producer && (!is_zoned || region(other) == region(producer))
            });
            let begins = turn as f64 * PAUSE_S;
            Feed {
                producer: FIRST_GATEWAY + producer,
                consumers: others
                    .map(|other| (FIRST_GATEWAY + other, begins))
                    .sample(rng, consumers),
                chunks: vec![begins + PAUSE_S],
            }
        };
        let policy = Policy::Reliability(Reliability::clamped(0.9));
        Feeding { feeds: counts.enumerate().map(feed).collect(), chunk_bytes: 960, policy }
    }
}

/// Divides all room alike, so that one copy of each object takes a twentieth of it. In the paper's
/// own room the objects would be lost, and how evenly peers fill would mean nothing.
fn shrunk(fog: &Site, feeding: &Feeding) -> Site {
    let peers = || fog.fleet.peers().iter();
    let room: u64 = peers().filter(|peer| peer.role != Role::Cloud).map(|peer| peer.room).sum();
    let wanted = 20 * feeding.chunk_bytes * feeding.feeds.len().max(200) as u64;
    let shrunk = |peer: &Peer| Peer { room: peer.room / (room / wanted).max(1), ..peer.clone() };
    Site { fleet: fog.fleet.with_peers(peers().map(shrunk).collect()), ..fog.clone() }
}

/// The mean latency with one copy in each of the places that the paper compares with.
fn baselines(fog: &Site, feeding: &Feeding) -> [(&'static str, f64); 3] {
    let best_among = |holders: &dyn Fn(&Feed) -> std::ops::Range<usize>| {
        mean(feeding.feeds.iter().map(|feed| {
            let consumers: Vec<_> = feed.consumers.iter().map(|&(consumer, _)| consumer).collect();
            let latencies =
                holders(feed).map(|at| fog.overall_ms(feed.producer, &[at], &consumers));
            latencies.fold(f64::INFINITY, f64::min)
        }))
    };
    [
        ("cloud", best_among(&|_| 0..CENTRES.0)),
        ("closest node", best_among(&|feed| feed.producer..feed.producer + 1)),
        ("best single copy", best_among(&|_| 0..fog.fleet.peers().len())),
    ]
}
