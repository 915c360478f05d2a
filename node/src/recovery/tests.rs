//! What a recovery decides, on evidence that real faults can leave but that is hard to time.

mod damage;
mod released;
mod versions;

use std::collections::BTreeSet;
use std::sync::Arc;

use strew_protocol::calls::consensus::{Content, Entry, LogId, Progress};
use strew_protocol::calls::holder::{Event, Held};
use strew_protocol::calls::leader::Fate;
use strew_protocol::command::{Batch, Command, Condition, Proposal, Put, Relayout, Stamp};
use strew_protocol::report::{DoubtKind, RecoveryReport};
use strew_protocol::{
    Digest, Epoch, Fragments, Group, GroupId, Header, Label, Manifest, ObjectName, OpenUpload,
    Part, PeerId, Run, Shape, UploadId, UploadName, Version, WriteId,
};

use super::gather::{EVIDENCE, TOMBSTONES, note_held, note_tail};
use super::merge::{HolderResponses, merge};
use crate::catalog::state::{self, Machine, NOTICES, STATE};
use crate::storage::simulated::SimulatedVolume;
use crate::storage::{Database, Durability};

const HOLDER: PeerId = PeerId(2);
const SILENT: PeerId = PeerId(3);
const REMOVED: PeerId = PeerId(4);

struct Ruins(Arc<Database>);

fn name(key: &str) -> ObjectName {
    format!("data/{key}").parse().unwrap()
}

/// The one group that write number `sequence` makes.
fn group(sequence: u64) -> GroupId {
    GroupId(WriteId { peer: PeerId(1), run: Run(1), sequence }, 0)
}

fn manifest(sequence: u64, version: u64) -> Manifest {
    let (id, version, meta, policy) =
        (group(sequence), Version(version), Default::default(), Default::default());
    let header = Header {
        write: id.write(),
        version,
        meta_version: version,
        time_ms: 0,
        size: 1,
        parts: 1,
        blake3: None,
        meta,
        policy,
        strategy: Default::default(),
        ..Header::default()
    };
    let group = Group {
        id,
        holder: HOLDER,
        fragments: Fragments::whole(1),
        digest: Digest::of(&[]),
        state: Default::default(),
    };
    Manifest { header, parts: vec![Part { shape: Shape::new(1, 1), groups: vec![group] }] }
}

fn batch(sequence: u64, epoch: u16, command: Command) -> Batch {
    let stamp = Stamp {
        write: group(sequence).write(),
        epoch: Epoch(epoch),
        floor: sequence,
        stragglers: Vec::new(),
    };
    Batch {
        time_ms: 0,
        tick: Default::default(),
        proposals: vec![Proposal { stamp: Some(stamp), command }],
    }
}

fn put(key: &str, sequence: u64) -> Command {
    Command::Put(Box::new(Put {
        name: name(key),
        manifest: manifest(sequence, 0),
        condition: Condition::Always,
        short: false,
        upload: None,
    }))
}

impl Ruins {
    fn new() -> Self {
        let database = Database::new(Arc::new(SimulatedVolume::default()), "test", 1 << 20);
        database.open_draft().unwrap();
        Self(database)
    }

    fn applied(&self, batch: Batch) {
        let applying = self.0.write_blocking(Durability::Later, |transaction| {
            let mut machine = Machine::new(transaction.rows(STATE)?)?;
            machine.apply(&batch)?.remove(0).unwrap();
            machine.finish(&Progress::default())
        });
        applying.unwrap();
    }

    fn logged(&self, batch: Batch) {
        note_tail(
            &self.0,
            &[Entry {
                id: LogId(1, Default::default(), 9),
                content: Content::Batch(Arc::new(batch)),
            }
            .into()],
        )
        .unwrap();
    }

    /// The holder has the group that `made_by` wrote, for the object `of`.
    fn held(&self, key: &str, of: Manifest, made_by: u64, settled: bool) {
        let label = Label {
            name: name(key),
            header: of.header,
            index: 0,
            part: manifest(made_by, 0).parts.remove(0),
            epoch: Epoch(0),
        };
        let held = Held { id: group(made_by), label, retired: false, settled };
        self.0
            .write_blocking(Durability::Later, |transaction| {
                note_held(&mut transaction.rows(EVIDENCE)?, HOLDER, &held)
            })
            .unwrap();
    }

    fn recover(&self, epoch: u16) -> Vec<(DoubtKind, Option<String>)> {
        self.recover_after(epoch, false)
    }

    fn recover_after(&self, epoch: u16, have_forked: bool) -> Vec<(DoubtKind, Option<String>)> {
        let mut report = RecoveryReport {
            rehomed_to: None,
            buckets: Vec::new(),
            left_behind: Vec::new(),
            zone: "z".parse().unwrap(),
            epoch,
            catalog_from: None,
            silent: Vec::new(),
            objects: 0,
            doubtful: 0,
            doubts: Vec::new(),
            done: true,
        };
        merge(
            &self.0,
            Epoch(epoch),
            (None, &Default::default()),
            &HolderResponses {
                epoch: Epoch(0),
                answered: [HOLDER].into(),
                silent: vec![SILENT],
                removed: [REMOVED].into(),
                have_forked,
            },
            &mut report,
        )
        .unwrap();
        report
            .doubts
            .into_iter()
            .map(|doubt| (doubt.kind, doubt.kept_as.map(|key| key.as_str().into())))
            .collect()
    }

