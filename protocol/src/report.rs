//! What programs are told. Serialised as JSON, these are the command line's `--json` output.

use serde::{Deserialize, Serialize};

use crate::{BucketName, Key, Metadata, Name, PeerState, Policy, Reliability, Role, Version};

/// An object, and where it is kept.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ObjectInfo {
    pub bucket: BucketName,
    pub key: Key,
    pub size: u64,
    /// What `b3sum` prints for its bytes.
    pub blake3: Option<String>,
    /// Changes when its bytes are written.
    pub version: Version,
    /// Changes when its bytes or its metadata are written.
    pub meta_version: Version,
    /// When it was written, in milliseconds since 1970.
    pub modified_ms: u64,
    pub meta: Metadata,
    pub policy: Policy,
    /// The reliability asked for, unless the policy fixes the layout instead.
    pub target: Option<Reliability>,
    /// The reliability of its whole groups on holders that are not down.
    pub reliability: Reliability,
    /// Whether those groups fall short of its policy.
    pub under_target: bool,
    /// Its fragments' bytes on all holders.
    pub stored_bytes: u64,
    pub parts: Vec<PartInfo>,
}

/// One part of an object.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PartInfo {
    pub size: u64,
    /// How many fragments rebuild a stripe: 1 for replicas.
    pub need: u8,
    pub groups: Vec<GroupInfo>,
}

/// One holder's fragments of a part.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct GroupInfo {
    /// The holder's name.
    pub peer: String,
    /// How many fragments of each stripe it holds.
    pub fragments: u8,
    pub state: GroupHealth,
}

/// Whether a group can be counted on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum GroupHealth {
    Whole,
    /// Its holder is down or was removed.
    Down,
    Damaged,
}

/// One line of a listing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Listed {
    pub bucket: BucketName,
    pub key: Key,
    pub size: u64,
    pub version: Version,
    pub modified_ms: u64,
}

/// A bucket.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BucketInfo {
    pub bucket: BucketName,
    /// Its home zone.
    pub zone: Name,
}

/// The cluster, seen from one peer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub cluster: String,
    /// The name of the peer that answered.
    pub name: String,
    /// Whether some manager did not answer, so that parts of this are what the peer last knew.
    pub stale: bool,
    pub objects: u64,
    /// The objects' sizes, added up.
    pub object_bytes: u64,
    /// How many objects fall short of their policy.
    pub under_target: u64,
    pub zones: Vec<ZoneStatus>,
    pub peers: Vec<PeerStatus>,
}

/// One zone of a [`Status`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ZoneStatus {
    pub name: Name,
    /// Whether its leader answered.
    pub reachable: bool,
    /// The chance that a majority of its managers is up.
    pub catalog_availability: Reliability,
}

/// One peer of a [`Status`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PeerStatus {
    pub name: String,
    pub id: String,
    pub zone: Name,
    /// `None` if the peer is its own domain.
    pub domain: Option<Name>,
    pub role: Role,
    pub state: PeerState,
    pub manager: bool,
    pub leader: bool,
    pub reliability: Reliability,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub addresses: Vec<String>,
}
