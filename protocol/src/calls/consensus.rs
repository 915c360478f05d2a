//! Raft's messages and log entries, in types of our own so that no library upgrade can alter them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use crate::raft::{Content, Entry, LogId, Membership, Vote};
use crate::{Epoch, Name, PeerId, Registry, SeatId, Signed};

calls! {
    60 Urgent: To<AppendEntries> => Appended;
    61 Urgent: To<RequestVote> => Voted;
    62 Write: To<SnapshotPage> => ();
    63 Catalog: To<InstallSnapshot> => Vote;
    64 Urgent: To<TransferLeader> => ();
    65 Catalog: TakeSeat => SeatId;
    66 Catalog: To<LeaveSeat> => ();
    67 Catalog: Probe => Probed;
    68 Read: Export => Exported;
}

/// Addresses a message to one incarnation of a manager, in one epoch. Any other refuses it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct To<M> {
    pub seat: u32,
    pub epoch: Epoch,
    pub message: M,
}

/// How far a catalog has applied its log.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub applied: Option<LogId>,
    pub membership_at: Option<LogId>,
    pub membership: Membership,
}

/// Replicates entries; with none, a heartbeat.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AppendEntries {
    pub vote: Vote,
    pub previous: Option<LogId>,
    pub entries: Vec<Entry>,
    pub commit: Option<LogId>,
}

/// The answer to [`AppendEntries`].
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Appended {
    All,
    Through(Option<LogId>),
    Conflict,
    HigherVote(Vote),
}

/// Asks for a vote, or with `trial` only whether one would be given.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RequestVote {
    pub vote: Vote,
    pub last: Option<LogId>,
    pub trial: bool,
    pub handover: bool,
}

/// The answer to [`RequestVote`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Voted {
    pub vote: Vote,
    pub granted: bool,
    pub last: Option<LogId>,
}

/// Some rows of a snapshot. Pages are numbered from 0 and sent in order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SnapshotPage {
    pub transfer: u64,
    pub number: u64,
    pub rows: Vec<(Bytes, Bytes)>,
}

/// Replaces a catalog with the pages that were sent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct InstallSnapshot {
    pub transfer: u64,
    pub pages: u64,
    pub vote: Vote,
    pub progress: Progress,
}

/// A leader that is stepping down names its successor.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TransferLeader {
    pub vote: Vote,
    pub successor: SeatId,
    pub last: Option<LogId>,
}

/// Asks a peer to open a catalog, so that it can become a manager.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TakeSeat {
    pub epoch: Epoch,
}

/// Tells a former manager that the log has dropped it, as of this index.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LeaveSeat {
    pub since: u64,
}

/// Asks a peer what it has that could help a recovery. With `claim`, also to back no other.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Probe {
    pub claim: bool,
    /// The lost zone, if it is not the caller's own.
    #[serde(default)]
    pub zone: Option<Name>,
    /// A registry to put on its disk first, which fences a rehomed bucket's old catalog.
    #[serde(default)]
    pub registry: Option<Signed<Registry>>,
}

/// The answer to a [`Probe`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Probed {
    /// Its catalog's epoch and last entry.
    pub copy: Option<(Epoch, Option<LogId>)>,
    pub epoch: Epoch,
    pub registry: Option<Signed<Registry>>,
    /// The peer whose recovery it backs.
    pub backs: Option<PeerId>,
}

/// Asks a manager with no leader for a page of its catalog.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Export {
    Rows { after: Option<Bytes> },
    Log { from: u64 },
}

/// The answer to an [`Export`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Exported {
    pub applied: Option<LogId>,
    pub rows: Vec<(Bytes, Bytes)>,
    pub entries: Vec<Entry>,
}
