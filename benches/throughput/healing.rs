//! How soon a cluster is back after it loses its leader, and a holder.

use std::cell::Cell;
use std::time::{Duration, Instant};

use strew_netsim::Cluster;
use strew_node::{Bucket, PeerState};

use crate::{MIB, Outcome, Report, noise, rate_of};

const OBJECTS: u64 = 16;
const OBJECT_BYTES: u64 = 64 * MIB;

/// The slowest of five kills of the leader, each timed to the next acknowledged write.
pub async fn failover(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    cluster.add(["a", "b", "c"].map(|name| (name, Vec::<&str>::new()))).await?;
    let mut slowest = Duration::ZERO;
    for _ in 0..5 {
        let leader = cluster
            .settle()
            .await?
            .peers
            .into_iter()
            .find(|peer| peer.leader)
            .ok_or("no leader")?
            .name;
        let bucket =
            cluster.peer(if leader == "a" { "b" } else { "a" })?.client().await?.bucket("bench")?;
        bucket.put("x", "before").await?;
        cluster.peer(&leader)?.kill();
        let began = Instant::now();
        bucket.put("x", "after").await?;
        slowest = slowest.max(began.elapsed());
        cluster.peer(&leader)?.start().await?;
    }
    report.line(
        "leader killed, to the next write",
        format!("{:7.2} s, goal 3 or less", slowest.as_secs_f64()),
        slowest.as_secs() < 3,
    );
    Ok(())
}

/// Three peers each take 1 GiB. One is destroyed while a reader is at work, and a fourth takes over.
pub async fn repair(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let options = || vec!["--repair-after=1s", "--repair-rate=0"];
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    cluster.add(["a", "b", "c"].map(|name| (name, options()))).await?;
    cluster.settle().await?;
    let bucket = cluster.client().await?.bucket("bench")?;
    let putting = async {
        for number in 0..OBJECTS {
            bucket.put(number.to_string(), noise(OBJECT_BYTES)).replicas(3).await?;
        }
        Ok(())
    };
    let put = rate_of(OBJECTS * OBJECT_BYTES, putting).await?;
    cluster.add([("d", options())]).await?;
    let (reader, reads) = (cluster.peer("d")?.client().await?.bucket("bench")?, Cell::new(0));

    let healing = async {
        let victim = cluster.peer("c")?;
        victim.kill();
        std::fs::remove_dir_all(&victim.folder)?;
        // Repair may begin as soon as the peer is suspect, so the clock starts then.
        cluster.until("it is missed", |status| status.peers[2].state != PeerState::Up).await?;
        rate_of(OBJECTS * OBJECT_BYTES, until_none_is_on("c", &bucket)).await
    };
    let repair = tokio::select! {
        healed = healing => healed?,
        failed = keep_reading(&reader, &reads) => return Err(format!("a read failed: {failed}").into()),
    };
    report.line("put of 1 GiB, three replicas", format!("{:7.0} MiB/s", put / MIB as f64), true);
    report.rate("repair of that 1 GiB, under load", repair, put, 0.5);
    report.line("reads meanwhile", format!("{:7}, none failed", reads.get()), reads.get() > 0);
    Ok(())
}

async fn until_none_is_on(peer: &str, bucket: &Bucket) -> strew_node::Result<()> {
    for number in 0..OBJECTS {
        let is_clear = |info: &strew_node::ObjectInfo| {
            !info.under_target && info.parts[0].groups.iter().all(|group| group.peer != peer)
        };
        let check = || async { bucket.stat(number.to_string()).await.ok().filter(is_clear) };
        strew_netsim::eventually("it is repaired", Duration::from_secs(600), check).await?;
    }
    Ok(())
}

/// Reads a mebibyte from anywhere, ten times a second.
async fn keep_reading(bucket: &Bucket, reads: &Cell<u64>) -> strew_node::Error {
    loop {
        let (key, first) =
            (rand::random_range(0..OBJECTS).to_string(), rand::random_range(0..OBJECT_BYTES - MIB));
        let reading = async { bucket.get(key).range(first..first + MIB).await?.bytes().await };
        if let (Err(error), ()) =
            tokio::join!(reading, tokio::time::sleep(Duration::from_millis(100)))
        {
            return error;
        }
        reads.set(reads.get() + 1);
    }
}
