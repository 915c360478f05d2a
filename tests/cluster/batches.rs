//! Many changes in one call.

use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt};
use strew_node::{Ack, Bucket, ErrorKind, Health, Level};
use strew_protocol::calls::Fault;
use strew_protocol::calls::batches::Proposals;
use strew_protocol::command::{Command, Condition, Proposal, Rejection, Stamp};
use strew_protocol::{Epoch, Run, WriteId};

use crate::mixed_releases::{old_fleet, upgrade};
use crate::stolen::Thief;
use crate::support::{Fleet, assert_reads};

fn keys(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}/{number}")).collect()
}

async fn fill(bucket: &Bucket, keys: &[String]) {
    let puts = futures::stream::iter(keys).map(|key| bucket.put(key, "x").into_future());
    puts.buffer_unordered(32).try_collect::<Vec<_>>().await.unwrap();
}

async fn count(bucket: &Bucket) -> usize {
    bucket.list("").try_collect::<Vec<_>>().await.unwrap().len()
}

async fn kinds(bucket: &Bucket, keys: &[&str]) -> Vec<Option<ErrorKind>> {
    let results = bucket.delete_many(keys).await;
    results.into_iter().map(|result| result.err().map(|error| error.kind())).collect()
}

/// One peer with the object `data/x`, and a test peer that joined by this command.
async fn fleet_and_member(invite: &str) -> (Fleet, Thief) {
    let fleet = Fleet::of(1).await;
    fleet.data(0).await.put("x", "kept").await.unwrap();
    let has_chains =
        |health: &Health| health.zone(&health.status.zones[0]).level >= Some(Level::CHAINS);
    fleet.until_health(0, "the level has risen", has_chains).await;
    let member = Thief::of(&fleet, invite).await;
    (fleet, member)
}

fn stamped(member: &Thief, commands: Vec<Command>, in_order: bool) -> Proposals {
    let proposal = |(command, sequence)| {
        let write = WriteId { peer: member.peer.key().id(), run: Run(1), sequence };
        let stamp = Stamp { write, epoch: Epoch(0), floor: 0, stragglers: Vec::new() };
        Proposal { stamp: Some(stamp), command }
    };
    Proposals::new(commands.into_iter().zip(0..).map(proposal).collect(), in_order)
}

fn delete(name: &str) -> Command {
    Command::Delete { name: name.parse().unwrap(), condition: Condition::Always }
}

fn enquire(name: &str, ticket: u64) -> Command {
    Command::Enquire { name: name.parse().unwrap(), ticket }
}

#[tokio::test]
async fn a_batch_that_is_sent_again_gets_its_first_outcomes() {
    let (_fleet, member) = fleet_and_member("invite").await;
    let mut calls = member.calls(&member.address).await;
    let batch = stamped(&member, vec![delete("data/x"), delete("data/y")], false);
    let first = calls.call(&batch).await.unwrap().unwrap();
    assert!(matches!(first[..], [Ok(_), Err(Rejection::NotFound)]), "{first:?}");
    assert_eq!(calls.call(&batch).await.unwrap().unwrap(), first);
}

#[tokio::test]
async fn a_leader_takes_a_chain() {
    let (_fleet, member) = fleet_and_member("invite").await;
    let chain = stamped(&member, vec![enquire("data/a", 1), enquire("data/b", 2)], true);
    let outcomes = member.calls(&member.address).await.call(&chain).await.unwrap().unwrap();
    assert!(matches!(outcomes[..], [Ok(_), Ok(_)]), "{outcomes:?}");
}

