//! Calls that a zone's leader answers.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::admission::{Admitted, Application};
use crate::command::{Outcome, Proposal};
use crate::report::{InviteInfo, Listed, UploadInfo};
use crate::{
    BucketName, Change, Cursor, Epoch, GroupId, Header, Key, Layout, Load, Location, Manifest,
    ObjectName, OpenUpload, Part, PeerId, PeerState, Policy, Registry, Seats, Share, Signed,
    Strategy, UploadId, UploadName, Version,
};

calls! {
    40 Catalog: Proposal => Outcome;
    41 Catalog: Lookup => Option<Found>;
    42 Catalog: List => Page;
    43 Catalog: Place => Placement;
    44 Catalog: Complete => Placement;
    45 Catalog: Settle => Settlement;
    46 Catalog: Survey => ZoneReport;
    47 Catalog: FetchRegistry => Option<Signed<Registry>>;
    48 Catalog: Application => Admitted;
    49 Catalog: Holdings => Vec<GroupId>;
    50 Catalog: Dependents => Dependence;
    51 Catalog: ReportReads => ();
    52 Catalog: Confer => Conferred;
    53 Catalog: Follow => Changes;
    54 Catalog: Find => Finds;
    55 Catalog: Uploads => Vec<UploadInfo>;
    56 Catalog: Pieces => Gathered;
    57 Catalog: FetchSecret => String;
    58 Catalog: Invites => Vec<InviteInfo>;
}

/// Reads a manifest, linearizably.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Lookup {
    pub name: ObjectName,
}

/// A manifest, and which of its holders the leader does not hear from.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Found {
    pub manifest: Manifest,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub absent: Vec<(PeerId, PeerState)>,
    /// The holder that a subscriber was given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub given: Option<PeerId>,
}

/// Reads one page of a bucket's keys, linearizably.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct List {
    pub bucket: BucketName,
    pub prefix: String,
    pub after: Option<Key>,
    pub limit: u32,
    /// Keys that have this after the prefix are listed as one folder, up to its end.
    #[serde(default)]
    pub delimiter: Option<String>,
}

/// Objects in byte order of key.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Page {
    pub objects: Vec<Listed>,
    pub more: bool,
    #[serde(default)]
    pub folders: Vec<Key>,
}

/// Asks where a new object, or the rest of one, should go.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Place {
    pub name: ObjectName,
    /// The bytes still to write, as far as the writer knows.
    pub size: u64,
    pub policy: Policy,
    pub strategy: Strategy,
    pub group: u8,
    /// Holders of the object's earlier parts.
    pub prefer: Vec<PeerId>,
    /// The layout to give again, if it will still do.
    #[serde(default)]
    pub keep: Option<Layout>,
    /// Peers that have failed this writer.
    pub avoid: Vec<PeerId>,
    /// Whether it comes from an outbox, which would rather wait for peers that are down than be refused.
    #[serde(default)]
    pub queued: bool,
}

/// Asks which shares to add so that an object with these layouts meets its policy.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Complete {
    pub name: ObjectName,
    /// Each distinct layout, with the object bytes that have it.
    pub layouts: Vec<(Layout, u64)>,
    pub policy: Policy,
    pub avoid: Vec<PeerId>,
    /// Whether it comes from an outbox, which would rather wait for peers that are down than be refused.
    #[serde(default)]
    pub queued: bool,
}

/// Where groups should be.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Placement {
    pub epoch: Epoch,
    /// One for [`Place`], the nearest holder first; for [`Complete`], those that it gave, with shares added at their ends.
    pub layouts: Vec<Layout>,
    /// Whether they fall short of the target, as only the default policy may.
    pub short: bool,
    /// Whole replicas to write as well, for the object's subscribers.
    #[serde(default)]
    pub extras: Vec<Share>,
    /// Whether the bucket has subscribers, so that the placement suits this key alone.
    #[serde(default)]
    pub watched: bool,
}

/// A holder asks what became of its groups, and which tombstones it may drop.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Settle {
    /// Each with the epoch that placed it.
    pub groups: Vec<(GroupId, Epoch)>,
    /// Whether they have waited long enough to ask their writers.
    pub overdue: bool,
    pub tombstones: Vec<(ObjectName, Version)>,
}

/// The answers to a [`Settle`], in its order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Settlement {
    pub epoch: Epoch,
    /// With an older registry, a holder may have asked about a bucket that this catalog has forgotten.
    #[serde(default)]
    pub registry: Version,
    pub fates: Vec<Fate>,
    /// Whether every holder has confirmed the delete.
    pub confirmed: Vec<bool>,
}

