//! `strew-placement`, as release 0.1 has it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use rand::Rng;
use strew_placement::{
    Availability, COLD_READS, Candidate, Change, Delays, Domain, Drift, Fleet, HOT_READS, History,
    MIN_CODED_BYTES, Map, Matched, Peer, Plan, Popularity, READ_AHEAD_BYTES, Refusal, Remedy,
    Request, Source, Urgency, Zone,
};
use strew_protocol::{
    Error, Fragments, GroupId, Layout, Limits, Load, Location, Manifest, Member, Name, ObjectName,
    Part, PeerId, Policy, Reliability, Role, Share, Spread, Strategy,
};

open_struct! { Drift {
    from: PeerId,
    bytes: u64,
    to: Vec<(PeerId, u64)>,
}}
implements! { Drift: Send, Sync, Debug, Clone, PartialEq, Eq }

const _: u64 = MIN_CODED_BYTES;
const _: usize = READ_AHEAD_BYTES;

functions! { Delays {
    fn from_locations(locations: Vec<Option<Location>>) -> Delays;
    fn from_measurements(
        locations: Vec<Option<Location>>,
        measured: impl IntoIterator<Item = (usize, usize, f32)>,
    ) -> Delays;
    fn from_links(
        locations: Vec<Option<Location>>,
        links: impl IntoIterator<Item = (usize, usize, f32)>,
    ) -> Delays;
    fn peers(this: &Delays) -> usize;
    fn location(this: &Delays, peer: usize) -> Option<Location>;
    fn is_measured(this: &Delays) -> bool;
    fn between(this: &Delays, from: usize, to: usize) -> f32;
    fn cut_off(this: &Delays) -> Option<usize>;
}}
implements! { Delays: Send, Sync, Debug, Clone }

open_struct! { Candidate {
    peer: Peer,
    seated: bool,
    uptime: Duration,
    remoteness: Option<Duration>,
}}
implements! { Candidate: Send, Sync, Debug, Clone }

open_enum! { Availability {
    Open,
    Closed,
    Lost,
}}
implements! { Availability: Send, Sync, Debug, Clone, Copy, PartialEq, Eq }

open_enum! { Domain {
    Alone(PeerId),
    Shared(u64),
}}
functions! { Domain {
    fn of(peer: PeerId, name: Option<&Name>) -> Domain;
}}
implements! { Domain: Send, Sync, Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash }

functions! { Fleet {
    fn with_map(this: Fleet, map: Arc<Map>) -> Fleet;
    fn expecting['a](this: Fleet, requests: impl IntoIterator<Item = &'a Request>) -> Fleet;
    fn with_peers(this: &Fleet, peers: Vec<Peer>) -> Fleet;
    fn barring(this: Fleet, barred: &[PeerId]) -> Fleet;
    fn peers(this: &Fleet) -> &[Peer];
    fn get(this: &Fleet, id: PeerId) -> Option<&Peer>;
    fn counted(this: &Fleet, id: PeerId) -> Option<&Peer>;
    fn map(this: &Fleet) -> &Map;
    fn delay(this: &Fleet, from: &Peer, to: &Peer) -> f32;
    fn remoteness(this: &Fleet, peer: &Peer) -> f32;
    fn can_read(this: &Fleet, layout: &Layout) -> bool;
    fn read_delay(this: &Fleet, layout: &Layout, reader: &Peer) -> Option<f32>;
    fn charge(this: &mut Fleet, request: &Request, layout: &Layout);
    fn seen_from(this: Fleet, home: Zone, map: Option<Arc<Map>>) -> Fleet;
    fn spreading(this: Fleet, spread: Spread) -> Fleet;
    fn at_home(this: &Fleet) -> Cow<'_, Fleet>;
    fn exposure(this: &Fleet, layout: &Layout) -> Option<Zone>;
}}
implements! { Fleet: Send, Sync, Debug, Clone, Default, FromIterator<Peer> }

