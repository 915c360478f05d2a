//! How soon a lone peer with many objects serves after SIGKILL, against after a clean stop.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use futures::StreamExt;
use strew_netsim::{Cluster, Peer};
use strew_node::{Bucket, Client, ErrorKind, PutRequest};
use tokio::time::{sleep, timeout};

use crate::{Outcome, ROUNDS, Report, compare, readings};

const GOAL: f64 = 3.0;
const IN_FLIGHT: usize = 128;
/// The load before each stop lasts a random time, so that stops fall anywhere between checkpoints.
const LOAD_MS: Range<u64> = 1000..3000;
/// More than a peer takes in that time.
const MOST_PUTS_IN_A_LOAD: u64 = 1_000_000;

const POLL_EVERY: Duration = Duration::from_millis(2);
const POLL_TIMEOUT: Duration = Duration::from_millis(200);
const POLLS_AT_ONCE: usize = 128;
const PATIENCE: Duration = Duration::from_secs(120);

pub async fn measure(report: &mut Report, count: u64) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    cluster.add([("a", Vec::<&str>::new())]).await?;
    cluster.settle().await?;
    let peer = &mut cluster.peers[0];
    let bucket = attach(peer).await?;
    bucket.create().await?;
    let began = Instant::now();
    readings::for_each(0..count, IN_FLIGHT, |number| put(&bucket, number)).await?;
    let rate = count as f64 / began.elapsed().as_secs_f64();
    report.line(&format!("{count} objects on a lone peer"), format!("{rate:7.0} a second"), true);

    let mut clean = Vec::new();
    let mut killed = Vec::new();
    let mut unused = count;
    for _ in 0..ROUNDS {
        for (kills, times) in [(true, &mut killed), (false, &mut clean)] {
            let newest = stop_under_load(peer, unused, kills).await?;
            times.push(time_start(peer, newest).await?);
            unused = newest + 1;
        }
    }
    report.line("  starts after a clean stop", format!("{clean:.1?}"), true);
    report.line("  starts after SIGKILL", format!("{killed:.1?}"), true);
    compare(report, "  SIGKILL against a clean stop", [clean, killed], GOAL);
    match cluster.settle().await?.objects {
        left if left < count => Err(format!("only {left} of {count} objects are left").into()),
        _ => Ok(()),
    }
}

async fn attach(peer: &Peer) -> Outcome<Bucket> {
    Ok(peer.client().await?.with_timeout(PATIENCE).bucket("bench")?)
}

/// One copy is all that a lone peer can keep, so nothing waits for repair.
fn put(bucket: &Bucket, number: u64) -> PutRequest {
    bucket.put(readings::key(number), readings::body(number)).replicas(1)
}

/// Puts readings from `first` on, and ends the peer right after one is acknowledged. Gives that one.
async fn stop_under_load(peer: &mut Peer, first: u64, kills: bool) -> Outcome<u64> {
    let bucket = attach(peer).await?;
    let newest = first + MOST_PUTS_IN_A_LOAD;
    let load = readings::for_each(first..newest, IN_FLIGHT, |number| put(&bucket, number));
    let ending = async {
        sleep(Duration::from_millis(rand::random_range(LOAD_MS))).await;
        put(&bucket, newest).await?;
        if kills {
            peer.kill();
        }
        Outcome::Ok(())
    };
    tokio::select! {
        ended = ending => ended?,
        loaded = load => return loaded.and(Err("the load ended before the peer did".into())),
    }
    if !kills && !peer.stop().await?.success() {
        return Err(format!("the peer did not stop cleanly:\n{}", peer.log_text()).into());
    }
    Ok(newest)
}

/// The time from the start of the process until it has served this reading.
async fn time_start(peer: &mut Peer, number: u64) -> Outcome<Duration> {
    let began = Instant::now();
    peer.start_with(&[])?;
    // The gets overlap, so that the pauses between one get's own retries are not measured.
    let ticks = futures::stream::repeat(()).then(|()| sleep(POLL_EVERY));
    let polls = ticks.map(|()| poll(&peer.folder, number)).buffer_unordered(POLLS_AT_ONCE);
    let mut answers = std::pin::pin!(polls.filter_map(std::future::ready));
    match timeout(PATIENCE, answers.next()).await {
        Ok(Some(answer)) => answer?,
        _ => return Err(format!("the peer did not serve:\n{}", peer.log_text()).into()),
    }
    Ok(began.elapsed())
}

/// Gives nothing while the peer is not ready.
async fn poll(folder: &Path, number: u64) -> Option<strew_node::Result<()>> {
    let client = Client::attach_within(folder, Duration::ZERO).await.ok()?;
    let bucket = client.with_timeout(POLL_TIMEOUT).bucket("bench").ok()?;
    match readings::check(&bucket, number).await {
        Err(error) if error.kind() == ErrorKind::Unavailable => None,
        answer => Some(answer),
    }
}
