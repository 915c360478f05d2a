//! Does the reliability that Strew states match the availability that a trace of faults gives?

use std::ops::Range;
use std::path::PathBuf;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Delays, Fleet, Peer, Request, layout_reliability, popularities};
use strew_protocol::{Layout, Policy, Reliability, Strategy};

use super::case::{Case, MANAGERS, Method, Metric, Object, Read, Reading, Site, Workload};
use super::findings::{Measure, Notes};
use super::trace_files::{Outages, faults, load, matrix};
use super::world::{GB, MB, fleet, gap, id, mean, number, store, zipf};
use super::{Experiment, within};
use crate::input::{numbered, require};

/// The first half of each trace is what is known, and the second is what happens.
const PAST: Range<f64> = 0.0..0.5;
const FUTURE: Range<f64> = 0.5..1.0;
const OBJECT_BYTES: u64 = 4 * MB;

#[derive(Debug, clap::Args, Serialize)]
pub struct Traces {
    /// A square of round trips in milliseconds [default: made up]
    #[arg(long, value_name = "FILE")]
    latency: Option<PathBuf>,
    /// One object's name a line [default: made up, by Zipf's law]
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,
    /// A JSON list of node_id, event_time and event_type [default: made up, and independent]
    #[arg(long, value_name = "FILE")]
    faults: Option<PathBuf>,
    /// How many machines there are, with those that the fault trace leaves out
    #[arg(long, default_value_t = 400, value_parser = within(16_usize, 2000))]
    peers: usize,
    /// How many of the most popular objects are placed
    #[arg(long, default_value_t = 1000, value_parser = within(1_usize, 100_000))]
    objects: usize,
    /// The targets to try, in nines
    #[arg(long, value_delimiter = ',', default_value = "2,3,4", value_parser = within(1.0, 9.0))]
    nines: Vec<f64>,
}

/// The traces for a [`case`].
#[derive(Debug, Clone, clap::Args, Serialize)]
pub struct Replay {
    /// A square of round trips in milliseconds [default: made up]
    #[arg(long, value_name = "FILE")]
    latency: Option<PathBuf>,
    /// One object's name a line [default: made up, by Zipf's law]
    #[arg(long, value_name = "FILE")]
    requests: Option<PathBuf>,
    /// Play no more of the requests than this
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = within(10_usize, 1_000_000))]
    first: usize,
    /// Requests a second, each from any peer
    #[arg(long, default_value_t = 50.0, value_parser = within(0.1, 10_000.0))]
    rate: f64,
    /// The size of each object, in KiB
    #[arg(long, value_name = "N", default_value_t = 256, value_parser = within(1_u64, 4096))]
    object_kib: u64,
}

/// Every object of a trace of requests, at the default target, on peers that have ample room. The
/// five most central ones manage.
pub fn case(replay: &Replay, peers: usize, rng: &mut StdRng) -> Result<Case> {
    const WRITES_A_SECOND: f64 = 100.0;
    let Replay { latency, requests, first, rate, object_kib } = replay.clone();
    let objects = (first / 20).clamp(1, 1000);
    let traces = Traces { latency, requests, faults: None, peers, objects, nines: Vec::new() };
    let (mut wanted, _) = traces.requests(rng)?;
    wanted.truncate(first);
    let (count, size) = (wanted.iter().max().map_or(0, |last| last + 1), object_kib << 10);
    let object = |at: usize| {
        let (at, producer) = (at as f64 / WRITES_A_SECOND, rng.random_range(..peers));
        Object { at, producer, size, policy: Policy::Default, group: 1 }
    };
    let objects = (0..count).map(object).collect();
    let mut at = 0.0;
    let read = |object| {
        at += gap(rate, rng);
        Read { at, reader: rng.random_range(..peers), object }
    };
    let reads = wanted.into_iter().map(read).collect();
    let network = traces.network(rng)?;
    let room = (50 * size * count as u64 / peers as u64).max(50 * size);
    let fleet = network.with_peers((0..peers).map(|at| Peer::new(id(at), room)).collect());
    let mut central: Vec<usize> = (0..peers).collect();
    central.sort_by_key(|&at| fleet.remoteness(&fleet.peers()[at]).to_bits());
    let reading =
        Reading { objects, reads, heat_window: 60.0, failure: None, tries_quorums: false };
    Ok(Case {
        site: Site::new(fleet, central.into_iter().take(MANAGERS)),
        workload: Workload::Reading(reading),
        methods: [Strategy::Auto, Strategy::Random].map(Method::of).to_vec(),
        measure: Metric::ReadTime,
    })
}

