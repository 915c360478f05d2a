//! Answers pings, and takes the registry and the seats that a leader sends.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::peer::{Briefing, Ping};
use strew_protocol::{PeerId, Run};

use crate::cluster::Roster;
use crate::net::Net;

pub fn serve_briefings(net: &Net, roster: &Arc<Roster>) {
    net.router().on(roster, pong);
    net.router().on(roster, take_briefing);
}

async fn pong(roster: Arc<Roster>, _: PeerId, _: Ping) -> Result<Run, Fault> {
    Ok(roster.run())
}

async fn take_briefing(
    roster: Arc<Roster>,
    caller: PeerId,
    briefing: Briefing,
) -> Result<(), Fault> {
    if let Some(registry) = briefing.registry {
        roster.learn_registry(registry);
    }
    if roster.may_manage(caller, roster.zone()) {
        briefing.seats.into_iter().for_each(|seats| roster.learn_seats(seats));
    }
    Ok(())
}
