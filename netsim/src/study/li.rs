//! Li et al., "Effective replica management for improving reliability and availability in
//! edge-cloud computing environment".

use std::ops::Range;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Delays, Peer, Request, quorum};
use strew_protocol::{Policy, Strategy};

use super::case::{Case, MANAGERS, Method, Metric, Object, Read, Reading, Site, Workload};
use super::findings::{Measure, Notes};
use super::model::queues::{Job, Leg, Queues};
use super::model::reading::{Leader, play};
use super::world::{DISK_RATE, GB, MB, fleet, gap, id, mean, number, store, zipf};
use super::{Experiment, within};

const NODES: usize = 18;
/// The share of its link that each processor can fill, and each disk in GB, six to a rack.
const SPEEDS: [f64; NODES] =
    [1.0, 0.5, 0.5, 0.65, 0.65, 0.8, 0.8, 1.0, 1.0, 1.0, 1.0, 0.5, 0.5, 0.65, 0.65, 0.8, 0.8, 1.0];
const DISKS: [u64; NODES] = [
    500, 500, 500, 1000, 1000, 300, 300, 1000, 1000, 500, 500, 500, 500, 1000, 1000, 300, 300, 1000,
];
/// The minutes after the failure over which recoveries are compared.
const AFTERMATH: usize = 10;
const STRATEGIES: [Strategy; 3] = [Strategy::Auto, Strategy::Nsga2, Strategy::Random];

#[derive(Debug, Clone, clap::Args, Serialize)]
pub struct Li {
    /// Blocks, of three replicas each
    #[arg(long, default_value_t = 600, value_parser = within(10_usize, 20_000))]
    blocks: usize,
    /// The size of one, in MB
    #[arg(long, default_value_t = 32, value_parser = within(1_u64, 64))]
    block_mb: u64,
    /// Reads a minute
    #[arg(long, default_value_t = 120.0, value_parser = within(1.0, 10_000.0))]
    rate: f64,
    /// How skewed they are
    #[arg(long, default_value_t = 1.1, value_parser = within(0.0, 3.0))]
    zipf: f64,
    /// How many of the nodes read
    #[arg(long, default_value_t = 3, value_parser = within(1_usize, NODES))]
    readers: usize,
    /// How long it runs. A node fails halfway
    #[arg(long, default_value_t = 40, value_parser = within(4_usize, 1440))]
    minutes: usize,
    /// Other blocks turn hot this often, in minutes
    #[arg(long, default_value_t = 15, value_parser = within(1_usize, 1440))]
    shift: usize,
    /// Writes of each size
    #[arg(long, default_value_t = 50, value_parser = within(1_usize, 100_000))]
    writes: usize,
}

/// The paper's cluster several times over, each with demand of its own, in blocks and minutes that
/// are a thirtieth as large.
pub fn case(peers: usize, rng: &mut StdRng) -> Result<Case> {
    let li = Li {
        blocks: 300,
        block_mb: 1,
        rate: 120.0,
        zipf: 1.1,
        readers: 3,
        minutes: 20,
        shift: 8,
        writes: 0,
    };
    let copies = peers.div_ceil(NODES);
    Ok(Case {
        site: li.site(copies),
        workload: Workload::Reading(li.demand(copies, 2.0, rng)?),
        methods: STRATEGIES.map(Method::of).to_vec(),
        measure: Metric::ReadTime,
    })
}

