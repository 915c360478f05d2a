//! The leader keeps every peer's cache current, and calls on those that have gone quiet.

use std::collections::HashMap;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_protocol::calls::peer::Briefing;
use tokio::time::Instant;

use crate::cluster::{ClusterView, Liveness};
use crate::net::Net;

const AT_ONCE: usize = 32;
const TIMEOUT: Duration = Duration::from_secs(10);

/// Runs on the leader.
pub async fn push_registry(net: &Net, cluster: &ClusterView, liveness: &Liveness) {
    let (mut registries, mut all_seats) = (cluster.watch_registry(), cluster.watch_seats());
    let mut calls = FuturesUnordered::new();
    // What each peer was last sent, and when that may be sent again.
    let mut sent = HashMap::new();
    loop {
        let registry = registries.borrow_and_update().clone();
        let seats_age = cluster.seats(cluster.zone()).map(|seats| seats.age()).unwrap_or_default();
        let news = (registry.version, seats_age);
        for (peer, _) in registry.in_zone(cluster.zone()).filter(|&(peer, _)| peer != cluster.me())
        {
            let last_seen = liveness.last_seen(peer);
            let has_registry = last_seen
                .heartbeat
                .as_ref()
                .is_some_and(|beat| !cluster.is_registry_wanted(beat.registry));
            let current =
                has_registry && last_seen.fresh().is_some_and(|beat| beat.seats >= news.1);
            let too_soon = sent
                .get(&peer)
                .is_some_and(|&(last, again)| last == news && Instant::now() < again);
            if current || too_soon || calls.len() >= AT_ONCE {
                continue;
            }
            let pause =
                (last_seen.silence / 4).clamp(Duration::from_secs(2), Duration::from_secs(30));
            sent.insert(peer, (news, Instant::now() + pause));
            let briefing = Briefing {
                seats: cluster.all_seats(),
                registry: cluster.signed_registry().filter(|_| !has_registry),
            };
            calls.push(async move { drop(net.call(peer, &briefing, TIMEOUT).await) });
        }
        tokio::select! {
            _ = registries.changed() => {}
            _ = all_seats.changed() => {}
            Some(()) = calls.next() => {}
            () = tokio::time::sleep(Duration::from_secs(1)) => {}
        }
    }
}
