//! Huang et al., "A Latency-Aware Multiple Data Replicas Placement Strategy for Fog Computing".

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Delays, Fleet, Peer, Request, transfer_cost};
use strew_protocol::{PeerId, Policy, Reliability, Strategy};

use super::findings::{Measure, Notes};
use super::world::{GB, fleet, id, mean, number, store};
use super::{Experiment, within};

/// Each tier's size, its delay to the tier above in milliseconds, and each node's room.
const CENTRES: (usize, f32, u64) = (5, 0.0, 1_000_000 * GB);
const REGIONS: (usize, f32, u64) = (10, 100.0, 1000 * GB);
const LOCAL: (usize, f32, u64) = (50, 5.0, 100 * GB);
const FIRST_GATEWAY: usize = CENTRES.0 + REGIONS.0 + LOCAL.0;
const PLACES: [&str; 6] =
    ["auto", "multicopy", "random", "best single copy", "closest node", "cloud"];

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
}

impl Experiment for Huang {
    const NAME: &str = "huang";
    const TITLE: &str = "Huang et al.: replicas between a producer and its consumers";
    const METHOD: &str = "Five data centres, ten regional and fifty local points of presence, and the gateways. An object's \
        latency is the sum of its producer's delay to every holder and each consumer's to the nearest, so nothing queues. \
        One copy meets the target, so every method is equally reliable. Zoned consumers are in the producer's region. \
        The best single copy is found by trying every node. Assumed: the regions make a ring.";
    const RUNS: usize = 10;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let fog = self.fog();
        for (workload, is_zoned, papers) in [
            ("spread", false, ["−63.7%", "−36.8%", "−9.2% at 50"]),
            ("zoned", true, ["−69.1%", "−40.0%", "−1.2% at 50"]),
        ] {
            let mut costs = BTreeMap::<&str, Vec<f64>>::new();
            for &consumers in &self.consumers {
                let requests: Vec<Request> =
                    (0..self.objects).map(|_| self.request(consumers, is_zoned, rng)).collect();
                for place in PLACES {
                    let (mut fleet, mut copies, mut cost) = (fog.clone(), 0.0, 0.0);
                    for request in &requests {
                        let holders = holders(place, request, &mut fleet, rng)?;
                        (copies, cost) = (
                            copies + holders.len() as f64,
                            cost + latency(request, &holders, &fleet),
                        );
                    }
                    let [copies, cost] = [copies, cost].map(|sum| sum / self.objects as f64);
                    notes.point(
                        &Measure::new(
                            format!("Overall latency of an object, {workload}"),
                            "ms",
                            "consumers",
                        ),
                        place,
                        consumers as f64,
                        cost,
                    );
                    if !place.contains(' ') && place != "cloud" {
                        notes.point(
                            &Measure::new(format!("Replicas, {workload}"), "copies", "consumers"),
                            place,
                            consumers as f64,
                            copies,
                        );
                    }
                    costs.entry(place).or_default().push(cost);
                }
            }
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
    fn fog(&self) -> Fleet {
        let (mut peers, mut links, mut above) = (Vec::new(), Vec::new(), 0..0);
        for (count, up_ms, room) in [CENTRES, REGIONS, LOCAL, (self.gateways, 50.0, GB)] {
            let tier = peers.len()..peers.len() + count;
            peers.extend(tier.clone().map(|at| Peer::new(id(at), room)));
            let parent = |at: usize| above.clone().nth((at - tier.start) * above.len() / count);
            links.extend(tier.clone().filter_map(|at| Some((at, parent(at)?, up_ms))));
            above = tier;
        }
        links.extend((0..CENTRES.0).flat_map(|a| (0..a).map(move |b| (a, b, 100.0))));
        links.extend(
            (0..REGIONS.0).map(|at| (CENTRES.0 + at, CENTRES.0 + (at + 1) % REGIONS.0, 5.0)),
        );
        let delays = Delays::from_links(vec![None; peers.len()], links);
        fleet(peers, delays)
    }

    fn request(&self, consumers: usize, is_zoned: bool, rng: &mut StdRng) -> Request {
        let (producer, region) = (rng.random_range(..self.gateways), |gateway: usize| {
            gateway * REGIONS.0 / self.gateways
        });
        let others = (0..self.gateways)
            .filter(|&other| other != producer && (!is_zoned || region(other) == region(producer)));
        Request {
            size: 960,
            policy: Policy::Reliability(Reliability::clamped(0.9)),
            producer: Some(id(FIRST_GATEWAY + producer)),
            consumers: others.map(|other| id(FIRST_GATEWAY + other)).sample(rng, consumers),
            ..Request::default()
        }
    }
}

fn holders(
    place: &str,
    request: &Request,
    fleet: &mut Fleet,
    rng: &mut StdRng,
) -> Result<Vec<PeerId>> {
    let best_of_first = |count: usize| {
        let costs = (0..count).map(|at| (latency(request, &[id(at)], fleet), id(at)));
        Vec::from_iter(costs.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, best)| best))
    };
    Ok(match place {
        "cloud" => best_of_first(CENTRES.0),
        "best single copy" => best_of_first(fleet.peers().len()),
        "closest node" => Vec::from_iter(request.producer),
        strategy => {
            let request = Request { strategy: strategy.parse::<Strategy>()?, ..request.clone() };
            store(&request, fleet, rng)?.holders().collect()
        }
    })
}

fn latency(request: &Request, holders: &[PeerId], fleet: &Fleet) -> f64 {
    let peer = |&id: &PeerId| &fleet.peers()[number(id)];
    let [holders, consumers] =
        [holders, &request.consumers].map(|ids| ids.iter().map(peer).collect::<Vec<_>>());
    transfer_cost(fleet, request.producer.as_ref().map(peer), &holders, &consumers)
}