open_struct! { Peer {
    id: PeerId,
    zone: Zone,
    domain: Domain,
    role: Role,
    reliability: Reliability,
    availability: Availability,
    holds: bool,
    used: u64,
    room: u64,
    load: Load,
    bandwidth: Option<u64>,
    writers: Vec<PeerId>,
    readers: Vec<PeerId>,
    limits: Limits,
    site: Option<usize>,
}}
functions! { Peer {
    fn new(id: PeerId, room: u64) -> Peer;
    fn of(member: &Member) -> Peer;
    fn fingerprint(this: &Peer) -> u64;
    fn takes(this: &Peer, bytes: u64) -> bool;
    fn capacity(this: &Peer) -> f64;
    fn fill(this: &Peer) -> f64;
    fn strain(this: &Peer) -> f64;
}}
implements! { Peer: Send, Sync, Debug, Clone }

functions! { History {
    fn record(this: &mut History, reads: f64);
    fn forecast(this: &History) -> f64;
    fn heat(this: &History) -> f64;
    fn is_cold(this: &History) -> bool;
}}
implements! { History: Send, Sync, Debug, Clone, Default }

const _: f64 = COLD_READS;
const _: f64 = HOT_READS;

functions! { Map {
    fn new(ids: Vec<PeerId>, delays: Delays, earlier: Option<&Map>) -> Map;
    fn point(this: &Map, peer: PeerId) -> Option<[f64; 2]>;
    fn remoteness(this: &Map, peer: PeerId) -> Option<f32>;
}}
implements! { Map: Send, Sync, Debug, Clone, Default }

open_struct! { Plan {
    layout: Layout,
    short: bool,
}}
implements! { Plan: Send, Sync, Debug, Clone, PartialEq }

open_struct! { Popularity {
    relative: f64,
    rank: f64,
}}
implements! { Popularity: Send, Sync, Debug, Clone, Copy, PartialEq }

open_struct! { Request {
    key: u64,
    size: u64,
    policy: Policy,
    strategy: Strategy,
    group: u8,
    producer: Option<PeerId>,
    consumers: Vec<PeerId>,
    popularity: Option<Popularity>,
    prefer: Vec<PeerId>,
    avoid: Vec<PeerId>,
    may_spread: bool,
}}
functions! { Request {
    fn again(manifest: &Manifest) -> Request;
}}
implements! { Request: Send, Sync, Debug, Clone, Default }

open_enum! { Refusal {
    NoRoom,
    TooFewDomains { need: usize, have: usize },
    OneZone,
    OutOfReach { peers: usize, best: Reliability, target: Reliability },
}}
functions! { Refusal {
    fn explain(this: &Refusal, name: &ObjectName, policy: Policy) -> Error;
    fn cause(this: &Refusal) -> String;
}}
implements! { Refusal: Send, Sync, Debug, Clone, PartialEq }

open_struct! { Change {
    index: u32,
    add: Layout,
    keep: Vec<GroupId>,
    extra: bool,
}}
implements! { Change: Send, Sync, Debug, Clone, PartialEq, Eq }

open_struct! { Remedy {
    changes: Vec<Change>,
    suffices: bool,
}}
implements! { Remedy: Send, Sync, Debug, Clone, Default, PartialEq, Eq }

open_struct! { Urgency {
    margin: i32,
    benefit: f64,
}}
functions! { Urgency {
    fn of(manifest: &Manifest, reads: u32, fleet: &Fleet) -> Urgency;
}}
implements! { Urgency: Send, Sync, Debug, Clone, Copy, PartialEq, Eq, Ord, PartialOrd }

open_struct! { Source {
    fragments: Fragments,
    wait: Duration,
}}
implements! { Source: Send, Sync, Debug, Clone, Copy }

open_struct! { Matched {
    plan: Plan,
    extras: Vec<Share>,
    given: Vec<(PeerId, PeerId)>,
}}
implements! { Matched: Send, Sync, Debug, Clone, PartialEq }

