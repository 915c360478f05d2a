//! A peer embedded in this program, which leads two `strew` processes and takes readings.

use std::time::{Duration, Instant};

use strew_netsim::Cluster;
use strew_node::{Bucket, Bytes, Node};
use tokio::task::JoinSet;

use crate::readings::{IN_FLIGHT, random_reading};
use crate::{Outcome, leader};

const NAME: &str = "embedded";

/// Acknowledged puts a second, unless the embedded peer lost the lead.
pub async fn round(lasting: Duration) -> Outcome<Option<f64>> {
    let scratch = tempfile::tempdir()?;
    let builder = Node::builder(scratch.path().join(NAME)).name(NAME);
    let node = builder.listen("127.0.0.1:0").mdns(false).init().start().await?;
    let mut others = Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path());
    for name in ["b", "c"] {
        let mut peer = others.prepare(name, &[""; 0]);
        peer.join(&node.invite().admin().await?)?;
        peer.ready().await?;
        others.peers.push(peer);
    }
    let before = others.settle().await?;
    let bucket = node.bucket("bench")?;
    bucket.create().await?;

    let began = Instant::now();
    let mut sensors: JoinSet<_> =
        (0..IN_FLIGHT).map(|sensor| put_until(bucket.clone(), sensor, began + lasting)).collect();
    let mut acknowledged = 0;
    while let Some(count) = sensors.join_next().await {
        acknowledged += count??;
    }
    let rate = acknowledged as f64 / began.elapsed().as_secs_f64();

    let after = others.settle().await?;
    if after.objects != acknowledged || after.under_target > 0 {
        return Err(format!(
            "Strew acknowledged {acknowledged} objects and has {}, of which {} lack a copy",
            after.objects, after.under_target
        )
        .into());
    }
    node.shutdown().await?;
    Ok([before, after].iter().all(|status| leader(status) == Some(NAME)).then_some(rate))
}

/// Puts one reading after another, and says how many.
async fn put_until(bucket: Bucket, sensor: u64, end: Instant) -> strew_node::Result<u64> {
    let mut count = 0;
    while Instant::now() < end {
        let key = format!("sensor-{sensor}/{count:08}");
        bucket.put(key, Bytes::from(random_reading())).replicas(3).await?;
        count += 1;
    }
    Ok(count)
}
