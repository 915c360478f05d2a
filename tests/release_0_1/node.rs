//! `strew-node`, as release 0.1 has it.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::ops::{Deref, Range, RangeBounds};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use futures::Stream;
use futures::stream::BoxStream;
use strew_node::{
    Ack, Attributes, Body, Bucket, BucketInfo, BucketName, BucketRequest, Builder, Bytes, Change,
    ChangeKind, Client, Code, Cursor, DeleteRequest, Doubt, DoubtKind, Drained, EncryptionKey,
    Error, ErrorKind, FinishRequest, GetRequest, Grant, GroupHealth, GroupInfo, InviteInfo,
    InviteRequest, Key, KeyInfo, KeyRequest, Listed, Load, Location, MetaRequest, Metadata, Name,
    Node, Object, ObjectInfo, ObjectName, Page, PartInfo, PeerState, PeerStatus, PieceInfo,
    PiecePage, Policy, PutRequest, Queued, ReadPolicy, RecoverRequest, RecoveryReport, Reliability,
    RemoveRequest, Result, RightsInfo, Role, Scrubbed, Search, Spread, Status, Strategy, Upload,
    UploadId, UploadInfo, Version, Watch, WatchRequest, ZoneStatus,
};
use tokio::io::AsyncRead;

functions! { Body {
    fn from_file(path: impl AsRef<Path>) -> impl Future<Output = Result<Body>>;
    fn from_reader(reader: impl AsyncRead + Send + 'static) -> Body;
    fn from_stream[E: Into<Error> + 'static](
        chunks: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    ) -> Body;
    fn with_size(this: Body, size: u64) -> Body;
    fn closing_with(
        this: Body,
        close: impl FnOnce() -> Result<BTreeMap<String, String>> + Send + 'static,
    ) -> Body;
    fn size(this: &Body) -> Option<u64>;
    fn inspect(this: Body, watch: impl FnMut(&[u8]) + Send + 'static) -> Body;
}}
implements! { Body: Send, From<Bytes>, From<Vec<u8>>, From<String>, Debug }

functions! { Bucket {
    fn name(this: &Bucket) -> &BucketName;
    fn with_timeout(this: &Bucket, timeout: Duration) -> Bucket;
    fn encrypted(this: &Bucket, key: EncryptionKey) -> Bucket;
    fn put(this: &Bucket, key: impl AsRef<str>, body: impl Into<Body>) -> PutRequest;
    fn get(this: &Bucket, key: impl AsRef<str>) -> GetRequest;
    fn stat(this: &Bucket, key: impl AsRef<str>) -> impl Future<Output = Result<ObjectInfo>>;
    fn explain(this: &Bucket, key: impl AsRef<str>) -> impl Future<Output = Result<ObjectInfo>>;
    fn meta(this: &Bucket, key: impl AsRef<str>) -> MetaRequest;
    fn delete(this: &Bucket, key: impl AsRef<str>) -> DeleteRequest;
    fn list(this: &Bucket, prefix: impl Into<String>) -> BoxStream<'static, Result<Listed>>;
    fn page(
        this: &Bucket,
        prefix: &str,
        delimiter: Option<&str>,
        after: &str,
        limit: u32,
    ) -> impl Future<Output = Result<Page>> + Send;
    fn upload(this: &Bucket, key: impl AsRef<str>, id: UploadId) -> Result<Upload>;
    fn uploads(
        this: &Bucket,
        prefix: &str,
        after: Option<(Key, UploadId)>,
    ) -> impl Future<Output = Result<Vec<UploadInfo>>> + Send;
    fn find(this: &Bucket, prefix: impl Into<String>) -> Search;
    fn watch(this: &Bucket, prefix: impl Into<String>) -> WatchRequest;
    fn check(this: &Bucket) -> impl Future<Output = Result<()>> + Send;
    fn create(this: &Bucket) -> BucketRequest;
    fn configure(this: &Bucket) -> BucketRequest;
    fn remove(this: &Bucket) -> impl Future<Output = Result<()>> + Send;
}}
implements! { Bucket: Send, Sync, Debug, Clone }

functions! { BucketRequest {
    fn zone(this: BucketRequest, zone: impl AsRef<str>) -> BucketRequest;
    fn spread(this: BucketRequest, spread: Spread) -> BucketRequest;
    fn policy(this: BucketRequest, policy: Policy) -> BucketRequest;
    fn ttl(this: BucketRequest, ttl: impl Into<Option<Duration>>) -> BucketRequest;
}}
implements! { BucketRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<BucketInfo, Error>>,
}

functions! { Builder {
    fn init(this: Builder) -> Builder;
    fn join(this: Builder, invite: impl AsRef<str>) -> Builder;
    fn name(this: Builder, name: impl AsRef<str>) -> Builder;
    fn listen(this: Builder, address: impl AsRef<str>) -> Builder;
    fn mdns(this: Builder, enabled: bool) -> Builder;
    fn role(this: Builder, role: Role) -> Builder;
    fn zone(this: Builder, zone: impl AsRef<str>) -> Builder;
    fn max_readers(this: Builder, readers: u32) -> Builder;
    fn max_writers(this: Builder, writers: u32) -> Builder;
    fn outbox_capacity(this: Builder, bytes: u64) -> Builder;
    fn domain(this: Builder, domain: impl AsRef<str>) -> Builder;
    fn reliability(this: Builder, chance: f64) -> Builder;
    fn capacity(this: Builder, bytes: u64) -> Builder;
    fn location(this: Builder, latitude: f64, longitude: f64) -> Builder;
    fn heat_window(this: Builder, window: Duration) -> Builder;
    fn read_policy(this: Builder, policy: ReadPolicy) -> Builder;
    fn proxy(this: Builder, url: impl AsRef<str>) -> Builder;
    fn repair_after(this: Builder, absence: Duration) -> Builder;
    fn repair_rate(this: Builder, bytes_per_second: u64) -> Builder;
    fn scrub_every(this: Builder, period: Duration) -> Builder;
    fn endpoints(this: Builder, dashboard: Option<String>, s3: Option<String>) -> Builder;
    fn start(this: Builder) -> impl Future<Output = Result<Node>> + Send;
}}
implements! { Builder: Send, Sync, Debug }

const _: Duration = Client::DEFAULT_TIMEOUT;
functions! { Client {
    fn attach(folder: impl AsRef<Path>) -> impl Future<Output = Result<Client>>;
    fn attach_within(
        folder: impl AsRef<Path>,
        timeout: Duration,
    ) -> impl Future<Output = Result<Client>>;
    fn with_timeout(this: &Client, timeout: Duration) -> Client;
    fn bucket(this: &Client, name: impl AsRef<str>) -> Result<Bucket>;
    fn buckets(this: &Client) -> impl Future<Output = Result<Vec<BucketInfo>>> + Send;
    fn status(this: &Client) -> impl Future<Output = Result<Status>> + Send;
    fn invite(this: &Client) -> InviteRequest;
    fn invites(this: &Client) -> impl Future<Output = Result<Vec<InviteInfo>>> + Send;
    fn revoke_invite(this: &Client, invite: impl Into<String>) -> impl Future<Output = Result<()>>;
    fn create_key(this: &Client, name: impl AsRef<str>) -> KeyRequest;
    fn keys(this: &Client) -> impl Future<Output = Result<Vec<KeyInfo>>> + Send;
    fn revoke_key(this: &Client, key: impl Into<String>) -> impl Future<Output = Result<()>>;
    fn resolve_key(
        this: &Client,
        access_key: impl Into<String>,
    ) -> impl Future<Output = Result<Option<KeyInfo>>>;
    fn scrub(this: &Client) -> impl Future<Output = Result<Scrubbed>> + Send;
    fn drain(this: &Client, peer: impl Into<String>) -> impl Future<Output = Result<Drained>>;
    fn cancel_drain(this: &Client, peer: impl Into<String>) -> impl Future<Output = Result<()>>;
    fn remove(this: &Client, peer: impl Into<String>) -> RemoveRequest;
    fn plan_recovery(this: &Client) -> RecoverRequest;
    fn recover(this: &Client) -> RecoverRequest;
    fn outbox(this: &Client) -> impl Future<Output = Result<Vec<Queued>>> + Send;
    fn drop_queued(this: &Client, entry: u64) -> impl Future<Output = Result<()>> + Send;
}}
implements! { Client: Send, Sync, Clone, Debug }

functions! { DeleteRequest {
    fn if_version(this: DeleteRequest, version: impl Into<Version>) -> DeleteRequest;
}}
implements! { DeleteRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<Version, Error>>,
}

functions! { EncryptionKey {
    fn generate() -> EncryptionKey;
    fn to_text(this: &EncryptionKey) -> String;
}}
implements! { EncryptionKey: Send, Sync, Clone, From<[u8; 32]>, FromStr<Err = Error>, Debug }

functions! { FinishRequest {
    fn attribute(
        this: FinishRequest,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> FinishRequest;
    fn if_version(this: FinishRequest, version: impl Into<Version>) -> FinishRequest;
    fn if_absent(this: FinishRequest) -> FinishRequest;
}}
implements! { FinishRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<ObjectInfo, Error>>,
}

functions! { GetRequest {
    fn range(this: GetRequest, range: impl RangeBounds<u64>) -> GetRequest;
    fn stale(this: GetRequest) -> GetRequest;
    fn queued(this: GetRequest, entry: u64) -> GetRequest;
    fn last(this: GetRequest, count: u64) -> GetRequest;
}}
implements! { GetRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<Object, Error>>,
}

functions! { InviteRequest {
    fn expires(this: InviteRequest, after: Duration) -> InviteRequest;
    fn uses(this: InviteRequest, peers: u32) -> InviteRequest;
    fn admin(this: InviteRequest) -> InviteRequest;
    fn no_manage(this: InviteRequest) -> InviteRequest;
    fn read_only(this: InviteRequest) -> InviteRequest;
    fn bucket(this: InviteRequest, name: impl AsRef<str>) -> InviteRequest;
}}
implements! { InviteRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<String, Error>>,
}

functions! { KeyRequest {
    fn read_only(this: KeyRequest) -> KeyRequest;
    fn bucket(this: KeyRequest, name: impl AsRef<str>) -> KeyRequest;
    fn gateway(this: KeyRequest, peer: impl Into<String>) -> KeyRequest;
}}
implements! { KeyRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<KeyInfo, Error>>,
}

functions! { MetaRequest {
    fn set(this: MetaRequest, name: impl Into<String>, value: impl Into<String>) -> MetaRequest;
    fn unset(this: MetaRequest, name: impl Into<String>) -> MetaRequest;
    fn attribute(this: MetaRequest, name: impl Into<String>, value: Option<String>) -> MetaRequest;
    fn if_meta_version(this: MetaRequest, version: impl Into<Version>) -> MetaRequest;
}}
implements! { MetaRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<ObjectInfo, Error>>,
}

functions! { Node {
    fn builder(folder: impl Into<PathBuf>) -> Builder;
    fn client(this: &Node) -> Client;
    fn name(this: &Node) -> String;
    fn addresses(this: &Node) -> Vec<String>;
    fn stopped(this: &Node) -> impl Future<Output = Result<()>> + Send;
    fn shutdown(this: Node) -> impl Future<Output = Result<()>> + Send;
}}
implements! { Node: Send, Sync, Deref<Target = Client>, Debug }

functions! { Object {
    fn info(this: &Object) -> &ObjectInfo;
    fn range(this: &Object) -> Range<u64>;
    fn chunk(this: &mut Object) -> impl Future<Output = Result<Option<Bytes>>> + Send;
    fn bytes(this: Object) -> impl Future<Output = Result<Bytes>> + Send;
    fn into_stream(this: Object) -> BoxStream<'static, Result<Bytes>>;
}}
implements! { Object: Send, AsyncRead, Debug }

functions! { PutRequest {
    fn reliability(this: PutRequest, target: f64) -> PutRequest;
    fn replicas(this: PutRequest, count: u8) -> PutRequest;
    fn code(this: PutRequest, data: u8, parity: u8) -> PutRequest;
    fn policy(this: PutRequest, policy: Policy) -> PutRequest;
    fn strategy(this: PutRequest, strategy: Strategy) -> PutRequest;
    fn group(this: PutRequest, fragments: u8) -> PutRequest;
    fn ack(this: PutRequest, ack: Ack) -> PutRequest;
    fn meta(this: PutRequest, name: impl Into<String>, value: impl Into<String>) -> PutRequest;
    fn attribute(this: PutRequest, name: impl Into<String>, value: impl Into<String>) -> PutRequest;
    fn in_existing_bucket(this: PutRequest) -> PutRequest;
    fn at(this: PutRequest, latitude: f64, longitude: f64) -> PutRequest;
    fn ttl(this: PutRequest, ttl: Duration) -> PutRequest;
    fn if_version(this: PutRequest, version: impl Into<Version>) -> PutRequest;
    fn if_absent(this: PutRequest) -> PutRequest;
    fn in_pieces(
        this: PutRequest,
        lifetime: Duration,
    ) -> impl Future<Output = Result<UploadInfo>> + Send;
}}
implements! { PutRequest: Send, Debug, IntoFuture<Output = std::result::Result<ObjectInfo, Error>> }

functions! { RecoverRequest {
    fn zone(this: RecoverRequest, zone: impl AsRef<str>) -> RecoverRequest;
    fn all(this: RecoverRequest) -> RecoverRequest;
}}
implements! { RecoverRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<RecoveryReport, Error>>,
}

functions! { RemoveRequest {
    fn force(this: RemoveRequest) -> RemoveRequest;
}}
implements! { RemoveRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<(), Error>>,
}

functions! { Search {
    fn meta(this: Search, name: impl Into<String>, value: impl Into<String>) -> Search;
    fn near(this: Search, latitude: f64, longitude: f64, km: f64) -> Search;
    fn since(this: Search, time: SystemTime) -> Search;
    fn until(this: Search, time: SystemTime) -> Search;
    fn stream(this: Search) -> BoxStream<'static, Result<Listed>>;
}}
implements! { Search: Send, Sync, Debug }

functions! { Upload {
    fn put(
        this: &Upload,
        number: u16,
        body: impl Into<Body>,
    ) -> impl Future<Output = Result<ObjectInfo>>;
    fn pieces(
        this: &Upload,
        after: u16,
        limit: u16,
    ) -> impl Future<Output = Result<PiecePage>> + Send;
    fn finish['a](this: &Upload, pieces: impl IntoIterator<Item = &'a PieceInfo>) -> FinishRequest;
    fn abort(this: &Upload) -> impl Future<Output = Result<()>> + Send;
}}
implements! { Upload: Send, Sync, Debug, Clone }

functions! { Watch {
    fn cursor(this: &Watch) -> Cursor;
    fn next(this: &mut Watch) -> impl Future<Output = Result<Change>> + Send;
    fn into_stream(this: Watch) -> BoxStream<'static, Result<Change>>;
}}
implements! { Watch: Send, Sync, Debug }

functions! { WatchRequest {
    fn from(this: WatchRequest, cursor: Cursor) -> WatchRequest;
}}
implements! { WatchRequest:
    Send,
    Sync,
    Debug,
    IntoFuture<Output = std::result::Result<Watch, Error>>,
}

// What it passes on from `strew-protocol` must stay the same type.
const _: fn(Page) -> strew_protocol::calls::leader::Page = |same| same;
const _: fn(BucketInfo) -> strew_protocol::report::BucketInfo = |same| same;
const _: fn(Doubt) -> strew_protocol::report::Doubt = |same| same;
const _: fn(DoubtKind) -> strew_protocol::report::DoubtKind = |same| same;
const _: fn(Drained) -> strew_protocol::report::Drained = |same| same;
const _: fn(GroupHealth) -> strew_protocol::report::GroupHealth = |same| same;
const _: fn(GroupInfo) -> strew_protocol::report::GroupInfo = |same| same;
const _: fn(InviteInfo) -> strew_protocol::report::InviteInfo = |same| same;
const _: fn(KeyInfo) -> strew_protocol::report::KeyInfo = |same| same;
const _: fn(Listed) -> strew_protocol::report::Listed = |same| same;
const _: fn(ObjectInfo) -> strew_protocol::report::ObjectInfo = |same| same;
const _: fn(PartInfo) -> strew_protocol::report::PartInfo = |same| same;
const _: fn(PeerStatus) -> strew_protocol::report::PeerStatus = |same| same;
const _: fn(PieceInfo) -> strew_protocol::report::PieceInfo = |same| same;
const _: fn(PiecePage) -> strew_protocol::report::PiecePage = |same| same;
const _: fn(Queued) -> strew_protocol::report::Queued = |same| same;
const _: fn(RecoveryReport) -> strew_protocol::report::RecoveryReport = |same| same;
const _: fn(RightsInfo) -> strew_protocol::report::RightsInfo = |same| same;
const _: fn(Scrubbed) -> strew_protocol::report::Scrubbed = |same| same;
const _: fn(Status) -> strew_protocol::report::Status = |same| same;
const _: fn(UploadInfo) -> strew_protocol::report::UploadInfo = |same| same;
const _: fn(ZoneStatus) -> strew_protocol::report::ZoneStatus = |same| same;
const _: fn(Ack) -> strew_protocol::Ack = |same| same;
const _: fn(Attributes) -> strew_protocol::Attributes = |same| same;
const _: fn(BucketName) -> strew_protocol::BucketName = |same| same;
const _: fn(Change) -> strew_protocol::Change = |same| same;
const _: fn(ChangeKind) -> strew_protocol::ChangeKind = |same| same;
const _: fn(Code) -> strew_protocol::Code = |same| same;
const _: fn(Cursor) -> strew_protocol::Cursor = |same| same;
const _: fn(Error) -> strew_protocol::Error = |same| same;
const _: fn(ErrorKind) -> strew_protocol::ErrorKind = |same| same;
const _: fn(Grant) -> strew_protocol::Grant = |same| same;
const _: fn(Key) -> strew_protocol::Key = |same| same;
const _: fn(Load) -> strew_protocol::Load = |same| same;
const _: fn(Location) -> strew_protocol::Location = |same| same;
const _: fn(Metadata) -> strew_protocol::Metadata = |same| same;
const _: fn(Name) -> strew_protocol::Name = |same| same;
const _: fn(ObjectName) -> strew_protocol::ObjectName = |same| same;
const _: fn(PeerState) -> strew_protocol::PeerState = |same| same;
const _: fn(Policy) -> strew_protocol::Policy = |same| same;
const _: fn(ReadPolicy) -> strew_protocol::ReadPolicy = |same| same;
const _: fn(Reliability) -> strew_protocol::Reliability = |same| same;
const _: fn(Role) -> strew_protocol::Role = |same| same;
const _: fn(Spread) -> strew_protocol::Spread = |same| same;
const _: fn(Strategy) -> strew_protocol::Strategy = |same| same;
const _: fn(UploadId) -> strew_protocol::UploadId = |same| same;
const _: fn(Version) -> strew_protocol::Version = |same| same;
functions! { strew_node {
    fn printable(text: &str) -> std::borrow::Cow<'_, str>;
}}
