//! What members tell each other about the ways between them.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{Extended, PeerId, Release};

/// What a greeting adds to that of release 0.1. Only a peer that can use circuits has [`Paths`].
pub type Greeting = Extended<Release, Option<Paths>>;

/// One end's view of a new connection.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Paths {
    /// Whether it carries circuits between other members.
    #[serde(rename = "o", skip_serializing_if = "is_default")]
    pub offers_relay: bool,
    /// From the listener: where the connection came from, which tells the dialler of a NAT between them.
    #[serde(rename = "s", skip_serializing_if = "is_default")]
    pub seen_as: Option<SocketAddr>,
    /// From the dialler: it has no other connection to the listener, so any older one is dead.
    #[serde(rename = "f", skip_serializing_if = "is_default")]
    pub is_first: bool,
    /// Members that have been dialled from behind a NAT, as far as it knows.
    #[serde(rename = "r", skip_serializing_if = "is_default")]
    pub relays: Vec<PeerId>,
}

/// How a peer's traffic travels.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Reach {
    /// It has a connection of its own to every peer that it talks to.
    #[default]
    Direct,
    /// It talks to some peer only through a third.
    Relayed,
}

impl fmt::Display for Reach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Direct => "direct",
            Self::Relayed => "relayed",
        })
    }
}
