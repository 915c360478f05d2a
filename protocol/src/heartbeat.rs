use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Epoch, Version};

/// What each peer tells its zone's managers, every second.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    pub used: u64,
    /// The bytes that it can still take, which a filling disk may hold below its capacity.
    pub room: u64,
    /// Requests that are waiting for its disk.
    pub queue: u32,
    pub uptime_s: u64,
    pub clock_ms: u64,
    /// The incarnation of its catalog, if it has one.
    pub seat: Option<u32>,
    /// What it has cached, so that the leader can send what is newer.
    pub registry: Version,
    pub seats: (Epoch, u64),
    /// Sets this heartbeat apart from every other.
    pub nonce: u32,
}

/// How a peer looks to its zone's managers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PeerState {
    /// Its heartbeats arrive.
    Up,
    /// It has been silent for a few seconds, and gets no new groups.
    Suspect,
    /// It has been silent for longer, and its groups count for nothing.
    Down,
    /// It is up, and its groups are moving away.
    Draining,
}

impl fmt::Display for PeerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Up => "up",
            Self::Suspect => "suspect",
            Self::Down => "down",
            Self::Draining => "draining",
        })
    }
}
