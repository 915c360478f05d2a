//! What the catalog's copy had let go of the groups that an earlier recovery gave it.

use strew_protocol::Level;

use super::*;
use crate::catalog::state::{TOTALS, Totals};

/// `x` was deleted after one recovery, and its holder has yet to be told.
fn deleted_after_a_recovery() -> Ruins {
    let ruins = Ruins::new();
    ruins.applied(batch(0, 0, put("x", 0)));
    ruins.held("x", manifest(0, 1), 0, true);
    ruins.recover(1);
    let raising = ruins.0.write_blocking(Durability::Later, |transaction| {
        let mut rows = transaction.rows(STATE)?;
        let totals = rows.get(&TOTALS, &())?.unwrap();
        rows.put(&TOTALS, &(), &Totals { level: Level::CURRENT, ..totals })
    });
    raising.unwrap();
    ruins.applied(batch(1, 1, Command::Delete { name: name("x"), condition: Condition::Always }));
    ruins
}

/// The holder was told, and now has the group again, with the label that it was written with.
fn forgotten_by_its_holder() -> Ruins {
    let ruins = deleted_after_a_recovery();
    ruins.applied(batch(2, 1, Command::Notified { holder: HOLDER, through: Version(u64::MAX) }));
    ruins.held("x", manifest(0, 0), 0, false);
    ruins
}

#[test]
fn a_second_recovery_does_not_keep_aside_what_a_waiting_notice_will_erase() {
    let ruins = deleted_after_a_recovery();
    assert_eq!(ruins.recover(2), []);
    assert_eq!((ruins.groups("x"), ruins.released()), (vec![], [group(0)].into()));
}

#[test]
fn a_record_says_nothing_of_a_group_that_is_in_another_bucket() {
    let ruins = forgotten_by_its_holder();
    let asking = ruins.0.rehearse(|transaction| {
        let machine = Machine::new(transaction.rows(STATE)?)?;
        let ask =
            |name: &str| machine.has_released(&name.parse().unwrap(), (HOLDER, group(0)), Epoch(1));
        Ok((ask("data/x")?, ask("other/x")?))
    });
    assert_eq!(asking.unwrap(), (true, false));
}

#[test]
fn a_second_recovery_does_not_bring_back_what_the_copy_deleted() {
    let ruins = forgotten_by_its_holder();
    assert_eq!(ruins.recover(2), []);
    assert_eq!((ruins.groups("x"), ruins.released()), (vec![], [group(0)].into()));
    let catalog = ruins.0.snapshot(STATE).unwrap();
    assert_eq!(catalog.keys(state::RELEASED.all(), None).unwrap().count(), 0);
}

#[test]
fn a_forked_copy_is_not_believed_about_what_it_deleted() {
    let ruins = forgotten_by_its_holder();
    assert_eq!(ruins.recover_after(2, true), [(DoubtKind::Unconfirmed, Some("x".into()))]);
    assert_eq!(ruins.released(), [].into());
}
