//! What programs are told about a cluster, beyond what release 0.1 reported.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::report::{PeerStatus, RecoveryReport, Status, ZoneStatus};
use crate::{BucketName, DiskFault, Level, Name, Reach, Usage};

/// A [`Status`], with the condition of each peer and zone.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Health {
    pub status: Status,
    pub details: HealthDetails,
}

impl Health {
    pub fn new(status: Status, details: HealthDetails) -> Self {
        Self { status, details }
    }

    /// The condition of one of the status's peers.
    pub fn peer(&self, peer: &PeerStatus) -> PeerHealth {
        self.details.peers.get(&peer.id).cloned().unwrap_or_default()
    }

    /// The condition of one of the status's zones.
    pub fn zone(&self, zone: &ZoneStatus) -> ZoneHealth {
        self.details.zones.get(&zone.name).cloned().unwrap_or_default()
    }

    /// How many groups the peers hold that no catalog lists. A recovery adopts them.
    pub fn unlisted_groups(&self) -> u64 {
        self.details.peers.values().fold(0, |sum, peer| sum.saturating_add(peer.unlisted_groups))
    }
}

/// The part of a [`Health`] that a peer of release 0.1 leaves empty.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HealthDetails {
    /// By id.
    pub peers: BTreeMap<String, PeerHealth>,
    pub zones: BTreeMap<Name, ZoneHealth>,
    /// What needs an operator, each with its way out.
    pub advice: Vec<String>,
    /// The background workers that the answering peer has started, and whether each is running now.
    /// Their names may change between releases.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub workers: BTreeMap<String, bool>,
    /// The buckets whose leaders answered, and keep count.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub buckets: BTreeMap<BucketName, Usage>,
    /// How many entries the answering peer's outbox has dropped, to make room for newer ones.
    #[serde(skip_serializing_if = "is_default")]
    pub outbox_dropped: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub outbox_dropped_bytes: u64,
    /// The jobs that work through the answering peer, in order of name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub jobs: Vec<JobStatus>,
    /// What anyone who reaches an S3 gateway may do with no key, in words, for each bucket that allows anything.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub public: BTreeMap<BucketName, Vec<String>>,
}

/// What a job that moves data in or out, such as a folder's sync, last said of itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct JobStatus {
    /// Tells it from the peer's other jobs. The metrics show it to anyone.
    pub name: String,
    /// What it moves, and where to.
    pub description: String,
    /// How many files, objects or messages it has moved since it started, and their bytes.
    pub moved: u64,
    pub moved_bytes: u64,
    /// For how long it has had work that it has not finished.
    pub lag_ms: u64,
    /// How many objects a ring buffer dropped before the job came to them.
    pub missed: u64,
    /// Whether the cause of the last error is still there.
    pub failing: bool,
    pub last_error: Option<String>,
}

/// One peer's condition.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PeerHealth {
    /// Such as `0.2.0`. `None` if it has not been heard from.
    pub release: Option<String>,
    /// The highest level that its release knows.
    pub level: Option<Level>,
    pub fault: Option<DiskFault>,
    /// Its groups that date from before a recovery, and that no catalog lists.
    pub unlisted_groups: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub reach: Reach,
    /// Whether it may add keys to its buckets, though its rights say read-only.
    #[serde(skip_serializing_if = "is_default")]
    pub append_only: bool,
}

/// One zone's condition.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ZoneHealth {
    /// Its catalog's level. `None` if no leader has said.
    pub level: Option<Level>,
    /// The managers that must be upgraded, or return, before the level can rise.
    pub held_back_by: Vec<String>,
    /// Whether its catalog is older than what its peers have seen, and so waits for a recovery.
    pub behind: bool,
}

/// A [`RecoveryReport`], and what kind of recovery it reports.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct RecoveryOutcome {
    pub report: RecoveryReport,
    pub details: RecoveryDetails,
}

impl RecoveryOutcome {
    pub fn new(report: RecoveryReport, details: RecoveryDetails) -> Self {
        Self { report, details }
    }
}

/// The part of a [`RecoveryOutcome`] that a peer of release 0.1 leaves at its default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RecoveryDetails {
    /// Whether the zone's catalog was sound, and stays. The report's objects are then those that
    /// it adopts from holders which missed an earlier recovery.
    pub catalog_kept: bool,
    /// Whether this peer becomes an admin.
    pub admin_claimed: bool,
}
