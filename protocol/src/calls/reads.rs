//! The calls that make a read linearizable with no round of heartbeats. Release 0.1 lacks them.

use serde::{Deserialize, Serialize};

use super::consensus::To;
use crate::encoding::is_default;
use crate::raft::{LogId, Vote};
use crate::{Epoch, PeerId, PeerState, Version};

calls! {
    71 Catalog: ReadIndex => ReadPoint;
    73 Urgent: To<ShowVote> => Option<Vote>;
}

/// A leader asks a follower for the vote that it saved last.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowVote {}

/// A follower asks its leader how far it must apply the log for the reads that wait on it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReadIndex {
    /// The caller's incarnation, and the epoch in which its log began.
    pub seat: u32,
    pub epoch: Epoch,
    /// The caller's vote, as it was after the last of those reads arrived.
    pub vote: Vote,
    /// Some of the objects that it has read since it last asked, for the order of repair.
    #[serde(default, skip_serializing_if = "is_default")]
    pub read: Vec<Version>,
}

impl ReadIndex {
    pub fn new(seat: u32, epoch: Epoch, vote: Vote) -> Self {
        Self { seat, epoch, vote, read: Vec::new() }
    }
}

/// The answer to a [`ReadIndex`], with what only the leader could add to a manifest.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ReadPoint {
    /// Every write that was answered before the call is at or before this entry.
    pub committed: LogId,
    /// The leader's registry. With an older one, the caller may not know that a bucket has moved.
    pub registry: Version,
    /// The members that the leader does not hear from.
    #[serde(default, skip_serializing_if = "is_default")]
    pub absent: Vec<(PeerId, PeerState)>,
    /// The holders that the caller was given as a subscriber.
    #[serde(default, skip_serializing_if = "is_default")]
    pub given: Vec<PeerId>,
}

impl ReadPoint {
    pub fn new(committed: LogId, registry: Version) -> Self {
        Self { committed, registry, absent: Vec::new(), given: Vec::new() }
    }
}
