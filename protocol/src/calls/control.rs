//! Calls that a program makes of its own peer, in-process or through the local socket.
//!
//! On the socket one call runs at a time. [`Put`] is followed by [`Chunk`] frames before its reply;
//! [`Get`]'s reply is followed by them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::calls::leader::{Changes, Find, Finds, Follow, Invites, List, Page, Pieces, Uploads};
use crate::command::Condition;
use crate::report::{
    BucketInfo, Drained, InviteInfo, KeyInfo, ObjectInfo, PiecePage, Queued, RecoveryReport,
    Scrubbed, Status, UploadInfo,
};
use crate::{
    Ack, Attributes, BucketName, Error, Grant, Location, Metadata, Name, ObjectName, Policy,
    Rights, RulesChange, Seal, Strategy, UploadId, UploadName, Version,
};

calls! {
    100 Write: Within<Put> => ObjectInfo;
    101 Read: Within<Get> => Opened;
    102 Catalog: Within<Stat> => ObjectInfo;
    103 Catalog: Within<List> => Page;
    104 Catalog: Within<Delete> => Version;
    105 Catalog: Within<UpdateMeta> => ObjectInfo;
    106 Catalog: Within<Buckets> => Vec<BucketInfo>;
    107 Catalog: Within<ReportStatus> => Status;
    108 Catalog: Within<NewInvite> => String;
    109 Catalog: Within<Scrub> => Scrubbed;
    110 Catalog: Within<Drain> => Drained;
    111 Catalog: Within<Remove> => ();
    112 Catalog: Within<Recover> => RecoveryReport;
    113 Catalog: Within<Follow> => Changes;
    114 Catalog: Within<Find> => Finds;
    115 Catalog: Within<ConfigureBucket> => BucketInfo;
    116 Catalog: Within<RemoveBucket> => ();
    117 Catalog: Within<ListOutbox> => Vec<Queued>;
    118 Catalog: Within<DropQueued> => ();
    119 Catalog: Within<BeginUpload> => UploadInfo;
    120 Catalog: Within<Uploads> => Vec<UploadInfo>;
    121 Catalog: Within<Pieces> => PiecePage;
    122 Catalog: Within<FinishUpload> => ObjectInfo;
    123 Catalog: Within<AbortUpload> => ();
    124 Catalog: Within<CreateKey> => KeyInfo;
    125 Catalog: Within<ListKeys> => Vec<KeyInfo>;
    126 Catalog: Within<RevokeKey> => ();
    127 Catalog: Within<ResolveKey> => Option<KeyInfo>;
    128 Catalog: Within<CheckBucket> => ();
    129 Catalog: Within<Invites> => Vec<InviteInfo>;
    130 Catalog: Within<RevokeInvite> => ();
}

/// A request, and how long it may retry while the cluster is unavailable.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Within<R> {
    pub timeout: Duration,
    pub request: R,
}

/// The message of a frame in a stream of object bytes.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Chunk {
    /// The payload holds the next bytes.
    Bytes,
    /// Attributes that were known only once the bytes had passed.
    Attributes(Attributes),
    /// Only this ends a stream well, so a cut connection cannot pass for a short object.
    End,
    Failed(Error),
}

/// Writes an object.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Put {
    pub name: ObjectName,
    pub size: Option<u64>,
    pub policy: Policy,
    pub strategy: Strategy,
    pub group: u8,
    pub ack: Ack,
    pub meta: Metadata,
    pub condition: Condition,
    #[serde(default)]
    pub location: Option<Location>,
    #[serde(default)]
    pub ttl_ms: Option<u64>,
    #[serde(default)]
    pub attributes: Attributes,
    /// Whether a missing bucket is an error, instead of being made.
    #[serde(default)]
    pub needs_bucket: bool,
    /// The upload that it is a piece of, and its number there.
    #[serde(default)]
    pub piece: Option<(UploadId, u16)>,
    /// Set if the program has encrypted the bytes.
    #[serde(default)]
    pub seal: Option<Seal>,
}

impl Put {
    /// A put with every option at its default.
    pub fn of(name: ObjectName) -> Self {
        let (size, policy, strategy, ack, meta, condition, location, ttl_ms, attributes, piece) =
            Default::default();
        Self {
            name,
            size,
            policy,
            strategy,
            group: 1,
            ack,
            meta,
            condition,
            location,
            ttl_ms,
            attributes,
            needs_bucket: false,
            piece,
            seal: None,
        }
    }
}

