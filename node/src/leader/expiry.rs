//! The leader has the catalog delete what is past its TTL.

use std::time::Duration;

use strew_protocol::BucketName;
use strew_protocol::command::Command;

use crate::catalog::Manager;
use crate::catalog::state::{self, TOTALS};
use crate::cluster::{ClusterView, Liveness};

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// The time since the last entry is lost with its leader, and makes everything expire that much later.
/// So the time is logged after a small share of what is left until the next expiry, within these bounds.
const SHARE_OF_TIME_LEFT: u64 = 8;
const NOTE_TIME_EVERY_MS: std::ops::RangeInclusive<u64> = 1000..=60_000;

/// Runs on the leader. The catalog itself decides what is due, so this only says when to look.
pub async fn expire_objects(manager: &Manager, cluster: &ClusterView, liveness: &Liveness) {
    let mut rests = true;
    loop {
        if rests {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        let ttls = bucket_ttls(manager, cluster, liveness);
        let (tick, time_ms) = manager.tick();
        let looking = manager.read(move |rows| {
            let clock = rows.get(&TOTALS, &())?.unwrap_or_default().clock;
            let age_ms = clock.at(tick, time_ms).age_ms;
            let is_due = !state::expired(rows, &ttls, age_ms)?.is_empty()
                || state::expired_upload(rows, age_ms)?.is_some();
            let is_behind = state::soonest_expiry(rows, &ttls, age_ms)?.is_some_and(|left_ms| {
                let (least, most) = NOTE_TIME_EVERY_MS.into_inner();
                tick.watch != clock.last.watch
                    || age_ms - clock.age_ms >= (left_ms / SHARE_OF_TIME_LEFT).clamp(least, most)
            });
            Ok((is_due || is_behind).then_some(Command::Expire { ttls }))
        });
        rests = match looking.await {
            Ok(Some(command)) => manager.decree(command).await.is_err(),
            _ => true,
        };
    }
}

/// There are none while another manager has a newer registry, in which a TTL may have been ended.
fn bucket_ttls(
    manager: &Manager,
    cluster: &ClusterView,
    liveness: &Liveness,
) -> Vec<(BucketName, u64)> {
    let registry = cluster.registry();
    let voters = manager.membership().voters.into_iter().flatten();
    let seen: Vec<_> = voters.map(|seat| liveness.last_seen(seat.peer)).collect();
    let known = seen.iter().filter_map(|last_seen| Some(last_seen.fresh()?.registry));
    let as_old = known.clone().filter(|&version| version <= registry.version).count();
    if as_old < known.count() || 2 * as_old <= seen.len() {
        return Vec::new();
    }
    let own =
        registry.buckets.iter().filter(|(_, record)| record.authority() == Some(cluster.zone()));
    own.filter_map(|(name, record)| Some((name.clone(), record.rules.ttl_ms?))).collect()
}