#[tokio::test]
async fn a_batch_of_the_wrong_shape_changes_nothing() {
    let (fleet, member) = fleet_and_member("invite").await;
    let mut calls = member.calls(&member.address).await;
    for (commands, in_order) in [
        (vec![delete("data/x")], true),
        (vec![delete("data/x"), enquire("data/x", 1)], false),
        (vec![enquire("data/x", 1), enquire("other/x", 2)], true),
        (vec![delete("data/x"); 257], false),
    ] {
        let fault = calls.call(&stamped(&member, commands, in_order)).await.unwrap().unwrap_err();
        assert!(matches!(fault, Fault::Failed(error) if error.kind() == ErrorKind::Invalid));
    }
    assert_reads(&fleet.data(0).await, "x", b"kept").await;
}

#[tokio::test]
async fn one_proposal_that_is_not_allowed_stops_its_batch() {
    let (fleet, member) = fleet_and_member("invite").await;
    let mut batch = stamped(&member, vec![delete("data/x"), delete("data/y")], false);
    batch.proposals[1].stamp = None;
    let fault = member.calls(&member.address).await.call(&batch).await.unwrap().unwrap_err();
    assert!(fault.to_string().contains("may not"), "{fault}");
    assert_reads(&fleet.data(0).await, "x", b"kept").await;
}

#[tokio::test]
async fn each_key_has_its_own_result() {
    let fleet = Fleet::of(2).await;
    let data = fleet.data(1).await;
    fill(&data, &["a".into(), "b".into()]).await;
    let expected = [None, Some(ErrorKind::Invalid), Some(ErrorKind::NotFound), None];
    assert_eq!(kinds(&data, &["a", "", "missing", "b"]).await, expected);
    assert_eq!(count(&data).await, 0);
}

#[tokio::test]
async fn batches_that_run_at_once_all_finish() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    let batches = ["a", "b", "c", "d"].map(|prefix| keys(prefix, 300));
    for batch in &batches {
        fill(&data, &batch[290..]).await;
    }
    for results in join_all(batches.iter().map(|batch| data.delete_many(batch))).await {
        let (missing, present) = results.split_at(290);
        assert!(missing.iter().all(|one| one.as_ref().unwrap_err().kind() == ErrorKind::NotFound));
        assert_eq!(present.iter().flatten().count(), 10);
    }
}

#[tokio::test]
async fn a_batch_deletes_a_put_that_was_still_queued() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    data.put("queued", "x").ack(Ack::Local).await.unwrap();
    assert_eq!(kinds(&data, &["queued"]).await, [None]);
    assert_eq!(data.stat("queued").await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn with_no_leader_every_key_fails() {
    let mut fleet = Fleet::of(3).await;
    let data = fleet.data(0).await;
    data.put("a", "x").await.unwrap();
    fleet.peers[1].kill();
    fleet.peers[2].kill();
    let kinds = kinds(&data.with_timeout(Duration::from_secs(1)), &["a", "b"]).await;
    let is_out_of_reach = |kind: &Option<ErrorKind>| {
        matches!(kind, Some(ErrorKind::Unavailable | ErrorKind::OutcomeUnknown))
    };
    assert!(kinds.len() == 2 && kinds.iter().all(is_out_of_reach), "{kinds:?}");
}

#[tokio::test]
async fn rm_deletes_a_folder_of_more_than_one_batch() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    fill(&data, &keys("logs", 300)).await;
    fill(&data, &keys("logs-old", 1)).await;
    assert_eq!(fleet.strew(0, "--json rm -r data/logs").await.json()["objects"], 300);
    assert_eq!(count(&data).await, 1);
}

#[tokio::test]
async fn an_old_peer_gets_single_deletes() {
    let Some(fleet) = old_fleet(&[], &[]).await else { return };
    assert_eq!(kinds(&fleet.data(0).await, &["x", "y"]).await, [None, Some(ErrorKind::NotFound)]);
}

#[tokio::test]
async fn an_old_leader_gets_single_deletes() {
    let Some(mut fleet) = old_fleet(&[], &["--no-manage"]).await else { return };
    upgrade(&mut fleet, 1).await;
    assert_eq!(kinds(&fleet.data(1).await, &["x", "y"]).await, [None, Some(ErrorKind::NotFound)]);
}
