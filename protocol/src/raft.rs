//! Raft's votes and log entries as release 0.1 knows them. The calls of `consensus` carry them, and
//! `log` extends them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::SeatId;
use crate::command::Batch;

/// A term and a candidate, and whether a majority accepted them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote(pub u64, pub SeatId, pub bool);

/// A term, its leader and an index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LogId(pub u64, pub SeatId, pub u64);

/// Who votes (two sets while that changes), and who only follows.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub voters: Vec<Vec<SeatId>>,
    pub learners: Vec<SeatId>,
}

/// One entry of the log.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub id: LogId,
    pub content: Content,
}

/// What an [`Entry`] holds.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Blank,
    Batch(Arc<Batch>),
    Membership(Membership),
}
