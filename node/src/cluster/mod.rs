//! Who is a member, and who is alive.

mod atlas;
mod liveness;
mod rights;
mod roster;
mod sign;
mod views;

pub use liveness::{AGREE_WITHIN_MS, Liveness, MeasuredLinks};
pub use roster::Roster;
pub use sign::{LONGEST_ROUND_TRIP, LONGEST_SYNC, Sign};
use strew_protocol::Error;
pub use views::{Views, view};

/// What a removed peer says as it stops.
pub fn removed() -> Error {
    Error::refused("this peer was removed from the cluster, and its identity cannot return")
        .note("to use this machine again, join it with a new invite and an empty folder")
}
