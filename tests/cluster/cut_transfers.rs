//! A large transfer whose link is cut goes on where it was.

use std::time::Duration;

use strew_netsim::harness::{Condition, Network, Shape};
use strew_node::{Ack, Status};
use tokio::time::sleep;

use crate::support::{Fleet, MIB, assert_reads, noise, until};

/// `home` leads and holds. `cam` holds nothing, so all that it reads or writes crosses their link.
async fn home_and_cam() -> (Fleet, Network) {
    let mut fleet = Fleet::empty();
    let mut network = Network::new(0);
    let cam = fleet.prepare("cam", &["--capacity=0", "--role=terminal"]);
    let mut peers = [fleet.prepare("home", &["--role=edge"]), cam];
    for peer in &mut peers {
        network.attach(peer).await.unwrap();
    }
    fleet.enrol(peers.into()).await.unwrap();
    fleet.settle().await.unwrap();
    // Slow enough that a cut comes in the middle.
    let shape = Shape { bandwidth: Some(10_000_000), ..Shape::default() };
    network.shape("cam", "home", shape);
    network.shape("home", "cam", shape);
    (fleet, network)
}

fn carried(network: &Network) -> usize {
    network.traffic().values().sum::<u64>() as usize
}

async fn cut_after(network: &Network, bytes: usize, lasting: Duration) {
    until("the transfer is well under way", || carried(network) > bytes).await;
    for condition in [Condition::Cut, Condition::Open] {
        network.set("cam", "home", condition);
        network.set("home", "cam", condition);
        sleep(if condition == Condition::Cut { lasting } else { Duration::ZERO }).await;
    }
}

/// Only the stripes that were under way may be sent twice.
fn assert_sent_once(network: &Network, size: usize) {
    assert!(carried(network) < size + 8 * MIB, "{} bytes were sent", carried(network));
}

#[tokio::test]
async fn a_put_goes_on_after_a_cut() {
    let (fleet, network) = home_and_cam().await;
    let bytes = noise(32 * MIB, 1);
    let (put, ()) = tokio::join!(
        fleet.data(1).await.put("x", bytes.clone()).into_future(),
        cut_after(&network, 16 * MIB, Duration::from_secs(2))
    );
    put.unwrap();
    assert_sent_once(&network, bytes.len());
    assert_reads(&fleet.data(0).await, "x", &bytes).await;
}

#[tokio::test]
async fn a_get_goes_on_after_a_cut() {
    let (fleet, network) = home_and_cam().await;
    let (bytes, through_cam) = (noise(32 * MIB, 1), fleet.data(1).await);
    fleet.data(0).await.put("x", bytes.clone()).await.unwrap();
    tokio::join!(
        assert_reads(&through_cam, "x", &bytes),
        cut_after(&network, 16 * MIB, Duration::from_secs(2))
    );
    assert_sent_once(&network, bytes.len());
}

/// The cut comes in the second part, and lasts until the leader has long taken the writer for down.
#[tokio::test]
async fn an_outbox_keeps_its_finished_parts_through_a_long_cut() {
    let (fleet, network) = home_and_cam().await;
    let bytes = noise(90 * MIB, 1);
    fleet.data(1).await.put("x", bytes.clone()).ack(Ack::Local).await.unwrap();
    cut_after(&network, 74 * MIB, Duration::from_secs(30)).await;
    fleet.until("it has arrived", |status: &Status| status.objects == 1).await.unwrap();
    assert_sent_once(&network, bytes.len());
    assert_reads(&fleet.data(0).await, "x", &bytes).await;
}
