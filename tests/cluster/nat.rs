//! Peers behind home routers. The ignored tests are the long forms: see `docs/networks.md`.

use std::time::Duration;

use strew_node::{Health, PeerState, Policy};
use tokio::time::{Instant, sleep};

use crate::internet::{Internet, Nat, managers, relayed};
use crate::support::{KIB, MIB, old_release, until};

const HOLDS_NOTHING: &[&str] = &["--capacity=0"];

/// `hub` can be dialled, and holds nothing. `a` and `b` are each behind a router. All three manage.
async fn two_homes(test: &str, nat: Nat) -> Option<Internet> {
    let mut internet = Internet::new(test)?;
    internet.add_public("hub");
    internet.start("hub", &["--init", "--capacity=0"]).await;
    for home in ["a", "b"] {
        internet.add_home(home, nat);
        internet.join(home, "hub", &[]).await;
    }
    internet.until("a", "all three manage", |health| managers(health) == 3).await;
    Some(internet)
}

async fn until_relayed(internet: &Internet, wanted: &[&str]) {
    let what = format!("{wanted:?} are relayed");
    internet.until("a", &what, |health| relayed(health) == wanted).await;
}

fn flush_nat_tables(internet: &Internet) {
    for router in ["a-router", "b-router"] {
        internet.shell(router, "conntrack -F");
    }
}

#[tokio::test]
async fn between_cone_nats_a_hole_is_punched_and_data_leaves_the_relay() {
    let Some(internet) = two_homes("a test of NAT", Nat::Cone).await else { return };
    internet.share(("a", "b"), 2, KIB).await;
    until_relayed(&internet, &[]).await;
    let (before, size) = (internet.sent_by("hub"), 16 * MIB);
    internet.share(("a", "b"), 2, size).await;
    let relayed = internet.sent_by("hub") - before;
    assert!(relayed < size as u64 / 10, "{relayed} bytes went through the relay");

    flush_nat_tables(&internet);
    internet.share(("b", "a"), 2, MIB).await;
}

#[tokio::test]
async fn between_symmetric_nats_data_goes_through_the_relay_whatever_the_routers_forget() {
    let Some(internet) = two_homes("a test of NAT", Nat::Symmetric).await else { return };
    let (before, size) = (internet.sent_by("hub"), 4 * MIB);
    internet.share(("a", "b"), 2, size).await;
    assert!(internet.sent_by("hub") - before > size as u64);
    until_relayed(&internet, &["a", "b"]).await;
    assert_eq!(internet.status("hub", &[]).await.text().matches("relayed").count(), 2);
    let peers = internet.status("hub", &["--json"]).await.json()["peers"].clone();
    assert_eq!([0, 1, 2].map(|at| peers[at]["reach"].clone()), ["relayed", "relayed", "direct"]);

    flush_nat_tables(&internet);
    internet.share(("b", "a"), 2, MIB).await;
}

#[tokio::test]
async fn another_member_relays_when_the_first_dies() {
    let Some(mut internet) = two_homes("a test of NAT", Nat::Symmetric).await else { return };
    internet.share(("a", "b"), 2, KIB).await;
    // The inviter is hidden, so its invite must name the relay.
    internet.add_public("spare");
    internet.join("spare", "a", HOLDS_NOTHING).await;
    internet.cut_power("hub");
    internet.share(("b", "a"), 2, MIB).await;
}

#[tokio::test]
async fn a_peer_that_is_told_not_to_relay_does_not_but_a_forwarded_port_serves() {
    let Some(mut internet) = Internet::new("a test of NAT") else { return };
    internet.add_public("hub");
    internet.start("hub", &["--init", "--capacity=0", "--no-relay"]).await;
    internet.add_home("a", Nat::Symmetric);
    internet.add_home("b", Nat::Symmetric);
    internet.join("a", "hub", &["--listen=0.0.0.0:7400"]).await;
    internet.join("b", "hub", &[]).await;
    let bucket = internet.client("b").await.with_timeout(Duration::from_secs(8)).bucket("data");
    bucket.unwrap().put("x", "y").policy(Policy::replicas(2).unwrap()).await.unwrap_err();
    let is_advised = |health: &Health| health.details.advice.concat().contains("cannot reach a,");
    internet.until("b", "status names the peer that is out of reach", is_advised).await;

    let (outside, inside) = (internet.public_address("a-router"), internet.home_address("a"));
    let rule = format!("nft add rule ip home forwarded tcp dport 7777 dnat to {inside}:7400");
    internet.shell("a-router", &rule);
    internet.kill("a");
    internet.start("a", &["--advertise", &format!("{outside}:7777")]).await;
    internet.share(("b", "a"), 2, MIB).await;
    until_relayed(&internet, &[]).await;
    internet.until("b", "the advice is gone", |health| !is_advised(health)).await;
}

#[tokio::test]
async fn a_peer_that_changes_network_comes_back() {
    let Some(mut internet) = two_homes("a test of NAT", Nat::Cone).await else { return };
    internet.share(("a", "b"), 2, KIB).await;
    internet.add_router("cafe", Nat::Symmetric);
    let began = Instant::now();
    internet.move_behind("cafe", "b");
    internet.share(("b", "a"), 2, KIB).await;
    internet.share(("a", "b"), 2, KIB).await;
    eprintln!("back after {:.1?}", began.elapsed());
    until_relayed(&internet, &["a", "b"]).await;
}

