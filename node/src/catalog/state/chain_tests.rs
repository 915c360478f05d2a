//! The rules that commit an outbox's entries in order, and each once.

use std::sync::Arc;

use strew_protocol::command::{Condition, Put, Stamp};
use strew_protocol::{Digest, Epoch, Fragments, Group, GroupState, Manifest, Run, Shape};

use super::*;
use crate::storage::simulated::SimulatedVolume;
use crate::storage::{Database, Durability};

const DONE: Result<(), Rejection> = Ok(());
const FORWARDED: Result<(), Rejection> = Err(Rejection::Forwarded);
const ABORTED: Result<(), Rejection> = Err(Rejection::Aborted);

struct Catalog(Arc<Database>);

impl Catalog {
    fn new() -> Self {
        let database = Database::new(Arc::new(SimulatedVolume::default()), "test", 1 << 20);
        database.open().unwrap();
        Self(database)
    }

    fn change<T>(&self, change: impl FnOnce(&mut Machine) -> StoreResult<T>) -> T {
        let changing = self.0.write_blocking(Durability::Later, |transaction| {
            let mut machine = Machine::new(transaction.rows(STATE)?)?;
            let result = change(&mut machine)?;
            machine.finish(&Progress::default()).map(|_| result)
        });
        changing.unwrap()
    }

    fn apply(&self, proposals: &[Proposal], amendments: &[Amendment]) -> Vec<Outcome> {
        let batch = Batch { time_ms: 0, tick: Default::default(), proposals: proposals.into() };
        self.change(|machine| machine.apply_amended(&batch, amendments))
    }

    fn chain(&self, proposals: &[Proposal]) -> Vec<Result<(), Rejection>> {
        let outcomes = self.apply(proposals, &[Amendment::Chain]);
        outcomes.into_iter().map(|outcome| outcome.map(drop)).collect()
    }

    /// The ticket of the entry that made a key's object.
    fn ticket_at(&self, key: &str) -> Option<u64> {
        self.change(|machine| machine.manifest(&name(key)))?.header.ticket
    }

    fn place(&self) -> Option<u64> {
        self.change(|machine| machine.rows.get(&CHAINS, &(write(0).peer, name("a").bucket)))
    }
}

fn name(key: &str) -> ObjectName {
    format!("data/{key}").parse().unwrap()
}

fn write(sequence: u64) -> WriteId {
    WriteId { peer: PeerId(1), run: Run(1), sequence }
}

fn proposal(write: WriteId, command: Command) -> Proposal {
    let stamp = Stamp { write, epoch: Epoch(0), floor: 0, stragglers: Vec::new() };
    Proposal { stamp: Some(stamp), command }
}

fn put_if(write: WriteId, key: &str, ticket: u64, condition: Condition) -> Proposal {
    let header = Header { write, size: 1, parts: 1, ticket: Some(ticket), ..Header::default() };
    let group = Group {
        id: GroupId(write, 0),
        holder: PeerId(2),
        fragments: Fragments::whole(1),
        digest: Digest::of(&[]),
        state: GroupState::Whole,
    };
    let parts = vec![Part { shape: Shape::new(1, 1), groups: vec![group] }];
    let manifest = Manifest { header, parts };
    let put = Put { name: name(key), manifest, condition, short: false, upload: None };
    proposal(write, Command::Put(Box::new(put)))
}

fn put(sequence: u64, key: &str, ticket: u64) -> Proposal {
    put_if(write(sequence), key, ticket, Condition::Always)
}

fn enquire(sequence: u64, key: &str, ticket: u64) -> Proposal {
    proposal(write(sequence), Command::Enquire { name: name(key), ticket })
}

#[test]
fn a_chain_commits_in_its_order() {
    let catalog = Catalog::new();
    assert_eq!(catalog.chain(&[put(0, "a", 20), put(1, "a", 10)]), [DONE, DONE]);
    assert_eq!(catalog.ticket_at("a"), Some(10));
}

#[test]
fn a_retry_gets_the_first_outcomes() {
    let catalog = Catalog::new();
    let chain = [put(0, "a", 10), put(1, "b", 11)];
    let first = catalog.apply(&chain, &[Amendment::Chain]);
    assert_eq!(catalog.apply(&chain, &[Amendment::Chain]), first);
}

