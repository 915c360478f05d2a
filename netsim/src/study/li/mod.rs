//! Li et al., "Effective replica management for improving reliability and availability in
//! edge-cloud computing environment".

mod cluster;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use strew_node::Result;
use strew_placement::{Request, quorum};
use strew_protocol::{Policy, Strategy};

use super::findings::{Measure, Notes};
use super::queues::{Leg, Queues};
use super::world::{MB, delay_ms, gap, id, mean, number, store, zipf};
use super::{Experiment, within};
use cluster::{Cluster, DISK_RATE, NODES, Recovery, hardware, rate};

const WINDOW_S: f64 = 60.0;
/// The minutes after the failure over which recoveries are compared.
const AFTERMATH: usize = 10;

#[derive(Debug, clap::Args, Serialize)]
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

impl Experiment for Li {
    const NAME: &str = "li";
    const TITLE: &str = "Li et al.: hot replicas, delayed sync and recovery";
    const METHOD: &str = "Eighteen unequal nodes in three racks, on links of 100 Mbit/s. Reads are skewed, and other blocks \
        turn hot from time to time. Each minute hot blocks gain replicas and cold ones shed them. Halfway, the node that \
        has served most fails, and its blocks are copied two at a time. A writer sends each replica over its own link. \
        Assumed: each processor's share of the link's rate, and the demand.";
    const RUNS: usize = 4;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let mut aftermaths = Vec::new();
        let (seed, halfway) = (rng.random(), self.minutes / 2);
        for (name, strategy, recovery) in [
            ("auto", Strategy::Auto, Recovery::Planned),
            ("nsga2", Strategy::Nsga2, Recovery::Planned),
            ("nsga2, random recovery", Strategy::Nsga2, Recovery::Random),
            ("random", Strategy::Random, Recovery::Planned),
        ] {
            let reads = self.read(strategy, recovery, &mut StdRng::seed_from_u64(seed))?;
            let during = |minutes: std::ops::Range<usize>| {
                mean(
                    reads
                        .iter()
                        .filter(|(minute, _)| minutes.contains(minute))
                        .map(|&(_, seconds)| seconds),
                )
            };
            for minute in (0..self.minutes).step_by(2) {
                notes.point(
                    &Measure::new("Response time of a read", "s", "minutes"),
                    name,
                    minute as f64,
                    during(minute..minute + 2),
                );
            }
            notes.bar("Response time over the whole run", "s", name, during(0..self.minutes));
            aftermaths.push((during(halfway..halfway + AFTERMATH), during(0..self.minutes)));
        }
        notes.claim(
            "response time after the failure, against random recovery",
            "−13%",
            aftermaths[1].0,
            aftermaths[2].0,
        );
        notes.claim("response time, auto against nsga2", "", aftermaths[0].1, aftermaths[1].1);

        for (strategy, paper) in
            [(Strategy::Auto, ""), (Strategy::Nsga2, "−12%"), (Strategy::Random, "")]
        {
            let mut ratios = Vec::new();
            for size_mb in [16, 32, 64, 128] {
                let [full, delayed] = self.write(strategy, size_mb * MB, rng)?;
                let measure = Measure::new("Write time", "s", "MB");
                notes.point(&measure, format!("{strategy}, full sync"), size_mb as f64, full);
                notes.point(&measure, format!("{strategy}, delayed sync"), size_mb as f64, delayed);
                ratios.push(delayed / full);
            }
            notes.claim(
                format!("write time under {strategy}, delayed against full sync"),
                paper,
                mean(ratios),
                1.0,
            );
        }
        Ok(())
    }
}

impl Li {
    /// Each read's minute, and its seconds.
    fn read(
        &self,
        strategy: Strategy,
        recovery: Recovery,
        rng: &mut StdRng,
    ) -> Result<Vec<(usize, f64)>> {
        // Demand has a generator of its own, so that every method meets the same.
        let (demand, ranks) = (&mut StdRng::from_rng(rng), zipf(self.blocks, self.zipf)?);
        let mut cluster = Cluster::new(strategy, self.blocks, self.block_mb * MB, rng)?;
        let (mut now, mut hottest) = (0.0, 0);
        for minute in 0..self.minutes {
            if minute % self.shift == 0 {
                hottest = demand.random_range(..self.blocks);
            }
            if minute == self.minutes / 2 {
                cluster.fail_busiest(recovery, rng);
            }
            while now < (minute + 1) as f64 * WINDOW_S {
                let reader = id(demand.random_range(..self.readers) * NODES / self.readers);
                cluster.read(now, reader, (hottest + demand.sample(&ranks)) % self.blocks, rng);
                now += gap(self.rate / WINDOW_S, demand);
            }
            cluster.close_window(now, rng);
        }
        Ok(cluster
            .finish()
            .into_iter()
            .map(|read| ((read.began / WINDOW_S) as usize, read.seconds()))
            .collect())
    }

    /// The mean time until every replica is written, and until a quorum is.
    fn write(&self, strategy: Strategy, size: u64, rng: &mut StdRng) -> Result<[f64; 2]> {
        let (mut fleet, mut queues, mut now) = (hardware(), Queues::new(NODES), 0.0);
        let mut jobs = Vec::new();
        for _ in 0..self.writes {
            now += gap(1.0 / 10.0, rng);
            let writer = id(rng.random_range(..NODES));
            let request = Request {
                size,
                policy: Policy::Replicas(3),
                strategy,
                producer: Some(writer),
                ..Request::default()
            };
            let layout = store(&request, &mut fleet, rng)?;
            let mut holders: Vec<_> = layout.holders().collect();
            holders.sort_by_key(|&holder| delay_ms(&fleet, writer, holder).to_bits());
            let leg = |&holder: &_| Leg {
                server: number(writer),
                there: 0.0,
                back: 0.0,
                service: if holder == writer {
                    size as f64 / DISK_RATE
                } else {
                    size as f64 / rate(writer).min(rate(holder))
                },
            };
            let (first, owed) = holders.split_at(quorum(&layout));
            jobs.push([first, owed].map(|holders| queues.begin(now, holders.iter().map(leg))));
        }
        let done = queues.finish();
        Ok([1, 0].map(|last| mean(jobs.iter().map(|pair| done[pair[last]].seconds()))))
    }
}
