//! Who is in the cluster, who is alive, and who manages.

mod briefing;
mod election;
mod heartbeat;
mod join;
mod liveness;
mod roster;

pub use briefing::{brief_the_zone, serve_briefings};
pub use election::fill_seats;
pub use heartbeat::{Pulse, keep_described};
pub use join::join;
pub use liveness::Liveness;
pub use roster::Roster;
use strew_protocol::Error;

/// What a removed peer says as it stops.
pub fn removed() -> Error {
    Error::refused("this peer was removed from the cluster, and its identity cannot return")
        .note("to use this machine again, join it with a new invite and an empty folder")
}