    fn groups(&self, key: &str) -> Vec<GroupId> {
        let manifest = state::manifest(&self.0.snapshot(STATE).unwrap(), &name(key)).unwrap();
        manifest
            .iter()
            .flat_map(|manifest| &manifest.parts[0].groups)
            .map(|group| group.id)
            .collect()
    }

    /// The groups that holders will be told to erase.
    fn released(&self) -> BTreeSet<GroupId> {
        self.0
            .snapshot(STATE)
            .unwrap()
            .scan(NOTICES.all(), None)
            .unwrap()
            .map(|row| row.unwrap().1)
            .filter(|notice| notice.event != Event::Relabelled)
            .flat_map(|notice| notice.groups)
            .collect()
    }
}

#[test]
fn a_group_that_the_copy_had_moved_is_not_taken_for_the_object() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    let (before, after) = (manifest(0, 0).parts.remove(0).groups, manifest(1, 0).parts.remove(0));
    ruins.applied(batch(
        1,
        0,
        Command::Relayout(Box::new(Relayout {
            name: name("x"),
            version: Version(1),
            index: 0,
            before,
            after,
        })),
    ));
    (0..2).for_each(|made_by| ruins.held("x", manifest(0, 1), made_by, true));
    assert_eq!(ruins.recover(1), []);
    assert_eq!((ruins.groups("x"), ruins.released()), (vec![group(1)], [group(0)].into()));
}

#[test]
fn an_object_on_a_removed_peer_stays_listed_while_another_holder_is_silent() {
    let ruins = Ruins::new();
    let Command::Put(mut put) = put("x", 0) else { unreachable!() };
    put.manifest.parts[0].groups[0].holder = REMOVED;
    ruins.applied(batch(0, 0, Command::Put(put)));
    assert_eq!(ruins.recover(1), [(DoubtKind::Unreadable, None)]);
    assert_eq!(ruins.groups("x"), [group(0)]);
}

#[test]
fn an_overruled_log_tail_costs_no_acknowledged_object() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("old", 0)));
    ruins.held("old", manifest(0, 1), 0, true);
    // The next leader aborted this overwrite, and gave its version to another object.
    ruins.logged(batch(1, 0, put("old", 1)));
    ruins.held("new", manifest(2, 2), 2, true);
    assert_eq!(ruins.recover(1), [(DoubtKind::Gone, None)]);
    assert_eq!(
        (ruins.groups("old"), ruins.groups("new"), ruins.released()),
        (vec![group(0)], vec![group(2)], [].into())
    );
}

#[test]
fn a_log_tail_that_the_holders_bear_out_takes_effect() {
    let ruins = Ruins::new();
    for (key, sequence) in [("x", 0), ("y", 1)] {
        ruins.applied(batch(sequence, 0, put(key, sequence)));
        ruins.held(key, manifest(sequence, sequence + 1), sequence, true);
    }
    ruins.logged(batch(2, 0, put("x", 2)));
    ruins.held("x", manifest(2, 0), 2, false);
    ruins.logged(batch(3, 0, Command::Delete { name: name("y"), condition: Condition::Always }));
    assert_eq!(ruins.recover(1), []);
    assert_eq!(
        (ruins.groups("x"), ruins.groups("y"), ruins.released()),
        (vec![group(2)], vec![], [group(0), group(1)].into())
    );
}

#[test]
fn a_second_recovery_keeps_what_the_first_could_not_see() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    ruins.held("x", manifest(0, 1), 0, true);
    assert_eq!(ruins.recover(1), []);
    ruins.applied(batch(50, 1, put("other", 50)));
    ruins.held("other", manifest(50, 0), 50, false);

    ruins.held("x", manifest(1, 9), 1, true);
    ruins.held("y", manifest(2, 0), 2, false);
    let doubts = ruins.recover(2);
    assert_eq!(
        (ruins.groups("x"), ruins.groups("y"), ruins.released()),
        (vec![group(0)], vec![group(2)], [].into())
    );
    assert_eq!(ruins.groups(doubts[0].1.as_ref().unwrap()), [group(1)]);
}

#[test]
fn a_delete_outlives_a_silent_holder_and_an_unfinished_repair() {
    let ruins = Ruins::new();
    ruins
        .0
        .write_blocking(Durability::Later, |transaction| {
            transaction.rows(EVIDENCE)?.put(&TOMBSTONES, &name("x"), &Version(7))
        })
        .unwrap();
    ruins.held("y", manifest(0, 3), 1, false);
    let doubts = ruins.recover(1);
    assert!(
        !state::is_confirmed(&ruins.0.snapshot(STATE).unwrap(), &name("x"), Version(7)).unwrap()
    );
    assert_eq!((ruins.groups("y"), doubts.len()), (vec![], 1));
}

