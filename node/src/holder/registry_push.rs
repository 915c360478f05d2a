//! Answers pings, and takes the registry and the seats that a leader sends.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::peer::{Briefing, Ping};
use strew_protocol::{PeerId, Run};

use crate::cluster::ClusterView;
use crate::net::Net;

pub fn serve_registry_pushes(net: &Net, cluster: &Arc<ClusterView>) {
    net.router().on(cluster, pong);
    net.router().on(cluster, take_registry_push);
}

async fn pong(cluster: Arc<ClusterView>, _: PeerId, _: Ping) -> Result<Run, Fault> {
    Ok(cluster.run())
}

async fn take_registry_push(
    cluster: Arc<ClusterView>,
    caller: PeerId,
    briefing: Briefing,
) -> Result<(), Fault> {
    if let Some(registry) = briefing.registry {
        cluster.learn_registry(registry);
    }
    if cluster.may_manage(caller, cluster.zone()) {
        briefing.seats.into_iter().for_each(|seats| cluster.learn_seats(seats));
    }
    Ok(())
}
