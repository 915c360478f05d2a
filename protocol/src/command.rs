//! What a catalog's log holds.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::notice::Notice;
use crate::{
    Attributes, BucketName, BucketRecord, Downtime, Epoch, Group, GroupId, KeyRecord, Manifest,
    Metadata, Name, ObjectName, OpenUpload, Part, PeerId, Profile, PublicKey, Registry, Rights,
    RulesChange, Run, Standing, UploadName, Version, WriteId,
};

/// One log entry: the proposals that reached the leader while the last entry was syncing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// The zone's clock, so that every manager applies the entry with the same time.
    pub time_ms: u64,
    pub proposals: Vec<Proposal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub tick: Tick,
}

/// A reading of the leader's stopwatch, by which a catalog counts its age.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tick {
    /// Readings of different stopwatches cannot be compared.
    pub watch: u32,
    pub ms: u64,
    /// Whether most of the zone's clocks, and two at least, agree on the batch's time.
    pub agreed: bool,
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
        #[serde(default, skip_serializing_if = "is_default")]
        attributes: Attributes,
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
    /// Rejected as `Forwarded` if this outbox entry was committed. It ends every earlier attempt.
    Enquire {
        name: ObjectName,
        ticket: u64,
    },
    /// Deletes some of the objects whose time is up, given the TTL of each bucket that has one.
    Expire {
        ttls: Vec<(BucketName, u64)>,
    },
    Rehome(Box<Rehoming>),
    /// The version at which it takes effect is the upload's id.
    BeginUpload {
        name: ObjectName,
        upload: Box<OpenUpload>,
    },
    AbortUpload(UploadName),
}

/// A step in taking over a lost zone's buckets.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rehoming {
    /// Moves the versions past the lost zone's. With a registry, this zone keeps it from now on.
    Begin {
        epoch: Epoch,
        registry: Option<Registry>,
    },
    /// Forgets some of what a bucket had here before `epoch`, and lets no group go.
    /// Rejected as `NotFound` once nothing is left.
    Forget {
        bucket: BucketName,
        epoch: Epoch,
        registry: Version,
    },
    /// Has a holder told what the recovery decided.
    Tell {
        holder: PeerId,
        version: Version,
        notice: Notice,
    },
    Adopt {
        name: ObjectName,
        manifest: Box<Manifest>,
    },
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
    /// The upload that it is a piece of, or that it finishes with its pieces' groups.
    #[serde(default, skip_serializing_if = "is_default")]
    pub upload: Option<UploadName>,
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
    Invite {
        key: PublicKey,
        zone: Name,
        valid_ms: u64,
        uses: Option<u32>,
        rights: Rights,
    },
    Join {
        key: PublicKey,
        invite: PublicKey,
        profile: Profile,
        exact_name: bool,
        #[serde(default, skip_serializing_if = "is_default")]
        zone: Option<Name>,
    },
    Describe {
        peer: PeerId,
        profile: Profile,
    },
    SetStanding {
        peer: PeerId,
        standing: Standing,
    },
    Observe {
        peer: PeerId,
        downtime: Downtime,
    },
    /// A bucket that was removed comes back in its old home.
    CreateBucket {
        name: BucketName,
        record: BucketRecord,
    },
    SetBucket {
        name: BucketName,
        change: RulesChange,
    },
    RemoveBucket {
        name: BucketName,
    },
    Rehome {
        buckets: Vec<BucketName>,
        from: Name,
        to: Name,
        epoch: Epoch,
    },
    /// The buckets that were rehomed to this zone under this epoch are whole.
    Arrived {
        zone: Name,
        epoch: Epoch,
    },
    CreateKey {
        name: Name,
        record: KeyRecord,
    },
    RevokeKey {
        name: Name,
    },
    RevokeInvite {
        id: PeerId,
    },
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
    TooManyZones,
    /// The outbox entry was committed before.
    Forwarded,
    NoUpload,
    LastAdmin,
    /// A limited peer named a zone that has no members, and could never have a manager.
    CannotFound,
    /// A piece was replaced or repaired after its manifest was read.
    PiecesChanged,
}
