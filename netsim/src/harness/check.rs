//! Judges a history.
//!
//! Linearizability is checked by Porcupine (after Lowe, "Testing for linearizability"). The other
//! rules follow from it, and are checked apart so that a failure is named for what a user would see.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, check_operations_timeout};
use serde::Serialize;

use super::{Action, Answer, Operation};

const SEARCH_TIMEOUT: Duration = Duration::from_secs(120);

/// A promise that a run can break.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    Linearizability,
    WrongBytes,
    StaleRead,
    LostWrite,
    UndoneDelete,
    UnderTarget,
    LeakedSpace,
    /// A follower was told of a change twice, out of order, or never.
    Feed,
    /// A peer panicked or stopped by itself, or the cluster did not come back.
    Liveness,
    Assertion,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Violation {
    pub rule: Rule,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.rule.serialize(&mut *f)?;
        write!(f, ": {}", self.detail)
    }
}

impl Rule {
    pub fn broken(self, detail: impl fmt::Display) -> Violation {
        Violation { rule: self, detail: format!("{detail:#}") }
    }
}

/// Every way in which `history` could not have come from one register for each key.
pub fn check(history: &[Operation]) -> Vec<Violation> {
    let mut by_key = BTreeMap::<usize, Vec<&Operation>>::new();
    history.iter().for_each(|operation| by_key.entry(operation.key).or_default().push(operation));
    let mut violations = Vec::new();
    for (key, operations) in by_key {
        let reads = || {
            operations
                .iter()
                .filter(|operation| operation.action == Action::Get && operation.is_answered())
        };
        let last_read = reads().map(|read| read.called_us).max();
        violations.extend(
            reads().filter_map(|read| {
                judge_read(read, &operations, Some(read.called_us) == last_read)
            }),
        );
        violations.extend(
            match check_operations_timeout(&for_porcupine(&operations), SEARCH_TIMEOUT) {
                CheckResult::Ok => None,
                CheckResult::Illegal => Some(
                    Rule::Linearizability
                        .broken(format!("no order explains the operations on key {key}")),
                ),
                _ => Some(Rule::Linearizability.broken(format!(
                    "the search on key {key} ran out of time; use more keys or fewer clients"
                ))),
            },
        );
    }
    violations
}

fn judge_read(read: &Operation, all: &[&Operation], is_last: bool) -> Option<Violation> {
    let at = format!(
        "key {}, read through {} at {:.3} s",
        read.key,
        read.peer,
        read.called_us as f64 / 1e6
    );
    let may_have_happened = |operation: &&&Operation| {
        matches!(operation.answer, Answer::Done | Answer::Unknown(_))
            && operation.called_us <= read.returned_us
    };
    // The latest moment by which what the read saw must have been put in place.
    let seen_since = match read.answer {
        Answer::Read(value) => {
            match all.iter().filter(may_have_happened).find(|write| write.written() == Some(value))
            {
                Some(write) => write.over_us(),
                None => {
                    return Some(
                        Rule::WrongBytes
                            .broken(format!("{at}, gave {value}, which no write put there")),
                    );
                }
            }
        }
        Answer::NotFound => all
            .iter()
            .filter(may_have_happened)
            .filter(|delete| delete.action == Action::Delete)
            .map(|delete| delete.over_us())
            .max()
            .unwrap_or(i64::MIN),
        _ => return Some(Rule::WrongBytes.broken(format!("{at}, gave bytes that nobody wrote"))),
    };
    let came_between = |change: &&&Operation| {
        change.answer == Answer::Done
            && change.called_us > seen_since
            && change.returned_us < read.called_us
    };
    let missed = all.iter().filter(came_between).max_by_key(|change| change.called_us)?;
    let when = missed.returned_us as f64 / 1e6;
    Some(match missed.action {
        Action::Delete => {
            Rule::UndoneDelete.broken(format!("{at}, gave what was deleted at {when:.3} s"))
        }
        _ if is_last || read.answer == Answer::NotFound => {
            Rule::LostWrite.broken(format!("{at}, lacks the write acknowledged at {when:.3} s"))
        }
        _ => Rule::StaleRead.broken(format!("{at}, missed the write acknowledged at {when:.3} s")),
    })
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Option<u64>;
    /// `None` for an answer that never came.
    type Op = (Action, Option<Answer>);
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(&state: &Self::State, (action, answer): &Self::Op) -> (bool, Self::State) {
        let (due, next) = match *action {
            Action::Get => (state.map_or(Answer::NotFound, Answer::Read), state),
            Action::Put(value) => (Answer::Done, Some(value)),
            Action::Swap { expected, value } if expected == state => (Answer::Done, Some(value)),
            Action::Swap { .. } => (Answer::ConditionFailed, state),
            Action::Delete => (state.map_or(Answer::NotFound, |_| Answer::Done), None),
        };
        (answer.as_ref().is_none_or(|answer| *answer == due), next)
    }
}

