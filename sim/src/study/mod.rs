//! Plays the published experiments on real peers, beside the model that stands in for larger fleets.
//!
//! Each method gets a fleet of its own, in a process of its own, on the same draw of the setting.
//! `filling`, `reading` and `feeding` are the three kinds of workload.

mod feeding;
mod filling;
mod reading;
mod stage;

use std::process::Command;

use clap::Args;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use strew_netsim::study::case::{Case, Method, Metric, Outcome, Workload};
use strew_netsim::study::{Experiment, Notes, Runs, Setting, within};
use strew_node::{Error, Result};

use stage::Stage;

/// The options of `strew-sim study`.
#[derive(Debug, Args, Serialize)]
#[command(
    subcommand_value_name = "NAME",
    subcommand_help_heading = "Studies",
    disable_help_subcommand = true
)]
pub struct Study {
    #[command(subcommand)]
    #[serde(flatten)]
    setting: Setting,
    /// About how many peers there are
    #[arg(long, global = true, value_name = "N", default_value_t = 120, value_parser = within(1_usize, 1000))]
    peers: usize,
    #[command(flatten)]
    #[serde(skip)]
    runs: Runs,
    /// Plays one method of one draw, and prints its outcome. The study starts itself so.
    #[arg(long, global = true, hide = true, num_args = 2)]
    #[serde(skip)]
    trial: Vec<u64>,
}

impl Study {
    /// Gives what is to be printed.
    pub fn report(&self) -> Result<String> {
        if let [seed, method] = self.trial[..] {
            let case = self.draw(seed)?;
            let method =
                case.methods.get(method as usize).ok_or(Error::invalid("no such method"))?;
            return serde_json::to_string(&play(&case, *method, seed)?).map_err(Error::other);
        }
        let mut findings = self.runs.repeat(self)?;
        findings.study = self.setting.name();
        let out = self.runs.folder(&format!("real-{}", findings.study));
        findings.write(&out)?;
        Ok(format!("{findings}see {}", out.join("report.html").display()))
    }

    fn draw(&self, seed: u64) -> Result<Case> {
        self.setting.draw(self.peers, &mut StdRng::seed_from_u64(seed))
    }
}

impl Experiment for Study {
    const NAME: &str = "real";
    const TITLE: &str = "An experiment on simulated real peers";
    const METHOD: &str = "Every peer is the shipped code, on simulated links, disks and time. The leader knows only what \
        heartbeats have told it, and readers only what they have seen. Each method starts from an empty fleet, and meets \
        the same demand. The model plays the same case, to show how far it can be trusted at larger sizes.";
    const RUNS: usize = 2;

    fn run(&self, rng: &mut StdRng, notes: &mut Notes) -> Result<()> {
        let seed = rng.random();
        let case = self.draw(seed)?;
        let measured = |outcome: &Outcome| outcome.get(&case.measure).copied().unwrap_or(f64::NAN);
        let (mut real, mut modelled) = (Vec::new(), Vec::new());
        for (at, &method) in case.methods.iter().enumerate() {
            let outcome = play_apart(seed, at).map_err(|error| error.context(method))?;
            outcome.iter().for_each(|(&metric, &value)| notes.metric(metric, method, value));
            let model = measured(&case.model(method, rng)?);
            notes.claim(
                format!("{method}: the model against real peers"),
                "",
                model,
                measured(&outcome),
            );
            modelled.push(model);
            real.push(outcome);
        }
        let better = if case.measure.is_more_better() { f64::max } else { f64::min };
        let scores: Vec<_> = real.iter().map(measured).collect();
        for (place, scores) in [("in the model", &modelled), ("on real peers", &scores)] {
            let best = scores[1..].iter().copied().fold(f64::NAN, better);
            notes.claim(
                format!("auto against the best other method, {place}"),
                "",
                scores[0],
                best,
            );
        }
        for (method, other) in case.methods.iter().zip(&real).skip(1) {
            for metric in [case.measure, Metric::HeldAtRefusal, Metric::Overhead] {
                if let Some((&ours, &theirs)) = real[0].get(&metric).zip(other.get(&metric)) {
                    notes.claim(
                        format!("{}: auto against {method}", metric.label().0),
                        "",
                        ours,
                        theirs,
                    );
                }
            }
        }
        Ok(())
    }
}

/// Only a process's first simulation is the same every time, and none gives its memory back.
fn play_apart(seed: u64, method: usize) -> Result<Outcome> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(std::env::args_os().skip(1));
    let output = command.args(["--trial", &seed.to_string(), &method.to_string()]).output()?;
    serde_json::from_slice(&output.stdout).map_err(|_| {
        let said = String::from_utf8_lossy(&output.stderr);
        Error::other(format!("its run ended with {}", output.status)).note(said.trim())
    })
}

/// What one method comes to on real peers.
pub fn play(case: &Case, method: Method, seed: u64) -> Result<Outcome> {
    let mut outcome = Outcome::new();
    let run = crate::simulate(seed, stage::world(case, method), false, async |fleet, _| {
        let stage = Stage::set_up(fleet, case, method).await?;
        outcome = match &case.workload {
            Workload::Filling(objects) => filling::play(&stage, objects).await,
            Workload::Reading(workload) => reading::play(&stage, workload).await,
            Workload::Feeding(workload) => feeding::play(&stage, workload).await,
            _ => Outcome::new(),
        };
        outcome.insert(Metric::Failures, stage.failures.get().into());
        outcome.retain(|_, value| value.is_finite());
        Ok(())
    });
    run.violations.first().map_or(Ok(outcome), |violation| Err(Error::other(violation)))
}
