//! `strew-protocol`, apart from its calls, as release 0.1 has it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::marker::PhantomData;
use std::ops::{Deref, Range};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_node::Bytes;
use strew_protocol::calls::holder;
use strew_protocol::{
    Ack, Address, Attributes, BucketName, BucketRecord, BucketRules, Change, ChangeKind, Code,
    Cursor, Digest, Downtime, Epoch, Error, ErrorKind, Fragments, Grant, Group, GroupId,
    GroupState, Header, Heartbeat, Invite, Key, KeyRecord, Label, Layout, Limits, Load, Location,
    Manifest, Member, Metadata, Name, Need, ObjectName, OpenUpload, Part, PeerId, PeerState,
    Policy, Profile, PublicKey, ReadPolicy, Registry, Reliability, Result, Rights, Role,
    RulesChange, Run, Seal, SeatId, Seats, Shape, Share, Signature, Signed, Spread, Standing,
    Strategy, UploadId, UploadName, Version, WriteId, ZoneRecord, admission, calls, command,
    encoding, frame, limits, report,
};

open_struct! { admission::Hello {
    versions: (u16, u16),
    cluster: PublicKey,
    credentials: Option<admission::Credentials>,
}}
implements! { admission::Hello: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

const _: fn(admission::Answer) -> std::result::Result<admission::Credentials, admission::Rebuff> =
    |alias| alias;

open_struct! { admission::Credentials {
    pass: Signed<admission::Pass>,
    run: Run,
    uptime_ms: u64,
    addresses: Vec<Address>,
    seats: Option<Seats>,
}}
implements! { admission::Credentials:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { admission::Pass {
    key: PublicKey,
    zone: Name,
    rights: Rights,
}}
implements! { admission::Pass:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_enum! { admission::Rebuff {
    Versions(u16, u16),
    Stranger,
    Removed(Signed<admission::Pass>),
    Cloned(Signed<admission::Pass>),
}}
implements! { admission::Rebuff:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
    std::error::Error,
    Display,
}

open_struct! { admission::Application {
    key: PublicKey,
    invite: PublicKey,
    proof: Signature,
    profile: Profile,
    exact_name: bool,
    zone: Option<Name>,
}}
implements! { admission::Application:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
    calls::Call<Reply = admission::Admitted>,
}

open_struct! { admission::Admitted {
    pass: Signed<admission::Pass>,
    registry: Signed<Registry>,
    seats: Vec<Seats>,
    cluster_key: Option<_>,
}}
implements! { admission::Admitted: Send, Sync, Clone, Serialize, DeserializeOwned }

open_struct! { command::Batch {
    time_ms: u64,
    proposals: Vec<command::Proposal>,
    tick: command::Tick,
}}
implements! { command::Batch:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
    Display,
}

open_struct! { command::Tick {
    watch: u32,
    ms: u64,
    agreed: bool,
}}
implements! { command::Tick:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { command::Proposal {
    stamp: Option<command::Stamp>,
    command: command::Command,
}}
implements! { command::Proposal:
    Send,
    Sync,
    calls::Call<Reply = std::result::Result<command::Applied, command::Rejection>>,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { command::Stamp {
    write: WriteId,
    epoch: Epoch,
    floor: u64,
    stragglers: Vec<u64>,
}}
implements! { command::Stamp: Send, Sync, Debug, Clone, PartialEq, Eq, Serialize, DeserializeOwned }

open_enum! { command::Command {
    Put(Box<command::Put>),
    SetMeta { name: ObjectName, if_meta_version: Version, meta: Metadata, attributes: Attributes },
    Delete { name: ObjectName, condition: command::Condition },
    Relayout(Box<command::Relayout>),
    Damaged { holder: PeerId, groups: Vec<GroupId> },
    Abort { writes: Vec<WriteId> },
    Notified { holder: PeerId, through: Version },
    Mended { objects: Vec<(ObjectName, Version)> },
    Reviewed { short: Vec<ObjectName>, done: Option<(PeerId, u64)> },
    Registry(command::RegistryChange),
    Enquire { name: ObjectName, ticket: u64 },
    Expire { ttls: Vec<(BucketName, u64)> },
    Rehome(Box<command::Rehoming>),
    BeginUpload { name: ObjectName, upload: Box<OpenUpload> },
    AbortUpload(UploadName),
}}
implements! { command::Command: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_enum! { command::Rehoming {
    Begin { epoch: Epoch, registry: Option<Registry> },
    Forget { bucket: BucketName, epoch: Epoch, registry: Version },
    Tell { holder: PeerId, version: Version, notice: holder::Notice },
    Adopt { name: ObjectName, manifest: Box<Manifest> },
}}
implements! { command::Rehoming: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { command::Put {
    name: ObjectName,
    manifest: Manifest,
    condition: command::Condition,
    short: bool,
    upload: Option<UploadName>,
}}
implements! { command::Put: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { command::Relayout {
    name: ObjectName,
    version: Version,
    index: u32,
    before: Vec<Group>,
    after: Part,
}}
implements! { command::Relayout: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_enum! { command::RegistryChange {
    Invite { key: PublicKey, zone: Name, valid_ms: u64, uses: Option<u32>, rights: Rights },
    Join {
        key: PublicKey,
        invite: PublicKey,
        profile: Profile,
        exact_name: bool,
        zone: Option<Name>,
    },
    Describe { peer: PeerId, profile: Profile },
    SetStanding { peer: PeerId, standing: Standing },
    Observe { peer: PeerId, downtime: Downtime },
    CreateBucket { name: BucketName, record: BucketRecord },
    SetBucket { name: BucketName, change: RulesChange },
    RemoveBucket { name: BucketName },
    Rehome { buckets: Vec<BucketName>, from: Name, to: Name, epoch: Epoch },
    Arrived { zone: Name, epoch: Epoch },
    CreateKey { name: Name, record: KeyRecord },
    RevokeKey { name: Name },
    RevokeInvite { id: PeerId },
}}
implements! { command::RegistryChange:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_enum! { command::Condition {
    Always,
    Absent,
    Version(Version),
}}
functions! { command::Condition {
    fn check(
        this: command::Condition,
        current: Option<Version>,
    ) -> std::result::Result<(), command::Rejection>;
}}
implements! { command::Condition:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

const _: fn(command::Outcome) -> std::result::Result<command::Applied, command::Rejection> =
    |alias| alias;

open_struct! { command::Applied {
    version: Version,
    time_ms: u64,
}}
implements! { command::Applied:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_enum! { command::Rejection {
    NotFound,
    Condition(Option<Version>),
    Aborted,
    OtherEpoch(Epoch),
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
    Forwarded,
    NoUpload,
    LastAdmin,
    CannotFound,
    PiecesChanged,
}}
implements! { command::Rejection:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_enum! { encoding::DecodeError {
    Malformed(String),
    Damaged,
    Newer(u8),
}}
implements! { encoding::DecodeError:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    std::error::Error,
    Display,
}

open_struct! { frame::Frame {
    id: u32,
    method: u16,
    message: Vec<u8>,
    payload: Bytes,
}}
functions! { frame::Frame {
    fn head(this: &frame::Frame) -> std::result::Result<frame::Head, frame::Oversized>;
}}
implements! { frame::Frame: Send, Sync, Debug, Clone, Default, PartialEq, Eq }

open_struct! { frame::Head {
    id: u32,
    method: u16,
    message_bytes: usize,
    payload_bytes: usize,
}}
const _: usize = frame::Head::BYTES;
functions! { frame::Head {
    fn decode(bytes: [u8; 14]) -> std::result::Result<frame::Head, frame::Oversized>;
    fn encode(this: frame::Head) -> [u8; 14];
    fn within(
        this: frame::Head,
        limit: usize,
    ) -> std::result::Result<frame::Head, frame::Oversized>;
    fn body_bytes(this: frame::Head) -> usize;
}}
implements! { frame::Head: Send, Sync, Debug, Clone, Copy, PartialEq, Eq }

implements! { frame::Oversized:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    std::error::Error,
    Display,
}

const _: usize = limits::KIB;
const _: usize = limits::MIB;
const _: u16 = limits::WIRE_VERSION;
const _: u16 = limits::OLDEST_WIRE_VERSION;
const _: u8 = limits::DISK_FORMAT;
const _: usize = limits::MAX_KEY_BYTES;
const _: usize = limits::MAX_METADATA_BYTES;
const _: usize = limits::MAX_ATTRIBUTE_BYTES;
const _: u16 = limits::MAX_PIECES;
const _: usize = limits::MAX_NAME_BYTES;
const _: u64 = limits::MAX_OBJECT_BYTES;
const _: usize = limits::MAX_OBJECT_GROUPS;
const _: usize = limits::MAX_PART_GROUPS;
const _: usize = limits::MAX_UPLOAD_WEIGHT;
const _: u64 = limits::MAX_PART_BYTES;
const _: usize = limits::MAX_STRIPE_BYTES;
const _: u8 = limits::MAX_FRAGMENTS;
const _: u8 = limits::MAX_REPLICAS;
const _: usize = limits::MAX_MEMBERS;
const _: usize = limits::MAX_BUCKETS;
const _: usize = limits::MAX_ZONES;
const _: usize = limits::MAX_INVITES;
const _: usize = limits::MAX_KEYS;
const _: usize = limits::MAX_GRANTED_BUCKETS;
const _: usize = limits::MAX_ADDRESSES;
const _: usize = limits::MAX_MESSAGE_BYTES;
const _: usize = limits::MAX_LIMITED_MESSAGE_BYTES;
const _: usize = limits::MAX_REGISTRY_BYTES;
const _: usize = limits::MAX_PAYLOAD_BYTES;
const _: usize = limits::MAX_STRANGER_BYTES;
const _: usize = limits::MAX_PAGE_ROWS;
const _: usize = limits::MAX_BATCH_GROUPS;
const _: usize = limits::MAX_READINGS;
const _: usize = limits::MAX_OPEN_WRITES;

open_struct! { report::ObjectInfo {
    bucket: BucketName,
    key: Key,
    size: u64,
    blake3: Option<String>,
    version: Version,
    meta_version: Version,
    modified_ms: u64,
    meta: Metadata,
    etag: String,
    attributes: Attributes,
    encrypted: bool,
    location: Option<Location>,
    ttl_ms: Option<u64>,
    queued: bool,
    policy: Policy,
    strategy: Strategy,
    target: Option<Reliability>,
    reliability: Reliability,
    under_target: bool,
    stored_bytes: u64,
    parts: Vec<report::PartInfo>,
    explanation: Vec<String>,
}}
implements! { report::ObjectInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::PartInfo {
    size: u64,
    need: u8,
    groups: Vec<report::GroupInfo>,
    owed: Vec<report::GroupInfo>,
}}
implements! { report::PartInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::GroupInfo {
    peer: String,
    fragments: u8,
    state: report::GroupHealth,
}}
implements! { report::GroupInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

variants! { report::GroupHealth {
    Whole,
    Down,
    Damaged,
    Extra,
    Owed,
}}
implements! { report::GroupHealth:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { report::Listed {
    bucket: BucketName,
    key: Key,
    size: u64,
    version: Version,
    modified_ms: u64,
    etag: String,
}}
implements! { report::Listed: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::BucketInfo {
    bucket: BucketName,
    zone: Name,
    spread: Spread,
    policy: Policy,
    ttl_ms: Option<u64>,
    created_ms: u64,
}}
implements! { report::BucketInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::Queued {
    entry: u64,
    bucket: BucketName,
    key: Key,
    size: u64,
    refused: Option<String>,
}}
implements! { report::Queued: Send, Sync, Debug, Clone, PartialEq, Eq, Serialize, DeserializeOwned }

open_struct! { report::Status {
    cluster: String,
    name: String,
    stale: bool,
    objects: u64,
    object_bytes: u64,
    under_target: u64,
    unreadable: u64,
    unreadable_objects: Vec<String>,
    repairing_objects: Vec<String>,
    moved_bytes: u64,
    outbox: u64,
    outbox_bytes: u64,
    outbox_waiting: Option<String>,
    outbox_refused: Vec<report::Queued>,
    dashboard: Option<String>,
    s3: Option<String>,
    zones: Vec<report::ZoneStatus>,
    peers: Vec<report::PeerStatus>,
}}
implements! { report::Status: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::ZoneStatus {
    name: Name,
    reachable: bool,
    catalog_availability: Reliability,
}}
implements! { report::ZoneStatus: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::PeerStatus {
    name: String,
    id: String,
    zone: Name,
    domain: Option<Name>,
    role: Role,
    state: PeerState,
    manager: bool,
    leader: bool,
    rights: report::RightsInfo,
    reliability: Reliability,
    used_bytes: u64,
    capacity_bytes: u64,
    addresses: Vec<String>,
    location: Option<Location>,
    coordinate: Option<[f64; 2]>,
    round_trip_ms: Option<f32>,
    load: Load,
}}
implements! { report::PeerStatus: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::Scrubbed {
    groups: u64,
    bytes: u64,
    damaged: u64,
    mended: u64,
}}
implements! { report::Scrubbed:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { report::Drained {
    peer: String,
    objects: u64,
    stuck: u64,
    manager: bool,
}}
implements! { report::Drained:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { report::RecoveryReport {
    zone: Name,
    epoch: u16,
    catalog_from: Option<String>,
    silent: Vec<String>,
    objects: u64,
    doubtful: u64,
    doubts: Vec<report::Doubt>,
    rehomed_to: Option<Name>,
    buckets: Vec<BucketName>,
    left_behind: Vec<BucketName>,
    done: bool,
}}
implements! { report::RecoveryReport:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { report::Doubt {
    bucket: BucketName,
    key: Key,
    kind: report::DoubtKind,
    kept_as: Option<Key>,
}}
implements! { report::Doubt: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

variants! { report::DoubtKind {
    Unconfirmed,
    Unfinished,
    Unreadable,
    Gone,
}}
implements! { report::DoubtKind:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { report::UploadInfo {
    key: Key,
    id: UploadId,
    began_ms: u64,
    attributes: Attributes,
}}
implements! { report::UploadInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::PieceInfo {
    number: u16,
    size: u64,
    parts: u32,
    version: Version,
    modified_ms: u64,
    etag: String,
    attributes: Attributes,
}}
implements! { report::PieceInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::PiecePage {
    upload: report::UploadInfo,
    pieces: Vec<report::PieceInfo>,
    more: bool,
}}
implements! { report::PiecePage: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { report::KeyInfo {
    name: Name,
    access_key: String,
    secret_key: Option<String>,
    grant: Grant,
    created_ms: u64,
}}
implements! { report::KeyInfo: Send, Sync, Clone, PartialEq, Serialize, DeserializeOwned, Debug }

open_struct! { report::RightsInfo {
    admin: bool,
    limited: bool,
    read_only: bool,
    buckets: Option<BTreeSet<BucketName>>,
}}
implements! { report::RightsInfo:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
    From<&'static Rights>,
    Display,
}

open_struct! { report::InviteInfo {
    id: String,
    by: String,
    expires_ms: u64,
    uses_left: Option<u32>,
    rights: report::RightsInfo,
}}
implements! { report::InviteInfo: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { Grant {
    read_only: bool,
    buckets: Option<BTreeSet<BucketName>>,
}}
functions! { Grant {
    fn may_read(this: &Grant, bucket: &BucketName) -> bool;
    fn may_write(this: &Grant, bucket: &BucketName) -> bool;
    fn check(this: &Grant) -> Result<()>;
}}
implements! { Grant:
    Send,
    Sync,
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
}

open_struct! { KeyRecord {
    access_key: String,
    grant: Grant,
    created_ms: u64,
    gateways: BTreeSet<PeerId>,
}}
implements! { KeyRecord: Send, Sync, Debug, Clone, PartialEq, Eq, Serialize, DeserializeOwned }

open_enum! { Need<'a> {
    Read(&'a BucketName),
    Write(&'a BucketName),
    Trust,
    Admin(&'static str),
}}
implements! { Need<'static>: Send, Sync, Debug, Clone, Copy }

open_struct! { Rights {
    admin: bool,
    limited: bool,
    grant: Grant,
}}
functions! { Rights {
    fn check(this: &Rights) -> Result<()>;
    fn allow(this: &Rights, need: Need<'_>) -> Result<()>;
}}
implements! { Rights:
    Send,
    Sync,
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
}

variants! { Ack {
    Target,
    Quorum,
    Local,
}}
const _: &[Ack] = Ack::ALL;
implements! { Ack:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    TryFrom<String, Error = String>,
    FromStr<Err = Error>,
}

open_enum! { ReadPolicy {
    Jsq,
    Random,
}}
const _: &[ReadPolicy] = ReadPolicy::ALL;
implements! { ReadPolicy:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    TryFrom<String, Error = String>,
    FromStr<Err = Error>,
}

open_enum! { Role {
    Terminal,
    Edge,
    Cloud,
}}
const _: &[Role] = Role::ALL;
implements! { Role:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    TryFrom<String, Error = String>,
    FromStr<Err = Error>,
}

variants! { Spread {
    Home,
    Local,
    Anywhere,
    Survive,
}}
const _: &[Spread] = Spread::ALL;
implements! { Spread:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    TryFrom<String, Error = String>,
    FromStr<Err = Error>,
}

open_enum! { Strategy {
    Auto,
    Drps,
    Nsga2,
    VirtualSpace,
    Multicopy,
    Spatial,
    Distance,
    Latency,
    Random,
}}
const _: &[Strategy] = Strategy::ALL;
implements! { Strategy:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    TryFrom<String, Error = String>,
    FromStr<Err = Error>,
}

functions! { Error {
    fn new(kind: ErrorKind, message: impl Display) -> Error;
    fn other(message: impl Display) -> Error;
    fn invalid(message: impl Display) -> Error;
    fn not_found(message: impl Display) -> Error;
    fn unavailable(message: impl Display) -> Error;
    fn refused(message: impl Display) -> Error;
    fn outcome_unknown(message: impl Display) -> Error;
    fn condition_failed(message: impl Display, current: Option<Version>) -> Error;
    fn denied(message: impl Display) -> Error;
    fn is_denied(this: &Error) -> bool;
    fn note(this: Error, note: impl Display) -> Error;
    fn context(this: Error, message: impl Display) -> Error;
    fn with_kind(this: Error, kind: ErrorKind) -> Error;
    fn kind(this: &Error) -> ErrorKind;
    fn current_version(this: &Error) -> Option<Version>;
}}
implements! { Error:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    std::error::Error,
    From<std::io::Error>,
}

variants! { ErrorKind {
    Invalid,
    NotFound,
    ConditionFailed,
    Unavailable,
    Refused,
    OutcomeUnknown,
    Other,
}}
functions! { ErrorKind {
    fn exit_code(this: ErrorKind) -> u8;
}}
implements! { ErrorKind:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

const _: fn(Result<u8>) -> std::result::Result<u8, Error> = |result| result;

open_struct! { Change {
    event: ChangeKind,
    bucket: BucketName,
    key: Key,
    version: Version,
    cursor: Cursor,
}}
implements! { Change: Send, Sync, Debug, Clone, PartialEq, Eq, Serialize, DeserializeOwned }

variants! { ChangeKind {
    Put,
    Meta,
    Delete,
}}
implements! { ChangeKind:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
}

functions! { Cursor {
    fn new(zone: &Name, bucket: &BucketName, version: Version) -> Cursor;
    fn version(this: Cursor) -> Version;
}}
implements! { Cursor:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
    FromStr<Err = Error>,
    TryFrom<String, Error = Error>,
}

open_struct! { Heartbeat {
    used: u64,
    room: u64,
    load: Load,
    peak_traffic: u64,
    round_trips: Vec<(PeerId, u32)>,
    uptime_s: u64,
    clock_ms: u64,
    seat: Option<u32>,
    registry: Version,
    seats: (Epoch, u64),
    nonce: u32,
}}
implements! { Heartbeat:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Default,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Load {
    cpu: u8,
    memory: u8,
    traffic: u64,
    queue: u32,
}}
implements! { Load:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

variants! { PeerState {
    Up,
    Suspect,
    Down,
    Draining,
}}
implements! { PeerState:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Display,
}

open_struct! { Digest {
    0: [u8; 32],
}}
const _: usize = Digest::BYTES;
functions! { Digest {
    fn of(bytes: &[u8]) -> Digest;
}}
implements! { Digest:
    Send,
    Sync,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    From<blake3::Hash>,
    Display,
    Debug,
}

open_struct! { Epoch {
    0: u16,
}}
functions! { Epoch {
    fn next(this: Epoch) -> Option<Epoch>;
    fn start(this: Epoch) -> Version;
}}
implements! { Epoch:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
}

open_struct! { GroupId {
    0: WriteId,
    1: u32,
}}
functions! { GroupId {
    fn write(this: GroupId) -> WriteId;
}}
implements! { GroupId:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    Display,
}

open_struct! { PeerId {
    0: u64,
}}
implements! { PeerId:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    Display,
}

open_struct! { PublicKey {
    0: [u8; 32],
}}
functions! { PublicKey {
    fn id(this: &PublicKey) -> PeerId;
}}
implements! { PublicKey:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
}

open_struct! { Run {
    0: u64,
}}
functions! { Run {
    fn next(this: Run, random: u32) -> Run;
}}
implements! { Run:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
}

open_struct! { SeatId {
    peer: PeerId,
    incarnation: u32,
}}
implements! { SeatId:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    From<(PeerId, u32)>,
    Display,
}

open_struct! { Signature {
    0: [u8; 64],
}}
implements! { Signature:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Version {
    0: u64,
}}
functions! { Version {
    fn epoch(this: Version) -> Epoch;
    fn next(this: Version) -> Version;
}}
implements! { Version:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    Display,
    From<u64>,
}

open_struct! { WriteId {
    peer: PeerId,
    run: Run,
    sequence: u64,
}}
implements! { WriteId:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    From<(PeerId, Run, u64)>,
}

open_struct! { Invite {
    cluster: PublicKey,
    secret: [u8; 16],
    addresses: Vec<Address>,
}}
implements! { Invite: Send, Sync, Clone, PartialEq, Eq, Display, Debug, FromStr<Err = Error> }

functions! { Location {
    fn new(latitude: f64, longitude: f64) -> Result<Location>;
    fn on_sphere(this: Location) -> [f64; 3];
    fn km_to(this: Location, other: Location) -> f64;
    fn cell(this: Location) -> u64;
    fn cells_within(this: Location, km: f64) -> Vec<Range<u64>>;
    fn centroid(places: impl Iterator<Item = Location>) -> Option<Location>;
}}
implements! { Location:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Serialize,
    DeserializeOwned,
    TryFrom<(f64, f64), Error = Error>,
    FromStr<Err = Error>,
    Display,
}

const _: &str = Attributes::ETAG;
functions! { Attributes {
    fn and(
        this: &Attributes,
        more: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Attributes>;
}}
implements! { Attributes:
    Send,
    Sync,
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Deref<Target = BTreeMap<String, String>>,
    TryFrom<BTreeMap<String, String>, Error = Error>,
}

open_struct! { Group {
    id: GroupId,
    holder: PeerId,
    fragments: Fragments,
    digest: Digest,
    state: GroupState,
}}
functions! { Group {
    fn share(this: &Group) -> Share;
}}
implements! { Group: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_enum! { GroupState {
    Whole,
    Damaged,
    Extra,
    Owed,
}}
implements! { GroupState:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Header {
    write: WriteId,
    version: Version,
    meta_version: Version,
    time_ms: u64,
    size: u64,
    parts: u32,
    blake3: Option<Digest>,
    meta: Metadata,
    policy: Policy,
    strategy: Strategy,
    location: Option<Location>,
    ttl_ms: Option<u64>,
    born_ms: u64,
    ticket: Option<u64>,
    attributes: Attributes,
    seal: Option<Seal>,
}}
functions! { Header {
    fn weight(this: &Header) -> usize;
    fn plain_size(this: &Header) -> u64;
    fn etag(this: &Header) -> String;
}}
implements! { Header: Send, Sync, Debug, Clone, Default, PartialEq, Serialize, DeserializeOwned }

open_struct! { Label {
    name: ObjectName,
    header: Header,
    index: u32,
    part: Part,
    epoch: Epoch,
}}
functions! { Label {
    fn weight(this: &Label) -> usize;
    fn latest_epoch(this: &Label) -> Epoch;
    fn is_committed(this: &Label) -> bool;
}}
implements! { Label: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { Layout {
    need: u8,
    shares: Vec<Share>,
}}
functions! { Layout {
    fn is_readable(this: &Layout) -> bool;
    fn fragment_bits(this: &Layout) -> u128;
    fn fragments(this: &Layout) -> u32;
    fn holders(this: &Layout) -> impl Iterator<Item = PeerId> + '_;
}}
implements! { Layout:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
}

open_struct! { Manifest {
    header: Header,
    parts: Vec<Part>,
}}
functions! { Manifest {
    fn groups(this: &Manifest) -> impl Iterator<Item = &Group>;
    fn layouts(this: &Manifest) -> Vec<Layout>;
    fn is_sound(this: &Manifest) -> bool;
    fn weight(this: &Manifest) -> usize;
}}
implements! { Manifest: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

implements! { Metadata:
    Send,
    Sync,
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    Deref<Target = BTreeMap<String, String>>,
    TryFrom<BTreeMap<String, String>, Error = Error>,
}

open_struct! { Part {
    shape: Shape,
    groups: Vec<Group>,
}}
functions! { Part {
    fn weight(this: &Part) -> usize;
    fn layout(this: &Part) -> Layout;
    fn stored_bytes(this: &Part) -> u64;
    fn written(this: &Part) -> impl Iterator<Item = &Group>;
    fn group(this: &Part, id: GroupId) -> Option<&Group>;
}}
implements! { Part: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { Share {
    holder: PeerId,
    fragments: Fragments,
}}
implements! { Share:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
}

functions! { Address {
    fn as_str(this: &Address) -> &str;
}}
implements! { Address:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    TryFrom<String, Error = Error>,
    FromStr<Err = Error>,
    Display,
}

functions! { BucketName {
    fn as_str(this: &BucketName) -> &str;
    fn annex(this: &BucketName) -> BucketName;
    fn is_annex(this: &BucketName) -> bool;
    fn owner(this: &BucketName) -> Cow<'_, BucketName>;
}}
implements! { BucketName:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    TryFrom<String, Error = Error>,
    FromStr<Err = Error>,
    Display,
}

functions! { Key {
    fn as_str(this: &Key) -> &str;
    fn folder(this: &Key, prefix: &str, delimiter: &str) -> Option<Key>;
    fn last_under(this: &Key) -> Key;
}}
implements! { Key:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    TryFrom<String, Error = Error>,
    FromStr<Err = Error>,
    Display,
}

functions! { Name {
    fn as_str(this: &Name) -> &str;
    fn is_like(this: &Name, other: &Name) -> bool;
}}
implements! { Name:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    TryFrom<String, Error = Error>,
    FromStr<Err = Error>,
    Display,
}

open_struct! { ObjectName {
    bucket: BucketName,
    key: Key,
}}
implements! { ObjectName:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    Display,
    FromStr<Err = Error>,
}

functions! { Code {
    fn new(data: u8, parity: u8) -> Result<Code>;
    fn data(this: Code) -> u8;
    fn total(this: Code) -> u8;
}}
implements! { Code:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    TryFrom<(u8, u8), Error = Error>,
    FromStr<Err = Error>,
    Display,
}

variants! { Policy {
    Default,
    Reliability(Reliability),
    Replicas(u8),
    Code(Code),
}}
functions! { Policy {
    fn replicas(count: u8) -> Result<Policy>;
    fn check_group(this: Policy, fragments: u8) -> Result<u8>;
    fn target(this: Policy) -> Option<Reliability>;
    fn code(this: Policy) -> Option<Code>;
}}
implements! { Policy:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Serialize,
    DeserializeOwned,
    Display,
}

const _: Reliability = Reliability::DEFAULT_PEER;
const _: Reliability = Reliability::DEFAULT_TARGET;
functions! { Reliability {
    fn new(chance: f64) -> Result<Reliability>;
    fn clamped(chance: f64) -> Reliability;
    fn get(this: Reliability) -> f64;
    fn meets(this: Reliability, target: Reliability) -> bool;
}}
implements! { Reliability:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    PartialOrd,
    Serialize,
    DeserializeOwned,
    TryFrom<f64, Error = Error>,
    FromStr<Err = Error>,
    Display,
}

open_struct! { BucketRecord {
    home: Name,
    rules: BucketRules,
    respread: Version,
    epoch: Epoch,
    arriving_from: Option<Name>,
    removed: bool,
    created_ms: u64,
}}
functions! { BucketRecord {
    fn new(home: Name, rules: BucketRules) -> BucketRecord;
    fn authority(this: &BucketRecord) -> Option<&Name>;
}}
implements! { BucketRecord: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { BucketRules {
    spread: Spread,
    policy: Policy,
    ttl_ms: Option<u64>,
}}
implements! { BucketRules:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Downtime {
    share: f64,
    at_ms: u64,
}}
functions! { Downtime {
    fn after(this: Downtime, outage: Duration, now_ms: u64) -> Downtime;
}}
implements! { Downtime:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Limits {
    readers: Option<u32>,
    writers: Option<u32>,
}}
implements! { Limits:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Member {
    key: PublicKey,
    zone: Name,
    profile: Profile,
    rights: Rights,
    standing: Standing,
    downtime: Downtime,
}}
functions! { Member {
    fn reliability(this: &Member) -> Reliability;
}}
implements! { Member: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { Profile {
    name: Name,
    role: Role,
    domain: Option<Name>,
    reliability: Reliability,
    holds: bool,
    addresses: Vec<Address>,
    location: Option<Location>,
    limits: Limits,
}}
implements! { Profile: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { Registry {
    version: Version,
    zone: Name,
    members: BTreeMap<PeerId, Member>,
    buckets: BTreeMap<BucketName, BucketRecord>,
    zones: BTreeMap<Name, ZoneRecord>,
    keys: BTreeMap<Name, KeyRecord>,
}}
functions! { Registry {
    fn empty(zone: Name) -> Registry;
    fn bucket['this](this: &'this Registry, name: &BucketName) -> Option<&'this BucketRecord>;
    fn homes(this: &Registry) -> BTreeSet<Name>;
    fn current(this: &Registry) -> impl Iterator<Item = (PeerId, &Member)>;
    fn in_zone['a](
        this: &'a Registry,
        zone: &'a Name,
    ) -> impl Iterator<Item = (PeerId, &'a Member)>;
    fn eligible['a](
        this: &'a Registry,
        zone: &'a Name,
    ) -> impl Iterator<Item = (PeerId, &'a Member)>;
    fn barred_from(this: &Registry, bucket: &BucketName) -> Vec<PeerId>;
    fn is_last_admin(this: &Registry, peer: PeerId) -> bool;
    fn zone_names(this: &Registry) -> BTreeSet<Name>;
    fn zone_of(this: &Registry, peer: PeerId) -> Option<&Name>;
    fn epoch_of(this: &Registry, zone: &Name) -> Epoch;
    fn rules(this: &Registry, bucket: &BucketName) -> BucketRules;
    fn name_of(this: &Registry, peer: PeerId) -> String;
}}
implements! { Registry: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { RulesChange {
    spread: Option<Spread>,
    policy: Option<Policy>,
    ttl_ms: Option<u64>,
}}
functions! { RulesChange {
    fn apply(this: RulesChange, old: BucketRules) -> BucketRules;
}}
implements! { RulesChange:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Seats {
    zone: Name,
    epoch: Epoch,
    since: u64,
    managers: Vec<PeerId>,
}}
functions! { Seats {
    fn age(this: &Seats) -> (Epoch, u64);
}}
implements! { Seats: Send, Sync, Debug, Clone, PartialEq, Eq, Serialize, DeserializeOwned }

open_struct! { Signed<T> {
    bytes: Bytes,
    signature: Signature,
    content: PhantomData<fn() -> T>,
}}

open_enum! { Standing {
    Active,
    Draining,
    Removed,
}}
implements! { Standing:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    DeserializeOwned,
}

open_struct! { ZoneRecord {
    founder: Option<PeerId>,
    epoch: Epoch,
}}
implements! { ZoneRecord:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { Seal {
    salt: [u8; 32],
    check: [u8; 16],
}}
const _: u64 = Seal::SEGMENT_BYTES;
const _: u64 = Seal::TAG_BYTES;
const _: u64 = Seal::SEALED_SEGMENT_BYTES;
functions! { Seal {
    fn segments(plain: &Range<u64>) -> Range<u64>;
    fn sealed_size(plain: u64) -> u64;
    fn plain_size(sealed: u64) -> u64;
    fn cover(plain: &Range<u64>, sealed: u64) -> Range<u64>;
}}
implements! { Seal: Send, Sync, Debug, Clone, Copy, PartialEq, Eq, Serialize, DeserializeOwned }

functions! { Fragments {
    fn new(first: u8, count: u8) -> Option<Fragments>;
    fn whole(need: u8) -> Fragments;
    fn count(this: Fragments) -> u8;
    fn indexes(this: Fragments) -> Range<usize>;
    fn bits(this: Fragments) -> u128;
}}
implements! { Fragments:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    TryFrom<(u8, u8), Error = Error>,
}

functions! { Shape {
    fn new(size: u64, need: u8) -> Shape;
    fn size(this: Shape) -> u64;
    fn need(this: Shape) -> u8;
    fn full_stripe_bytes(this: Shape) -> u64;
    fn stripes(this: Shape) -> u64;
    fn stripe_range(this: Shape, stripe: u64) -> Range<u64>;
    fn slice_range(this: Shape, stripe: u64, count: u8) -> Range<u64>;
    fn group_bytes(this: Shape, count: u8) -> u64;
    fn hashes_range(this: Shape, count: u8) -> Range<u64>;
}}
implements! { Shape:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
    TryFrom<(u64, u8, u32), Error = Error>,
}

open_struct! { OpenUpload {
    header: Header,
    layout: Layout,
    weight: usize,
}}
implements! { OpenUpload: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { UploadId {
    0: u64,
}}
implements! { UploadId:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    DeserializeOwned,
    Display,
    FromStr<Err = Error>,
}

open_struct! { UploadName {
    object: ObjectName,
    id: UploadId,
}}
functions! { UploadName {
    fn piece(this: &UploadName, number: u16) -> ObjectName;
    fn number_of(this: &UploadName, piece: &ObjectName) -> Option<u16>;
    fn missing(this: &UploadName) -> Error;
}}
implements! { UploadName: Send, Sync, Debug, Clone, PartialEq, Eq, Serialize, DeserializeOwned }

functions! { strew_protocol::encoding {
    fn encode[T: Serialize + ?Sized](value: &T) -> Vec<u8>;
    fn decode[T: DeserializeOwned](bytes: &[u8]) -> std::result::Result<T, encoding::DecodeError>;
    fn encode_record[T: Serialize + ?Sized](value: &T) -> Vec<u8>;
    fn decode_record[T: DeserializeOwned](
        bytes: &[u8],
    ) -> std::result::Result<T, encoding::DecodeError>;
    fn is_default[T: Default + PartialEq](value: &T) -> bool;
}}

functions! { strew_protocol::group_file {
    fn trailer(id: GroupId, label: &Label) -> Vec<u8>;
    fn read_trailer[E: From<encoding::DecodeError>](
        size: u64,
        read: impl Fn(u64, usize) -> std::result::Result<Vec<u8>, E>,
    ) -> std::result::Result<(GroupId, Label), E>;
}}

functions! { strew_protocol::typed {
    fn text(bytes: &[u8]) -> Result<String>;
    fn size(text: &str) -> Result<u64>;
    fn rate(text: &str) -> Result<u64>;
    fn duration(text: &str) -> Result<Duration>;
    fn distance(text: &str) -> Result<f64>;
    fn moment(text: &str, now: SystemTime) -> Result<SystemTime>;
    fn flag(text: &str) -> Result<bool>;
    fn unknown['a](kind: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> Error;
    fn mistake(text: &str, span: Option<Range<usize>>, complaint: &str) -> Error;
}}

functions! { strew_protocol {
    fn printable(text: &str) -> Cow<'_, str>;
}}
