//! Acts on the registry's word that a member was removed.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::{ClusterView, removed};
use crate::net::Net;
use crate::tasks::Tasks;

/// Cuts off the members that are removed, and stops this peer if it is one of them.
pub async fn heed_removals(cluster: Arc<ClusterView>, net: Arc<Net>, tasks: Tasks) {
    let mut registries = cluster.watch_registry();
    loop {
        let registry = registries.borrow_and_update().clone();
        if cluster.is_removed(cluster.me()) {
            // It may have removed itself, and should get to say that it worked.
            tokio::time::sleep(Duration::from_millis(500)).await;
            return tasks.fail(removed());
        }
        for &peer in registry
            .members
            .keys()
            .filter(|&&peer| cluster.is_removed(peer) && net.is_connected(peer))
        {
            net.hang_up(peer).await;
        }
        if registries.changed().await.is_err() {
            return;
        }
    }
}
