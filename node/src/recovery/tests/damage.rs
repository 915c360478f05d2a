//! What the catalog's copy knew of damaged groups.

use strew_protocol::GroupState;

use super::*;

#[test]
fn a_group_that_the_copy_knew_to_be_damaged_stays_so_whatever_its_label_says() {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    ruins.applied(batch(1, 0, Command::Damaged { holder: HOLDER, groups: vec![group(0)] }));
    // The label has newer metadata, so the row is written again.
    let mut labelled = manifest(0, 1);
    labelled.header.meta_version = Version(9);
    ruins.held("x", labelled, 0, true);

    ruins.recover(1);
    let kept = state::manifest(&ruins.0.snapshot(STATE).unwrap(), &name("x")).unwrap().unwrap();
    let states: Vec<_> = kept.groups().map(|group| group.state).collect();
    assert_eq!(states, [GroupState::Damaged]);
}
