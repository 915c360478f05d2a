//! What a catalog remembers of the groups of an earlier epoch.

use strew_protocol::command::{Condition, Put, Relayout, Stamp};
use strew_protocol::{Epoch, Manifest};

use super::tests::{Catalog, manifest_by, stamp, write};
use super::*;
use crate::storage::Durability;

const HOLDER: PeerId = PeerId(2);

fn name(key: &str) -> ObjectName {
    format!("data/{key}").parse().unwrap()
}

/// A catalog that had `old` from write 0, and has since begun epoch 1.
fn recovered(level: Level) -> Catalog {
    let catalog = Catalog::new();
    let raising = catalog.0.write_blocking(Durability::Later, |transaction| {
        transaction.rows(STATE)?.put(&TOTALS, &(), &Totals { level, ..Totals::default() })
    });
    raising.unwrap();
    put(&catalog, "old", 0);
    begin_epoch(&catalog, 1);
    catalog
}

fn begin_epoch(catalog: &Catalog, epoch: u16) {
    let begin = Rehoming::Begin { epoch: Epoch(epoch), registry: None };
    catalog.apply(None, Command::Rehome(Box::new(begin))).unwrap();
}

fn commit(catalog: &Catalog, sequence: u64, command: Command) {
    let epoch = catalog.rows().get(&TOTALS, &()).unwrap().unwrap().version.epoch();
    catalog.apply(Some(Stamp { epoch, ..stamp(write(1, sequence), 0, &[]) }), command).unwrap();
    let delivered = Command::Notified { holder: HOLDER, through: Version(u64::MAX) };
    catalog.apply(None, delivered).unwrap();
}

fn put(catalog: &Catalog, key: &str, sequence: u64) {
    let (name, manifest) = (name(key), manifest_by(write(1, sequence)));
    let put = Put { name, manifest, condition: Condition::Always, short: false, upload: None };
    commit(catalog, sequence, Command::Put(Box::new(put)));
}

/// Gives `old` a new group, as a repair does.
fn move_old(catalog: &Catalog, sequence: u64) {
    let Manifest { header, mut parts } = manifest(&catalog.rows(), &name("old")).unwrap().unwrap();
    let (before, after) = (parts.remove(0).groups, manifest_by(write(1, sequence)).parts.remove(0));
    let relayout = Relayout { name: name("old"), version: header.version, index: 0, before, after };
    commit(catalog, sequence, Command::Relayout(Box::new(relayout)));
}

fn is_told_again(catalog: &Catalog, holder: PeerId, sequence: u64) -> bool {
    repeated_notice(&catalog.rows(), holder, GroupId(write(1, sequence), 0)).unwrap().is_some()
}

fn records(catalog: &Catalog) -> usize {
    catalog.rows().keys(RELEASED.all(), None).unwrap().count()
}

#[test]
fn a_notice_is_repeated_only_to_the_holder_that_had_it_and_in_the_same_epoch() {
    let catalog = recovered(Level::CURRENT);
    put(&catalog, "old", 5);
    assert!(is_told_again(&catalog, HOLDER, 0));
    assert!(!is_told_again(&catalog, HOLDER, 1));
    assert!(!is_told_again(&catalog, PeerId(3), 0));
    begin_epoch(&catalog, 2);
    assert!(!is_told_again(&catalog, HOLDER, 0));
}

#[test]
fn the_groups_of_this_epoch_leave_no_record_in_whatever_order_they_commit() {
    let catalog = recovered(Level::CURRENT);
    [9, 8, 10].into_iter().for_each(|sequence| move_old(&catalog, sequence));
    [7, 11, 6, 12].into_iter().for_each(|sequence| put(&catalog, "new", sequence));
    assert_eq!((is_told_again(&catalog, HOLDER, 0), records(&catalog)), (true, 1));
}

#[test]
fn a_notice_is_not_repeated_for_a_group_that_has_been_adopted_since() {
    let catalog = recovered(Level::CURRENT);
    put(&catalog, "old", 5);
    let adopt = Rehoming::Adopt { name: name("aside"), manifest: manifest_by(write(1, 0)).into() };
    commit(&catalog, 6, Command::Rehome(Box::new(adopt)));
    assert!(!is_told_again(&catalog, HOLDER, 0));
}

#[test]
fn a_new_label_is_no_release() {
    let catalog = recovered(Level::CURRENT);
    let if_meta_version = manifest(&catalog.rows(), &name("old")).unwrap().unwrap().header.version;
    let (meta, attributes) = Default::default();
    commit(&catalog, 5, Command::SetMeta { name: name("old"), if_meta_version, meta, attributes });
    assert_eq!(records(&catalog), 0);
}

#[test]
fn nothing_is_recorded_beside_a_manager_of_the_first_release() {
    let catalog = recovered(Level::BASE);
    put(&catalog, "old", 5);
    assert_eq!(records(&catalog), 0);
    assert_eq!(catalog.rows().keys(FIRST_WRITES.all(), None).unwrap().count(), 0);
}
