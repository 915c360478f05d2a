//! How fast a device's backlog drains to a distant site, once its uplink is back.

use std::time::Duration;

use strew_netsim::harness::{Condition, Network, Shape};
use strew_netsim::{Cluster, eventually};
use strew_node::{Ack, Spread, Watch};
use tokio::time::{Instant, timeout, timeout_at};

use crate::{Outcome, Report, readings, round_trip};

const BACKLOG: u64 = 5000;
const ONE_WAY: Duration = Duration::from_millis(50);
/// Entries a round trip.
const GOAL: f64 = 50.0;
const PATIENCE: Duration = Duration::from_secs(60);
const SITE: [&str; 3] = ["a", "b", "c"];
const DEVICE: &str = "device";

pub async fn measure(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let (cluster, network) = start(scratch.path()).await?;
    let (site, device) = (&cluster.peers[0], &cluster.peers[SITE.len()]);
    let home = site.client().await?.bucket("bench")?;
    home.create().spread(Spread::Local).await?;
    let client = device.client().await?;
    let log = client.bucket("bench")?;
    // The device has used the bucket before its uplink is lost.
    log.put("before", "").await?;
    let round_trip = round_trip::between(device, site).await?;
    let mut feed = home.watch("").await?;

    set_uplink(&network, Condition::Cut);
    // One at a time, so that they have an order to keep.
    let queue = |number| log.put(readings::key(number), readings::body(number)).ack(Ack::Local);
    readings::for_each(0..BACKLOG, 1, queue).await?;
    let opened = Instant::now();
    set_uplink(&network, Condition::Open);
    let arrivals = arrivals(&mut feed, opened + PATIENCE).await?;

    // The clock starts a round trip before the first arrival, which leaves out the wait to reconnect.
    let (&first, &last) = arrivals.first().zip(arrivals.last()).ok_or("no reading arrived")?;
    let pace = arrivals.len() as f64 / (last - first + round_trip).div_duration_f64(round_trip);
    report.line(
        "a backlog drains",
        format!("{pace:7.1} entries a round trip of {round_trip:.0?}, goal {GOAL} or more"),
        pace >= GOAL,
    );
    let is_whole = arrivals.len() as u64 == BACKLOG;
    let figure = format!(
        "{:7} of {BACKLOG}, from {:.1?} to {:.1?} after the uplink's return",
        arrivals.len(),
        first - opened,
        last - opened
    );
    report.line("  arrived in order", figure, is_whole);
    if !is_whole {
        return Ok(());
    }

    let is_empty = || async { client.status().await.ok().filter(|status| status.outbox == 0) };
    eventually("the outbox is empty", PATIENCE, is_empty).await?;
    // A reading that came twice would stand before this in the feed.
    home.put("after", "").await?;
    let next = timeout(PATIENCE, feed.next()).await??.key;
    if next.as_str() != "after" {
        return Err(format!("{next} arrived twice").into());
    }
    readings::for_each(0..BACKLOG, 16, |number| readings::check(&home, number)).await
}

/// The site's peers, and after them the device in a zone of its own.
async fn start(folder: &std::path::Path) -> Outcome<(Cluster, Network)> {
    let mut cluster = Cluster::new(env!("CARGO_BIN_EXE_strew"), folder);
    let mut network = Network::new(0);
    let mut peers: Vec<_> = SITE.map(|name| cluster.prepare(name, &["--zone=site"])).into();
    peers.push(cluster.prepare(DEVICE, &["--zone=field"]));
    for peer in &mut peers {
        network.attach(peer).await?;
    }
    for (from, to) in uplink() {
        network.shape(from, to, Shape { delay: ONE_WAY, ..Shape::default() });
    }
    cluster.enrol(peers).await?;
    cluster.settle().await?;
    Ok((cluster, network))
}

/// Both directions of each link between the device and the site.
fn uplink() -> impl Iterator<Item = (&'static str, &'static str)> {
    SITE.into_iter().flat_map(|peer| [(DEVICE, peer), (peer, DEVICE)])
}

fn set_uplink(network: &Network, condition: Condition) {
    uplink().for_each(|(from, to)| network.set(from, to, condition));
}

/// When each reading showed in the site's feed, up to a deadline. It fails if one is out of order.
async fn arrivals(feed: &mut Watch, deadline: Instant) -> Outcome<Vec<Instant>> {
    let mut times = Vec::new();
    for expected in (0..BACKLOG).map(readings::key) {
        let Ok(change) = timeout_at(deadline, feed.next()).await else { break };
        let key = change?.key;
        if key.as_str() != expected {
            return Err(format!("{key} arrived in the place of {expected}").into());
        }
        times.push(Instant::now());
    }
    Ok(times)
}
