//! The leader has the catalog delete what is past its TTL, and the old versions that are past their time.

use std::time::Duration;

use strew_protocol::BucketName;
use strew_protocol::command::{Command, Tick};
use strew_protocol::encoding::is_default;
use strew_protocol::log::Amendment;

use crate::catalog::Manager;
use crate::catalog::state::{self, Clock, TOTALS};
use crate::cluster::{ClusterView, Liveness};

pub(super) const LOOK_EVERY: Duration = Duration::from_millis(500);
pub(super) const BETWEEN_STEPS: Duration = Duration::from_millis(10);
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
            let soonest = state::soonest_expiry(rows, &ttls, age_ms)?;
            let is_behind = soonest.is_some_and(|left_ms| is_behind(clock, tick, age_ms, left_ms));
            Ok((is_due || is_behind).then_some(Command::Expire { ttls }))
        });
        rests = match looking.await {
            Ok(Some(command)) => manager.decree(command).await.is_err(),
            _ => true,
        };
    }
}

/// Runs on the leader. While a version is locked or may expire, it also keeps the catalog's age current.
pub async fn expire_versions(manager: &Manager, cluster: &ClusterView, liveness: &Liveness) {
    let mut pause = LOOK_EVERY;
    loop {
        tokio::time::sleep(pause).await;
        pause = LOOK_EVERY;
        let is_outdated = manager.newer_safeguards().is_some();
        let has_none = is_default(&manager.apply_watch.totals().safeguards);
        if has_none && !is_outdated || !is_registry_current(manager, cluster, liveness) {
            continue;
        }
        let (tick, time_ms) = manager.tick();
        let looking = manager.read(move |rows| {
            let clock = rows.get(&TOTALS, &())?.unwrap_or_default().clock;
            let age_ms = clock.at(tick, time_ms).age_ms;
            let soonest = state::soonest_version_expiry(rows, age_ms)?;
            Ok(soonest
                .is_some_and(|left_ms| left_ms == 0 || is_behind(clock, tick, age_ms, left_ms)))
        });
        if (is_outdated || looking.await.unwrap_or(false))
            && manager.amend(Amendment::ExpireVersions).await.is_ok()
        {
            pause = BETWEEN_STEPS;
        }
    }
}

/// Whether the time should be logged, with `left_ms` to go until the next expiry.
fn is_behind(logged: Clock, tick: Tick, age_ms: u64, left_ms: u64) -> bool {
    let (least, most) = NOTE_TIME_EVERY_MS.into_inner();
    tick.watch != logged.last.watch
        || age_ms - logged.age_ms >= (left_ms / SHARE_OF_TIME_LEFT).clamp(least, most)
}

/// False while another manager has a newer registry, in which things may be kept for longer.
pub(super) fn is_registry_current(
    manager: &Manager,
    cluster: &ClusterView,
    liveness: &Liveness,
) -> bool {
    let own = cluster.registry().version;
    let voters = manager.membership().voters.into_iter().flatten();
    let seen: Vec<_> = voters.map(|seat| liveness.last_seen(seat.peer)).collect();
    let known = seen.iter().filter_map(|last_seen| Some(last_seen.fresh()?.registry));
    let as_old = known.clone().filter(|&version| version <= own).count();
    cluster.has_registry() && as_old == known.count() && 2 * as_old > seen.len()
}

fn bucket_ttls(
    manager: &Manager,
    cluster: &ClusterView,
    liveness: &Liveness,
) -> Vec<(BucketName, u64)> {
    if !is_registry_current(manager, cluster, liveness) {
        return Vec::new();
    }
    let registry = cluster.registry();
    let own =
        registry.buckets.iter().filter(|(_, record)| record.authority() == Some(cluster.zone()));
    own.filter_map(|(name, record)| Some((name.clone(), record.rules.ttl_ms?))).collect()
}
