//! What a catalog's log holds.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{
    BucketName, BucketRecord, Downtime, Epoch, Group, GroupId, Manifest, Metadata, Name,
    ObjectName, Part, PeerId, Profile, PublicKey, Rights, Run, Standing, Version, WriteId,
};

/// One log entry: the proposals that reached the leader while the last entry was syncing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// The zone's clock, so that every manager applies the entry with the same time.
    pub time_ms: u64,
    pub proposals: Vec<Proposal>,
}

impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} proposals", self.proposals.len())
    }
}

/// A command and, unless repeating it is harmless, the write that it belongs to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Proposal {
    pub stamp: Option<Stamp>,
    pub command: Command,
}

/// A write's id, and which of its writer's other writes may still arrive.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub write: WriteId,
    /// The epoch of the catalog that the write began under. No other accepts it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub epoch: Epoch,
    /// Every write below this sequence is over, but for `stragglers`.
    pub floor: u64,
    /// Long uploads that are still open, and would otherwise hold the floor down.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub stragglers: Vec<u64>,
}

/// A change to a catalog.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    Put(Box<Put>),
    SetMeta {
        name: ObjectName,
        if_meta_version: Version,
        meta: Metadata,
    },
    Delete {
        name: ObjectName,
        condition: Condition,
    },
    Relayout(Box<Relayout>),
    /// A holder found these groups of its own altered or missing.
    Damaged {
        holder: PeerId,
        groups: Vec<GroupId>,
    },
    /// These writes will never commit, so their groups may go.
    Abort {
        writes: Vec<WriteId>,
    },
    /// A holder has every notice up to this version on its disk.
    Notified {
        holder: PeerId,
        through: Version,
    },
    /// These objects, last marked for repair at these versions, need no more.
    Mended {
        objects: Vec<(ObjectName, Version)>,
    },
    /// These objects fall short since a holder changed. `done` ends the review of that holder, as
    /// it now is.
    Reviewed {
        short: Vec<ObjectName>,
        done: Option<(PeerId, u64)>,
    },
    Registry(RegistryChange),
}

/// Commits an object whose groups are on their holders' disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Put {
    pub name: ObjectName,
    pub manifest: Manifest,
    #[serde(default, skip_serializing_if = "is_default")]
    pub condition: Condition,
    /// Whether it falls short of its target.
    #[serde(default, skip_serializing_if = "is_default")]
    pub short: bool,
}

/// Changes a part's groups, if they are still the ones that the mover saw.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Relayout {
    pub name: ObjectName,
    pub version: Version,
    pub index: u32,
    pub before: Vec<Group>,
    /// The new row. Its groups are either among `before`, or made by this write.
    pub after: Part,
}

/// A change to the cluster-wide facts.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RegistryChange {
    Invite { key: PublicKey, zone: Name, valid_ms: u64, uses: Option<u32>, rights: Rights },
    Join { key: PublicKey, invite: PublicKey, profile: Profile, exact_name: bool },
    Describe { peer: PeerId, profile: Profile },
    SetStanding { peer: PeerId, standing: Standing },
    Observe { peer: PeerId, downtime: Downtime },
    CreateBucket { name: BucketName, record: BucketRecord },
}

/// What must be true of a key for a write to take effect.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    #[default]
    Always,
    Absent,
    Version(Version),
}

impl Condition {
    /// Checks the condition against the key's current version.
    pub fn check(self, current: Option<Version>) -> Result<(), Rejection> {
        let holds = match self {
            Self::Always => true,
            Self::Absent => current.is_none(),
            Self::Version(version) => current == Some(version),
        };
        if holds { Ok(()) } else { Err(Rejection::Condition(current)) }
    }
}

/// What became of a proposal.
pub type Outcome = Result<Applied, Rejection>;

/// When a proposal took effect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Applied {
    pub version: Version,
    pub time_ms: u64,
}

/// Why a proposal changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rejection {
    NotFound,
    /// The condition failed; this is the current version.
    Condition(Option<Version>),
    Aborted,
    /// The catalog has this epoch, and the write began under another.
    OtherEpoch(Epoch),
    /// The catalog has seen this later run of the writer.
    OldRun(Run),
    Malformed,
    Exists,
    UnknownInvite,
    InviteExpired,
    InviteUsedUp,
    NameTaken,
    Removed,
    TooMany,
}
