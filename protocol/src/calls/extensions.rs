//! The calls that release 0.2 added, and the richer forms that it gave to older ones.
//!
//! A richer form keeps its call's number. See [`Extended`] for why release 0.1 can read it. That
//! release answers a new call with [`Fault::Unsupported`](super::Fault::Unsupported).

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::consensus::{Appended, Probe, Probed, To};
use super::control::{Recover, ReportStatus, Within};
use super::holder::Inventory;
use super::leader::{
    Confer, Conferred, Dependence, Dependents, Found, Lookup, Settle, Settlement, Survey,
    ZoneReport,
};
use crate::health::{HealthDetails, RecoveryDetails};
use crate::report::{RecoveryReport, Status};
use crate::{
    Address, Beat, BucketName, Epoch, Extended, GroupId, History, Level, Name, PeerId, Registry,
    Signed, Usage, Version, Vitals, log,
};

calls! {
    4 Urgent: Beat => ();
    5 Catalog: ShowHistory => Shown;
    6 Urgent: ShowVitals => Vitals;
    7 Catalog: KnownRelays => ();
    8 Catalog: ShowAddresses => Vec<Address>;
    32 Catalog: ListUnlisted => Inventory;
    41 Catalog: Extended<Lookup> => Option<Located>;
    45 Catalog: WithHistory<Settle> => WithHistory<Settlement>;
    46 Catalog: Extended<Survey> => Extended<ZoneReport, Option<ZoneCondition>>;
    50 Catalog: Extended<Dependents, Removal> => Dependence;
    52 Catalog: Extended<Confer> => Extended<Conferred, Vec<(PeerId, Vitals)>>;
    59 Catalog: ClaimAdmin => ();
    60 Urgent: To<log::AppendEntries> => Appended;
    67 Catalog: Extended<Probe, RecoveryOptions> => Probed;
    69 Catalog: CloseBucket => bool;
    72 Catalog: ExportLog => Vec<log::Entry>;
    107 Catalog: Within<Extended<ReportStatus>> => Extended<Status, HealthDetails>;
    112 Catalog: Within<Extended<Recover, RecoveryOptions>> => Extended<RecoveryReport, RecoveryDetails>;
}

/// From a holder, with the furthest history that it has seen. From a leader, with the catalog's
/// history, which also says that the holder's is part of it.
pub type WithHistory<T> = Extended<T, Option<Signed<History>>>;

/// With the round trip from the reader to each holder that is not near, in milliseconds, as the
/// manager's map has it.
pub type Located = Extended<Found, Vec<(PeerId, u16)>>;

/// Asks a peer to prove how far it has seen a zone's catalog, and the registry, come.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowHistory {
    pub zone: Name,
    /// The registry that the caller has.
    pub have: Version,
}

impl ShowHistory {
    pub fn new(zone: Name, have: Version) -> Self {
        Self { zone, have }
    }
}

/// The answer to a [`ShowHistory`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shown {
    pub history: Option<Signed<History>>,
    pub registry: Option<Signed<Registry>>,
}

/// Asks a peer for its condition, when no leader can speak for it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowVitals {}

/// Tells a neighbour which relays the caller stays connected to.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KnownRelays {
    pub relays: Vec<PeerId>,
}

impl KnownRelays {
    pub fn new(relays: Vec<PeerId>) -> Self {
        Self { relays }
    }
}

/// Asks where a member last said that it listens.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowAddresses {
    pub of: PeerId,
}

impl ShowAddresses {
    pub fn new(of: PeerId) -> Self {
        Self { of }
    }
}

/// Asks a holder for a page of the groups that date from before a recovery, and that no catalog lists.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListUnlisted {
    /// The holder answers only once it has compared all its groups with this epoch of this zone.
    pub zone: Name,
    pub epoch: Epoch,
    pub after: Option<GroupId>,
}

impl ListUnlisted {
    pub fn new(zone: Name, epoch: Epoch) -> Self {
        Self { zone, epoch, after: None }
    }
}

/// What a leader adds to its report on its zone.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ZoneCondition {
    pub level: Level,
    /// If the catalog is behind, a peer that has seen more than it has.
    pub behind: Option<PeerId>,
    /// What each peer last said of itself.
    pub peers: Vec<(PeerId, Vitals)>,
    /// The zone's buckets that the caller may read.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub buckets: BTreeMap<BucketName, Usage>,
}

/// Why a caller asks what rests on a peer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Removal {
    /// The peer is about to be removed. If nothing vital rests on it, the leader keeps that true
    /// for long enough.
    pub imminent: bool,
}

/// A member that may manage asks to become an admin, since every admin is lost.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClaimAdmin {}

/// What a recovery may do besides its usual work.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RecoveryOptions {
    /// Make the peer that recovers an admin, if every admin is lost.
    pub claim_admin: bool,
    /// Let go of the unlisted groups that make up no whole object.
    pub discard_unfinished: bool,
}

/// As [`Export::Log`](super::consensus::Export::Log), but the entries keep their amendments.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExportLog {
    pub from: u64,
}

impl ExportLog {
    pub fn new(from: u64) -> Self {
        Self { from }
    }
}

/// Asks whether a bucket is empty. If it is, its leader keeps it so while it is being removed.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CloseBucket {
    pub bucket: BucketName,
}

impl CloseBucket {
    pub fn new(bucket: BucketName) -> Self {
        Self { bucket }
    }
}