/// What the catalog says of a group.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    /// A manifest names it.
    Live(Box<Row>),
    /// Its write may yet commit.
    Pending,
    /// Its write is over, and no manifest names it or ever will.
    Discard,
    /// It is from before a recovery, so the catalog cannot tell.
    Unknown,
}

/// One part of a committed object.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Row {
    pub name: ObjectName,
    pub header: Header,
    pub index: u32,
    pub part: Part,
}

/// Asks how a zone is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Survey {}

/// A zone as its leader sees it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ZoneReport {
    pub seats: Seats,
    pub leader: PeerId,
    /// The epoch of its versions, which is ahead of its seats' once it has taken over a lost zone.
    #[serde(default)]
    pub epoch: Epoch,
    pub peers: Vec<PeerReport>,
    pub objects: u64,
    pub bytes: u64,
    pub under_target: u64,
    /// How many objects cannot be read now, and some of their names.
    pub unreadable: u64,
    pub named: Vec<ObjectName>,
    /// Some of the objects that can be read, and are under target.
    #[serde(default)]
    pub repairing: Vec<ObjectName>,
    /// The object bytes that this leader has had repaired or moved.
    pub moved_bytes: u64,
}

/// A peer as its leader sees it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PeerReport {
    pub id: PeerId,
    pub state: PeerState,
    pub used: u64,
    pub room: u64,
    pub load: Load,
    pub coordinate: Option<[f64; 2]>,
    pub round_trip_ms: Option<f32>,
}

/// Reads the registry, linearizably, unless the caller has it already.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FetchRegistry {
    pub have: Version,
}

/// A holder asks for a page of the groups that it should have.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Holdings {
    pub after: Option<GroupId>,
}

/// Asks what rests on a peer.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Dependents {
    pub peer: PeerId,
}

/// How many objects have a group on a peer.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Dependence {
    pub objects: u64,
    /// Those that cannot be read without it.
    pub vital: u64,
    /// Those that the other peers cannot keep at their policy.
    pub stuck: u64,
}

/// A holder says what has been read from it since its last report.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReportReads {
    pub readings: Vec<Reading>,
}

/// How much one peer read of one group.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Reading {
    pub group: GroupId,
    pub reader: PeerId,
    pub bytes: u64,
}

/// One zone's leader asks another for news, and for holders.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Confer {
    /// The registry that the caller has, and a copy if the other may lack it.
    pub have: Version,
    pub registry: Option<Signed<Registry>>,
    /// Subscribers, which are the likeliest to be wanted as holders.
    pub about: Vec<PeerId>,
}

/// A zone, as much as another needs to know. It does not grow with the peers that are up.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Conferred {
    pub have: Version,
    pub seats: Option<Seats>,
    pub registry: Option<Signed<Registry>>,
    pub offers: Vec<Offer>,
    /// The peers that are not heard from, and for how long.
    pub silent: Vec<(PeerId, Duration)>,
}

/// A peer that would hold another zone's groups.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Offer {
    pub peer: PeerId,
    pub used: u64,
    pub room: u64,
    pub load: Load,
}

/// Reads a bucket's feed, and subscribes the caller to the prefix for a few seconds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Follow {
    pub bucket: BucketName,
    pub prefix: String,
    /// `None` for now.
    pub after: Option<Cursor>,
    /// Whether to wait a moment if there is nothing yet.
    pub wait: bool,
}

/// Some changes, and where to go on from.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Changes {
    pub changes: Vec<Change>,
    pub cursor: Cursor,
}

/// Reads one page of the objects that meet every condition, linearizably.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Find {
    pub bucket: BucketName,
    pub prefix: String,
    pub meta: Vec<(String, String)>,
    /// A place, and the most kilometres from it.
    pub near: Option<(Location, f64)>,
    /// From the first, and before the second.
    pub written_ms: Range<u64>,
    pub after: Option<Key>,
}

/// Objects in byte order of key. A page may be empty, and not be the last.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Finds {
    pub objects: Vec<Listed>,
    pub next: Option<Key>,
}

/// Reads a page of a bucket's open uploads, in order of key and then of id.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Uploads {
    pub bucket: BucketName,
    pub prefix: String,
    pub after: Option<(Key, UploadId)>,
}

/// Reads an upload, and up to `limit` of its pieces.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pieces {
    pub upload: UploadName,
    pub after: u16,
    pub limit: u16,
}

/// An upload and a page of its pieces, by number.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Gathered {
    pub upload: OpenUpload,
    pub pieces: Vec<(u16, Manifest)>,
    pub more: bool,
}

/// A limited peer that was approved as a gateway asks for an S3 key's secret.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FetchSecret {
    pub access_key: String,
}

/// Lists the invites that still admit.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Invites {}
