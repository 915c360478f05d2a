//! Who is a member, and who is alive.
//!
//! Every peer has a [`ClusterView`]: the newest signed registry that it has seen, each zone's
//! managers, and other peers' addresses. It answers questions of rights without asking anyone.
//!
//! A manager also keeps [`Liveness`], which has a [`LastSeen`] for each peer, from its heartbeats.
//! Placement and repair see the fleet through that. Silence is counted in ticks of this process, so
//! a pause here, or a step of the clock, is not blamed on other peers.
//!
//! Nothing here calls another peer. The layers above bring in what they hear.

mod bookings;
mod cluster_view;
mod fleet_views;
mod keyring;
mod last_seen;
mod latency_map;
mod liveness;
mod rights;
mod signing;

pub use cluster_view::ClusterView;
pub use fleet_views::{FleetViews, view};
pub use last_seen::{LONGEST_ROUND_TRIP, LONGEST_SYNC, LastSeen};
pub use liveness::{AGREE_WITHIN_MS, Liveness, MeasuredLinks};
pub use rights::append_only;
use strew_protocol::Error;

/// What a removed peer says as it stops.
pub fn removed() -> Error {
    Error::refused("this peer was removed from the cluster, and its identity cannot return")
        .note("to use this machine again, join it with a new invite and an empty folder")
}