open_struct! { Zone {
    0: u64,
}}
functions! { Zone {
    fn of(name: &Name) -> Zone;
}}
implements! { Zone: Send, Sync, Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord }

functions! { strew_placement {
    fn plan_drifts(fleet: &Fleet) -> Vec<Drift>;
    fn stored_bytes(layout: &Layout, size: u64) -> u64;
    fn complete(
        layouts: &mut [Layout],
        sizes: &[u64],
        policy: Policy,
        avoid: &[PeerId],
        fleet: &Fleet,
    ) -> std::result::Result<bool, Refusal>;
    fn elect(candidates: &[Candidate]) -> Vec<PeerId>;
    fn seats_for(candidates: usize) -> usize;
    fn explain(
        manifest: &Manifest,
        fleet: &Fleet,
        about: impl Fn(PeerId) -> (String, Option<f32>),
    ) -> Vec<String>;
    fn hash(text: &str) -> u64;
    fn plan_cooling(
        part: &Part,
        index: u32,
        is_cold: impl Fn(GroupId) -> bool,
        fleet: &Fleet,
    ) -> Option<Change>;
    fn plan_following(
        manifest: &Manifest,
        key: u64,
        relative: f64,
        avoid: &[PeerId],
        fleet: &Fleet,
        rng: &mut impl Rng,
    ) -> Option<Vec<Change>>;
    fn plan_warming(
        manifest: &Manifest,
        index: u32,
        readers: &[(PeerId, f64)],
        avoid: &[PeerId],
        fleet: &Fleet,
        rng: &mut impl Rng,
    ) -> Option<Change>;
    fn transfer_cost(
        fleet: &Fleet,
        producer: Option<&Peer>,
        holders: &[&Peer],
        consumers: &[&Peer],
    ) -> f64;
    fn peers_ranked(request: &Request, fleet: &Fleet, rng: &mut impl Rng) -> usize;
    fn popularities(objects: &[(Option<f64>, u64)]) -> Vec<Option<Popularity>>;
    fn quorum(layout: &Layout) -> usize;
    fn at_least(need: usize, units: impl IntoIterator<Item = (f64, usize)>) -> Reliability;
    fn layout_reliability(layout: &Layout, fleet: &Fleet) -> Reliability;
    fn meets_policy(layouts: &[Layout], policy: Policy, fleet: &Fleet) -> bool;
    fn object_reliability['a](
        layouts: impl IntoIterator<Item = &'a Layout>,
        fleet: &Fleet,
    ) -> Reliability;
    fn distinct_layouts(parts: &[Part]) -> BTreeMap<Layout, u64>;
    fn is_healthy(manifest: &Manifest, fleet: &Fleet) -> bool;
    fn plan_move(
        manifest: &Manifest,
        from: PeerId,
        to: PeerId,
        fleet: &Fleet,
    ) -> Option<Vec<Change>>;
    fn plan_payment(
        manifest: &Manifest,
        is_due: bool,
        is_idle: impl Fn(&Peer) -> bool,
        avoid: &[PeerId],
        fleet: &Fleet,
    ) -> Option<Vec<Change>>;
    fn plan_repair(
        manifest: &Manifest,
        avoid: &[PeerId],
        fleet: &Fleet,
        rng: &mut impl Rng,
    ) -> Remedy;
    fn choose_at_random(
        sources: &[Source],
        need: u8,
        have: u128,
        rng: &mut impl Rng,
    ) -> Option<Vec<usize>>;
    fn join_shortest_queues(sources: &[Source], need: u8, have: u128) -> Option<Vec<usize>>;
    fn match_subscribers(
        request: &Request,
        fleet: &Fleet,
        rng: &mut impl Rng,
    ) -> std::result::Result<Matched, Refusal>;
    fn place(
        request: &Request,
        fleet: &Fleet,
        rng: &mut impl Rng,
    ) -> std::result::Result<Plan, Refusal>;
}}
