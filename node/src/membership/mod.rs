//! Who is in the cluster, who is alive, and who manages.

mod atlas;
mod briefing;
mod downtime;
mod election;
mod heartbeat;
mod join;
mod liveness;
mod load;
mod neighbours;
mod rights;
mod roster;
mod sign;
mod sounding;
mod views;
mod vitals;

use std::sync::Arc;
use std::time::Duration;

pub use briefing::{brief_the_zone, serve_briefings};
pub use downtime::observe_downtime;
pub use election::{SETTLE_IN, fill_seats};
pub use heartbeat::{Pulse, keep_described, serve_heartbeats};
pub use join::join;
pub use liveness::Liveness;
pub use neighbours::{answer_neighbour, confer};
pub use rights::check_admins_lost;
pub use roster::Roster;
pub use sign::Sign;
use strew_protocol::Error;
pub use views::{Views, view};
pub use vitals::VitalsReporter;

use crate::net::Net;
use crate::tasks::Tasks;

/// What a removed peer says as it stops.
pub fn removed() -> Error {
    Error::refused("this peer was removed from the cluster, and its identity cannot return")
        .note("to use this machine again, join it with a new invite and an empty folder")
}

/// Cuts off the members that are removed, and stops this peer if it is one of them.
pub async fn heed_removals(roster: Arc<Roster>, net: Arc<Net>, tasks: Tasks) {
    let mut registries = roster.watch_registry();
    loop {
        let registry = registries.borrow_and_update().clone();
        if roster.is_removed(roster.me()) {
            // It may have removed itself, and should get to say that it worked.
            tokio::time::sleep(Duration::from_millis(500)).await;
            return tasks.fail(removed());
        }
        for &peer in registry
            .members
            .keys()
            .filter(|&&peer| roster.is_removed(peer) && net.is_connected(peer))
        {
            net.hang_up(peer).await;
        }
        if registries.changed().await.is_err() {
            return;
        }
    }
}
