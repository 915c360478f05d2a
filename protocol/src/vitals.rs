//! What a peer says about its own condition, beside its heartbeat.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{Extended, Heartbeat, PeerId, Position, Reach, Release};

/// A heartbeat as this release sends it.
pub type Beat = Extended<Heartbeat, Vitals>;

/// A peer's condition. The default is what is assumed of release 0.1, which sends none.
/// It goes with every heartbeat, so its fields have one letter on the wire.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Vitals {
    #[serde(rename = "r")]
    pub release: Release,
    #[serde(rename = "d", skip_serializing_if = "is_default")]
    pub disk: Option<DiskTrouble>,
    /// How long a sync has lately taken on its disk.
    #[serde(rename = "s", skip_serializing_if = "is_default")]
    pub sync_ms: u32,
    /// Its longest round trip to one of its zone's managers.
    #[serde(rename = "t", skip_serializing_if = "is_default")]
    pub round_trip_ms: u32,
    /// The bytes of the groups that were let go, and will be erased once their grace is over.
    #[serde(rename = "f", skip_serializing_if = "is_default")]
    pub releasing: u64,
    /// How many of its groups date from before a recovery, and are in no catalog.
    #[serde(rename = "u", skip_serializing_if = "is_default")]
    pub unlisted: u64,
    /// Set until it has checked, since it started, that it has what its zone's catalog expects.
    #[serde(rename = "a", skip_serializing_if = "is_default")]
    pub unaudited: bool,
    /// Set while it reports no room for another reason than that it is full.
    #[serde(rename = "n", skip_serializing_if = "is_default")]
    pub room_unknown: bool,
    /// The furthest that it has seen its zone's catalog come.
    #[serde(rename = "p", skip_serializing_if = "is_default")]
    pub seen: Option<Position>,
    #[serde(rename = "h", skip_serializing_if = "is_default")]
    pub reach: Reach,
    /// A manager that is to pass this heartbeat on, since another does not answer this peer.
    #[serde(rename = "b", skip_serializing_if = "is_default")]
    pub passed_on_by: Option<PeerId>,
}

/// A disk that takes no new data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DiskTrouble {
    pub fault: DiskFault,
    /// Whether what it holds can still be read.
    pub readable: bool,
    pub for_s: u32,
}

impl DiskTrouble {
    pub fn new(fault: DiskFault, readable: bool, for_s: u32) -> Self {
        Self { fault, readable, for_s }
    }
}

/// What is wrong with a peer's disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum DiskFault {
    /// It does not answer.
    Hung,
    /// Its file system takes no writes.
    ReadOnly,
    /// No more files can be made on it, whatever bytes are free.
    OutOfInodes,
    /// It gives errors. A fault that only a later release knows reads as this.
    #[serde(other)]
    Failing,
}

impl DiskFault {
    /// What an operator can do about it.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Hung | Self::Failing => "look at the kernel's log, and replace the disk",
            Self::ReadOnly => "check its file system, and mount it again or replace the disk",
            Self::OutOfInodes => "delete other files there, or give it a larger file system",
        }
    }
}

/// Completes "its disk is".
impl fmt::Display for DiskFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Hung => "hung",
            Self::ReadOnly => "read-only",
            Self::OutOfInodes => "out of inodes",
            Self::Failing => "failing",
        })
    }
}