/// A write of unknown outcome never returns. Ordered after everything else, it did not happen.
fn for_porcupine(operations: &[&Operation]) -> Vec<porcupine_rs::Operation<Register>> {
    let convert = |operation: &&Operation| {
        let answer = match &operation.answer {
            Answer::Failed(_) => return None,
            Answer::Unknown(_) if operation.action == Action::Get => return None,
            Answer::Unknown(_) => None,
            answer => Some(answer.clone()),
        };
        let (call_time, return_time) = (operation.called_us, operation.over_us());
        Some(porcupine_rs::Operation {
            client_id: None,
            call_time,
            return_time,
            op: (operation.action, answer),
            metadata: None,
        })
    };
    operations.iter().filter_map(convert).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use Action::{Delete, Get, Put, Swap};
    use Answer::{ConditionFailed, Done, NotFound, Read};

    /// One operation after another.
    fn rules_broken(steps: &[(Action, Answer)]) -> Vec<Rule> {
        let operation = |((action, answer), at): (&(Action, Answer), i64)| Operation {
            workload: None,
            peer: "p".into(),
            key: 0,
            action: *action,
            answer: answer.clone(),
            called_us: 10 * at,
            returned_us: 10 * at + 5,
        };
        check(&steps.iter().zip(0..).map(operation).collect::<Vec<_>>())
            .iter()
            .map(|violation| violation.rule)
            .collect()
    }

    fn honest() -> Vec<(Action, Answer)> {
        vec![
            (Put(1), Done),
            (Put(2), Done),
            (Get, Read(2)),
            (Delete, Done),
            (Get, NotFound),
            (Swap { expected: None, value: 3 }, Done),
            (Put(4), Done),
            (Get, Read(4)),
        ]
    }

    #[test]
    fn doctored_histories_are_caught_and_named() {
        assert_eq!(rules_broken(&honest()), []);
        for (step, answer, rule) in [
            (2, Read(1), Rule::StaleRead),
            (7, Read(3), Rule::LostWrite),
            (7, NotFound, Rule::LostWrite),
            (4, Read(2), Rule::UndoneDelete),
            (2, Read(4), Rule::WrongBytes),
            (2, Answer::Garbled, Rule::WrongBytes),
        ] {
            let mut doctored = honest();
            doctored[step].1 = answer;
            assert_eq!(rules_broken(&doctored), [rule, Rule::Linearizability], "step {step}");
        }
    }

    #[test]
    fn two_winners_of_one_swap_are_caught() {
        let swap = |value| Swap { expected: Some(1), value };
        assert_eq!(
            rules_broken(&[(Put(1), Done), (swap(2), Done), (swap(3), ConditionFailed)]),
            []
        );
        assert_eq!(
            rules_broken(&[(Put(1), Done), (swap(2), Done), (swap(3), Done)]),
            [Rule::Linearizability]
        );
    }

    #[test]
    fn an_unknown_write_may_land_late_or_never_but_only_once_and_a_failed_one_never() {
        let after = |answer: Answer, reads: [u64; 3]| {
            rules_broken(
                &[
                    vec![(Put(1), Done), (Put(2), answer)],
                    reads.map(|value| (Get, Read(value))).to_vec(),
                ]
                .concat(),
            )
        };
        let unknown = || Answer::Unknown(String::new());
        assert_eq!(after(unknown(), [1, 1, 1]), []);
        assert_eq!(after(unknown(), [1, 1, 2]), []);
        assert_eq!(after(unknown(), [1, 2, 1]), [Rule::Linearizability]);
        assert_eq!(
            after(Answer::Failed(String::new()), [1, 1, 2]),
            [Rule::WrongBytes, Rule::Linearizability]
        );
    }
}
