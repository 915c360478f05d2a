//! What a peer costs while idle, what a tiny object does, and what is left once it is deleted.
//!
//! There are three managers, one of them a gateway. Each figure is that of the worst of them.

use std::time::{Duration, Instant};

use strew_netsim::Cluster;
use tokio::process::Command;
use tokio::time::sleep;

use crate::costs::{self, Cost, mebibytes, most, most_growth, until_quiet};
use crate::{MIB, Outcome, Report, readings, s3};

const OBJECTS: u64 = 100_000;
const IN_FLIGHT: usize = 16;

const MOST_WRITTEN_EACH: u64 = 4000;
const MOST_KEPT_EACH: u64 = 1000;
const MOST_IDLE_MEMORY: u64 = 25 * MIB;
const MOST_PEAK_MEMORY: u64 = 64 * MIB;
const MOST_LEFT: u64 = 12 * MIB;

/// Longer than a peer puts off any of its work.
const QUIET: Duration = Duration::from_secs(12);
/// Enough for new peers, which have no work to put off.
const QUIET_AT_FIRST: Duration = Duration::from_secs(2);
/// Processor time is counted in hundredths of a second, so a share of 1% takes long to tell.
const IDLE: Duration = Duration::from_secs(20);
const ROOM_BACK_WITHIN: Duration = Duration::from_secs(60);

pub async fn measure(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let (cluster, empty) = start(scratch.path()).await?;
    idle(&cluster, report).await?;

    let full = fill(&cluster, readings::key, report).await?;
    let (written, kept) = for_each_object(&empty, &full)?;
    report.line(
        "  written by a peer",
        format!("{written:7} bytes for each, goal {MOST_WRITTEN_EACH} or less"),
        written <= MOST_WRITTEN_EACH,
    );
    report.line(
        "  kept by a peer",
        format!("{kept:7} bytes for each, goal {MOST_KEPT_EACH} or less"),
        kept <= MOST_KEPT_EACH,
    );
    let files = most_growth(&empty, &full, |cost| cost.files);
    report.line("  new files on a peer", format!("{files:7}"), true);
    let resident = most(&full, |cost| cost.usage.resident_bytes);
    report.mebibytes("  memory, idle again", resident, MOST_IDLE_MEMORY);

    let emptied = delete_all(&cluster, &empty, report).await?;
    let left = most_growth(&empty, &emptied, |cost| cost.kept_bytes);
    report.mebibytes("  a folder, over an empty one", left, MOST_LEFT);
    let resident = most(&emptied, |cost| cost.usage.resident_bytes);
    report.line("  memory, idle again", format!("{:7.1} MiB", mebibytes(resident)), true);
    let peak = most(&emptied, |cost| cost.usage.peak_bytes);
    report.mebibytes("memory at its peak", peak, MOST_PEAK_MEMORY);
    Ok(())
}

/// The same load with keys in no order, each of which changes a different page of an index.
pub async fn random_keys(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let (cluster, empty) = start(scratch.path()).await?;
    let full = fill(&cluster, readings::random_key, report).await?;
    let (written, kept) = for_each_object(&empty, &full)?;
    report.line("  random keys, written by a peer", format!("{written:7} bytes for each"), true);
    report.line("  random keys, kept by a peer", format!("{kept:7} bytes for each"), true);
    Ok(())
}

/// Gives the cluster, and its costs before its first object.
async fn start(folder: &std::path::Path) -> Outcome<(Cluster, Vec<Cost>)> {
    let (cluster, _) = s3::gateway(folder).await?;
    until_quiet(&cluster, QUIET_AT_FIRST).await?;
    let empty = costs::of(&cluster)?;
    Ok((cluster, empty))
}