impl Experiment for Traces {
    const NAME: &str = "traces";
    const TITLE: &str = "Traces: stated reliability against availability";
    const METHOD: &str = "The first half of each trace is what the fleet knows, and the second what happens to it. Objects of \
        4 MB are placed once and never repaired. Peers are rated at the default, 0.95; or at the fleet's past uptime, \
        lowered for each peer by its own record. An object is unavailable while too few of its holders are up. \
        Each run pairs the machines of the traces at random.";
    const RUNS: usize = 10;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let (outages, (wanted, reads)) = (self.outages(rng)?, self.demand(rng)?);
        let (network, uptimes) = (
            self.network(rng)?,
            outages.iter().map(|own| 1.0 - downtime([own], 1, PAST)).collect::<Vec<_>>(),
        );
        let usual = mean(uptimes.iter().copied()).min(0.9999);
        notes.bar("Uptime of a peer", "%", "first half", 100.0 * usual);
        notes.bar(
            "Uptime of a peer",
            "%",
            "second half",
            100.0 * (1.0 - mean(outages.iter().map(|own| downtime([own], 1, FUTURE)))),
        );
        for (rated, is_measured) in [("at the default", false), ("by their record", true)] {
            let rate = |(peer, uptime): (&Peer, &f64)| Peer {
                reliability: if is_measured {
                    Reliability::clamped(uptime.min(usual))
                } else {
                    peer.reliability
                },
                ..peer.clone()
            };
            let fleet =
                network.with_peers(network.peers().iter().zip(&uptimes).map(rate).collect());
            for (strategy, &nines) in [Strategy::Auto, Strategy::Drps, Strategy::Random]
                .into_iter()
                .flat_map(|strategy| self.nines.iter().map(move |nines| (strategy, nines)))
            {
                let layouts = place_all(&wanted, strategy, nines, fleet.clone(), rng)?;
                let stated = mean(
                    layouts.iter().map(|layout| 1.0 - layout_reliability(layout, &fleet).get()),
                );
                let observed = mean(layouts.iter().map(|layout| {
                    downtime(
                        layout.holders().map(|holder| &outages[number(holder)]),
                        layout.shares.len() + 1 - usize::from(layout.need),
                        FUTURE,
                    )
                }));
                let delays = reads.iter().filter_map(|&object| {
                    fleet.read_delay(
                        &layouts[object],
                        &fleet.peers()[rng.random_range(..self.peers)],
                    )
                });
                let mut note = |name: &str, unit, series: String, value| {
                    notes.point(
                        &Measure::new(
                            format!("{name}, peers rated {rated}"),
                            unit,
                            "nines asked for",
                        ),
                        series,
                        nines,
                        value,
                    )
                };
                note(
                    "Unavailability",
                    "parts per million",
                    format!("{strategy}, stated"),
                    1e6 * stated,
                );
                note(
                    "Unavailability",
                    "parts per million",
                    format!("{strategy}, observed"),
                    1e6 * observed,
                );
                note(
                    "Round trip of a read",
                    "ms",
                    strategy.to_string(),
                    mean(delays.map(f64::from)),
                );
                note(
                    "Bytes stored for each byte",
                    "copies",
                    strategy.to_string(),
                    mean(
                        layouts
                            .iter()
                            .map(|layout| f64::from(layout.fragments()) / f64::from(layout.need)),
                    ),
                );
                if strategy == Strategy::Auto {
                    notes.claim(format!("auto at {nines} nines, peers rated {rated}: unavailability against what was stated"), "", observed, stated);
                }
            }
        }
        Ok(())
    }
}

impl Traces {
    fn outages(&self, rng: &mut StdRng) -> Result<Vec<Outages>> {
        let made_up = |_| {
            let (mut own, mut now) = (Vec::new(), 0.0);
            while now < 1.0 {
                let start = now + gap(100.0, rng);
                now = start + gap(3000.0, rng);
                own.push(start..now);
            }
            own
        };
        let mut outages = self.faults.as_ref().map_or_else(
            || Ok((0..self.peers).map(made_up).collect()),
            |path| load(path, faults),
        )?;
        outages.resize(outages.len().max(self.peers), Vec::new());
        outages.shuffle(rng);
        outages.truncate(self.peers);
        Ok(outages)
    }

