//! Faults that strike at an awkward moment: in an election, a write, a forwarding or a recovery.

use std::fs;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use strew_netsim::eventually;
use strew_node::{Ack, ObjectName, Status};
use strew_protocol::calls::leader::Lookup;
use strew_protocol::command::{Command, Condition, Proposal, Put, Stamp};
use strew_protocol::{Epoch, GroupId, Run, WriteId};

use crate::stolen::Thief;
use crate::support::{Fleet, PATIENCE, assert_reads};

const ONLY_MANAGES: &[&str] = &["--capacity=0"];

#[tokio::test]
async fn an_election_passes_over_a_candidate_that_cannot_open_a_catalog() {
    let mut fleet = Fleet::of(1).await;
    // Of the four it is one of two edges, which are seated before terminals.
    let broken = fleet.prepare("p1", &[""; 0]);
    fs::create_dir_all(broken.folder.join("catalog.redb/in-the-way")).unwrap();
    fleet.enrol(vec![broken]).await.unwrap();
    fleet.add(["p2", "p3"].map(|name| (name, vec!["--role=terminal"]))).await.unwrap();

    let others_manage = |status: &Status| {
        status.peers.len() == 4
            && status.peers.iter().all(|peer| peer.manager == (peer.name != "p1"))
    };
    fleet.until("the three others manage", others_manage).await.unwrap();
}

/// The test is the writer, since a real one notices most removals by itself before it commits.
#[tokio::test]
async fn the_leader_refuses_a_put_onto_a_peer_that_was_removed() {
    let mut fleet = Fleet::with(&[ONLY_MANAGES]).await;
    let holder = fleet.admit("--no-manage", &[]).await;
    fleet.until("it has room", |status| status.peers[holder].capacity_bytes > 0).await.unwrap();
    fleet.data(0).await.put("x", "x").await.unwrap();
    let writer = Thief::of(&fleet, "invite").await;
    let mut calls = writer.calls(&writer.address).await;
    let name: ObjectName = "data/x".parse().unwrap();
    let found = calls.call(&Lookup { name: name.clone() }).await.unwrap().unwrap().unwrap();
    let put_onto_the_holder = |sequence| {
        let write = WriteId { peer: writer.peer.key().id(), run: Run(1), sequence };
        let mut manifest = found.manifest.clone();
        manifest.header.write = write;
        manifest.parts[0].groups[0].id = GroupId(write, 0);
        let condition = Condition::Always;
        let put = Put { name: name.clone(), manifest, condition, short: false, upload: None };
        let stamp = Stamp { write, epoch: Epoch(0), floor: sequence, stragglers: Vec::new() };
        Proposal { stamp: Some(stamp), command: Command::Put(Box::new(put)) }
    };
    calls.call(&put_onto_the_holder(1)).await.unwrap().unwrap().unwrap();

    fleet.strew(0, "remove p1 --force").await.ok();
    let refusal = calls.call(&put_onto_the_holder(2)).await.unwrap().unwrap_err();
    assert!(refusal.to_string().contains("was removed"), "{refusal}");
}

#[tokio::test]
async fn a_passing_read_error_in_the_outbox_keeps_its_entry_first() {
    let mut fleet = Fleet::of(1).await;
    fleet.data(0).await.create().await.unwrap();
    let sender = fleet.admit("--no-manage", ONLY_MANAGES).await;
    fleet.peers[0].stop().await.unwrap();
    let data = fleet.data(sender).await;
    // The first is already on its way, so it is the second that meets the fault.
    for key in ["first", "second", "third"] {
        // Each is large enough to be a file of its own.
        data.put(key, key.repeat(20_000)).ack(Ack::Local).await.unwrap();
    }
    let entry = fleet.peers[sender].folder.join("outbox/2.queued");
    // A folder in its place can be opened, and fails every read.
    let aside = fleet.path("aside");
    fs::create_dir_all(aside.join("so that it has a size")).unwrap();
    let swap = || renameat_with(CWD, &entry, CWD, &aside, RenameFlags::EXCHANGE).unwrap();
    swap();
    fleet.peers[0].start().await.unwrap();
    let client = fleet.peers[sender].client().await.unwrap();
    let has_met_it = || async {
        let status = client.status().await.ok()?;
        let waits = status.outbox_waiting.is_some_and(|cause| cause.contains("directory"));
        (waits || status.outbox < 2).then_some(status.outbox)
    };
    let queued = eventually("the fault is met", PATIENCE, has_met_it).await.unwrap();
    assert_eq!(queued, 2, "a later entry went first");

    swap();
    let is_empty = || async { client.outbox().await.ok()?.is_empty().then_some(()) };
    eventually("the outbox is empty", PATIENCE, is_empty).await.unwrap();
    let home = fleet.data(0).await;
    assert_reads(&home, "second", "second".repeat(20_000).as_bytes()).await;
    assert!(home.stat("second").await.unwrap().version < home.stat("third").await.unwrap().version);
}

#[tokio::test]
async fn a_recovery_goes_past_an_epoch_that_only_a_holders_labels_record() {
    let mut fleet = Fleet::with(&[ONLY_MANAGES; 3]).await;
    fleet.data(0).await.create().await.unwrap();
    let holder = fleet.admit("--no-manage", &[]).await;
    fleet.data(holder).await.put("x", "before").await.unwrap();
    fleet.peers[holder].stop().await.unwrap();
    let members = fleet.peers[holder].folder.join("cluster");
    let before_any_recovery = fs::read(&members).unwrap();
    fleet.peers[holder].start().await.unwrap();
    fleet.until("all are up", |status| status.peers[holder].capacity_bytes > 0).await.unwrap();
    fleet.peers[2].stop().await.unwrap();
    fleet.peers[0].kill();

    let recover = async |fleet: &Fleet, peer: usize| {
        let client = fleet.peers[peer].client().await.unwrap();
        let attempt = || async { client.recover().await.ok() };
        eventually("the zone is recovered", PATIENCE, attempt).await.unwrap().epoch
    };
    assert_eq!(recover(&fleet, 1).await, 1);
    fleet.data(1).await.put("x", "in the first epoch").await.unwrap();
    fleet.peers[1].kill();
    // The holder loses its power before it has saved what it heard of that recovery.
    fleet.peers[holder].kill();
    fs::write(&members, before_any_recovery).unwrap();
    fleet.peers[holder].start().await.unwrap();
    fleet.peers[2].start().await.unwrap();

    assert_eq!(recover(&fleet, 2).await, 2);
}
