//! Real peers whose catalog has a million objects, beside some whose catalog has a tenth of that.

use std::path::Path;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt};
use strew_netsim::{Cluster, Peer};
use strew_node::internals::OfflineCatalog;
use strew_node::{Bucket, PeerState};
use strew_protocol::{Header, ObjectName};

use crate::{MIB, Outcome, Report, compare, random};

const OPERATIONS: u64 = 1000;
const PAGE: usize = 1000;

struct Site {
    cluster: Cluster,
    bucket: Bucket,
    times: [Vec<Duration>; 3],
}

pub async fn measure(report: &mut Report) -> Outcome<()> {
    let scratch = [tempfile::tempdir()?, tempfile::tempdir()?];
    let mut sites = [
        Site::new(scratch[0].path(), 100_000, report).await?,
        Site::new(scratch[1].path(), 1_000_000, report).await?,
    ];
    // In turn, so that both meet the same noise.
    for (kind, what) in ["put", "get", "a page of ls"].into_iter().enumerate() {
        for number in 0..if kind == 2 { OPERATIONS / 10 } else { OPERATIONS } {
            for site in &mut sites {
                site.operate(kind, number).await?;
            }
        }
        compare(
            report,
            &format!("{what}, 1M against 100k"),
            sites.each_ref().map(|site| site.times[kind].clone()),
            1.5,
        );
    }
    let mut repairs = [Vec::new(), Vec::new()];
    for (site, times) in sites.iter_mut().zip(&mut repairs) {
        times.push(site.lose_a_peer().await?);
    }
    compare(report, "a lost peer, 1M against 100k", repairs, 1.5);
    let peak = sites[1]
        .cluster
        .peers
        .iter()
        .filter_map(Peer::peak_resident_bytes)
        .max()
        .ok_or("this system does not report memory")?;
    report.line(
        "fullest manager, 1M objects",
        format!("{:7} MiB resident, goal under 128", peak / MIB),
        peak < 128 * MIB,
    );
    Ok(())
}

/// Keys are in no order, so that the real ones lie all over the tree.
fn key(kind: &str, number: u64) -> String {
    format!("{:016x}", strew_placement::hash(&format!("{kind} {number}")))
}

impl Site {
    /// Fills the founder's catalog directly. The other managers get it as a snapshot.
    async fn new(folder: &Path, count: u64, report: &mut Report) -> Outcome<Self> {
        let options = || vec!["--repair-after=1s", "--repair-rate=0"];
        let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), folder);
        cluster.add([("a", options())]).await?;
        cluster.client().await?.bucket("bench")?.create().await?;
        cluster.peers[0].stop().await?;
        fill(&cluster.peers[0].folder, count)?;
        let file_bytes = cluster.peers[0].folder.join("catalog.redb").metadata()?.len();
        let began = Instant::now();
        cluster.peers[0].start().await?;
        let (start, bucket) = (began.elapsed(), cluster.client().await?.bucket("bench")?);
        report.line(
            &format!("{count} objects"),
            format!("{:7} MiB of catalog, opened in {start:.1?}", file_bytes / MIB),
            true,
        );

        let (began, mut writes, mut slowest) = (Instant::now(), 0, Duration::ZERO);
        let joining = async {
            cluster.add(["b", "c"].map(|name| (name, options()))).await?;
            while cluster.settle().await.is_err() && began.elapsed() < Duration::from_secs(900) {}
            cluster.settle().await
        };
        let writing = async {
            loop {
                let asked = Instant::now();
                if let Err(error) = bucket.put("meanwhile", random(200)).replicas(1).await {
                    return error;
                }
                (writes, slowest) = (writes + 1, slowest.max(asked.elapsed()));
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        };
        tokio::select! { joined = joining => joined?, failed = writing => return Err(failed.into()) };
        let figure = format!(
            "{:7.1} s; {writes} puts meanwhile, the slowest in {slowest:.0?}",
            began.elapsed().as_secs_f64()
        );
        report.line("  two new managers catch up", figure, writes > 0);
        Ok(Self { cluster, bucket, times: Default::default() })
    }

    async fn operate(&mut self, kind: usize, number: u64) -> Outcome<()> {
        let (bucket, key, began) = (&self.bucket, key("real", number), Instant::now());
        match kind {
            0 => drop(bucket.put(key, random(1024)).replicas(3).await?),
            1 => drop(bucket.get(key).await?.bytes().await?),
            _ => assert_eq!(
                bucket.list(&key[..1]).take(PAGE).try_collect::<Vec<_>>().await?.len(),
                PAGE
            ),
        }
        self.times[kind].push(began.elapsed());
        Ok(())
    }

    /// How long the repair of a thousand groups takes, from when their holder is missed.
    async fn lose_a_peer(&mut self) -> Outcome<Duration> {
        self.cluster.add([("d", vec!["--role=terminal"])]).await?;
        self.cluster.settle().await?;
        self.cluster.peer("c")?.kill();
        self.cluster.until("it is missed", |status| status.peers[2].state != PeerState::Up).await?;
        let began = Instant::now();
        self.cluster
            .until("it is repaired", |status| status.moved_bytes >= OPERATIONS * 1024)
            .await?;
        Ok(began.elapsed())
    }
}

fn fill(folder: &Path, count: u64) -> Outcome<()> {
    let mut names = (0..count)
        .map(|number| format!("bench/{}", key("filler", number)).parse())
        .collect::<Result<Vec<ObjectName>, _>>()?;
    names.sort();
    let mut catalog = OfflineCatalog::open(folder)?;
    Ok(names.chunks(10_000).try_for_each(|names| {
        catalog.put(names.iter().map(|name| (name.clone(), Header::default())))
    })?)
}