    /// With fewer sites than peers, some share one.
    fn network(&self, rng: &mut StdRng) -> Result<Fleet> {
        let places: Vec<[f32; 2]> = (0..self.peers).map(|_| rng.random()).collect();
        let made_up = || {
            places
                .iter()
                .map(|a| places.iter().map(|b| 200.0 * (a[0] - b[0]).hypot(a[1] - b[1])).collect())
                .collect()
        };
        let table: Vec<Vec<f32>> =
            self.latency.as_ref().map_or_else(|| Ok(made_up()), |path| load(path, matrix))?;
        let mut sites: Vec<usize> =
            (0..table.len().max(self.peers)).map(|at| at % table.len()).collect();
        sites.shuffle(rng);
        let pairs = (0..self.peers).flat_map(|a| (0..self.peers).map(move |b| (a, b)));
        let delays = Delays::from_measurements(
            vec![None; self.peers],
            pairs.map(|(a, b)| (a, b, table[sites[a]][sites[b]])),
        );
        Ok(fleet((0..self.peers).map(|at| Peer::new(id(at), 100 * GB)).collect(), delays))
    }

    /// Each request's object, and how many objects there are.
    fn requests(&self, rng: &mut StdRng) -> Result<(Vec<usize>, usize)> {
        Ok(match &self.requests {
            Some(path) => load(path, |text| {
                let found = numbered(text);
                require(found.0.len() >= 2, "it needs two requests at least").map(|()| found)
            })?,
            None => {
                let ranks = zipf(self.objects, 0.8)?;
                ((0..20 * self.objects).map(|_| rng.sample(&ranks)).collect(), self.objects)
            }
        })
    }

    /// The past reads of the most popular objects, and the later reads of those, by rank.
    fn demand(&self, rng: &mut StdRng) -> Result<(Vec<f64>, Vec<usize>)> {
        let (reads, count) = self.requests(rng)?;
        let ((past, future), mut counts) = (reads.split_at(reads.len() / 2), vec![0_u32; count]);
        past.iter().for_each(|&object| counts[object] += 1);
        let (mut order, mut ranks): (Vec<usize>, _) = ((0..count).collect(), vec![None; count]);
        order.sort_by_key(|&object| std::cmp::Reverse(counts[object]));
        order.truncate(self.objects);
        order.iter().enumerate().for_each(|(rank, &object)| ranks[object] = Some(rank));
        Ok((
            order.iter().map(|&object| counts[object].into()).collect(),
            future.iter().filter_map(|&object| ranks[object]).collect(),
        ))
    }
}

fn place_all(
    reads: &[f64],
    strategy: Strategy,
    nines: f64,
    fleet: Fleet,
    rng: &mut StdRng,
) -> Result<Vec<Layout>> {
    let policy = Policy::Reliability(Reliability::clamped(1.0 - 10_f64.powf(-nines)));
    let wanted: Vec<_> = reads.iter().map(|&reads| (Some(reads), OBJECT_BYTES)).collect();
    let request = |popularity| Request {
        size: OBJECT_BYTES,
        policy,
        strategy,
        popularity,
        ..Request::default()
    };
    let requests: Vec<Request> = popularities(&wanted).into_iter().map(request).collect();
    let mut fleet = fleet.expecting(&requests);
    requests.iter().map(|request| store(request, &mut fleet, rng)).collect()
}

/// The share of `period` in which `at_once` of the machines, or more, are down.
pub(super) fn downtime<'a>(
    machines: impl IntoIterator<Item = &'a Outages>,
    at_once: usize,
    period: Range<f64>,
) -> f64 {
    let edges =
        machines.into_iter().flatten().flat_map(|outage| [(outage.start, 1), (outage.end, -1)]);
    let mut edges: Vec<(f64, isize)> =
        edges.map(|(at, step)| (at.clamp(period.start, period.end), step)).collect();
    edges.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut down, mut total) = (0, 0.0);
    for pair in edges.windows(2) {
        down += pair[0].1;
        total += if down >= at_once as isize { pair[1].0 - pair[0].0 } else { 0.0 };
    }
    total / (period.end - period.start)
}