async fn idle(cluster: &Cluster, report: &mut Report) -> Outcome<()> {
    // The load writes this key again, so it adds nothing to the count.
    cluster.client().await?.bucket("bench")?.put(readings::key(0), readings::body(0)).await?;
    until_quiet(cluster, QUIET).await?;
    let before = costs::of(cluster)?;
    sleep(IDLE).await;
    let after = costs::of(cluster)?;
    let resident = most(&after, |cost| cost.usage.resident_bytes);
    report.mebibytes("idle, memory", resident, MOST_IDLE_MEMORY);
    let busy_ms = most_growth(&before, &after, |cost| cost.usage.processor_time.as_millis() as u64);
    let share = 100.0 * Duration::from_millis(busy_ms).div_duration_f64(IDLE);
    report.line("idle, processor", format!("{share:7.2}% of a core, goal 1 or less"), share <= 1.0);
    let written = most_growth(&before, &after, |cost| cost.usage.written_bytes);
    report.line("idle, disk", format!("{written:7} bytes written, goal 0"), written == 0);
    Ok(())
}

/// Puts the objects, and gives the costs once the work that was put off is done too.
async fn fill(
    cluster: &Cluster,
    key: fn(u64) -> String,
    report: &mut Report,
) -> Outcome<Vec<Cost>> {
    let bucket = cluster.client().await?.bucket("bench")?;
    let began = Instant::now();
    let put = |number| bucket.put(key(number), readings::body(number));
    readings::for_each(0..OBJECTS, IN_FLIGHT, put).await?;
    drop(bucket);
    report_rate(cluster, "100,000 objects of 200 bytes", began, report).await?;
    let full = costs::of(cluster)?;
    expect_objects(cluster, OBJECTS).await?;
    Ok(full)
}

/// The bytes written and the bytes kept.
fn for_each_object(empty: &[Cost], full: &[Cost]) -> Outcome<(u64, u64)> {
    let written = most_growth(empty, full, |cost| cost.usage.written_bytes);
    if written == 0 {
        return Err("no writes were counted: set TMPDIR to a folder on a disk".into());
    }
    let kept = most_growth(empty, full, |cost| cost.kept_bytes);
    Ok((written.div_ceil(OBJECTS), kept.div_ceil(OBJECTS)))
}

/// Deletes the objects, and gives the costs once their room is back, or has had its time.
async fn delete_all(cluster: &Cluster, empty: &[Cost], report: &mut Report) -> Outcome<Vec<Cost>> {
    let began = Instant::now();
    let mut command = Command::from(cluster.peers[0].command());
    let output = command.args(["rm", "-r", "bench"]).kill_on_drop(true).output().await?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!("`strew rm -r` failed: {said}").into());
    }
    let give_up = Instant::now() + ROOM_BACK_WITHIN;
    report_rate(cluster, "all deleted", began, report).await?;
    expect_objects(cluster, 0).await?;
    // Removing a file need not count as a write, so room may still come back in the quiet.
    loop {
        let now = costs::of(cluster)?;
        if most_growth(empty, &now, |cost| cost.kept_bytes) <= MOST_LEFT || Instant::now() > give_up
        {
            return Ok(now);
        }
        sleep(Duration::from_secs(1)).await;
    }
}

/// Reports a load that has just ended, once the peers have stopped writing.
async fn report_rate(
    cluster: &Cluster,
    what: &str,
    began: Instant,
    report: &mut Report,
) -> Outcome<()> {
    let rate = OBJECTS as f64 / began.elapsed().as_secs_f64();
    let deferred = until_quiet(cluster, QUIET).await?;
    let ending =
        deferred.map_or("never stopped".into(), |time| format!("stopped {time:.1?} later"));
    report.line(what, format!("{rate:7.0} a second; writing {ending}"), deferred.is_some());
    Ok(())
}

async fn expect_objects(cluster: &Cluster, count: u64) -> Outcome<()> {
    let status = cluster.settle().await?;
    if status.objects != count || status.under_target > 0 {
        return Err(format!(
            "there should be {count} objects, and there are {}, of which {} lack a copy",
            status.objects, status.under_target
        )
        .into());
    }
    Ok(())
}
