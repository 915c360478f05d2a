//! Strew against Garage through one S3 client, and against NATS JetStream through its library.
//!
//! `cargo bench --bench versus -- --garage PATH --nats PATH`, with either or both. It exits with 1
//! if a figure misses its goal.

mod garage;
mod gateways;
mod library;
mod load;
mod nats;
mod nats_client;
mod objects;
mod readings;
#[path = "../../tests/cluster/s3_client.rs"]
#[allow(dead_code, reason = "it is the tests' module")]
mod s3_client;

use std::error::Error;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use strew_node::Status;
use tokio::runtime::{Builder, Runtime};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// How often a round of Strew's is tried, if the lead passes to another peer during it.
const ATTEMPTS: usize = 3;

/// Measures three Strew peers beside each store whose binary is given, or else one S3 endpoint
#[derive(Parser)]
struct Options {
    /// A Garage binary
    #[arg(long, value_name = "PATH")]
    garage: Option<PathBuf>,
    /// Also measure Garage with syncing on, for which there is no goal
    #[arg(long, requires = "garage")]
    garage_syncing: bool,
    /// A NATS server binary. Without --garage, only this comparison is run
    #[arg(long, value_name = "PATH")]
    nats: Option<PathBuf>,
    /// Measure only this endpoint. Its key is in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "URL", conflicts_with_all = ["garage", "nats"])]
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

fn main() -> Outcome<ExitCode> {
    let options = Options::parse();
    let mut met = true;
    if options.garage.is_some() || options.nats.is_none() {
        // The client keeps to one thread, and leaves the rest of the machine to the stores.
        let runtime = Builder::new_current_thread().enable_all().build()?;
        met &= runtime.block_on(objects::compare(&options))?;
    }
    if let Some(program) = &options.nats {
        // An embedded peer runs on its program's runtime, which usually has a thread for each core.
        met &= Runtime::new()?.block_on(readings::compare(program, &options))?;
    }
    Ok(ExitCode::from(u8::from(!met)))
}

/// The name of the peer that leads a cluster of one zone.
fn leader(status: &Status) -> Option<&str> {
    status.peers.iter().find(|peer| peer.leader).map(|peer| peer.name.as_str())
}

/// Repeats a round that gives nothing, as one does if its leader changes.
async fn under_one_leader<T>(round: impl AsyncFn() -> Outcome<Option<T>>) -> Outcome<T> {
    for _ in 0..ATTEMPTS {
        match round().await? {
            Some(figures) => return Ok(figures),
            None => eprintln!("Strew's leader changed, so this round does not count"),
        }
    }
    Err(format!("Strew's leader changed in {ATTEMPTS} rounds in a row").into())
}

fn verdict(met: bool) -> &'static str {
    if met { "" } else { "  MISSED" }
}
