use std::fmt;

use serde::{Deserialize, Serialize};

use crate::{Epoch, PeerId, Version};

/// What each peer tells its zone's managers, every second. That is most of an idle
/// fleet's traffic, so its fields have one letter on the wire.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Heartbeat {
    #[serde(rename = "u")]
    pub used: u64,
    /// The bytes that it can still take, which a filling disk may hold below its capacity.
    #[serde(rename = "r")]
    pub room: u64,
    #[serde(rename = "l")]
    pub load: Load,
    /// The most bytes a second that it has been seen to store and serve.
    #[serde(rename = "p")]
    pub peak_traffic: u64,
    /// A few of its round trips to other peers, in microseconds.
    #[serde(rename = "t")]
    pub round_trips: Vec<(PeerId, u32)>,
    #[serde(rename = "a")]
    pub uptime_s: u64,
    #[serde(rename = "c")]
    pub clock_ms: u64,
    /// The incarnation of its catalog, if it has one.
    #[serde(rename = "s")]
    pub seat: Option<u32>,
    /// What it has cached, so that the leader can send what is newer.
    #[serde(rename = "v")]
    pub registry: Version,
    #[serde(rename = "e")]
    pub seats: (Epoch, u64),
    /// Sets this heartbeat apart from every other.
    #[serde(rename = "n")]
    pub nonce: u32,
}

/// How hard a peer's machine is working.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// Percent of its processors' time.
    pub cpu: u8,
    /// Percent of its memory.
    pub memory: u8,
    /// Bytes a second that it is storing and serving.
    pub traffic: u64,
    /// Requests that are waiting for its disk.
    pub queue: u32,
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
