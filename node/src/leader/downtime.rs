//! The leader lowers the reliability of peers that are down more than their operators said.

use std::collections::HashMap;
use std::time::Duration;

use strew_protocol::PeerId;
use strew_protocol::command::RegistryChange;

use crate::catalog::Catalogs;
use crate::cluster::{ClusterView, Liveness};
use crate::tasks::Deadline;

const SAMPLE_EVERY: Duration = Duration::from_secs(10);
/// Less than this is not worth a write to every peer's cache.
const WORTH_NOTING: Duration = Duration::from_secs(600);
const FORGIVE_EVERY_MS: u64 = 86_400_000;

/// Runs on the leader. An outage is noted once it is over: while it lasts the peer counts for nothing anyway.
pub async fn observe_downtime(cluster: &ClusterView, liveness: &Liveness, catalogs: &Catalogs) {
    let mut unnoted = HashMap::<PeerId, Duration>::new();
    loop {
        tokio::time::sleep(SAMPLE_EVERY).await;
        let (registry, now_ms) = (cluster.registry(), liveness.time_ms());
        for (peer, member) in registry.in_zone(cluster.zone()) {
            let down = unnoted.entry(peer).or_default();
            let is_penalised = member.reliability() < member.profile.reliability;
            if liveness.last_seen(peer).fresh().is_none() {
                *down += SAMPLE_EVERY;
            } else if *down >= WORTH_NOTING
                || is_penalised && now_ms.abs_diff(member.downtime.at_ms) >= FORGIVE_EVERY_MS
            {
                let downtime = member.downtime.after(*down, now_ms);
                let noting = catalogs.change_registry(
                    RegistryChange::Observe { peer, downtime },
                    Deadline::after(SAMPLE_EVERY),
                );
                if noting.await.is_ok() {
                    *down = Duration::ZERO;
                }
            }
        }
    }
}
