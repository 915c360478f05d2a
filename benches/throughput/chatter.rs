//! What peers say to each other while nothing happens.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use strew_netsim::Cluster;
use strew_netsim::harness::Network;
use tokio::time::sleep;

use crate::{Outcome, Report, random};

/// Long enough for the connections of a transfer to close.
const QUIET: Duration = Duration::from_secs(100);
const MEASURED: Duration = Duration::from_secs(30);
const OBJECTS: usize = 5000;
/// Five managers, eight peers that it samples and some that sample it, and a few dialled twice.
const MOST_CONNECTIONS: usize = 32;

/// The bytes a second that a peer sends on average, and the most connections of one that does not manage.
type Chatter = (f64, usize);

/// The three zones run side by side, each a cluster of its own.
pub async fn measure(report: &mut Report) -> Outcome<()> {
    let (small, large, full) = tokio::try_join!(zone(10, 0), zone(50, 0), zone(10, OBJECTS))?;
    for (what, (rate, connections), most) in
        [("10 peers", small, 1.0), ("50 peers", large, 1.5), ("10 peers, 5,000 objects", full, 1.1)]
    {
        let figure = format!(
            "{:7.2} KiB/s sent by each, goal 4 or less; {:.2} times; {connections} connections, goal {MOST_CONNECTIONS} or less",
            rate / 1024.0,
            rate / small.0
        );
        let met = rate <= 4096.0 && rate <= most * small.0 && connections <= MOST_CONNECTIONS;
        report.line(&format!("idle, {what}"), figure, met);
    }
    Ok(())
}

async fn zone(size: usize, objects: usize) -> Outcome<Chatter> {
    let scratch = tempfile::tempdir()?;
    let (mut cluster, mut network, mut peers) =
        (Cluster::new(env!("CARGO_BIN_EXE_strew"), scratch.path()), Network::new(0), Vec::new());
    for number in 0..size {
        let mut peer = cluster.prepare(&format!("p{number}"), &[""; 0]);
        network.attach(&mut peer).await?;
        peers.push(peer);
    }
    cluster.enrol(peers).await?;
    cluster.settle().await?;
    let bucket = &cluster.peers[size - 1].client().await?.bucket("bench")?;
    let puts = futures::stream::iter(0..objects)
        .map(|number| bucket.put(number.to_string(), random(200)).into_future());
    puts.buffer_unordered(16).try_for_each(|_| async { Ok(()) }).await?;
    sleep(QUIET).await;
    let sent = || network.traffic().values().sum::<u64>() as f64;
    let before = sent();
    sleep(MEASURED).await;
    let rate = (sent() - before) / MEASURED.as_secs_f64() / size as f64;
    let peers = cluster.settle().await?.peers;
    Ok((
        rate,
        peers
            .iter()
            .filter(|peer| !peer.manager)
            .map(|peer| network.connections(&peer.name))
            .max()
            .unwrap_or(0),
    ))
}
