//! Each leader asks the other zones' leaders for the registry, for who is silent, and for some holders.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_protocol::calls::leader::Confer;
use strew_protocol::{Extended, Name};
use tokio::time::Instant;

use crate::catalog::{Catalogs, Subscribers};
use crate::cluster::{ClusterView, Liveness};

const SYNC_EVERY: Duration = Duration::from_millis(700);
const TIMEOUT: Duration = Duration::from_secs(3);
/// Runs on the leader.
pub async fn sync_zones(
    cluster: &ClusterView,
    liveness: &Liveness,
    catalogs: &Catalogs,
    subscribers: &Subscribers,
) {
    // What this peer heard when it last led is no reason to give up on anyone.
    liveness.forget_neighbours();
    let (mut registries, mut met, mut meetings) = (
        cluster.watch_registry(),
        BTreeSet::from([cluster.zone().clone()]),
        FuturesUnordered::new(),
    );
    loop {
        let zones = registries.borrow_and_update().zone_names();
        let new = zones.into_iter().filter(|zone| met.insert(zone.clone()));
        meetings.extend(new.map(|zone| sync_with(zone, cluster, liveness, catalogs, subscribers)));
        tokio::select! {
            _ = registries.changed() => {}
            Some(zone) = meetings.next() => drop(met.remove(&zone)),
        }
    }
}

/// Gives the zone back once it has no members.
async fn sync_with(
    zone: Name,
    cluster: &ClusterView,
    liveness: &Liveness,
    catalogs: &Catalogs,
    subscribers: &Subscribers,
) -> Name {
    let (mut round_trips, mut is_behind) = (VecDeque::new(), false);
    liveness.expect_neighbour(&zone);
    loop {
        let (registry, began) = (cluster.registry(), Instant::now());
        if registry.in_zone(&zone).next().is_none() {
            return zone;
        }
        let about = subscribers
            .of(None)
            .into_iter()
            .filter(|&peer| registry.zone_of(peer) == Some(&zone))
            .collect();
        let call = Confer {
            have: registry.version,
            registry: cluster.signed_registry().filter(|_| is_behind),
            about,
        };
        let call = Extended::<Confer>::from(call);
        let answer = catalogs.ask(&zone, &call, catalogs.deadline(&zone, TIMEOUT)).await;
        // A zone that is newer than its leader's registry, or the other way round, may not know whom to ask.
        is_behind = answer.as_ref().is_ok_and(|answer| cluster.is_registry_wanted(answer.have));
        if let Ok(mut answer) = answer {
            round_trips.push_front(began.elapsed());
            round_trips.truncate(8);
            answer.base.registry.take().into_iter().for_each(|newer| cluster.learn_registry(newer));
            answer
                .base
                .seats
                .take()
                .into_iter()
                .filter(|seats| seats.zone == zone)
                .for_each(|seats| cluster.learn_seats(seats));
            liveness.hear_neighbour(
                &zone,
                answer,
                round_trips.iter().copied().min().unwrap_or_default(),
            );
        }
        tokio::time::sleep(SYNC_EVERY).await;
    }
}
