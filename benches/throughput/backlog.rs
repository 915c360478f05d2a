//! What a long backlog of queued readings costs the peer that keeps it.

use std::time::{Duration, Instant};

use strew_netsim::Cluster;
use strew_node::Ack;

use crate::costs::{self, mebibytes, most, most_growth, until_quiet};
use crate::{MIB, Outcome, Report, readings};

const IN_FLIGHT: usize = 64;
const MOST_GROWTH: u64 = 16 * MIB;
const MOST_KEPT_EACH: u64 = 400;
const QUIET: Duration = Duration::from_secs(3);

/// Of two managers one is killed, which leaves the other with no leader.
pub async fn measure(report: &mut Report, count: u64) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    cluster.add(["site", "device"].map(|name| (name, Vec::<&str>::new()))).await?;
    cluster.settle().await?;
    let bucket = cluster.peer("device")?.client().await?.bucket("bench")?;
    bucket.put("before", "").await?;
    cluster.peer("site")?.kill();
    until_quiet(&cluster, QUIET).await?;
    let before = costs::of(&cluster)?;

    let began = Instant::now();
    let queue = |number| bucket.put(readings::key(number), readings::body(number)).ack(Ack::Local);
    readings::for_each(0..count, IN_FLIGHT, queue).await?;
    let rate = count as f64 / began.elapsed().as_secs_f64();
    drop(bucket);
    until_quiet(&cluster, QUIET).await?;
    let after = costs::of(&cluster)?;

    report.line(&format!("{count} queued readings"), format!("{rate:7.0} a second"), true);
    let growth = most_growth(&before, &after, |cost| cost.usage.resident_bytes);
    report.mebibytes("  growth of memory", growth, MOST_GROWTH);
    let peak = most(&after, |cost| cost.usage.peak_bytes);
    report.line("  all its memory, at its peak", format!("{:7.1} MiB", mebibytes(peak)), true);
    let kept = most_growth(&before, &after, |cost| cost.kept_bytes).div_ceil(count);
    report.line(
        "  on disk",
        format!("{kept:7} bytes for each, goal {MOST_KEPT_EACH} or less"),
        kept <= MOST_KEPT_EACH,
    );

    // A status waits this long for a leader, and then gives what the peer knows.
    let client = cluster.client().await?.with_timeout(Duration::from_secs(1));
    match client.status().await?.outbox {
        queued if queued == count => Ok(()),
        queued => Err(format!("{count} readings were queued, and the outbox has {queued}").into()),
    }
}
