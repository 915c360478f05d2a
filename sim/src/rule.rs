//! The promises that a run can break.

use std::fmt;

use serde::Serialize;
use strew_netsim::harness;

/// A promise. Netsim's checkers report on some of these too, under the same names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    Linearizability,
    WrongBytes,
    LostWrite,
    UnderTarget,
    LeakedSpace,
    /// A follower was told of a change twice, out of order, or never.
    Feed,
    /// An object or an upload went before its time.
    ExpiredEarly,
    /// A bucket held more than its quota, or refused or dropped what it had room for.
    Quota,
    /// A version went while it was to be kept or was locked, or was not what had been written.
    Versions,
    /// After a rotation, the old key still made invites, or some member was left without the new one.
    Rotation,
    /// `status` said something that was not so.
    FalseStatus,
    /// The fleet went on working when there was nothing left to do.
    NeverQuiet,
    /// A peer panicked or stopped by itself, or the cluster did not come back.
    Liveness,
}

/// A broken promise: its name, and what was seen.
#[derive(Debug, Clone)]
pub struct Violation(String);

impl Rule {
    pub fn broken(self, detail: impl fmt::Display) -> Violation {
        let name = fmt::from_fn(|f| self.serialize(f));
        Violation(format!("{name}: {detail:#}"))
    }
}

impl From<harness::Violation> for Violation {
    fn from(violation: harness::Violation) -> Self {
        Self(violation.to_string())
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