#[test]
fn a_window_that_is_sent_again_commits_only_its_new_entries() {
    let catalog = Catalog::new();
    catalog.chain(&[put(0, "a", 10), put(1, "a", 11)]);
    let again = [put(2, "a", 10), put(3, "a", 11), put(4, "b", 12)];
    assert_eq!(catalog.chain(&again), [FORWARDED, FORWARDED, DONE]);
    assert_eq!(catalog.ticket_at("a"), Some(11));
}

#[test]
fn a_window_that_is_sent_again_brings_no_deleted_object_back() {
    let catalog = Catalog::new();
    catalog.chain(&[put(0, "a", 10), put(1, "b", 11)]);
    let command = Command::Delete { name: name("a"), condition: Condition::Always };
    catalog.apply(&[Proposal { stamp: None, command }], &[]);
    catalog.chain(&[put(2, "a", 10), put(3, "b", 11)]);
    assert_eq!(catalog.ticket_at("a"), None);
}

#[test]
fn a_rejection_aborts_the_rest() {
    let catalog = Catalog::new();
    let refused = put_if(write(1), "b", 11, Condition::Version(Version(99)));
    let outcomes = catalog.chain(&[put(0, "a", 10), refused, put(2, "c", 12)]);
    assert_eq!(outcomes, [DONE, Err(Rejection::Condition(None)), ABORTED]);
    assert_eq!(catalog.ticket_at("c"), None);
    assert_eq!(catalog.place(), Some(10));
}

#[test]
fn an_aborted_entry_can_never_commit_under_that_write() {
    let catalog = Catalog::new();
    let refused = put_if(write(0), "a", 10, Condition::Version(Version(99)));
    catalog.chain(&[refused, put(1, "b", 11)]);
    assert_eq!(catalog.chain(&[put(1, "b", 11)]), [ABORTED]);
}

#[test]
fn a_remembered_rejection_aborts_the_rest() {
    let catalog = Catalog::new();
    let command = Command::Abort { writes: vec![write(0)] };
    catalog.apply(&[Proposal { stamp: None, command }], &[]);
    assert_eq!(catalog.chain(&[put(0, "a", 10), put(1, "b", 11)]), [ABORTED, ABORTED]);
}

#[test]
fn an_attempt_that_was_overtaken_is_fenced() {
    let catalog = Catalog::new();
    catalog.chain(&[put(5, "a", 10), put(6, "b", 11)]);
    let late = catalog.chain(&[put(0, "a", 10), put(1, "b", 11)]);
    assert_eq!(late, [Err(Rejection::OldRun(Run(1))), ABORTED]);
}

#[test]
fn a_late_retry_does_not_move_the_place_back() {
    let catalog = Catalog::new();
    catalog.chain(&[put(0, "a", 10)]);
    catalog.chain(&[put(1, "b", 11)]);
    catalog.chain(&[put(0, "a", 10)]);
    assert_eq!(catalog.place(), Some(11));
}

#[test]
fn an_entry_that_was_forwarded_alone_moves_the_place_on() {
    let catalog = Catalog::new();
    catalog.apply(&[put(0, "a", 10)], &[]);
    assert_eq!(catalog.place(), None);
    assert_eq!(catalog.chain(&[put(1, "a", 10)]), [FORWARDED]);
    assert_eq!(catalog.place(), Some(10));
}

#[test]
fn an_object_shows_that_its_entry_was_forwarded() {
    let catalog = Catalog::new();
    catalog.apply(&[], &[Amendment::RaiseLevel(Level::CHAINS)]);
    catalog.apply(&[put(0, "a", 10), put(1, "b", 11)], &[]);
    assert_eq!(catalog.chain(&[put(2, "a", 10), put(3, "b", 11)]), [FORWARDED, FORWARDED]);
}

#[test]
fn the_same_ticket_from_another_peer_is_another_entry() {
    let catalog = Catalog::new();
    let other = WriteId { peer: PeerId(9), ..write(0) };
    catalog.chain(&[put_if(other, "a", 10, Condition::Always)]);
    assert_eq!(catalog.chain(&[put(0, "a", 10)]), [DONE]);
}

#[test]
fn enquiries_tell_how_far_a_window_came() {
    let catalog = Catalog::new();
    catalog.chain(&[put(0, "a", 10), put(1, "a", 11)]);
    let enquiries = [enquire(2, "a", 10), enquire(3, "a", 11), enquire(4, "a", 12)];
    assert_eq!(catalog.chain(&enquiries), [FORWARDED, FORWARDED, DONE]);
    assert_eq!(catalog.place(), Some(11));
}
