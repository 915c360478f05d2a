//! Sreekumar et al., "Locality, Latency and Spatial-Aware Data Placement Strategies at the Edge".

use std::time::Instant;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use strew_node::Result;
use strew_placement::{
    Delays, Fleet, Peer, Request, decision_cost, match_subscribers, peers_ranked,
};
use strew_protocol::{Limits, Location, Policy, Strategy};

use super::case::{Case, Feed, Feeding, MANAGERS, Method, Metric, Site, Workload};
use super::findings::{Measure, Notes};
use super::model::feeding::{Chunk, play};
use super::world::{GB, fleet, id, mean};
use super::{Experiment, within};

/// Each class of host: its least delay in milliseconds, its room, and how many clients it takes.
const CLASSES: [(f32, u64, u32); 3] =
    [(5.0, 1000 * GB, 80), (10.0, 250 * GB, 60), (15.0, 32 * GB, 40)];
/// The city has this many exchanges each way, a millisecond apart.
const GRID: usize = 4;
/// The share of all room that the producers' data takes, as in the paper.
const FILL: f64 = 0.08;
const CHUNK_BYTES: u64 = 16_000;
/// Seconds between two chunks of a feed.
const ROUND_S: f64 = 4.0;
const STRATEGIES: [Strategy; 5] =
    [Strategy::Auto, Strategy::Spatial, Strategy::Latency, Strategy::Distance, Strategy::Random];

#[derive(Debug, clap::Args, Serialize)]
pub struct Sreekumar {
    /// The numbers of hosts to try
    #[arg(long, value_delimiter = ',', default_value = "50,5000", value_parser = within(10_usize, 10_000))]
    hosts: Vec<usize>,
    /// Producers. Each consumer follows one
    #[arg(long, default_value_t = 100, value_parser = within(1_usize, 1000))]
    producers: usize,
    /// Consumers, who come one after another
    #[arg(long, default_value_t = 800, value_parser = within(4_usize, 5000))]
    consumers: usize,
    /// Also time each decision on this machine, which no seed can repeat
    #[arg(long)]
    clock: bool,
}

/// The paper's 50 hosts, with fewer producers and consumers, and limits that are lower in step.
pub fn case(peers: usize, rng: &mut StdRng) -> Case {
    const HOSTS: usize = 50;
    let clients = peers - HOSTS;
    let (producers, consumers) = (clients / 5, clients - clients / 5);
    let sreekumar = Sreekumar { hosts: Vec::new(), producers, consumers, clock: false };
    // As in the paper, the consumers all come early in a long run.
    let workload = sreekumar.workload(HOSTS, 40, 0.1, rng);
    let shares = [producers as f64 / 100.0, consumers as f64 / 800.0];
    Case {
        site: sreekumar.city(HOSTS, &workload, shares, rng),
        workload: Workload::Feeding(workload),
        methods: STRATEGIES.map(Method::of).to_vec(),
        measure: Metric::EndToEnd,
    }
}

impl Experiment for Sreekumar {
    const NAME: &str = "sreekumar";
    const TITLE: &str = "Sreekumar et al.: matchmaking under load limits";
    const METHOD: &str = "Hosts of three classes, producers and consumers lie at random in a city. The consumers come one \
        after another, and the live matchmaker places each chunk for those that its producer has by then. Latency runs \
        from the producer through the host to the consumer. A decision's cost is the hosts that it ranks, and the \
        entries of the R-trees that it looks at. Assumed: sixteen exchanges, and clients 2 ms from theirs.";
    const RUNS: usize = 4;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        for &hosts in &self.hosts {
            // A decision among thousands is slow, and so many never fill.
            let workload = self.workload(hosts, if hosts <= 500 { 40 } else { 4 }, 1.0, rng);
            let city = self.city(hosts, &workload, [1.0; 2], rng);
            let seed = rng.random();
            let serve = |strategy| self.serve((hosts, &city), &workload, strategy, seed, notes);
            let results = STRATEGIES.into_iter().map(serve).collect::<Result<Vec<_>>>()?;
            let [auto, spatial, latency, distance] = [0, 1, 2, 3].map(|at| results[at]);
            let best = results[1..].iter().map(|result| result.ms).fold(f64::INFINITY, f64::min);
            for (what, paper, ours, baseline) in [
                ("spatial against latency-based, latency", "equal", spatial.ms, latency.ms),
                ("spatial against distance-based, latency", "lower", spatial.ms, distance.ms),
                ("spatial against latency-based, hosts ranked", "", spatial.ranked, latency.ranked),
                (
                    "spatial against latency-based, cost",
                    "fastest among many",
                    spatial.cost,
                    latency.cost,
                ),
                ("auto against latency-based, latency", "", auto.ms, latency.ms),
                ("auto against the best other, latency", "", auto.ms, best),
            ] {
                notes.claim(format!("{hosts} hosts: {what}"), paper, ours, baseline);
            }
        }
        Ok(())
    }
}

/// One strategy's mean latency, and the mean of what its decisions took.
#[derive(Clone, Copy)]
struct Served {
    ms: f64,
    ranked: f64,
    cost: f64,
}

