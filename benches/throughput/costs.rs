//! What running peers have cost in memory, in writes and in room on disk.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use strew_netsim::{Cluster, Peer, Usage};
use tokio::time::sleep;

use crate::{MIB, Outcome};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// Peers that write for longer than this after a load are taken never to stop.
const MOST_DEFERRED: Duration = Duration::from_secs(120);

/// One peer's costs so far.
pub struct Cost {
    pub usage: Usage,
    pub files: u64,
    /// The bytes of the blocks that its folder takes.
    pub kept_bytes: u64,
}

/// One for each running peer.
pub fn of(cluster: &Cluster) -> Outcome<Vec<Cost>> {
    let cost = |peer: &Peer| {
        let entries = walkdir::WalkDir::new(&peer.folder).into_iter().flatten();
        let found: Vec<_> = entries.filter_map(|entry| entry.metadata().ok()).collect();
        Ok(Cost {
            usage: usage(peer)?,
            files: found.iter().filter(|found| found.is_file()).count() as u64,
            kept_bytes: found.iter().map(|found| 512 * found.blocks()).sum(),
        })
    };
    cluster.running().map(cost).collect()
}

/// The highest that a figure is on any peer.
pub fn most(costs: &[Cost], figure: impl Fn(&Cost) -> u64) -> u64 {
    costs.iter().map(figure).max().unwrap_or(0)
}

/// The most that a figure has grown on any peer.
pub fn most_growth(before: &[Cost], after: &[Cost], figure: impl Fn(&Cost) -> u64) -> u64 {
    let pairs = before.iter().zip(after);
    pairs.map(|(before, after)| figure(after).saturating_sub(figure(before))).max().unwrap_or(0)
}

/// Waits until no peer has written for `quiet`. Gives how long they went on, unless they never stopped.
pub async fn until_quiet(cluster: &Cluster, quiet: Duration) -> Outcome<Option<Duration>> {
    let written =
        || -> Outcome<u64> { cluster.running().map(|peer| Ok(usage(peer)?.written_bytes)).sum() };
    let began = Instant::now();
    let mut last_write = began;
    let mut total = written()?;
    while last_write.elapsed() < quiet {
        if last_write - began > MOST_DEFERRED {
            return Ok(None);
        }
        sleep(LOOK_EVERY).await;
        let now = written()?;
        if now != total {
            total = now;
            last_write = Instant::now();
        }
    }
    Ok(Some(last_write - began))
}

pub fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

fn usage(peer: &Peer) -> Outcome<Usage> {
    let unknown = || format!("{} has ended, or this system does not report on it", peer.name);
    Ok(peer.usage().ok_or_else(unknown)?)
}
