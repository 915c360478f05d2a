//! Sreekumar et al., "Locality, Latency and Spatial-Aware Data Placement Strategies at the Edge".

use std::time::Instant;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Delays, Fleet, Peer, Request, peers_ranked};
use strew_protocol::{Fragments, Layout, Limits, Location, PeerId, Policy, Share, Strategy};

use super::findings::{Measure, Notes};
use super::world::{GB, delay_ms, fleet, id, mean, number, store};
use super::{Experiment, within};

/// Each class of host: its least delay in milliseconds, its room, and how many clients it takes.
const CLASSES: [(f32, u64, u32); 3] =
    [(5.0, 1000 * GB, 80), (10.0, 250 * GB, 60), (15.0, 32 * GB, 40)];
/// The city has this many exchanges each way, a millisecond apart.
const GRID: usize = 4;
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

/// Gives out hosts by one strategy.
struct Matchmaker {
    fleet: Fleet,
    strategy: Strategy,
    ranked: Vec<f64>,
    micros: Vec<f64>,
}

impl Experiment for Sreekumar {
    const NAME: &str = "sreekumar";
    const TITLE: &str = "Sreekumar et al.: matchmaking under load limits";
    const METHOD: &str = "Hosts of three classes, producers and consumers lie at random in a city. Each producer is given a \
        host. Each consumer then takes the nearest of its producer's hosts that is under its limit, or has a new replica \
        made. Latency runs from the producer through the host to the consumer. A decision's cost is the number of \
        hosts that it ranks. Assumed: sixteen exchanges, and clients 2 ms from theirs.";
    const RUNS: usize = 8;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        for &hosts in &self.hosts {
            let (city, seed) = (self.city(hosts, rng), rng.random());
            let mut results = Vec::new();
            for strategy in STRATEGIES {
                let mut desk = Matchmaker {
                    fleet: city.clone(),
                    strategy,
                    ranked: Vec::new(),
                    micros: Vec::new(),
                };
                let latency =
                    self.serve(hosts, &mut desk, &mut StdRng::seed_from_u64(seed), notes)?;
                let [ranked, micros] = [desk.ranked, desk.micros].map(mean);
                notes.bar(
                    &format!("Hosts ranked for a decision, of {hosts}"),
                    "hosts",
                    strategy,
                    ranked,
                );
                if self.clock {
                    notes.bar(
                        &format!("Time for a decision, {hosts} hosts"),
                        "µs",
                        strategy,
                        micros,
                    );
                }
                results.push((latency, ranked));
            }
            let [auto, spatial, latency, distance] = [0, 1, 2, 3].map(|at| results[at]);
            notes.claim(
                format!("{hosts} hosts: spatial against latency-based, latency"),
                "equal",
                spatial.0,
                latency.0,
            );
            notes.claim(
                format!("{hosts} hosts: spatial against distance-based, latency"),
                "lower",
                spatial.0,
                distance.0,
            );
            notes.claim(
                format!("{hosts} hosts: spatial against latency-based, hosts ranked"),
                "fastest among many",
                spatial.1,
                latency.1,
            );
            notes.claim(
                format!("{hosts} hosts: auto against latency-based, latency"),
                "",
                auto.0,
                latency.0,
            );
        }
        Ok(())
    }
}

impl Sreekumar {
    /// The hosts, then the producers, the consumers and the exchanges.
    fn city(&self, hosts: usize, rng: &mut StdRng) -> Fleet {
        let first_exchange = hosts + self.producers + self.consumers;
        let bystander = |at| Peer { holds: false, ..Peer::new(id(at), 0) };
        let (mut peers, mut places, mut links) = (Vec::new(), Vec::new(), Vec::new());
        for at in 0..first_exchange {
            let ([x, y], (least_ms, room, clients)): ([f64; 2], _) =
                (rng.random(), CLASSES[at % CLASSES.len()]);
            let limits =
                Limits { writers: Some(clients / 3), readers: Some(clients - clients / 3) };
            let (peer, ms) = if at < hosts {
                (Peer { limits, ..Peer::new(id(at), room) }, least_ms + rng.random_range(0.0..5.0))
            } else {
                (bystander(at), 2.0)
            };
            let [column, row] = [x, y].map(|along| (along * GRID as f64) as usize);
            peers.push(peer);
            places.push(Location::new(43.4 + 0.1 * y, -3.9 + 0.14 * x).ok());
            links.push((at, first_exchange + row * GRID + column, ms));
        }
        for cell in 0..GRID * GRID {
            peers.push(bystander(first_exchange + cell));
            places.push(None);
            let neighbours = [cell.checked_sub(GRID), (cell % GRID > 0).then(|| cell - 1)];
            links.extend(
                neighbours
                    .into_iter()
                    .flatten()
                    .map(|other| (first_exchange + cell, first_exchange + other, 1.0)),
            );
        }
        fleet(peers, Delays::from_links(places, links))
    }