impl Experiment for Li {
    const NAME: &str = "li";
    const TITLE: &str = "Li et al.: hot replicas, delayed sync and recovery";
    const METHOD: &str = "Eighteen unequal nodes in three racks, on links of 100 Mbit/s. Reads are skewed, and other blocks \
        turn hot from time to time. Each minute hot blocks gain replicas and cold ones shed them. Halfway, the node that \
        has served most fails, and its blocks are copied two at a time. A writer sends each replica over its own link. \
        Assumed: each processor's share of the link's rate, the demand, and disks a fifth full.";
    const RUNS: usize = 8;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let (site, workload, seed) = (self.site(1), self.demand(1, 60.0, rng)?, rng.random());
        let play = |method, leader| {
            play(&site, &workload, method, leader, &mut StdRng::seed_from_u64(seed))
        };
        let mut times = Vec::new();
        for strategy in STRATEGIES {
            let played = play(Method::of(strategy), Leader::LIVE)?;
            let measure = Measure::new("Response time of a read", "s", "minutes");
            for minute in (0..self.minutes).step_by(2) {
                notes.point(
                    &measure,
                    strategy,
                    minute as f64,
                    during(&played.reads, minute..minute + 2),
                );
            }
            times.push(during(&played.reads, 0..self.minutes));
            notes.bar(
                "Response time over the whole run",
                "s",
                strategy,
                during(&played.reads, 0..self.minutes),
            );
            notes.metric(Metric::Overhead, strategy, played.overhead);
            notes.metric(Metric::Fullest, strategy, played.fullest);
        }
        notes.claim("response time, auto against nsga2", "", times[0], times[1]);
        notes.claim(
            "response time, auto against the best other",
            "",
            times[0],
            times[1].min(times[2]),
        );

        self.compare_recoveries(&site, &workload, seed, notes)?;
        self.compare_writes(&site, rng, notes)
    }
}

/// The mean seconds of the reads that began in these minutes.
fn during(reads: &[Job], minutes: Range<usize>) -> f64 {
    let within = reads.iter().filter(|read| minutes.contains(&((read.began / 60.0) as usize)));
    mean(within.map(|read| read.seconds()))
}

impl Li {
    /// The data nodes, and then the managers, which hold nothing.
    fn site(&self, copies: usize) -> Site {
        let nodes = copies * NODES;
        let stored = 3.0 * (self.blocks as u64 * self.block_mb * MB) as f64;
        let scale = 5.0 * stored / (DISKS.iter().sum::<u64>() * GB) as f64;
        let peer = |at: usize| match at < nodes {
            true => Peer {
                bandwidth: Some((12.5e6 * SPEEDS[at % NODES]) as u64),
                ..Peer::new(id(at), ((DISKS[at % NODES] * GB) as f64 * scale) as u64)
            },
            false => Peer { holds: false, ..Peer::new(id(at), 0) },
        };
        let count = nodes + MANAGERS;
        let pairs = (0..count)
            .flat_map(|a| (0..a).map(move |b| (a, b, if a / 6 == b / 6 { 0.4 } else { 0.8 })));
        let delays = Delays::from_measurements(vec![None; count], pairs);
        Site::new(fleet((0..count).map(peer).collect(), delays), nodes..count)
    }

    fn demand(&self, copies: usize, minute_s: f64, rng: &mut StdRng) -> Result<Reading> {
        let ranks = zipf(self.blocks, self.zipf)?;
        let (size, policy) = (self.block_mb * MB, Policy::Replicas(3));
        // Each copy writes a block for every four reads that it will make in the same time.
        let writing_s = self.blocks as f64 * 4.0 / self.rate * minute_s;
        let block = |at: usize| {
            let producer = at / self.blocks * NODES + rng.random_range(..NODES);
            Object { at: rng.random_range(0.0..writing_s), producer, size, policy, group: 1 }
        };
        let objects = (0..copies * self.blocks).map(block).collect();
        let mut reads = Vec::new();
        for copy in 0..copies {
            let (mut at, mut hottest) = (0.0, 0);
            for minute in 0..self.minutes {
                if minute % self.shift == 0 {
                    hottest = rng.random_range(..self.blocks);
                }
                while at < (minute + 1) as f64 * minute_s {
                    let reader =
                        copy * NODES + rng.random_range(..self.readers) * NODES / self.readers;
                    let object = copy * self.blocks + (hottest + rng.sample(&ranks)) % self.blocks;
                    reads.push(Read { at, reader, object });
                    at += gap(self.rate / minute_s, rng);
                }
            }
        }
        reads.sort_by(|a, b| a.at.total_cmp(&b.at));
        let failure = Some((self.minutes / 2) as f64 * minute_s);
        Ok(Reading { objects, reads, heat_window: minute_s, failure, tries_quorums: true })
    }

