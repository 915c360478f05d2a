//! The comparison of small writes: Strew's library against NATS JetStream, both syncing three copies.

use std::path::Path;
use std::time::Duration;

use rand::Rng;

use crate::{Options, Outcome, library, nats, under_one_leader, verdict};

/// There are as many sensors, each with its own subject or prefix.
pub const IN_FLIGHT: u64 = 16;
const READING_BYTES: usize = 200;
const GOAL: f64 = 1.0;

/// Says whether the goal was met.
pub async fn compare(program: &Path, options: &Options) -> Outcome<bool> {
    let lasting = Duration::from_secs(options.seconds);
    let mut ours = Vec::new();
    let mut theirs = Vec::new();
    for _ in 0..options.rounds {
        ours.push(under_one_leader(async || library::round(lasting).await).await?);
        theirs.push(nats::round(program, lasting).await?);
    }
    println!("Readings of {READING_BYTES} bytes a second, {IN_FLIGHT} in flight");
    let [ours, theirs] =
        [("Strew's library", ours), ("NATS JetStream", theirs)].map(|(name, mut rates)| {
            rates.sort_by(f64::total_cmp);
            let median = rates[rates.len() / 2];
            println!("{name:16}{median:8.0}, the median of {rates:.0?}");
            median
        });
    let ratio = ours / theirs;
    println!("{:16}{ratio:8.2} times, goal {GOAL} or more{}", "", verdict(ratio >= GOAL));
    Ok(ratio >= GOAL)
}

pub fn random_reading() -> Vec<u8> {
    let mut reading = vec![0; READING_BYTES];
    rand::rng().fill_bytes(&mut reading);
    reading
}
