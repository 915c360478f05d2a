//! The leader looks through the buckets that have a lifecycle, and has the catalog expire what is due.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::log::Amendment;
use strew_protocol::{BucketName, Expirable};
use tokio::time::Instant;

use super::expiry::{BETWEEN_STEPS, LOOK_EVERY, is_registry_current};
use crate::catalog::Manager;
use crate::catalog::state::{self, Lifecycle};
use crate::cluster::{ClusterView, Liveness};

/// A tag may be added or a lock may end at any time, so no bucket is left alone for longer.
const LONGEST_REST_MS: u64 = 3_600_000;
/// A look reads every key under the rules' prefix. So an expiry may wait for one part in this many
/// of the shortest time in the rules, and those that fall due meanwhile share a look.
const SHARE_OF_LATENESS: u64 = 64;
/// One large bucket must not hold up the others.
const PAGES_PER_TURN: usize = 64;

/// How far the leader is with one bucket.
struct Look {
    lifecycle: Arc<Lifecycle>,
    begins: Instant,
    after: Option<Expirable>,
    /// How long until the first of what it has passed over is due.
    soonest_ms: u64,
}

/// Runs on the leader.
pub async fn apply_lifecycles(manager: &Manager, cluster: &ClusterView, liveness: &Liveness) {
    let (mut looks, mut known) = (BTreeMap::<BucketName, Look>::new(), Default::default());
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let safeguards = manager.apply_watch.totals().safeguards;
        if safeguards != known {
            let Ok(current) = manager.read(state::lifecycles).await else { continue };
            looks.retain(|bucket, look| current.get(bucket) == Some(&look.lifecycle));
            for (bucket, lifecycle) in current {
                looks.entry(bucket).or_insert_with(|| Look::new(lifecycle.into(), Duration::ZERO));
            }
            known = safeguards;
        }
        for (bucket, look) in &mut looks {
            let is_ours = || {
                let home = cluster.registry().bucket(bucket).and_then(|it| it.authority().cloned());
                home.as_ref() == Some(cluster.zone())
                    && is_registry_current(manager, cluster, liveness)
            };
            for _ in 0..PAGES_PER_TURN {
                if look.begins > Instant::now()
                    || look.step(manager, bucket, is_ours).await.is_none()
                {
                    break;
                }
                tokio::time::sleep(BETWEEN_STEPS).await;
            }
        }
    }
}

impl Look {
    fn new(lifecycle: Arc<Lifecycle>, rest: Duration) -> Self {
        Self { lifecycle, begins: Instant::now() + rest, after: None, soonest_ms: u64::MAX }
    }

    /// Sees to one page. `None` if that must be tried again later.
    async fn step(
        &mut self,
        manager: &Manager,
        bucket: &BucketName,
        is_ours: impl Fn() -> bool,
    ) -> Option<()> {
        is_ours().then_some(())?;
        let (bucket, lifecycle, after) =
            (bucket.clone(), self.lifecycle.clone(), self.after.clone());
        let tick = manager.tick();
        let reading = manager.read(move |rows| {
            lifecycle.page(rows, &bucket, after.as_ref(), state::age_at(rows, tick)?)
        });
        let page = reading.await.ok()?;
        if !page.due.is_empty() {
            manager.amend(Amendment::Expire(page.due)).await.ok()?;
        }
        self.soonest_ms = self.soonest_ms.min(page.soonest_ms.unwrap_or(u64::MAX));
        self.after = page.next;
        if self.after.is_none() {
            *self = Self::new(self.lifecycle.clone(), self.rest());
        }
        Some(())
    }

    /// The time from the end of this look to the next.
    fn rest(&self) -> Duration {
        let times_ms = self.lifecycle.rules.iter().flat_map(|rule| rule.times_ms());
        let shortest_ms = times_ms.min().unwrap_or(LONGEST_REST_MS);
        let rest_ms = self.soonest_ms.clamp(shortest_ms / SHARE_OF_LATENESS, shortest_ms);
        Duration::from_millis(rest_ms.min(LONGEST_REST_MS)).max(LOOK_EVERY)
    }
}
