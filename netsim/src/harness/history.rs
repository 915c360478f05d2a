//! The record of every operation.

use serde::{Deserialize, Serialize};

/// One operation on one key. Each write's value is a number that no other write has.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Operation {
    /// Which workload it belongs to. The harness's own operations have none.
    pub workload: Option<usize>,
    pub peer: String,
    pub key: usize,
    pub action: Action,
    pub answer: Answer,
    /// Microseconds from the start. The preload comes before 0.
    pub called_us: i64,
    pub returned_us: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Get,
    Put(u64),
    /// Writes `value` if the key has `expected`.
    Swap {
        expected: Option<u64>,
        value: u64,
    },
    Delete,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Done,
    Read(u64),
    NotFound,
    ConditionFailed,
    /// The bytes are no write's.
    Garbled,
    /// The store promised that nothing changed.
    Failed(String),
    /// It may take effect at any later time, or never.
    Unknown(String),
}

impl Operation {
    /// The value that it tried to write.
    pub fn written(&self) -> Option<u64> {
        match self.action {
            Action::Put(value) | Action::Swap { value, .. } => Some(value),
            Action::Get | Action::Delete => None,
        }
    }

    pub fn is_answered(&self) -> bool {
        !matches!(self.answer, Answer::Failed(_) | Answer::Unknown(_))
    }

    /// The last moment at which it can have taken effect.
    pub fn over_us(&self) -> i64 {
        if matches!(self.answer, Answer::Unknown(_)) { i64::MAX } else { self.returned_us }
    }

    pub fn millis(&self) -> f64 {
        (self.returned_us - self.called_us) as f64 / 1000.0
    }
}
