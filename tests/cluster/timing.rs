//! Slow disks and long links need no tuning.

use std::time::Duration;

use strew_netsim::Disk;
use strew_netsim::harness::{Network, Shape};
use strew_node::{Role, Status};

use crate::support::{Fleet, assert_reads};

fn elections(fleet: &Fleet) -> usize {
    fleet.peers.iter().map(|peer| peer.log_text().matches("now leads zone").count()).sum()
}

async fn writes_keep_their_leader(fleet: &Fleet) {
    let data = fleet.data(0).await;
    data.put("first", "").await.unwrap();
    let before = elections(fleet);
    for number in 0..4 {
        data.put("x", number.to_string()).await.unwrap();
        assert_reads(&data, "x", number.to_string().as_bytes()).await;
    }
    assert_eq!(elections(fleet), before);
}

#[tokio::test]
async fn managers_whose_syncs_take_a_second_elect_a_leader_after_a_power_cut() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    fleet.data(0).await.put("x", "").await.unwrap();
    let slow = Disk::Slow(Duration::from_secs(1));
    fleet.cut_power(|_| machines.iter().for_each(|machine| machine.set_disk(slow).unwrap())).await;
    writes_keep_their_leader(&fleet).await;
}

#[tokio::test]
async fn managers_800_ms_apart_elect_a_leader_after_a_power_cut() {
    let mut fleet = Fleet::empty();
    let mut network = Network::new(0);
    let names = ["p0", "p1", "p2"];
    let mut peers = names.map(|name| fleet.prepare(name, &[] as &[&str]));
    for peer in &mut peers {
        network.attach(peer).await.unwrap();
    }
    fleet.enrol(peers.into()).await.unwrap();
    fleet.settle().await.unwrap();
    fleet.data(0).await.put("x", "").await.unwrap();

    let far = Shape { delay: Duration::from_millis(400), ..Shape::default() };
    for (from, to) in names.iter().flat_map(|from| names.map(|to| (from, to))) {
        network.shape(from, to, far);
    }
    fleet.cut_power(|_| {}).await;
    writes_keep_their_leader(&fleet).await;
}

#[tokio::test]
async fn a_terminal_hands_the_lead_to_an_edge() {
    let fleet = Fleet::with(&[&["--role=terminal"], &["--role=terminal"], &["--role=edge"]]).await;
    let edge_leads =
        |status: &Status| status.peers.iter().any(|peer| peer.leader && peer.role == Role::Edge);
    fleet.until("the edge leads", edge_leads).await.unwrap();
}