#[test]
fn a_finished_upload_keeps_a_group_that_its_holder_still_calls_a_piece() {
    let ruins = Ruins::new();
    let open = OpenUpload {
        header: Header::default(),
        layout: manifest(1, 0).parts[0].layout(),
        weight: 0,
    };
    ruins.applied(batch(0, 0, Command::BeginUpload { name: name("x"), upload: Box::new(open) }));
    let upload = UploadName { object: name("x"), id: UploadId(1) };
    let put = |name, manifest| {
        Command::Put(Box::new(Put {
            name,
            manifest,
            condition: Condition::Always,
            short: false,
            upload: Some(upload.clone()),
        }))
    };
    ruins.applied(batch(1, 0, put(upload.piece(1), manifest(1, 0))));
    ruins.logged(batch(
        2,
        0,
        put(name("x"), Manifest { parts: manifest(1, 0).parts, ..manifest(2, 0) }),
    ));
    let Manifest { header, mut parts } = manifest(1, 2);
    let label =
        Label { name: upload.piece(1), header, index: 0, part: parts.remove(0), epoch: Epoch(0) };
    let held = Held { id: group(1), label, retired: false, settled: true };
    ruins
        .0
        .write_blocking(Durability::Later, |transaction| {
            note_held(&mut transaction.rows(EVIDENCE)?, HOLDER, &held)
        })
        .unwrap();

    assert_eq!(ruins.recover(1), []);
    assert_eq!((ruins.groups("x"), ruins.released()), (vec![group(1)], BTreeSet::new()));
    let fate = state::fate(&ruins.0.snapshot(STATE).unwrap(), HOLDER, group(1), Epoch(0)).unwrap();
    assert!(matches!(fate, Fate::Live(row) if row.name == name("x")));
}

#[test]
fn what_one_recovery_kept_aside_outlives_the_next_though_its_holder_has_not_heard() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    ruins.held("x", manifest(0, 1), 0, true);
    ruins.held("x", manifest(1, 0), 1, false);
    let aside = ruins.recover(1).remove(0).1.unwrap();
    assert_eq!(ruins.recover(2), []);
    assert_eq!((ruins.groups(&aside), ruins.released()), (vec![group(1)], BTreeSet::new()));
}

#[test]
fn a_group_that_is_labelled_under_two_names_goes_to_one_object() {
    let ruins = Ruins::new();
    ruins.held(".recovered/1/x", manifest(0, 9), 0, true);
    ruins.held("x", manifest(0, 5), 0, true);
    ruins.recover(1);
    assert_eq!(
        (ruins.groups(".recovered/1/x"), ruins.groups("x"), ruins.released()),
        (vec![group(0)], vec![], BTreeSet::new())
    );
}

#[test]
fn a_label_with_an_impossible_size_makes_no_object() {
    let (ruins, mut absurd) = (Ruins::new(), manifest(0, 1));
    absurd.header.size = u64::MAX;
    ruins.held("x", absurd, 0, true);
    ruins.recover(1);
    assert_eq!(ruins.groups("x"), []);
}

#[test]
fn after_a_fork_both_writes_of_a_key_are_kept_whichever_has_the_higher_version() {
    for lost_version in [1, 50] {
        let ruins = Ruins::new();
        ruins.applied(batch(5, 0, put("other", 5)));
        ruins.applied(batch(6, 0, put("x", 6)));
        ruins.held("other", manifest(5, 1), 5, true);
        ruins.held("x", manifest(6, 2), 6, true);
        ruins.held("x", manifest(3, lost_version), 3, true);
        let doubts = ruins.recover_after(1, true);
        let aside = doubts.into_iter().find_map(|(_, kept_as)| kept_as).unwrap();
        let kept = BTreeSet::from_iter([ruins.groups("x"), ruins.groups(&aside)].concat());
        assert_eq!(kept, [group(3), group(6)].into());
        assert_eq!(ruins.released(), BTreeSet::new());
    }
}

#[test]
fn what_a_forked_copy_deleted_or_expired_is_kept_aside() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    ruins.applied(batch(1, 0, Command::Delete { name: name("x"), condition: Condition::Always }));
    ruins.held("x", manifest(0, 1), 0, true);
    let aside = ruins.recover_after(1, true).remove(0).1.unwrap();
    assert_eq!((ruins.groups("x"), ruins.groups(&aside)), (vec![], vec![group(0)]));
    assert_eq!(ruins.released(), BTreeSet::new());
}

/// The copy's log ended in an overwrite that the other side overruled, and whose groups it erased.
#[test]
fn what_a_forked_copy_overwrote_keeps_its_key_if_nothing_is_left_of_the_overwrite() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    ruins.applied(batch(1, 0, put("x", 1)));
    ruins.held("x", manifest(0, 1), 0, true);
    ruins.recover_after(2, true);
    assert_eq!(ruins.groups("x"), [group(0)]);
    assert!(!ruins.released().contains(&group(0)));
}
