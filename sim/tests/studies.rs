//! A small study, run by the real program.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::process::Command;

use strew_netsim::study::case::{Metric, Outcome};

/// `auto` is method 0.
fn trial(study: &str, method: usize) -> Outcome {
    let line = format!("study {study} --trial 1 {method}");
    let output =
        Command::new(env!("CARGO_BIN_EXE_strew-sim")).args(line.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let outcome: Outcome = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(outcome[&Metric::Failures], 0.0);
    outcome
}

#[test]
fn real_peers_read_a_trace_sooner_under_auto_than_under_random() {
    let study = "traces --peers 18 --first 1200 --rate 4 --object-kib 4";
    let [auto, random] = [0, 1].map(|method| trial(study, method)[&Metric::ReadTime]);
    assert!(auto < 0.95 * random, "{auto} against {random}");
}
