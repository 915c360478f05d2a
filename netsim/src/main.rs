//! The `strew-netsim` command.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use futures::StreamExt;
use strew_netsim::harness::{Programs, Scenario, run_with};
use strew_netsim::study::Study;
use strew_node::{Error, Result};
use tokio::signal::unix::{SignalKind, signal};

/// Runs real Strew peers on loopback under faults, and checks that they kept their promises.
#[derive(Parser)]
#[command(version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a scenario. It exits with 1 if any check fails
    Run(Run),
    /// Read a scenario, and print the faults that a seed gives it
    Show(Show),
    /// Run a model of a published experiment on the placement code
    Study(Study),
}

#[derive(Args)]
struct Show {
    /// The scenario, in TOML
    scenario: PathBuf,
    /// Draws the workload, the jitter and the random faults [default: the scenario's]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

#[derive(Args)]
struct Run {
    #[command(flatten)]
    input: Show,
    /// Where the report, the history and the logs go [default: netsim-out/SCENARIO-SEED]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Run this many seeds, counting up, each in a folder of its own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    seeds: u32,
    /// How many of them run at once
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: u16,
    /// The `strew` binary to run [default: the one beside this program, or else on the PATH]
    #[arg(long, value_name = "PATH")]
    strew: Option<PathBuf>,
    /// The `strew` binary for the peers with release = "old"
    #[arg(long, value_name = "PATH")]
    old_strew: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Run(options) => until_interrupted(run_seeds(options)).await,
        Command::Show(input) => show(&input).map(|()| true),
        Command::Study(options) => study(&options).map(|()| true),
    };
    match result {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) => {
            eprintln!("error: {error}");
            error.kind().exit_code().into()
        }
    }
}

/// Dropping the work kills its peers.
async fn until_interrupted(work: impl Future<Output = Result<bool>>) -> Result<bool> {
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        result = work => return result,
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate.recv() => {}
    }
    Err(Error::other("interrupted"))
}

fn study(options: &Study) -> Result<()> {
    let findings = options.run()?;
    let out = options.folder(&findings);
    findings.write(&out)?;
    println!("{findings}see {}", out.join("report.html").display());
    Ok(())
}

fn show(input: &Show) -> Result<()> {
    let scenario = Scenario::load(&input.scenario)?;
    println!("{}", scenario.summary());
    scenario
        .schedule(input.seed.unwrap_or(scenario.seed))
        .iter()
        .for_each(|fault| println!("  {fault}"));
    Ok(())
}

async fn run_seeds(options: Run) -> Result<bool> {
    let scenario = &Scenario::load(&options.input.scenario)?;
    let beside = std::env::current_exe()
        .ok()
        .map(|this| this.with_file_name("strew"))
        .filter(|strew| strew.exists());
    let mut programs = Programs::new(options.strew.or(beside).unwrap_or("strew".into()));
    programs.old = options.old_strew;
    let programs = &programs;
    let first = options.input.seed.unwrap_or(scenario.seed);
    let stem = options.input.scenario.file_stem().unwrap_or_default().to_string_lossy();
    let folder = |seed: u64| match (&options.out, options.seeds) {
        (Some(out), 1) => out.clone(),
        (out, _) => out.clone().unwrap_or("netsim-out".into()).join(format!("{stem}-{seed}")),
    };
    let seeds = (0..options.seeds).map(|step| first.wrapping_add(step.into()));
    let runs = futures::stream::iter(seeds)
        .map(|seed| async move { (seed, run_with(scenario, seed, programs, &folder(seed)).await) });
    let (mut runs, mut failed) = (runs.buffer_unordered(options.jobs.into()), 0);
    while let Some((seed, outcome)) = runs.next().await {
        let outcome = outcome?;
        println!("seed {seed}: {}", outcome.headline());
        outcome.comparisons.iter().for_each(|comparison| println!("  {}", comparison.what));
        if let Some(pause_ms) =
            scenario.assertions.max_write_pause.and(outcome.longest_write_pause_ms())
        {
            println!("  writes paused for {pause_ms:.0} ms at most");
        }
        outcome.violations.iter().take(10).for_each(|violation| println!("  {violation}"));
        if options.seeds == 1 || !outcome.passed {
            println!("  see {}", folder(seed).join("report.html").display());
        }
        failed += u32::from(!outcome.passed);
    }
    println!("{} passed, {failed} failed", options.seeds - failed);
    Ok(failed == 0)
}
