//! The command line: runs seeds, each in a process of its own, and prints a line for each.

use std::io::{self, Write};
use std::num::{NonZeroU64, NonZeroUsize};
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use clap::{Parser, Subcommand};
use strew_sim::study::Study;
use strew_sim::{Outcome, World};

/// Far more than a seed takes in a debug build. Only a loop that never awaits runs into it.
const REAL_TIME_LIMIT: Duration = Duration::from_secs(900);

/// Runs whole fleets of Strew peers on simulated time, links and disks, and checks their promises.
///
/// The same build gives the same run for the same seed. It exits with 1 if any promise is broken.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, max_term_width = 100)]
struct Options {
    #[command(subcommand)]
    command: Option<Other>,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many seeds to run, counting up from the first
    #[arg(long, default_value = "1")]
    seeds: NonZeroU64,
    /// How many to run at once [default: one for each core]
    #[arg(long)]
    jobs: Option<NonZeroUsize>,
    /// Stop at the first seed that fails
    #[arg(long)]
    fail_fast: bool,
    /// Print a line of JSON for each seed. A failure's timeline goes to standard error
    #[arg(long)]
    json: bool,
    /// Print one seed's timeline even if it passes, with every operation and debug line
    #[arg(short, long, conflicts_with = "seeds")]
    verbose: bool,
}

#[derive(Subcommand)]
enum Other {
    /// Compare placement strategies in a published experiment, on real peers
    Study(Study),
}

fn main() -> ExitCode {
    let options = Options::parse();
    if let Some(Other::Study(study)) = &options.command {
        let reported = study.report().and_then(|report| Ok(writeln!(io::stdout(), "{report}")?));
        let failed = |error: strew_node::Error| {
            eprintln!("error: {error}");
            error.kind().exit_code().into()
        };
        return reported.map_or_else(failed, |()| ExitCode::SUCCESS);
    }
    let passed = if options.seeds.get() == 1 { run_here(&options) } else { run_batch(&options) };
    match passed {
        Ok(passed) => ExitCode::from(u8::from(!passed)),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::from(2)
        }
    }
}

fn run_here(options: &Options) -> io::Result<bool> {
    std::thread::spawn(|| {
        std::thread::sleep(REAL_TIME_LIMIT);
        eprintln!("error: the seed has not ended in {REAL_TIME_LIMIT:?} of real time");
        std::process::exit(1);
    });
    let world = World::draw(options.seed);
    let outcome = strew_sim::run(options.seed, world.clone(), options.verbose);
    let has_passed = outcome.violations.is_empty();
    let mut story = String::new();
    if options.verbose || !has_passed {
        story = format!("{world}\n\n{}\n\n", outcome.timeline.join("\n"));
    }
    report(&outcome, &story, options.json)?;
    Ok(has_passed)
}

/// Prints the seeds in order. Only the first failure gets its timeline, which is long.
fn run_batch(options: &Options) -> io::Result<bool> {
    let began = Instant::now();
    let seeds = options.seeds.get();
    let jobs = options.jobs.map_or_else(std::thread::available_parallelism, Ok)?.get();
    let started = &AtomicU64::new(0);
    std::thread::scope(|scope| {
        let (finished, results) = mpsc::sync_channel(jobs);
        for finished in std::iter::repeat_n(finished, jobs.min(seeds as usize)) {
            scope.spawn(move || {
                let steps = std::iter::repeat_with(|| started.fetch_add(1, Relaxed));
                let mut runs = steps.take_while(|&step| step < seeds);
                runs.try_for_each(|step| {
                    finished.send((step, run_apart(options.seed.wrapping_add(step)))).ok()
                })
            });
        }
        let mut early = std::collections::BTreeMap::new();
        let (mut reported, mut failed, mut operations) = (0, 0, 0);
        'results: for (step, result) in results {
            early.insert(step, result?);
            while let Some((outcome, story)) = early.remove(&reported) {
                report(&outcome, if failed == 0 { &story } else { "" }, options.json)?;
                reported += 1;
                operations += outcome.operations;
                failed += u64::from(!outcome.violations.is_empty());
                if failed > 0 && options.fail_fast {
                    break 'results;
                }
            }
        }
        let passed = reported - failed;
        let took = began.elapsed().as_secs();
        eprintln!("{passed} passed, {failed} failed; {operations} operations answered; {took} s");
        Ok(failed == 0)
    })
}

/// Gives the outcome, and the timeline if it failed. A process that dies has failed too.
fn run_apart(seed: u64) -> io::Result<(Outcome, String)> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.args(["--json", "--seed", &seed.to_string()]).output()?;
    let outcome = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| Outcome {
        seed,
        violations: vec![format!("the simulator ended with {}", output.status)],
        ..Outcome::default()
    });
    let said = String::from_utf8_lossy(&output.stderr);
    Ok((outcome, said.trim_end().trim_end_matches(&replay(seed)).to_owned()))
}

fn replay(seed: u64) -> String {
    let program = std::env::current_exe().unwrap_or_else(|_| "strew-sim".into());
    format!("replay it with: {} --seed {seed} --verbose", program.display())
}

fn report(outcome: &Outcome, story: &str, as_json: bool) -> io::Result<()> {
    let Outcome { seed, trace, violations, operations, simulated_s, .. } = outcome;
    let mut out = io::stdout();
    if as_json {
        eprint!("{story}");
        writeln!(out, "{}", serde_json::to_string(outcome)?)?;
        if !violations.is_empty() {
            eprintln!("{}", replay(*seed));
        }
        return Ok(());
    }
    let verdict = if violations.is_empty() { "passed" } else { "FAILED" };
    write!(out, "{story}seed {seed}: {verdict}, {operations} operations in {simulated_s:.0} s")?;
    writeln!(out, ", trace {trace}")?;
    if !violations.is_empty() {
        violations.iter().take(5).try_for_each(|violation| writeln!(out, "  {violation}"))?;
        writeln!(out, "  {}", replay(*seed))?;
    }
    Ok(())
}
