//! A fixed set of seeds, run by the real program.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::BTreeSet;
use std::process::{Command, Stdio};

use strew_sim::Outcome;

/// A debug build is slow, so these are a run of seeds whose worlds are light.
const FIRST: usize = 1514;
const SEEDS: usize = 36;
/// These are run again, each alone, while the batch keeps every core busy.
const REPLAYED: [usize; 3] = [FIRST, FIRST + 1, FIRST + 2];

fn simulate(arguments: &[&str]) -> Vec<Outcome> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_strew-sim"));
    let output = command.arg("--json").args(arguments).stderr(Stdio::piped()).output().unwrap();
    let lines = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{}{lines}", String::from_utf8_lossy(&output.stderr));
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn no_seed_breaks_a_promise_and_each_has_one_trace() {
    let (batch, alone) = std::thread::scope(|scope| {
        let batch = scope
            .spawn(|| simulate(&["--seed", &FIRST.to_string(), "--seeds", &SEEDS.to_string()]));
        // Printing the timeline must not change the run either.
        let replay = |seed: usize| simulate(&["--seed", &seed.to_string(), "--verbose"]).remove(0);
        let alone = REPLAYED.map(replay);
        (batch.join().unwrap(), alone)
    });
    for (seed, alone) in REPLAYED.into_iter().zip(alone) {
        assert_eq!(alone, batch[seed - FIRST]);
    }
    assert!(batch.iter().all(|outcome| outcome.violations.is_empty()));
    assert_eq!(BTreeSet::from_iter(batch.iter().map(|outcome| &outcome.trace)).len(), SEEDS);
    // A fleet that answered nothing would break no promise.
    let answered: u64 = batch.iter().map(|outcome| outcome.operations).sum();
    assert!(answered >= 200 * SEEDS as u64, "only {answered} operations were answered");
}