/// Reads an object.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Get {
    pub name: ObjectName,
    pub range: Option<ByteRange>,
    /// Ask the holders, and no manager.
    pub stale: bool,
    /// Read this entry of the outbox.
    #[serde(default)]
    pub entry: Option<u64>,
}

/// Some of an object's bytes, as in HTTP.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ByteRange {
    /// From the first to the last, both included. The last may lie past the end.
    Between(u64, u64),
    /// This many from the end.
    Last(u64),
}

impl ByteRange {
    /// The bytes that it selects from an object of `size`, if there are any.
    pub fn within(self, size: u64) -> Option<std::ops::Range<u64>> {
        let range = match self {
            Self::Between(first, last) => first..last.saturating_add(1).min(size),
            Self::Last(count) => size.saturating_sub(count)..size,
        };
        (!range.is_empty()).then_some(range)
    }
}

/// The object that a [`Get`] found, and which of its bytes follow.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Opened {
    pub info: ObjectInfo,
    pub range: std::ops::Range<u64>,
    /// If there is one, the bytes that follow are the segments that cover the range.
    #[serde(default)]
    pub seal: Option<Seal>,
}

/// Describes an object.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Stat {
    pub name: ObjectName,
    pub explain: bool,
}

/// Deletes an object.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delete {
    pub name: ObjectName,
    pub condition: Condition,
}

/// Changes an object's metadata.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UpdateMeta {
    pub name: ObjectName,
    /// `None` removes the name.
    pub changes: BTreeMap<String, Option<String>>,
    pub if_meta_version: Option<Version>,
    #[serde(default)]
    pub attributes: BTreeMap<String, Option<String>>,
}

/// Lists the buckets.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Buckets {}

/// Describes the cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportStatus {}

/// Makes an invite.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewInvite {
    pub valid_for: Duration,
    pub uses: Option<u32>,
    #[serde(default)]
    pub rights: Rights,
}

/// Ends an invite, given by its id or in full.
#[derive(Clone, Serialize, Deserialize)]
pub struct RevokeInvite {
    pub invite: String,
}

/// Checks this peer's groups, and waits for the damaged ones to be mended.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Scrub {}

/// Has a peer's groups and seat moved away, or with `cancel` no longer, and says how far that is.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Drain {
    pub peer: String,
    pub cancel: bool,
}

/// Ends a peer's membership for good.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Remove {
    pub peer: String,
    pub force: bool,
}

/// Works out a recovery and, with `apply`, carries it out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Recover {
    pub apply: bool,
    /// `None` for this peer's zone if that has no leader, and else for the one that is lost.
    #[serde(default)]
    pub zone: Option<Name>,
    /// Whether to rehome even the buckets that were not set to survive.
    #[serde(default)]
    pub all: bool,
}

/// Makes a bucket, or changes its rules.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ConfigureBucket {
    pub bucket: BucketName,
    pub create: bool,
    pub zone: Option<Name>,
    pub change: RulesChange,
}

/// Fails unless a bucket exists.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CheckBucket {
    pub bucket: BucketName,
}

/// Removes an empty bucket.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RemoveBucket {
    pub bucket: BucketName,
}

/// Reads a page of this peer's outbox.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ListOutbox {
    pub from: u64,
}

/// Takes an entry out of this peer's outbox.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DropQueued {
    pub entry: u64,
}

/// Opens an upload of the object that `put` describes. Its TTL is the upload's.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct BeginUpload {
    pub put: Put,
}

/// Makes an object of these pieces, in this order, and drops the upload's others.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FinishUpload {
    pub upload: UploadName,
    pub pieces: Vec<(u16, Version)>,
    pub attributes: Attributes,
    pub condition: Condition,
}

/// Drops an upload and its pieces.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AbortUpload {
    pub upload: UploadName,
}

/// Makes an S3 key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CreateKey {
    pub name: Name,
    pub grant: Grant,
    /// The names or ids of limited peers that may serve it.
    pub gateways: Vec<String>,
}

/// Lists the S3 keys, without their secrets.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ListKeys {}

/// Ends an S3 key, given by its name or its access key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RevokeKey {
    pub key: String,
}

/// Finds an S3 key, with its secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ResolveKey {
    pub access_key: String,
}
