//! Gives space back: erases groups whose grace is over, and files that their writers gave up on.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::GroupId;
use strew_protocol::calls::peer::Claims;

use crate::catalog::ABANDONED_AFTER;
use crate::disk::Groups;
use crate::net::Net;

const INTERVAL: Duration = Duration::from_secs(1);
/// A writer may only be waiting for its own input, so it is asked before its file is dropped.
const ASK_AFTER: Duration = Duration::from_secs(3);
/// A silent writer may only be cut off, but a holder that is short of room has a better use for its file.
const GIVE_UP_WHEN_CROWDED_AFTER: Duration = Duration::from_secs(20);

pub async fn sweep(groups: Arc<Groups>, net: Arc<Net>) {
    let mut after = None;
    loop {
        after = groups.sweep(after).await.unwrap_or_else(|error| {
            tracing::debug!("could not erase retired groups: {error}");
            None
        });
        if after.is_none() {
            let idle = groups.arrivals().into_iter().filter(|&(_, idle)| idle >= ASK_AFTER);
            futures::future::join_all(idle.map(|(id, idle)| review(&groups, &net, id, idle))).await;
            tokio::time::sleep(INTERVAL).await;
        }
    }
}

async fn review(groups: &Groups, net: &Net, id: GroupId, idle: Duration) {
    let writer = id.write().peer;
    let is_given_up = || {
        idle >= ABANDONED_AFTER
            || idle >= GIVE_UP_WHEN_CROWDED_AFTER && groups.is_crowded()
            || net.cluster().is_removed(writer)
    };
    match net
        .call(writer, &Claims { writes: vec![id.write()] }, net.allow_peer(writer, INTERVAL))
        .await
    {
        Ok(claimed) => groups.review_arrival(id, !claimed.is_empty()).await,
        Err(_) if is_given_up() => groups.review_arrival(id, false).await,
        Err(_) => {}
    }
}
