//! Faults that strike at an awkward moment: in an election, a write, a forwarding or a recovery.

use std::fs;

use futures::StreamExt;
use strew_netsim::eventually;
use strew_node::{Ack, Body, Error, ErrorKind, Status};

use crate::support::{Fleet, MIB, PATIENCE, assert_reads, files_in, noise, until};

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

#[tokio::test]
async fn a_put_whose_holder_is_removed_meanwhile_is_not_committed() {
    let mut fleet = Fleet::with(&[ONLY_MANAGES]).await;
    let holder = fleet.admit("--no-manage", &[]).await;
    fleet.until("it has room", |status| status.peers[holder].capacity_bytes > 0).await.unwrap();
    let data = fleet.data(0).await;
    // The first part is made durable on the holder, and the put then waits for the rest.
    let (release, released) = tokio::sync::oneshot::channel::<()>();
    let first_part = futures::stream::repeat(noise(MIB, 0)).take(64).map(Ok::<_, Error>);
    let one_more = futures::stream::iter([Ok(noise(1, 0))]);
    let rest =
        futures::stream::once(async { released.await.map(|()| noise(1, 0)).map_err(Error::other) });
    let body = Body::from_stream(first_part.chain(one_more).chain(rest));
    let putting = tokio::spawn(data.put("x", body).replicas(1).into_future());
    let groups = fleet.peers[holder].folder.join("groups");
    until("the first part is stored", || !files_in(&groups).is_empty()).await;

    let other = fleet.admit("--no-manage", &[]).await;
    fleet.until("it has room", |status| status.peers[other].capacity_bytes > 0).await.unwrap();
    fleet.strew(0, "remove p1 --force").await.ok();
    release.send(()).unwrap();

    let error = putting.await.unwrap().map(|info| info.parts).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error:#}");
    assert_eq!(data.stat("x").await.unwrap_err().kind(), ErrorKind::NotFound);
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
        data.put(key, key).ack(Ack::Local).await.unwrap();
    }
    let entry = files_in(&fleet.peers[sender].folder.join("outbox")).remove(1);
    // A link to itself cannot be opened, and is not missing either.
    fs::rename(&entry, fleet.path("aside")).unwrap();
    std::os::unix::fs::symlink(&entry, &entry).unwrap();
    fleet.peers[0].start().await.unwrap();
    let client = fleet.peers[sender].client().await.unwrap();
    let has_met_it = || async {
        let status = client.status().await.ok()?;
        let waits = status.outbox_waiting.is_some_and(|cause| cause.contains("symbolic links"));
        (waits || status.outbox < 2).then_some(())
    };
    eventually("the fault is met", PATIENCE, has_met_it).await.unwrap();

    fs::rename(fleet.path("aside"), &entry).unwrap();
    let is_empty = || async { client.outbox().await.ok()?.is_empty().then_some(()) };
    eventually("the outbox is empty", PATIENCE, is_empty).await.unwrap();
    let home = fleet.data(0).await;
    assert_reads(&home, "second", b"second").await;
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