    /// Gives the mean latency once every consumer has come.
    fn serve(
        &self,
        hosts: usize,
        desk: &mut Matchmaker,
        rng: &mut StdRng,
        notes: &mut Notes,
    ) -> Result<f64> {
        let followed: Vec<usize> =
            (0..self.consumers).map(|_| rng.random_range(..self.producers)).collect();
        let first = |at| Ok(vec![desk.new_replica(id(hosts + at), None, &[], rng)?]);
        let mut replicas = (0..self.producers).map(first).collect::<Result<Vec<_>>>()?;
        let mut latencies = Vec::new();
        for (at, &feed) in followed.iter().enumerate() {
            let (producer, consumer) = (id(hosts + feed), id(hosts + self.producers + at));
            let host = match desk.existing_replica(consumer, &replicas[feed]) {
                Some(host) => host,
                None => desk
                    .new_replica(producer, Some(consumer), &replicas[feed], rng)
                    .inspect(|&host| replicas[feed].push(host))?,
            };
            latencies.push(
                delay_ms(&desk.fleet, producer, host) + delay_ms(&desk.fleet, host, consumer),
            );
            if (at + 1) % (self.consumers / 4) == 0 {
                let mut note = |name: &str, unit, value| {
                    notes.point(
                        &Measure::new(format!("{name}, {hosts} hosts"), unit, "consumers"),
                        desk.strategy,
                        (at + 1) as f64,
                        value,
                    )
                };
                note("End-to-end latency", "ms", mean(latencies.iter().copied()));
                note(
                    "Replicas for each producer",
                    "copies",
                    mean(replicas.iter().map(|hosts| hosts.len() as f64)),
                );
            }
        }
        Ok(mean(latencies))
    }
}

impl Matchmaker {
    fn existing_replica(&mut self, consumer: PeerId, hosts: &[PeerId]) -> Option<PeerId> {
        let open =
            hosts.iter().copied().filter(|&host| takes_reader(&self.fleet.peers()[number(host)]));
        let holder = open.min_by_key(|&host| delay_ms(&self.fleet, host, consumer).to_bits())?;
        let layout =
            Layout { need: 1, shares: vec![Share { holder, fragments: Fragments::whole(1) }] };
        self.fleet.charge(&Request { consumers: vec![consumer], ..Request::default() }, &layout);
        Some(holder)
    }

    fn new_replica(
        &mut self,
        producer: PeerId,
        consumer: Option<PeerId>,
        has: &[PeerId],
        rng: &mut StdRng,
    ) -> Result<PeerId> {
        let is_spent = |host: &&Peer| {
            host.holds
                && (!takes_reader(host) || host.limits.writers <= Some(host.writers.len() as u32))
        };
        let request = Request {
            size: GB,
            policy: Policy::Replicas(1),
            strategy: self.strategy,
            producer: Some(producer),
            consumers: Vec::from_iter(consumer),
            avoid: self
                .fleet
                .peers()
                .iter()
                .filter(is_spent)
                .map(|host| host.id)
                .chain(has.iter().copied())
                .collect(),
            ..Request::default()
        };
        self.ranked.push(peers_ranked(&request, &self.fleet, rng) as f64);
        let began = Instant::now();
        let layout = store(&request, &mut self.fleet, rng)?;
        self.micros.push(began.elapsed().as_secs_f64() * 1e6);
        Ok(layout.shares[0].holder)
    }
}

fn takes_reader(host: &Peer) -> bool {
    Some(host.readers.len() as u32) < host.limits.readers
}
