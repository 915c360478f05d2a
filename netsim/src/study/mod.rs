//! Studies: published experiments, in which the placement code itself decides.
//!
//! Each paper's file draws its setting as a [`case`], at a size that `strew-sim` can run on real peers.
//! It also plays the paper's own size, and its other claims, on the `model`.

mod anglano;
pub mod case;
mod chen;
mod findings;
mod huang;
mod li;
mod mirror;
mod model;
mod plot;
mod report;
mod sreekumar;
#[cfg(test)]
mod tests;
mod trace_files;
mod traces;
mod world;

use std::path::PathBuf;

use clap::{Args, Subcommand};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde::Serialize;
use strew_node::{Error, Result};

use crate::input::require;
use case::Case;
pub use findings::{Estimate, Findings, Notes};

/// The options of `strew-netsim study`.
#[derive(Debug, Args)]
#[command(
    subcommand_value_name = "NAME",
    subcommand_help_heading = "Studies",
    disable_help_subcommand = true
)]
pub struct Study {
    #[command(subcommand)]
    which: Which,
    #[command(flatten)]
    runs: Runs,
}

/// How often a study is run, and where its report goes.
#[derive(Debug, Args)]
pub struct Runs {
    /// The same seed gives the same output
    #[arg(long, global = true, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many independent runs the confidence intervals come from [default: the study's]
    #[arg(long, global = true, value_name = "N", value_parser = within(2_usize, 10_000))]
    runs: Option<usize>,
    /// Where the report goes [default: netsim-out/NAME-SEED]
    #[arg(long, global = true, value_name = "DIR")]
    out: Option<PathBuf>,
}

#[derive(Debug, Subcommand)]
enum Which {
    /// Chen et al.: replicas by reliability, on 4,000 terminals
    Chen(chen::Chen),
    /// Li et al.: hot replicas, delayed sync and recovery, on 18 nodes
    Li(li::Li),
    /// Anglano et al.: coding and the shortest queues, on 400 nodes
    Anglano(anglano::Anglano),
    /// Huang et al.: replicas between a producer and its consumers, on 1,000 gateways
    Huang(huang::Huang),
    /// Sreekumar et al.: matchmaking under load limits, on 50 and 5,000 hosts
    Sreekumar(sreekumar::Sreekumar),
    /// Stated reliability against availability, on traces of latency, requests and faults
    Traces(traces::Traces),
    /// The mean read time of a scenario, to hold the model against real peers
    Scenario(mirror::Mirror),
}

/// The settings that can be drawn for any number of peers.
#[derive(Debug, Subcommand, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Setting {
    /// Chen et al.: terminals fill up with blocks of unequal targets
    Chen,
    /// Li et al.: shifting demand on unequal nodes, one of which fails
    Li,
    /// Anglano et al.: coded items, read by moving users over slow links
    Anglano,
    /// Huang et al.: objects between a producer and its consumers, in a fog
    Huang(huang::Regions),
    /// Sreekumar et al.: feeds whose subscribers keep coming, under load limits
    Sreekumar,
    /// Traces of round trips and of requests
    Traces(traces::Replay),
}

impl Setting {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Chen => "chen",
            Self::Li => "li",
            Self::Anglano => "anglano",
            Self::Huang(_) => "huang",
            Self::Sreekumar => "sreekumar",
            Self::Traces(_) => "traces",
        }
    }

    /// Draws it for about so many peers.
    pub fn draw(&self, peers: usize, rng: &mut StdRng) -> Result<Case> {
        let least = match self {
            Self::Chen | Self::Li | Self::Traces(_) => 18,
            Self::Anglano => 40,
            Self::Huang(_) | Self::Sreekumar => 75,
        };
        require(peers >= least, format!("{} needs {least} peers at least", self.name()))?;
        match self {
            Self::Chen => Ok(chen::case(peers, rng)),
            Self::Li => li::case(peers, rng),
            Self::Anglano => anglano::case(peers, rng),
            Self::Huang(regions) => Ok(huang::case(*regions, peers, rng)),
            Self::Sreekumar => Ok(sreekumar::case(peers, rng)),
            Self::Traces(replay) => traces::case(replay, peers, rng),
        }
    }
}

/// One study. Its fields are its parameters.
pub trait Experiment: Serialize + Sync {
    const NAME: &str;
    const TITLE: &str;
    /// What is modelled, and what had to be assumed.
    const METHOD: &str;
    const RUNS: usize;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()>;
}

impl Study {
    pub fn run(&self) -> Result<Findings> {
        match &self.which {
            Which::Chen(study) => self.runs.repeat(study),
            Which::Li(study) => self.runs.repeat(study),
            Which::Anglano(study) => self.runs.repeat(study),
            Which::Huang(study) => self.runs.repeat(study),
            Which::Sreekumar(study) => self.runs.repeat(study),
            Which::Traces(study) => self.runs.repeat(study),
            Which::Scenario(study) => self.runs.repeat(study),
        }
    }

    pub fn folder(&self, findings: &Findings) -> PathBuf {
        self.runs.folder(findings.study)
    }
}

impl Runs {
    pub fn folder(&self, name: &str) -> PathBuf {
        self.out.clone().unwrap_or_else(|| format!("netsim-out/{name}-{}", self.seed).into())
    }

    /// Each run has its own generator, so the result does not depend on the number of threads.
    pub fn repeat<E: Experiment>(&self, experiment: &E) -> Result<Findings> {
        let mut seeds = StdRng::seed_from_u64(self.seed);
        let mut rngs: Vec<_> =
            (0..self.runs.unwrap_or(E::RUNS)).map(|_| StdRng::from_rng(&mut seeds)).collect();
        let share =
            rngs.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from));
        let once = |rng: &mut StdRng| {
            let mut notes = Notes::default();
            experiment.run(rng, &mut notes).map(|()| notes)
        };
        let shares: Result<Vec<Vec<Notes>>> = std::thread::scope(|scope| {
            let threads: Vec<_> = rngs
                .chunks_mut(share)
                .map(|rngs| scope.spawn(|| rngs.iter_mut().map(once).collect()))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| Error::other("a run failed"))?)
                .collect()
        });
        let runs: Vec<Notes> = shares?.into_iter().flatten().collect();
        let (claims, figures) = findings::pool(&runs);
        let parameters = serde_json::to_value(experiment).map_err(Error::other)?;
        Ok(Findings {
            study: E::NAME,
            title: E::TITLE,
            method: E::METHOD,
            seed: self.seed,
            runs: runs.len(),
            parameters,
            claims,
            figures,
        })
    }
}

/// Reads an option's number, and refuses one that is out of range.
pub fn within<T>(least: T, most: T) -> impl Fn(&str) -> Result<T, String> + Clone
where
    T: std::str::FromStr + std::fmt::Display + PartialOrd + Copy,
{
    move |text| {
        let number = text
            .trim()
            .replace('_', "")
            .parse()
            .ok()
            .filter(|number| (least..=most).contains(number));
        number.ok_or_else(|| format!("give a number from {least} to {most}"))
    }
}
