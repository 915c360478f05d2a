//! Hands one key's history to netsim's checker, in a form that it can search.
//!
//! Each write of unknown outcome may double the search, and a power cut leaves many. Such a write may
//! never have happened. So if the history can be explained without some of them, it is sound.

use std::collections::BTreeSet;
use std::time::Duration;

use strew_netsim::harness::{self, Action, Answer, Operation};

use crate::rule::Violation;

/// `kept_at` has each time that a recovery gave this key to an unconfirmed write.
pub fn check(mut history: Vec<Operation>, kept_at: &[Duration]) -> Vec<Violation> {
    let seen: BTreeSet<u64> = history.iter().filter_map(value_seen).collect();
    let was_seen = |write: &Operation| write.written().is_some_and(|value| seen.contains(&value));
    for at in kept_at {
        let mut failed = history.iter().filter(|write| {
            write.written().is_some()
                && write.answer != Answer::Done
                && write.called_us < at.as_micros() as i64
        });
        // It kept one. Of those whose bytes nobody saw, any stands for the rest.
        let mut kept: Vec<_> = failed.clone().filter(|write| was_seen(write)).collect();
        kept.extend(failed.find(|write| !was_seen(write)));
        history.extend(kept.into_iter().filter_map(as_kept).collect::<Vec<_>>());
    }

    let is_certain = |operation: &Operation| {
        !matches!(operation.answer, Answer::Unknown(_)) || was_seen(operation)
    };
    // Most take effect before the next answer or never, and a read or a plain put then hides them.
    let may_matter = |write: &Operation| {
        let later =
            history.iter().filter(|next| next.is_answered() && next.called_us > write.returned_us);
        let next = later.min_by_key(|next| next.called_us);
        next.is_some_and(|next| {
            !matches!(next.answer, Answer::Read(_)) && !matches!(next.action, Action::Put(_))
        })
    };
    let explains = |is_kept: &dyn Fn(&Operation) -> bool| {
        let some: Vec<_> = history.iter().filter(|one| is_kept(one)).cloned().collect();
        harness::check(&some).is_empty()
    };
    if explains(&is_certain) || explains(&|one| is_certain(one) || may_matter(one)) {
        return Vec::new();
    }
    harness::check(&history).into_iter().map(Into::into).collect()
}

/// The value that an operation proves the key to have had.
fn value_seen(operation: &Operation) -> Option<u64> {
    match (&operation.answer, operation.action) {
        (&Answer::Read(value), _) => Some(value),
        (Answer::Done, Action::Swap { expected, .. }) => expected,
        _ => None,
    }
}

fn as_kept(write: &Operation) -> Option<Operation> {
    let answer = Answer::Unknown("a recovery may have kept it".into());
    Some(Operation { action: Action::Put(write.written()?), answer, ..write.clone() })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn in_turn(steps: impl IntoIterator<Item = (Action, Answer)>) -> Vec<Operation> {
        let operation = |((action, answer), turn): (_, i64)| Operation {
            workload: None,
            peer: "p1".into(),
            key: 0,
            action,
            answer,
            called_us: 2 * turn,
            returned_us: 2 * turn + 1,
        };
        steps.into_iter().zip(0..).map(operation).collect()
    }

    #[test]
    fn a_failed_write_may_be_read_only_if_a_recovery_kept_it() {
        let failures = (1..200).map(|value| (Action::Put(value), Answer::Failed(String::new())));
        let history = in_turn(failures.chain([(Action::Get, Answer::Read(70))]));
        assert!(!check(history.clone(), &[]).is_empty());
        assert!(check(history, &[Duration::from_secs(1)]).is_empty());
    }

    #[test]
    fn a_write_that_nobody_saw_still_explains_a_later_delete() {
        let unknown = (Action::Put(1), Answer::Unknown(String::new()));
        let rest = [(Action::Get, Answer::NotFound), (Action::Delete, Answer::Done)];
        assert!(!check(in_turn(rest.clone()), &[]).is_empty());
        assert!(check(in_turn([unknown].into_iter().chain(rest)), &[]).is_empty());
    }
}
