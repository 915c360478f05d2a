//! The comparison over S3: Strew's leader against Garage, and a follower against the leader.

use std::time::Duration;

use crate::garage::Garage;
use crate::gateways::{self, Via};
use crate::load::{CASES, Load, Pace};
use crate::s3_client::Endpoint;
use crate::{Options, Outcome, under_one_leader, verdict};

/// Over Garage at its default of not syncing. For each case, a put's and a get's.
const GOALS: [f64; 6] = [2.0, 1.25, 2.5, 2.5, 2.0, 1.5];
/// A follower's rate over the leader's, in every case.
const FOLLOWER_GOAL: f64 = 0.8;
const MOST_MEMORY: u64 = 64 << 20;

/// Each round's pace in each case, and the most memory that a node used.
#[derive(Default)]
struct Results {
    rounds: Vec<Vec<Pace>>,
    peak_bytes: u64,
}

/// Says whether every goal was met.
pub async fn compare(options: &Options) -> Outcome<bool> {
    let load = Load::new(Duration::from_secs(options.seconds));
    if let Some(url) = &options.endpoint {
        return endpoint_alone(url, &load, options).await.map(|()| true);
    }
    let [mut leader, mut follower, mut unsynced, mut synced] = <[Results; 4]>::default();
    // Each round has fresh clusters, one at a time, so that none works in another's background.
    for round in 1..=options.rounds {
        eprintln!("S3, round {round} of {}", options.rounds);
        for (via, results) in [(Via::Leader, &mut leader), (Via::Follower, &mut follower)] {
            results.add(under_one_leader(async || gateways::round(&load, via).await).await?);
        }
        let Some(program) = &options.garage else { continue };
        for (syncs, results) in [(false, &mut unsynced), (true, &mut synced)] {
            if !syncs || options.garage_syncing {
                let garage = Garage::start(program, syncs).await?;
                results.add((load.run(&garage.endpoint(0)?).await?, garage.peak_bytes()));
            }
        }
    }

    let mut met = table("Strew's leader | Garage not syncing", &leader, &unsynced, Some(GOALS));
    met &= table("a follower | the leader", &follower, &leader, Some([FOLLOWER_GOAL; 6]));
    table("Strew's leader | Garage syncing", &leader, &synced, None);
    let peak = leader.peak_bytes.max(follower.peak_bytes);
    println!(
        "{:6.1} MiB at a node's peak: Strew, goal {} or less{}",
        mebibytes(peak),
        mebibytes(MOST_MEMORY),
        verdict(peak <= MOST_MEMORY)
    );
    for (name, results) in [("Garage not syncing", unsynced), ("Garage syncing", synced)] {
        if !results.rounds.is_empty() {
            println!("{:6.1} MiB at a node's peak: {name}", mebibytes(results.peak_bytes));
        }
    }
    Ok(met && peak <= MOST_MEMORY)
}

async fn endpoint_alone(url: &str, load: &Load, options: &Options) -> Outcome<()> {
    let [access, secret] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
        .map(|name| std::env::var(name).map_err(|_| format!("{name} is not set")));
    let endpoint = Endpoint::new(url, &options.bucket, &access?, &secret?)?;
    let mut results = Results::default();
    for _ in 0..options.rounds {
        results.rounds.push(load.run(&endpoint).await?);
    }
    println!("Objects a second (99th percentile)");
    for (case, pace) in results.medians().into_iter().enumerate() {
        println!("{}{pace}", label(case));
    }
    Ok(())
}

/// Prints one store's paces over another's, if that was measured. Says whether they meet the goals.
fn table(title: &str, ours: &Results, theirs: &Results, goals: Option<[f64; 6]>) -> bool {
    if theirs.rounds.is_empty() {
        return true;
    }
    println!("Objects a second (99th percentile): {title}");
    let mut met = true;
    for (case, (ours, theirs)) in ours.medians().into_iter().zip(theirs.medians()).enumerate() {
        let ratio = ours.per_second / theirs.per_second;
        print!("{}{ours} |{theirs} {ratio:5.2} times", label(case));
        if let Some(goal) = goals.map(|goals| goals[case]) {
            print!(", goal {goal} or more{}", verdict(ratio >= goal));
            met &= ratio >= goal;
        }
        println!();
    }
    met
}

fn label(case: usize) -> String {
    format!("{} {:8}", ["PUT", "GET"][case % 2], CASES[case / 2].name)
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

impl Results {
    fn add(&mut self, (paces, peak_bytes): (Vec<Pace>, u64)) {
        self.rounds.push(paces);
        self.peak_bytes = self.peak_bytes.max(peak_bytes);
    }

    /// The median round's pace in each case. There must have been a round.
    fn medians(&self) -> Vec<Pace> {
        let median = |case: usize| {
            let mut paces: Vec<Pace> = self.rounds.iter().map(|round| round[case]).collect();
            paces.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
            paces[paces.len() / 2]
        };
        (0..GOALS.len()).map(median).collect()
    }
}
