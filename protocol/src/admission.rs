//! What two peers say after the Noise handshake, before any other protocol can run.
//!
//! The dialler sends a [`Hello`] and gets an [`Answer`]. Members then go on to Yamux. A joiner may
//! send one [`Application`], gets an [`Admitted`] or an error, and is disconnected.

use serde::{Deserialize, Serialize};

use crate::{Address, Name, Profile, PublicKey, Registry, Rights, Run, Seats, Signature, Signed};

/// The dialler's first words.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Hello {
    /// The oldest and newest wire versions that it speaks.
    pub versions: (u16, u16),
    pub cluster: PublicKey,
    /// `None` from a peer that wants to join.
    pub credentials: Option<Credentials>,
}

/// The listener's reply.
pub type Answer = Result<Credentials, Rebuff>;

/// How a member introduces itself.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Credentials {
    pub pass: Signed<Pass>,
    /// With `uptime_ms`, tells a peer from a copy of its folder.
    pub run: Run,
    pub uptime_ms: u64,
    pub addresses: Vec<Address>,
    /// Its own zone's managers, as it last knew them.
    pub seats: Option<Seats>,
}

/// The cluster's word that a key belongs to a member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub key: PublicKey,
    pub zone: Name,
    pub rights: Rights,
}

/// Why a listener turned a dialler away.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Rebuff {
    #[error("it speaks wire versions {0} to {1} only; upgrade the older of the two peers")]
    Versions(u16, u16),
    #[error("it admits only members of its own cluster")]
    Stranger,
    /// The listener shows its own pass, since the dialler stops on its word.
    #[error("this peer was removed from the cluster")]
    Removed(Signed<Pass>),
    #[error("another peer is running with this identity")]
    Cloned(Signed<Pass>),
}

/// A request to become a member.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Application {
    pub key: PublicKey,
    pub invite: PublicKey,
    /// The invite key's signature over `key`. The member that relays it cannot reuse it.
    pub proof: Signature,
    pub profile: Profile,
    /// Whether the name was chosen by a user, and so must not be altered to make it unique.
    pub exact_name: bool,
    /// `None` for the inviter's zone.
    #[serde(default)]
    pub zone: Option<Name>,
}

/// What a new member starts from.
#[derive(Clone, Serialize, Deserialize)]
pub struct Admitted {
    pub pass: Signed<Pass>,
    pub registry: Signed<Registry>,
    pub seats: Vec<Seats>,
    /// The cluster's signing key. Any member that may manage may one day be the only one left.
    pub cluster_key: Option<serde_bytes::ByteArray<32>>,
}
