//! How much faster than real time five peers run on one core, while their clients are busy.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use strew_sim::World;

const PEERS: usize = 5;
const SEEDS: u64 = 3;
const WANTED: f64 = 20.0;

fn main() -> ExitCode {
    let mut slowest = f64::INFINITY;
    for seed in 1..=SEEDS {
        let world = World { duration: Duration::from_secs(120), ..World::plain(PEERS) };
        let began = Instant::now();
        let outcome = strew_sim::load(seed, world);
        let real_s = began.elapsed().as_secs_f64();
        assert_eq!(outcome.violations, [""; 0]);
        let speed = outcome.simulated_s / real_s;
        slowest = slowest.min(speed);
        println!(
            "seed {seed}: {} operations in {:.0} simulated s took {real_s:.2} s: {speed:.0} times real time",
            outcome.operations, outcome.simulated_s
        );
    }
    println!("the slowest ran at {slowest:.0} times real time, and {WANTED} is wanted");
    if slowest >= WANTED { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
