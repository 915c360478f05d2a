//! A catalog's log as peers of [`Level::ERAS`] and above write it.
//!
//! These types stand in for those of [`consensus`](crate::calls::consensus), and have the same
//! bytes while an entry holds no [`Amendment`].

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::command::Batch;
use crate::raft::{self, LogId, Membership, Vote};
use crate::{Act, BucketName, Expirable, Extended, Level, PeerId, Safeguards, SetQuota, Version};

/// A change to a catalog that release 0.1 does not know.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Amendment {
    /// Every voter and learner knows this level.
    RaiseLevel(Level),
    /// Makes a member an admin.
    Promote(PeerId),
    /// The entry's proposals are a window of one outbox's queue for one bucket. Those that were
    /// committed before are rejected as `Forwarded`. After any other rejection, the rest are aborted.
    Chain,
    SetQuota(SetQuota),
    /// Takes one more step in counting a bucket, or in bringing a ring buffer down to its quota.
    Upkeep(BucketName),
    /// Drops some of a ring buffer's objects that are no newer than this, since its holders are full.
    DropOldest {
        bucket: BucketName,
        through: Version,
    },
    /// The entry has no proposals, and its one outcome is this action's.
    Act(Box<Act>),
    /// Brings the catalog's copy of the safeguards up to its leader's.
    Safeguards(Box<Safeguards>),
    /// Erases some of the old versions whose time is up, and that no lock holds.
    ExpireVersions,
    /// Expires those of these that are due by their buckets' lifecycles. The catalog judges each anew.
    Expire(Vec<Expirable>),
}

/// The only numbers in it that are not whole are those of a bucket's policy, which are never NaN.
impl Eq for Amendment {}

impl Amendment {
    /// The level that the catalog must have before this is logged.
    pub fn needs(&self) -> Level {
        match self {
            Self::RaiseLevel(_) => Level::BASE,
            Self::Promote(_) => Level::ERAS,
            Self::Chain => Level::CHAINS,
            Self::SetQuota(_) | Self::Upkeep(_) | Self::DropOldest { .. } => Level::QUOTAS,
            Self::Act(_) | Self::Safeguards(_) | Self::ExpireVersions | Self::Expire(_) => {
                Level::VERSIONS
            }
        }
    }
}

/// A batch, and the amendments that are applied before its proposals.
pub type AmendedBatch = Extended<Batch, Vec<Amendment>>;

/// One entry of the log.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Entry {
    pub id: LogId,
    pub content: Content,
}

impl Entry {
    pub fn new(id: LogId, content: Content) -> Self {
        Self { id, content }
    }
}

/// What an [`Entry`] holds. Raft has these three kinds of entry, and new commands go inside a batch.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Blank,
    Batch(Arc<AmendedBatch>),
    Membership(Membership),
}

/// Leaves the amendments out.
impl From<Entry> for raft::Entry {
    fn from(Entry { id, content }: Entry) -> Self {
        let content = match content {
            Content::Blank => raft::Content::Blank,
            Content::Batch(batch) => raft::Content::Batch(Arc::new(batch.base.clone())),
            Content::Membership(membership) => raft::Content::Membership(membership),
        };
        Self { id, content }
    }
}

impl From<raft::Entry> for Entry {
    fn from(raft::Entry { id, content }: raft::Entry) -> Self {
        let content = match content {
            raft::Content::Blank => Content::Blank,
            raft::Content::Batch(batch) => Content::Batch(Arc::new(Batch::clone(&batch).into())),
            raft::Content::Membership(membership) => Content::Membership(membership),
        };
        Self { id, content }
    }
}

/// Replicates entries; with none, a heartbeat.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AppendEntries {
    pub vote: Vote,
    pub previous: Option<LogId>,
    pub entries: Vec<Entry>,
    pub commit: Option<LogId>,
}

impl AppendEntries {
    pub fn new(
        vote: Vote,
        previous: Option<LogId>,
        entries: Vec<Entry>,
        commit: Option<LogId>,
    ) -> Self {
        Self { vote, previous, entries, commit }
    }
}