    /// Holds each half of a planned recovery, and both, against a random one. A run with no failure
    /// shows the most that any recovery could gain.
    fn compare_recoveries(
        &self,
        site: &Site,
        workload: &Reading,
        seed: u64,
        notes: &mut Notes,
    ) -> Result<()> {
        let aftermath = self.minutes / 2..self.minutes / 2 + AFTERMATH;
        let unharmed = &Reading { failure: None, ..workload.clone() };
        for (case, follows_heat) in [("", true), (", with no hot replicas", false)] {
            let after = |workload, repairs_in_any_order, repairs_onto_any_peer| {
                let leader = Leader {
                    follows_heat,
                    repairs_in_any_order,
                    repairs_onto_any_peer,
                    ..Leader::LIVE
                };
                let rng = &mut StdRng::seed_from_u64(seed);
                let played = play(site, workload, Method::of(Strategy::Nsga2), leader, rng);
                played.map(|played| during(&played.reads, aftermath.clone()))
            };
            let random = after(workload, true, true)?;
            for (what, paper, ours) in [
                ("planned", if follows_heat { "−13%" } else { "" }, after(workload, false, false)?),
                ("planned order alone", "", after(workload, false, true)?),
                ("planned holders alone", "", after(workload, true, false)?),
                ("no failure", "", after(unharmed, false, false)?),
            ] {
                let what =
                    format!("response time afterwards, {what} against random recovery{case}");
                notes.claim(what, paper, ours, random);
            }
        }
        Ok(())
    }

    fn compare_writes(&self, site: &Site, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        for strategy in STRATEGIES {
            let mut ratios = Vec::new();
            for size_mb in [16, 32, 64, 128] {
                let [full, delayed] = self.write(site, strategy, size_mb * MB, rng)?;
                let measure = Measure::new("Write time", "s", "MB");
                notes.point(&measure, format!("{strategy}, full sync"), size_mb as f64, full);
                notes.point(&measure, format!("{strategy}, delayed sync"), size_mb as f64, delayed);
                ratios.push(delayed / full);
            }
            let what = format!("write time under {strategy}, delayed against full sync");
            notes.claim(
                what,
                if strategy == Strategy::Nsga2 { "−12%" } else { "" },
                mean(ratios),
                1.0,
            );
        }
        Ok(())
    }

    /// The mean time until every replica is written, and until a quorum is.
    fn write(
        &self,
        site: &Site,
        strategy: Strategy,
        size: u64,
        rng: &mut StdRng,
    ) -> Result<[f64; 2]> {
        // These writes are timed and not kept, so the disks have their full size.
        let roomy = |peer: &Peer| Peer { room: DISKS[number(peer.id)] * GB, ..peer.clone() };
        let mut fleet =
            site.fleet.with_peers(site.fleet.peers()[..NODES].iter().map(roomy).collect());
        let rate = |node: usize| 12.5e6 * SPEEDS[node];
        let mut queues = Queues::new(NODES);
        let mut now = 0.0;
        let mut jobs = Vec::new();
        for _ in 0..self.writes {
            now += gap(1.0 / 10.0, rng);
            let writer = rng.random_range(..NODES);
            let (policy, producer) = (Policy::Replicas(3), Some(id(writer)));
            let request = Request { size, policy, strategy, producer, ..Request::default() };
            let layout = store(&request, &mut fleet, rng)?;
            let mut holders: Vec<_> = layout.holders().map(number).collect();
            holders.sort_by_key(|&holder| site.one_way_ms(writer, holder).to_bits());
            let leg = |&holder: &usize| {
                let rate =
                    if holder == writer { DISK_RATE } else { rate(writer).min(rate(holder)) };
                Leg { server: Some(writer), there: 0.0, back: 0.0, service: size as f64 / rate }
            };
            let (first, owed) = holders.split_at(quorum(&layout));
            jobs.push([first, owed].map(|holders| queues.begin(now, holders.iter().map(leg))));
        }
        let done = queues.finish();
        Ok([1, 0].map(|last| mean(jobs.iter().map(|pair| done[pair[last]].seconds()))))
    }
}
