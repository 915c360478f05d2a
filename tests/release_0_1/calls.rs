//! The calls of `strew-protocol`, as release 0.1 has them.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_node::Bytes;
use strew_protocol::calls::{consensus, control, holder, leader, peer};
use strew_protocol::{
    Ack, Attributes, BucketName, Change, Cursor, Epoch, Error, Grant, GroupId, Header, Key, Label,
    Layout, Load, Location, Manifest, Metadata, Name, ObjectName, OpenUpload, Part, PeerId,
    PeerState, Policy, Registry, Rights, RulesChange, Run, Seal, SeatId, Seats, Share, Signed,
    Strategy, UploadId, UploadName, Version, WriteId, calls, command, report,
};

open_struct! { consensus::To<M> {
    seat: u32,
    epoch: Epoch,
    message: M,
}}

open_struct! { consensus::Vote {
    0: u64,
    1: SeatId,
    2: bool,
}}
implements! { consensus::Vote:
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

open_struct! { consensus::LogId {
    0: u64,
    1: SeatId,
    2: u64,
}}
implements! { consensus::LogId:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    DeserializeOwned,
}

open_struct! { consensus::Membership {
    voters: Vec<Vec<SeatId>>,
    learners: Vec<SeatId>,
}}
implements! { consensus::Membership:
    Send,
    Sync,
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { consensus::Entry {
    id: consensus::LogId,
    content: consensus::Content,
}}
implements! { consensus::Entry: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_enum! { consensus::Content {
    Blank,
    Batch(Arc<command::Batch>),
    Membership(consensus::Membership),
}}
implements! { consensus::Content: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { consensus::Progress {
    applied: Option<consensus::LogId>,
    membership_at: Option<consensus::LogId>,
    membership: consensus::Membership,
}}
implements! { consensus::Progress:
    Send,
    Sync,
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Serialize,
    DeserializeOwned,
}

open_struct! { consensus::AppendEntries {
    vote: consensus::Vote,
    previous: Option<consensus::LogId>,
    entries: Vec<consensus::Entry>,
    commit: Option<consensus::LogId>,
}}
implements! { consensus::AppendEntries: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_enum! { consensus::Appended {
    All,
    Through(Option<consensus::LogId>),
    Conflict,
    HigherVote(consensus::Vote),
}}
implements! { consensus::Appended: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::RequestVote {
    vote: consensus::Vote,
    last: Option<consensus::LogId>,
    trial: bool,
    handover: bool,
}}
implements! { consensus::RequestVote: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::Voted {
    vote: consensus::Vote,
    granted: bool,
    last: Option<consensus::LogId>,
}}
implements! { consensus::Voted: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::SnapshotPage {
    transfer: u64,
    number: u64,
    rows: Vec<(Bytes, Bytes)>,
}}
implements! { consensus::SnapshotPage: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::InstallSnapshot {
    transfer: u64,
    pages: u64,
    vote: consensus::Vote,
    progress: consensus::Progress,
}}
implements! { consensus::InstallSnapshot: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::TransferLeader {
    vote: consensus::Vote,
    successor: SeatId,
    last: Option<consensus::LogId>,
}}
implements! { consensus::TransferLeader: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::TakeSeat {
    epoch: Epoch,
}}
implements! { consensus::TakeSeat:
    Send,
    Sync,
    calls::Call<Reply = SeatId>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { consensus::LeaveSeat {
    since: u64,
}}
implements! { consensus::LeaveSeat: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { consensus::Probe {
    claim: bool,
    zone: Option<Name>,
    registry: Option<Signed<Registry>>,
}}
implements! { consensus::Probe:
    Send,
    Sync,
    calls::Call<Reply = consensus::Probed>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { consensus::Probed {
    copy: Option<(Epoch, Option<consensus::LogId>)>,
    epoch: Epoch,
    registry: Option<Signed<Registry>>,
    backs: Option<PeerId>,
}}
implements! { consensus::Probed: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_enum! { consensus::Export {
    Rows { after: Option<Bytes> },
    Log { from: u64 },
}}
implements! { consensus::Export:
    Send,
    Sync,
    calls::Call<Reply = consensus::Exported>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { consensus::Exported {
    applied: Option<consensus::LogId>,
    rows: Vec<(Bytes, Bytes)>,
    entries: Vec<consensus::Entry>,
}}
implements! { consensus::Exported: Send, Sync, Debug, Clone, Default, Serialize, DeserializeOwned }

open_struct! { control::Within<R> {
    timeout: Duration,
    request: R,
}}

open_enum! { control::Chunk {
    Bytes,
    Attributes(Attributes),
    End,
    Failed(Error),
}}
implements! { control::Chunk: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Put {
    name: ObjectName,
    size: Option<u64>,
    policy: Policy,
    strategy: Strategy,
    group: u8,
    ack: Ack,
    meta: Metadata,
    condition: command::Condition,
    location: Option<Location>,
    ttl_ms: Option<u64>,
    attributes: Attributes,
    needs_bucket: bool,
    piece: Option<(UploadId, u16)>,
    seal: Option<Seal>,
}}
functions! { control::Put {
    fn of(name: ObjectName) -> control::Put;
}}
implements! { control::Put: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Get {
    name: ObjectName,
    range: Option<control::ByteRange>,
    stale: bool,
    entry: Option<u64>,
}}
implements! { control::Get: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_enum! { control::ByteRange {
    Between(u64, u64),
    Last(u64),
}}
functions! { control::ByteRange {
    fn within(this: control::ByteRange, size: u64) -> Option<Range<u64>>;
}}
implements! { control::ByteRange:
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

open_struct! { control::Opened {
    info: report::ObjectInfo,
    range: Range<u64>,
    seal: Option<Seal>,
}}
implements! { control::Opened: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Stat {
    name: ObjectName,
    explain: bool,
}}
implements! { control::Stat: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Delete {
    name: ObjectName,
    condition: command::Condition,
}}
implements! { control::Delete: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::UpdateMeta {
    name: ObjectName,
    changes: BTreeMap<String, Option<String>>,
    if_meta_version: Option<Version>,
    attributes: BTreeMap<String, Option<String>>,
}}
implements! { control::UpdateMeta: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Buckets {} }
implements! { control::Buckets: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::ReportStatus {} }
implements! { control::ReportStatus: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::NewInvite {
    valid_for: Duration,
    uses: Option<u32>,
    rights: Rights,
}}
implements! { control::NewInvite: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::RevokeInvite {
    invite: String,
}}
implements! { control::RevokeInvite: Send, Sync, Clone, Serialize, DeserializeOwned }

open_struct! { control::Scrub {} }
implements! { control::Scrub: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Drain {
    peer: String,
    cancel: bool,
}}
implements! { control::Drain: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Remove {
    peer: String,
    force: bool,
}}
implements! { control::Remove: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::Recover {
    apply: bool,
    zone: Option<Name>,
    all: bool,
}}
implements! { control::Recover: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::ConfigureBucket {
    bucket: BucketName,
    create: bool,
    zone: Option<Name>,
    change: RulesChange,
}}
implements! { control::ConfigureBucket: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::CheckBucket {
    bucket: BucketName,
}}
implements! { control::CheckBucket: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::RemoveBucket {
    bucket: BucketName,
}}
implements! { control::RemoveBucket: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::ListOutbox {
    from: u64,
}}
implements! { control::ListOutbox: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::DropQueued {
    entry: u64,
}}
implements! { control::DropQueued: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::BeginUpload {
    put: control::Put,
}}
implements! { control::BeginUpload: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::FinishUpload {
    upload: UploadName,
    pieces: Vec<(u16, Version)>,
    attributes: Attributes,
    condition: command::Condition,
}}
implements! { control::FinishUpload: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::AbortUpload {
    upload: UploadName,
}}
implements! { control::AbortUpload: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::CreateKey {
    name: Name,
    grant: Grant,
    gateways: Vec<String>,
}}
implements! { control::CreateKey: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::ListKeys {} }
implements! { control::ListKeys: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::RevokeKey {
    key: String,
}}
implements! { control::RevokeKey: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { control::ResolveKey {
    access_key: String,
}}
implements! { control::ResolveKey: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { holder::Reserve {
    group: GroupId,
    name: ObjectName,
    bytes: u64,
}}
implements! { holder::Reserve:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Append {
    group: GroupId,
    offset: u64,
}}
implements! { holder::Append:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Store {
    group: GroupId,
    label: Label,
}}
implements! { holder::Store:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Read {
    group: GroupId,
    offset: u64,
    bytes: u32,
}}
implements! { holder::Read:
    Send,
    Sync,
    calls::Call<Reply = holder::Queue>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Queue {
    waiting: u32,
}}
implements! { holder::Queue: Send, Sync, Debug, Clone, Copy, Serialize, DeserializeOwned }

open_struct! { holder::Notify {
    zone: Name,
    epoch: Epoch,
    notices: Vec<(Version, holder::Notice)>,
}}
implements! { holder::Notify:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Notice {
    name: ObjectName,
    event: holder::Event,
    groups: Vec<GroupId>,
}}
implements! { holder::Notice: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_enum! { holder::Event {
    Superseded,
    Moved,
    Relabelled,
}}
implements! { holder::Event:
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

open_struct! { holder::Renew {
    name: ObjectName,
    write: WriteId,
}}
implements! { holder::Renew:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Committed {
    groups: Vec<(GroupId, command::Applied)>,
}}
implements! { holder::Committed:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Mend {
    row: leader::Row,
    add: Layout,
    keep: Vec<GroupId>,
    extra: bool,
    absent: Vec<PeerId>,
    epoch: Epoch,
    rate: Option<u64>,
    within: Duration,
}}
implements! { holder::Mend:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Check {
    group: GroupId,
    bucket: BucketName,
}}
implements! { holder::Check:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::TakeStock {
    of: Option<ObjectName>,
    after: Option<GroupId>,
    tombstone: Option<ObjectName>,
}}
implements! { holder::TakeStock:
    Send,
    Sync,
    calls::Call<Reply = holder::Inventory>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { holder::Inventory {
    held: Vec<holder::Held>,
    tombstones: Vec<(ObjectName, Version)>,
    last: Option<GroupId>,
    more: bool,
}}
implements! { holder::Inventory: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { holder::Held {
    id: GroupId,
    label: Label,
    retired: bool,
    settled: bool,
}}
implements! { holder::Held: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { holder::Witness {
    zone: Name,
    epoch: Epoch,
    groups: Vec<(GroupId, leader::Row)>,
}}
implements! { holder::Witness:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Lookup {
    name: ObjectName,
}}
implements! { leader::Lookup:
    Send,
    Sync,
    calls::Call<Reply = Option<leader::Found>>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Found {
    manifest: Manifest,
    absent: Vec<(PeerId, PeerState)>,
    given: Option<PeerId>,
}}
implements! { leader::Found: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::List {
    bucket: BucketName,
    prefix: String,
    after: Option<Key>,
    limit: u32,
    delimiter: Option<String>,
}}
implements! { leader::List:
    Send,
    Sync,
    calls::Call<Reply = leader::Page>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Page {
    objects: Vec<report::Listed>,
    more: bool,
    folders: Vec<Key>,
}}
implements! { leader::Page: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::Place {
    name: ObjectName,
    size: u64,
    policy: Policy,
    strategy: Strategy,
    group: u8,
    prefer: Vec<PeerId>,
    keep: Option<Layout>,
    avoid: Vec<PeerId>,
    queued: bool,
}}
implements! { leader::Place:
    Send,
    Sync,
    calls::Call<Reply = leader::Placement>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Complete {
    name: ObjectName,
    layouts: Vec<(Layout, u64)>,
    policy: Policy,
    avoid: Vec<PeerId>,
    queued: bool,
}}
implements! { leader::Complete:
    Send,
    Sync,
    calls::Call<Reply = leader::Placement>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Placement {
    epoch: Epoch,
    layouts: Vec<Layout>,
    short: bool,
    extras: Vec<Share>,
    watched: bool,
}}
implements! { leader::Placement: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::Settle {
    groups: Vec<(GroupId, Epoch)>,
    overdue: bool,
    tombstones: Vec<(ObjectName, Version)>,
}}
implements! { leader::Settle:
    Send,
    Sync,
    calls::Call<Reply = leader::Settlement>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Settlement {
    epoch: Epoch,
    registry: Version,
    fates: Vec<leader::Fate>,
    confirmed: Vec<bool>,
}}
implements! { leader::Settlement: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_enum! { leader::Fate {
    Live(Box<leader::Row>),
    Pending,
    Discard,
    Unknown,
}}
implements! { leader::Fate: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { leader::Row {
    name: ObjectName,
    header: Header,
    index: u32,
    part: Part,
}}
implements! { leader::Row: Send, Sync, Debug, Clone, PartialEq, Serialize, DeserializeOwned }

open_struct! { leader::Survey {} }
implements! { leader::Survey:
    Send,
    Sync,
    calls::Call<Reply = leader::ZoneReport>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::ZoneReport {
    seats: Seats,
    leader: PeerId,
    epoch: Epoch,
    peers: Vec<leader::PeerReport>,
    objects: u64,
    bytes: u64,
    under_target: u64,
    unreadable: u64,
    named: Vec<ObjectName>,
    repairing: Vec<ObjectName>,
    moved_bytes: u64,
}}
implements! { leader::ZoneReport: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::PeerReport {
    id: PeerId,
    state: PeerState,
    used: u64,
    room: u64,
    load: Load,
    coordinate: Option<[f64; 2]>,
    round_trip_ms: Option<f32>,
}}
implements! { leader::PeerReport: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::FetchRegistry {
    have: Version,
}}
implements! { leader::FetchRegistry:
    Send,
    Sync,
    calls::Call<Reply = Option<Signed<Registry>>>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Holdings {
    after: Option<GroupId>,
}}
implements! { leader::Holdings:
    Send,
    Sync,
    calls::Call<Reply = Vec<GroupId>>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Dependents {
    peer: PeerId,
}}
implements! { leader::Dependents:
    Send,
    Sync,
    calls::Call<Reply = leader::Dependence>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Dependence {
    objects: u64,
    vital: u64,
    stuck: u64,
}}
implements! { leader::Dependence:
    Send,
    Sync,
    Debug,
    Clone,
    Copy,
    Default,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::ReportReads {
    readings: Vec<leader::Reading>,
}}
implements! { leader::ReportReads:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Reading {
    group: GroupId,
    reader: PeerId,
    bytes: u64,
}}
implements! { leader::Reading: Send, Sync, Debug, Clone, Copy, Serialize, DeserializeOwned }

open_struct! { leader::Confer {
    have: Version,
    registry: Option<Signed<Registry>>,
    about: Vec<PeerId>,
}}
implements! { leader::Confer:
    Send,
    Sync,
    calls::Call<Reply = leader::Conferred>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Conferred {
    have: Version,
    seats: Option<Seats>,
    registry: Option<Signed<Registry>>,
    offers: Vec<leader::Offer>,
    silent: Vec<(PeerId, Duration)>,
}}
implements! { leader::Conferred: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::Offer {
    peer: PeerId,
    used: u64,
    room: u64,
    load: Load,
}}
implements! { leader::Offer: Send, Sync, Debug, Clone, Copy, Serialize, DeserializeOwned }

open_struct! { leader::Follow {
    bucket: BucketName,
    prefix: String,
    after: Option<Cursor>,
    wait: bool,
}}
implements! { leader::Follow:
    Send,
    Sync,
    calls::Call<Reply = leader::Changes>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Changes {
    changes: Vec<Change>,
    cursor: Cursor,
}}
implements! { leader::Changes: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::Find {
    bucket: BucketName,
    prefix: String,
    meta: Vec<(String, String)>,
    near: Option<(Location, f64)>,
    written_ms: Range<u64>,
    after: Option<Key>,
}}
implements! { leader::Find:
    Send,
    Sync,
    calls::Call<Reply = leader::Finds>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Finds {
    objects: Vec<report::Listed>,
    next: Option<Key>,
}}
implements! { leader::Finds: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::Uploads {
    bucket: BucketName,
    prefix: String,
    after: Option<(Key, UploadId)>,
}}
implements! { leader::Uploads:
    Send,
    Sync,
    calls::Call<Reply = Vec<report::UploadInfo>>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Pieces {
    upload: UploadName,
    after: u16,
    limit: u16,
}}
implements! { leader::Pieces:
    Send,
    Sync,
    calls::Call<Reply = leader::Gathered>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Gathered {
    upload: OpenUpload,
    pieces: Vec<(u16, Manifest)>,
    more: bool,
}}
implements! { leader::Gathered: Send, Sync, Debug, Clone, Serialize, DeserializeOwned }

open_struct! { leader::FetchSecret {
    access_key: String,
}}
implements! { leader::FetchSecret:
    Send,
    Sync,
    calls::Call<Reply = String>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { leader::Invites {} }
implements! { leader::Invites:
    Send,
    Sync,
    calls::Call<Reply = Vec<report::InviteInfo>>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { peer::Ping {} }
implements! { peer::Ping:
    Send,
    Sync,
    calls::Call<Reply = Run>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { peer::Briefing {
    seats: Vec<Seats>,
    registry: Option<Signed<Registry>>,
}}
implements! { peer::Briefing:
    Send,
    Sync,
    calls::Call<Reply = ()>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_struct! { peer::Claims {
    writes: Vec<WriteId>,
}}
implements! { peer::Claims:
    Send,
    Sync,
    calls::Call<Reply = Vec<WriteId>>,
    Debug,
    Clone,
    Serialize,
    DeserializeOwned,
}

open_enum! { calls::Lane {
    Urgent,
    Catalog,
    Write,
    Read,
}}
implements! { calls::Lane: Send, Sync, Debug, Clone, Copy, PartialEq, Eq, Hash }

open_enum! { calls::Fault {
    NotLeader { leader: Option<PeerId>, seats: Option<Seats> },
    Interrupted,
    NotYet(Error),
    Full,
    Missing,
    Slow,
    Holder(PeerId),
    Unsupported,
    Failed(Error),
}}
implements! { calls::Fault:
    Send,
    Sync,
    Debug,
    Clone,
    PartialEq,
    Serialize,
    DeserializeOwned,
    std::error::Error,
    Display,
    From<Error>,
}

/// A program may define calls of its own.
#[derive(serde::Serialize, serde::Deserialize)]
struct OwnCall;

impl calls::Call for OwnCall {
    const METHOD: u16 = 0;
    const LANE: calls::Lane = calls::Lane::Read;
    type Reply = ();
}
