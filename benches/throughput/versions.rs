//! A bucket with a hundred versions of each key, beside one that keeps none.

use std::path::Path;
use std::time::{Duration, Instant};

use futures::{StreamExt, TryStreamExt};
use strew_netsim::Cluster;
use strew_node::{Bucket, KeepVersions};

use crate::{Outcome, Report, compare, random};

const KEYS: u64 = 1000;
const VERSIONS: u64 = 100;
const OPERATIONS: u64 = 1000;
const BYTES: u64 = 1024;
const AT_ONCE: usize = 64;

/// Each bucket has a cluster of its own, so that neither pays for the other's rows.
pub async fn measure(report: &mut Report) -> Outcome<()> {
    let scratch = [tempfile::tempdir()?, tempfile::tempdir()?];
    let sites = [fill(scratch[0].path(), 0).await?, fill(scratch[1].path(), VERSIONS).await?];
    // In turn, so that both meet the same noise.
    for (kind, what) in ["put", "get", "a page of ls"].into_iter().enumerate() {
        let mut times = [Vec::new(), Vec::new()];
        for number in 0..if kind == 2 { OPERATIONS / 10 } else { OPERATIONS } {
            let key = key(number * 7919);
            for ((_, bucket), times) in sites.iter().zip(&mut times) {
                let (bytes, began) = (random(BYTES as usize), Instant::now());
                match kind {
                    0 => drop(bucket.put(&key, bytes).await?),
                    1 => drop(bucket.get(&key).await?.bytes().await?),
                    _ => drop(bucket.page("", None, "", 1000).await?),
                }
                times.push(began.elapsed());
            }
        }
        compare(report, &format!("{what}, {VERSIONS} versions against 0"), times, 1.3);
    }
    Ok(())
}

fn key(number: u64) -> String {
    format!("reports/{:04}", number % KEYS)
}

async fn fill(folder: &Path, old_versions: u64) -> Outcome<(Cluster, Bucket)> {
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), folder);
    cluster.add(["a", "b", "c"].map(|name| (name, Vec::<&str>::new()))).await?;
    cluster.settle().await?;
    let bucket = cluster.client().await?.with_timeout(Duration::from_secs(60)).bucket("data")?;
    bucket
        .create()
        .keep_versions(if old_versions > 0 { KeepVersions::Forever } else { KeepVersions::None })
        .await?;
    let puts = (0..KEYS * (old_versions + 1))
        .map(|number| bucket.put(key(number), random(BYTES as usize)).into_future());
    futures::stream::iter(puts).buffer_unordered(AT_ONCE).try_for_each(async |_| Ok(())).await?;
    if bucket.usage().await?.old_versions != KEYS * old_versions {
        return Err("the bucket has not kept what it should".into());
    }
    // The holders have yet to hear of the last of the writes.
    tokio::time::sleep(Duration::from_secs(15)).await;
    Ok((cluster, bucket))
}
