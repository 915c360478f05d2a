//! Who is a member, and who is alive.

mod cluster_view;
mod fleet_views;
mod last_seen;
mod latency_map;
mod liveness;
mod rights;

pub use cluster_view::ClusterView;
pub use fleet_views::{FleetViews, view};
pub use last_seen::{LONGEST_ROUND_TRIP, LONGEST_SYNC, LastSeen};
pub use liveness::{AGREE_WITHIN_MS, Liveness, MeasuredLinks};
use strew_protocol::Error;

/// What a removed peer says as it stops.
pub fn removed() -> Error {
    Error::refused("this peer was removed from the cluster, and its identity cannot return")
        .note("to use this machine again, join it with a new invite and an empty folder")
}