impl Sreekumar {
    /// Each feed has `rounds` chunks. The consumers come during the first share `coming` of that time.
    fn workload(&self, hosts: usize, rounds: usize, coming: f64, rng: &mut StdRng) -> Feeding {
        let feed = |at: usize| {
            let offset = 1.0 + at as f64 / self.producers as f64;
            let chunks = (0..rounds).map(|round| (round as f64 + offset) * ROUND_S).collect();
            Feed { producer: hosts + at, consumers: Vec::new(), chunks }
        };
        let mut feeds: Vec<_> = (0..self.producers).map(feed).collect();
        for at in 0..self.consumers {
            let comes = at as f64 / self.consumers as f64 * coming * rounds as f64 * ROUND_S;
            let feed = &mut feeds[rng.random_range(..self.producers)];
            feed.consumers.push((hosts + self.producers + at, comes));
        }
        Feeding { feeds, chunk_bytes: CHUNK_BYTES, policy: Policy::Replicas(1) }
    }

    /// The hosts, then the producers and the consumers. `shares` scales the limits on writers and readers.
    fn city(&self, hosts: usize, workload: &Feeding, shares: [f64; 2], rng: &mut StdRng) -> Site {
        let count = hosts + self.producers + self.consumers;
        let chunks: usize = workload.feeds.iter().map(|feed| feed.chunks.len()).sum();
        let room_of_fifty: u64 = (0..50).map(|at| CLASSES[at % CLASSES.len()].1).sum();
        let scale = (chunks.max(500) as u64 * CHUNK_BYTES) as f64 / FILL / room_of_fifty as f64;
        let (mut peers, mut places, mut access) = (Vec::new(), Vec::new(), Vec::new());
        for at in 0..count {
            let [x, y]: [f64; 2] = rng.random();
            let (least_ms, room, clients) = CLASSES[at % CLASSES.len()];
            let limit = |full: u32, share: f64| Some((f64::from(full) * share).ceil() as u32);
            let limits = Limits {
                writers: limit(clients / 3, shares[0]),
                readers: limit(clients - clients / 3, shares[1]),
            };
            let (peer, ms) = if at < hosts {
                let host = Peer { limits, ..Peer::new(id(at), (room as f64 * scale) as u64) };
                (host, least_ms + rng.random_range(0.0..5.0))
            } else {
                (Peer { holds: false, ..Peer::new(id(at), 0) }, 2.0)
            };
            peers.push(peer);
            places.push(Location::new(43.4 + 0.1 * y, -3.9 + 0.14 * x).ok());
            access.push((ms, [x, y].map(|along| (along * GRID as f64).floor() as f32)));
        }
        let round_trip = |a: usize, b: usize| {
            let ((a_ms, [ax, ay]), (b_ms, [bx, by])) = (access[a], access[b]);
            (a, b, 2.0 * (a_ms + (ax - bx).abs() + (ay - by).abs() + b_ms))
        };
        let pairs = (0..count).flat_map(|a| (0..a).map(move |b| round_trip(a, b)));
        let fleet = fleet(peers, Delays::from_measurements(places.clone(), pairs));
        let managers = (0..hosts).step_by(CLASSES.len()).take(MANAGERS);
        Site { locations: places, ..Site::new(fleet, managers) }
    }

    fn serve(
        &self,
        (hosts, city): (usize, &Site),
        workload: &Feeding,
        strategy: Strategy,
        seed: u64,
        notes: &mut Notes,
    ) -> Result<Served> {
        const SAMPLED_EVERY: usize = 16;
        let (mut ranked, mut costs, mut micros) = (Vec::new(), Vec::new(), Vec::new());
        let (mut decisions, spare) = (0, &mut StdRng::seed_from_u64(seed));
        let observe = |request: &Request, fleet: &Fleet| {
            decisions += 1;
            if decisions % SAMPLED_EVERY == 1 {
                ranked.push(peers_ranked(request, fleet, spare) as f64);
                costs.push(decision_cost(request, fleet, spare) as f64);
                let began = Instant::now();
                drop(match_subscribers(request, fleet, spare));
                micros.push(began.elapsed().as_secs_f64() * 1e6);
            }
        };
        let played = play(city, workload, strategy, observe, &mut StdRng::seed_from_u64(seed))?;
        let end_to_end =
            |chunks: &[Chunk]| mean(chunks.iter().flat_map(|chunk| chunk.end_to_end_ms.clone()));
        for (chunks, quarter) in played.chunks.chunks(played.chunks.len().div_ceil(4)).zip(1..) {
            let copies = mean(chunks.iter().map(|chunk| chunk.copies as f64));
            for (name, unit, value) in [
                ("End-to-end latency", "ms", end_to_end(chunks)),
                ("Replicas for each producer", "copies", copies),
            ] {
                let measure = Measure::new(format!("{name}, {hosts} hosts"), unit, "consumers");
                notes.point(&measure, strategy, (quarter * self.consumers / 4) as f64, value);
            }
        }
        let served =
            Served { ms: end_to_end(&played.chunks), ranked: mean(ranked), cost: mean(costs) };
        let mut bar = |name: String, unit, value| notes.bar(&name, unit, strategy, value);
        bar(format!("Hosts ranked for a decision, of {hosts}"), "hosts", served.ranked);
        bar(format!("Cost of a decision, {hosts} hosts"), "hosts and entries", served.cost);
        bar(format!("{}, {hosts} hosts", Metric::Fullest.label().0), "times", played.fullest);
        if self.clock {
            bar(format!("Time for a decision, {hosts} hosts"), "µs", mean(micros));
        }
        Ok(served)
    }
}
