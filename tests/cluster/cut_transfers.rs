//! A large transfer whose link is cut goes on where it was.

use std::time::Duration;

use strew_netsim::eventually;
use strew_netsim::harness::{Condition, Network, Shape};
use strew_node::{Ack, ErrorKind, Status};
use tokio::time::sleep;

use crate::support::{Fleet, MIB, PATIENCE, assert_reads, files_in, files_with, noise, until};

/// `home` leads and holds. `cam` holds nothing, so all that it reads or writes crosses their link.
async fn home_and_cam() -> (Fleet, Network) {
    with_home(&["--role=edge"]).await
}

async fn with_home(options: &[&str]) -> (Fleet, Network) {
    let mut fleet = Fleet::empty();
    let mut network = Network::new(0);
    let cam = fleet.prepare("cam", &["--capacity=0", "--role=terminal"]);
    let mut peers = [fleet.prepare("home", options), cam];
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
    set_link(network, Condition::Cut);
    sleep(lasting).await;
    set_link(network, Condition::Open);
}

fn set_link(network: &Network, condition: Condition) {
    network.set("cam", "home", condition);
    network.set("home", "cam", condition);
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

#[tokio::test]
async fn an_entry_that_waits_out_a_cut_says_why_and_can_be_dropped() {
    let (fleet, network) = home_and_cam().await;
    let (cam, data) = (fleet.peers[1].client().await.unwrap(), fleet.data(1).await);
    data.put("x", noise(32 * MIB, 1)).ack(Ack::Local).await.unwrap();
    until("the entry is well under way", || carried(&network) > 8 * MIB).await;
    set_link(&network, Condition::Cut);
    let cam = cam.with_timeout(Duration::from_secs(1));
    let cause = || async { cam.status().await.ok()?.outbox_waiting };
    let cause = eventually("status gives a cause", PATIENCE, cause).await.unwrap();
    assert!(cause.contains("no leader"), "{cause}");

    let listed = fleet.strew(1, "--json outbox").await.json();
    fleet.strew(1, &format!("outbox drop {}", listed["entry"])).await.ok();
    set_link(&network, Condition::Open);
    data.put("x", "later").await.unwrap();
    let incoming = fleet.peers[0].folder.join("incoming");
    until("the dropped entry has ended, one way or the other", || files_in(&incoming).is_empty())
        .await;
    // Entries go in order, so this one shows that none is still being committed.
    data.put("y", "").ack(Ack::Local).await.unwrap();
    fleet.until("it has arrived", |status| status.objects == 2).await.unwrap();
    assert_reads(&data, "x", b"later").await;
}

#[tokio::test]
async fn an_entry_that_is_dropped_while_its_window_waits_for_the_leader_never_arrives() {
    let mut fleet = Fleet::empty();
    let mut network = Network::new(0);
    // A circuit through either of the others would go round the links that are held up.
    let mut peers = [
        fleet.prepare("home", &["--role=edge", "--capacity=0", "--no-relay"]),
        fleet.prepare("cam", &["--role=terminal", "--capacity=0"]),
        fleet.prepare("holder", &["--role=terminal", "--no-relay"]),
    ];
    for peer in &mut peers {
        network.attach(peer).await.unwrap();
    }
    fleet.enrol(peers.into()).await.unwrap();
    fleet.settle().await.unwrap();
    let cam = fleet.peers[1].client().await.unwrap();
    let data = fleet.data(1).await;
    data.put("first", "").await.unwrap();

    // Until the holder's answers get through, the window cannot go on to its commit.
    network.set("holder", "cam", Condition::Stalled);
    let queue = |key| data.put(key, format!("the bytes of {key}")).ack(Ack::Local);
    let segments = fleet.peers[2].folder.join("small");
    queue("alone").await.unwrap();
    until("it is stored", || !files_with(&segments, b"bytes of alone").is_empty()).await;
    queue("dropped").await.unwrap();
    queue("kept").await.unwrap();
    let drop_first = async || cam.drop_queued(cam.outbox().await?[0].entry).await;
    // The first went out by itself. The two that have gathered behind it make a window.
    drop_first().await.unwrap();
    until("the window is stored", || !files_with(&segments, b"bytes of kept").is_empty()).await;
    set_link(&network, Condition::Cut);
    network.set("holder", "cam", Condition::Open);
    sleep(Duration::from_millis(500)).await;

    drop_first().await.unwrap();
    set_link(&network, Condition::Open);
    let is_empty = || async { cam.outbox().await.ok().filter(Vec::is_empty) };
    eventually("the last has gone", PATIENCE, is_empty).await.unwrap();
    assert_reads(&data, "kept", b"the bytes of kept").await;
    assert_eq!(data.stat("dropped").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_holder_that_is_short_of_room_soon_gives_up_on_a_dead_writer() {
    let (mut fleet, network) = with_home(&["--role=edge", "--capacity=40MiB"]).await;
    fleet.data(1).await.put("x", noise(32 * MIB, 1)).ack(Ack::Local).await.unwrap();
    until("the entry is well under way", || carried(&network) > 8 * MIB).await;
    fleet.peers[1].kill();
    let incoming = fleet.peers[0].folder.join("incoming");
    assert_eq!(files_in(&incoming).len(), 1);
    // This waits less long than a holder with room would.
    until("its file is gone", || files_in(&incoming).is_empty()).await;
}
