//! Strew against Garage, or any S3 endpoint alone, through one client.
//!
//! `cargo bench --bench versus -- --garage PATH`. It exits with 1 if a figure misses its goal.

mod garage;
mod load;
#[path = "../../tests/cluster/s3_client.rs"]
#[allow(dead_code, reason = "it is the tests' module")]
mod s3_client;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use strew_netsim::{Cluster, Peer};

use garage::Garage;
use load::{CASES, Load, Pace};
use s3_client::Endpoint;

type Outcome<T> = Result<T, Box<dyn Error>>;

/// For each case, a put's and a get's.
const GOALS: [f64; 6] = [3.0, 1.25, 3.0, 1.25, 2.0, 1.5];
const MOST_MEMORY: u64 = 64 << 20;

/// Measures three Strew peers, and three Garage nodes if a binary is given, or else one endpoint
#[derive(Parser)]
struct Options {
    /// A Garage binary
    #[arg(long, value_name = "PATH")]
    garage: Option<PathBuf>,
    /// Which of the three nodes the client talks to. Strew's first one leads
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=3))]
    via: u8,
    /// Measure only this endpoint. Its key is in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "URL", conflicts_with = "garage")]
    endpoint: Option<String>,
    /// A bucket there, which keeps what is written
    #[arg(long, default_value = "bench")]
    bucket: String,
    /// How long each put and each get goes on
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// Each round's pace in each case, and the most memory that a node used.
#[derive(Default)]
struct Results {
    rounds: Vec<Vec<Pace>>,
    peak_bytes: u64,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome<ExitCode> {
    let options = Options::parse();
    let (load, via) =
        (Load::new(Duration::from_secs(options.seconds)), usize::from(options.via) - 1);
    let [mut ours, mut synced, mut unsynced] = <[Results; 3]>::default();
    // Each round has fresh clusters, one at a time, so that none works in another's background.
    for _ in 0..options.rounds {
        if let Some(url) = &options.endpoint {
            let [access, secret] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"]
                .map(|name| std::env::var(name).map_err(|_| format!("{name} is not set")));
            ours.rounds
                .push(load.run(&Endpoint::new(url, &options.bucket, &access?, &secret?)?).await?);
            continue;
        }
        ours.add(strew(&load, via).await?);
        for (program, (results, syncs)) in
            options.garage.iter().cycle().zip([(&mut synced, true), (&mut unsynced, false)])
        {
            let garage = Garage::start(program, syncs).await?;
            results.add((load.run(&garage.endpoint(via)?).await?, garage.peak_bytes()));
        }
    }
    Ok(ExitCode::from(u8::from(!report(&ours, &synced, &unsynced))))
}

async fn strew(load: &Load, via: usize) -> Outcome<(Vec<Pace>, u64)> {
    let scratch = tempfile::tempdir()?;
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    cluster.add(["a", "b", "c"].map(|name| (name, vec!["--s3=127.0.0.1:0"]))).await?;
    cluster.settle().await?;
    let client = cluster.peers[via].client().await?;
    client.bucket("bench")?.create().await?;
    let (url, key) =
        (client.status().await?.s3.unwrap_or_default(), client.create_key("bench").await?);
    let paces = load
        .run(&Endpoint::new(&url, "bench", &key.access_key, &key.secret_key.unwrap_or_default())?)
        .await?;
    let status = client.status().await?;
    if status.under_target > 0 {
        return Err(format!("{} objects have fewer than three copies", status.under_target).into());
    }
    Ok((paces, cluster.peers.iter().filter_map(Peer::peak_resident_bytes).max().unwrap_or(0)))
}

impl Results {
    fn add(&mut self, (paces, peak_bytes): (Vec<Pace>, u64)) {
        self.rounds.push(paces);
        self.peak_bytes = self.peak_bytes.max(peak_bytes);
    }

    fn median(&self, case: usize) -> Option<Pace> {
        let mut paces: Vec<Pace> = self.rounds.iter().map(|round| round[case]).collect();
        paces.sort_by(|a, b| a.per_second.total_cmp(&b.per_second));
        paces.get(paces.len() / 2).copied()
    }
}

/// Says whether every goal was met.
fn report(ours: &Results, synced: &Results, unsynced: &Results) -> bool {
    let mut met = ours.peak_bytes <= MOST_MEMORY;
    println!(
        "{:12}objects a second (99th percentile), and then Garage syncing, and Garage not",
        ""
    );
    for (at, goal) in GOALS.into_iter().enumerate() {
        let Some(pace) = ours.median(at) else { continue };
        print!("{} {:8}{pace}", ["PUT", "GET"][at % 2], CASES[at / 2].name);
        for (theirs, goal) in [(synced.median(at), goal), (unsynced.median(at), 0.0)] {
            let Some(theirs) = theirs else { continue };
            let ratio = pace.per_second / theirs.per_second;
            print!(" |{theirs} {ratio:5.2} times{}", if ratio < goal { " MISSED" } else { "" });
            met &= ratio >= goal;
        }
        println!();
    }
    let peaks = [ours, synced, unsynced].into_iter().filter(|results| results.peak_bytes > 0);
    for (results, name) in
        peaks.zip(["Strew, goal 64 or less", "Garage syncing", "Garage not syncing"])
    {
        println!("{:4} MiB at a node's peak: {name}", results.peak_bytes >> 20);
    }
    met
}