#[tokio::test]
async fn a_peer_of_release_0_1_works_among_hidden_ones() {
    let Some(old) = old_release("a test of NAT") else { return };
    let Some(mut internet) = two_homes("a test of NAT", Nat::Symmetric).await else { return };
    internet.add_public("old");
    let invite = internet.client("hub").await.invite().await.unwrap();
    internet.launch("old", old, &["--join", &invite]);
    internet.until_whole("hub").await;
    internet.share(("a", "old"), 3, MIB).await;
    internet.share(("old", "b"), 3, MIB).await;
}

/// Three managers and `cam`, which then loses its link to the leader alone. Gives the leader.
async fn cut_from_the_leader(internet: &mut Internet, options: &[&str]) -> String {
    for host in ["p1", "p2", "p3", "cam"] {
        internet.add_public(host);
    }
    internet.start("p1", &[&["--init"], options].concat()).await;
    internet.join("p2", "p1", options).await;
    internet.join("p3", "p1", options).await;
    internet.until("p1", "three manage", |health| managers(health) == 3).await;
    internet.join("cam", "p1", &[]).await;
    internet.share(("cam", "p2"), 4, KIB).await;
    let health = internet.until_whole("p1").await;
    let leader = health.status.peers.iter().find(|peer| peer.leader).unwrap().name.clone();
    let address = internet.public_address(&leader);
    let rules = format!(
        "chain from {{ type filter hook input priority 0; ip saddr {address} drop; }};
         chain to {{ type filter hook output priority 0; ip daddr {address} drop; }};"
    );
    internet.shell("cam", &format!("nft 'table ip cut {{ {rules} }}'"));
    leader
}

fn is_up(health: &Health, name: &str) -> bool {
    health.status.peers.iter().any(|peer| peer.name == name && peer.state == PeerState::Up)
}

#[tokio::test]
async fn a_peer_that_cannot_reach_the_leader_calls_it_through_a_relay() {
    let Some(mut internet) = Internet::new("a test of a broken link") else { return };
    let leader = cut_from_the_leader(&mut internet, &[]).await;
    internet.share(("cam", &leader), 4, KIB).await;
    internet.until(&leader, "cam is relayed", |health| relayed(health).contains(&"cam")).await;
    internet.shell("cam", "nft delete table ip cut");
    internet.until(&leader, "the link is used again", |health| relayed(health).is_empty()).await;
}

#[tokio::test]
async fn with_no_relay_another_manager_passes_its_heartbeats_on() {
    let Some(mut internet) = Internet::new("a test of a broken link") else { return };
    let leader = cut_from_the_leader(&mut internet, &["--no-relay"]).await;
    // By then every heartbeat from before the cut is stale.
    sleep(Duration::from_secs(10)).await;
    let health = internet.until(&leader, "cam is up", |health| is_up(health, "cam")).await;
    assert!(relayed(&health).is_empty());
}

#[tokio::test]
async fn a_joiner_says_which_addresses_it_tried_and_why_each_failed() {
    let Some(mut internet) = Internet::new("a test of NAT") else { return };
    internet.add_home("a", Nat::Cone);
    internet.add_public("b");
    let outside = internet.public_address("a-router");
    let founder = internet.start("a", &["--init", "--advertise", &outside]).await;
    internet.launch("b", crate::support::STREW, &["--join", &founder.invite().await.unwrap()]);
    until("it has given up once", || internet.log("b").contains("--advertise")).await;
    let log = internet.log("b");
    let line = |address: String| log.lines().find(|line| line.contains(&address)).unwrap();
    assert!(line(outside).contains("nothing answered"), "{log}");
    assert!(line(internet.home_address("a")).contains("unreachable"), "{log}");
}

#[tokio::test]
#[ignore = "it moves a gibibyte, and its figure needs a release build"]
async fn long_a_gibibyte_goes_through_a_small_relay() {
    let Some(internet) = two_homes("a test of NAT", Nat::Symmetric).await else { return };
    let (before, began) = (internet.sent_by("hub"), Instant::now());
    internet.share(("a", "b"), 2, 1024 * MIB).await;
    let (relayed, peak) = (internet.sent_by("hub") - before, internet.peak_resident_bytes("hub"));
    eprintln!(
        "{relayed} bytes relayed in {:.1?}, with {} MiB at most",
        began.elapsed(),
        peak >> 20
    );
    assert!(relayed > 1 << 30 && peak < 64 << 20);
}

#[tokio::test]
#[ignore = "it takes ten minutes"]
async fn long_routers_that_forget_idle_connections_cost_no_peer_its_place() {
    let Some(internet) = two_homes("a test of NAT", Nat::Symmetric).await else { return };
    for router in ["a-router", "b-router"] {
        let setting = "/proc/sys/net/netfilter/nf_conntrack_tcp_timeout_established";
        internet.shell(router, &format!("echo 30 > {setting}"));
    }
    sleep(Duration::from_secs(600)).await;
    let health = internet.client("a").await.health().await.unwrap();
    assert!(["hub", "a", "b"].iter().all(|name| is_up(&health, name)));
    internet.share(("a", "b"), 2, MIB).await;
}
