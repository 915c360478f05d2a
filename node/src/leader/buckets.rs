//! The leader applies the registry's word on its buckets: removals and rehomings.

use std::time::Duration;

use strew_protocol::Epoch;
use strew_protocol::command::{Command, RegistryChange, Rehoming};

use crate::catalog::state::{UPLOADS, is_empty};
use crate::catalog::{Catalogs, Manager};
use crate::cluster::ClusterView;
use crate::tasks::Deadline;

const TIDY_EVERY: Duration = Duration::from_secs(5);

/// Runs on the leader. It forgets the buckets that were rehomed while this zone was taken for lost,
/// and brings back one that a put reached just as it was removed.
pub async fn tidy_buckets(manager: &Manager, cluster: &ClusterView, catalogs: &Catalogs) {
    loop {
        let registry = cluster.registry();
        for (bucket, record) in &registry.buckets {
            let has_left = record.home != *cluster.zone() && record.epoch > Epoch(0);
            let name = bucket.clone();
            let has_objects = manager.read(move |rows| {
                Ok(!is_empty(rows, &name)?
                    || has_left && rows.keys(UPLOADS.under(&name), None)?.next().is_some())
            });
            if !(has_left || record.removed) || !has_objects.await.unwrap_or(false) {
                continue;
            } else if has_left {
                let forget = Rehoming::Forget {
                    bucket: bucket.clone(),
                    epoch: record.epoch,
                    registry: registry.version,
                };
                while let Ok(Ok(_)) =
                    manager.decree(Command::Rehome(Box::new(forget.clone()))).await
                {
                }
            } else {
                let revive =
                    RegistryChange::CreateBucket { name: bucket.clone(), record: record.clone() };
                drop(catalogs.change_registry(revive, Deadline::after(TIDY_EVERY)).await);
            }
        }
        tokio::time::sleep(TIDY_EVERY).await;
    }
}
