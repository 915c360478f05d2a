//! The reads of a scenario, through the queues of the other studies.

use std::path::PathBuf;

use rand::RngExt;
use rand::rngs::StdRng;
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Delays, Fleet, Peer, Request, seats_for};
use strew_protocol::{PeerId, ReadPolicy, typed};

use super::Experiment;
use super::findings::Notes;
use super::model::queues::{Job, Leg};
use super::model::readers::{Ask, Readers};
use super::world::{GB, fleet, id, mean, number, one_way_ms, store, zipf};
use crate::harness::Scenario;
use crate::harness::scenario::{Workload, matches};
use crate::input::require;

/// A link with no limit, in bytes a second.
const LOOPBACK_RATE: u64 = 300_000_000;
const MAX_READS: f64 = 1e6;

#[derive(Debug, clap::Args, Serialize)]
pub struct Mirror {
    /// A scenario of one zone with no faults, and one workload that only reads
    scenario: PathBuf,
}

struct Site<'a> {
    scenario: &'a Scenario,
    names: Vec<String>,
    fleet: Fleet,
}

impl Experiment for Mirror {
    const NAME: &str = "scenario";
    const TITLE: &str = "A scenario's reads, modelled";
    const METHOD: &str = "A read asks the first peer, which leads and checks that with a majority, and then joins the shortest \
        queues. Each link, or shared line, is one queue. Clients do not wait for one read before the next, and \
        processors cost nothing.";
    const RUNS: usize = 10;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let scenario = Scenario::load(&self.scenario)?;
        let is_calm = scenario.faults.is_empty()
            && scenario.random_faults.is_none()
            && scenario.streams.is_empty();
        let only_reads = |workload: &Workload| {
            workload.preload && [workload.mix.put, workload.mix.swap, workload.mix.delete] == [0; 3]
        };
        require(
            is_calm && matches!(&scenario.workload[..], [only] if only_reads(only)),
            "the model takes no faults, and one workload that preloads and then only reads",
        )?;
        let workload = &scenario.workload[0];
        require(
            workload.rate * workload.clients as f64 * scenario.duration.0.as_secs_f64()
                <= MAX_READS,
            "the model takes a million reads at most",
        )?;
        notes.bar(
            "Mean read time",
            "ms",
            "model",
            1000.0 * Site::of(&scenario).read(workload, rng)?,
        );
        Ok(())
    }
}

impl<'a> Site<'a> {
    fn of(scenario: &'a Scenario) -> Self {
        let (names, options): (Vec<_>, Vec<_>) = scenario.founders().into_iter().unzip();
        let peer = |(at, options): (usize, &Vec<String>)| {
            let capacity = options
                .iter()
                .rev()
                .find_map(|option| typed::size(option.strip_prefix("--capacity=")?).ok());
            Peer { holds: capacity != Some(0), ..Peer::new(id(at), capacity.unwrap_or(100 * GB)) }
        };
        let round_trip_ms = |a: usize, b: usize| {
            let link = scenario.shape(&names[a], &names[b]);
            (link.delay + link.jitter / 2).as_secs_f32() * 2000.0
        };
        let pairs = (0..names.len())
            .flat_map(|a| (0..a).map(move |b| (a, b)))
            .map(|(a, b)| (a, b, round_trip_ms(a, b)));
        let fleet = fleet(
            options.iter().enumerate().map(peer).collect(),
            Delays::from_measurements(vec![None; names.len()], pairs),
        );
        Self { scenario, names, fleet }
    }

    /// The mean, in seconds.
    fn read(mut self, workload: &Workload, rng: &mut StdRng) -> Result<f64> {
        let is_door =
            |at: &usize| workload.via.iter().any(|pattern| matches(pattern, &self.names[*at]));
        let doors: Vec<PeerId> = (0..self.names.len()).filter(is_door).map(id).collect();
        let mut objects = Vec::new();
        for &producer in doors.iter().cycle().take(workload.keys) {
            let size = workload.sizes[rng.random_range(..workload.sizes.len())].0;
            let request = Request {
                size,
                policy: workload.policy.0,
                strategy: workload.strategy,
                producer: Some(producer),
                ..Request::default()
            };
            objects.push((size, store(&request, &mut self.fleet, rng)?));
        }
        let (keys, mut reads) = (zipf(workload.keys, workload.zipf)?, Vec::new());
        for &reader in doors.iter().cycle().take(workload.clients) {
            let mut now = 0.0;
            while now < self.scenario.duration.0.as_secs_f64() {
                now += rng.random_range(0.0..2.0) / workload.rate;
                reads.push((now, reader, rng.sample(&keys)));
            }
        }
        reads.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut readers = Readers::new(self.names.len().pow(2) + 2 * self.scenario.links.len());
        for (now, reader, key) in reads {
            let (size, ref layout) = objects[key];
            let (policy, look_up) = (ReadPolicy::Jsq, self.look_up(reader));
            let ask = Ask { now, reader, layout, size, policy, look_up };
            readers.read(ask, |holder, bytes| self.leg(reader, holder, bytes), rng);
        }
        Ok(mean(readers.queues.finish().into_iter().map(Job::seconds)))
    }

    fn seconds(&self, from: PeerId, to: PeerId) -> f64 {
        one_way_ms(&self.fleet, from, to) / 1000.0
    }

    fn look_up(&self, reader: PeerId) -> f64 {
        let leader = id(0);
        let mut managers: Vec<f64> =
            (0..seats_for(self.names.len())).map(|at| self.seconds(leader, id(at))).collect();
        managers.sort_by(f64::total_cmp);
        2.0 * (self.seconds(reader, leader) + managers[managers.len() / 2])
    }

    fn leg(&self, reader: PeerId, holder: PeerId, bytes: u64) -> Leg {
        let count = self.names.len();
        let link = self.scenario.shape(&self.names[number(holder)], &self.names[number(reader)]);
        let rate = link.bandwidth.filter(|_| holder != reader).unwrap_or(LOOPBACK_RATE);
        let server =
            link.line.map_or(number(holder) * count + number(reader), |line| count * count + line);
        Leg {
            server: Some(server),
            there: self.seconds(reader, holder),
            service: bytes as f64 / rate.max(1) as f64,
            back: self.seconds(holder, reader),
        }
    }
}
