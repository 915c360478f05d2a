//! The calls that peers make of each other, and that programs make of their own peer.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{Error, PeerId, Seats};

/// A request, with the number that names it on the wire and the type of its reply.
///
/// The reply's frame holds a `Result<Reply, Fault>`.
pub trait Call: Serialize + DeserializeOwned + Send + Sync + 'static {
    const METHOD: u16;
    const LANE: Lane;
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

/// Each lane is its own kept stream, so that one kind of traffic cannot queue behind another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Consensus and pings, whose handlers never wait for another peer.
    Urgent,
    Catalog,
    Write,
    Read,
}

/// Why a call was answered but not carried out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Fault {
    #[error("it is not the leader")]
    NotLeader { leader: Option<PeerId>, seats: Option<Seats> },
    /// The leader logged the proposal, then lost its place.
    #[error("the leader changed before it could answer")]
    Interrupted,
    /// Try again; if time runs out, this is the error.
    #[error("{0:#}")]
    NotYet(Error),
    #[error("it has no room")]
    Full,
    #[error("it does not have the group")]
    Missing,
    #[error("it took too long")]
    Slow,
    /// It was to give a group to this peer, and could not.
    #[error("the new holder {0} failed")]
    Holder(PeerId),
    #[error("it runs a release that lacks this call")]
    Unsupported,
    #[error("{0:#}")]
    Failed(#[from] Error),
}

/// Numbers a module's calls. A number is never given a second meaning.
macro_rules! calls {
    ($($method:literal $lane:ident: $call:ty => $reply:ty;)*) => {$(
        impl $crate::calls::Call for $call {
            const METHOD: u16 = $method;
            const LANE: $crate::calls::Lane = $crate::calls::Lane::$lane;
            type Reply = $reply;
        }
    )*};
}

pub mod batches;
pub mod consensus;
pub mod control;
pub mod extensions;
pub mod holder;
pub mod leader;
pub mod peer;
pub mod reads;
pub mod rights;
pub mod settings;
pub mod stale;
pub mod usage;
pub mod versions;
