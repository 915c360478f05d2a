//! What a peer costs while idle, and what a tiny object does.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use strew_netsim::{Cluster, Peer, Usage};
use tokio::time::sleep;

use crate::{MIB, Outcome, Report, random, s3};

const IDLE: Duration = Duration::from_secs(30);
const TINY_OBJECTS: u64 = 100_000;

/// Three managers, one of them the leader and a gateway.
pub async fn measure(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let (cluster, _) = s3::gateway(scratch.path()).await?;
    let bucket = &cluster.client().await?.bucket("bench")?;
    bucket.put("first", random(200)).await?;
    let (resident, share, written) = idle(&cluster).await?;
    report.line(
        "idle, the largest peer",
        format!("{:7.1} MiB resident, goal 25 or less", resident as f64 / MIB as f64),
        resident <= 25 * MIB,
    );
    report.line(
        "idle, the busiest peer",
        format!("{share:7.2}% of a core, goal 1 or less"),
        share <= 1.0,
    );
    report.line("idle, all peers", format!("{written:7} bytes written, goal 0"), written == 0);

    let (before, (files, taken)) = (usages(&cluster)?, on_disk(&cluster));
    let puts = futures::stream::iter(0..TINY_OBJECTS).map(|number| {
        bucket.put(format!("sensor-{}/{number:08}", number % 16), random(200)).into_future()
    });
    puts.buffer_unordered(16).try_for_each(|_| async { Ok(()) }).await?;
    let (resident, _, written) = idle(&cluster).await?;
    let (more_files, more_taken) = on_disk(&cluster);
    let each = |bytes: u64| bytes / TINY_OBJECTS / cluster.peers.len() as u64;
    report.line(
        "100,000 objects of 200 bytes",
        format!("{:7} more files, goal 0", more_files - files),
        more_files == files,
    );
    report.line(
        "  on each peer's disk",
        format!("{:7} bytes for each", each(more_taken - taken)),
        true,
    );
    report.line(
        "  written by each peer",
        format!("{:7} bytes for each", each(written_since(&before, &usages(&cluster)?))),
        true,
    );
    report.line(
        "  idle again",
        format!("{:7.1} MiB resident, {written} bytes written", resident as f64 / MIB as f64),
        written == 0,
    );
    Ok(())
}

/// The most resident bytes, the greatest percentage of a core, and all the bytes written.
async fn idle(cluster: &Cluster) -> Outcome<(u64, f64, u64)> {
    sleep(IDLE / 3).await;
    let before = usages(cluster)?;
    sleep(IDLE).await;
    let after = usages(cluster)?;
    let busiest = before
        .iter()
        .zip(&after)
        .map(|(before, after)| after.processor_time - before.processor_time)
        .max();
    let resident = after.iter().map(|usage| usage.resident_bytes).max().unwrap_or(0);
    Ok((
        resident,
        100.0 * busiest.unwrap_or_default().div_duration_f64(IDLE),
        written_since(&before, &after),
    ))
}

fn usages(cluster: &Cluster) -> Outcome<Vec<Usage>> {
    Ok(cluster
        .peers
        .iter()
        .map(Peer::usage)
        .collect::<Option<_>>()
        .ok_or("this system does not report on processes")?)
}

fn written_since(before: &[Usage], after: &[Usage]) -> u64 {
    before.iter().zip(after).map(|(before, after)| after.written_bytes - before.written_bytes).sum()
}

/// How many files the peers have, and the bytes of their blocks.
fn on_disk(cluster: &Cluster) -> (u64, u64) {
    let entries =
        cluster.peers.iter().flat_map(|peer| walkdir::WalkDir::new(&peer.folder)).flatten();
    entries
        .filter_map(|entry| entry.metadata().ok())
        .fold((0, 0), |(files, bytes), found| (files + 1, bytes + 512 * found.blocks()))
}
