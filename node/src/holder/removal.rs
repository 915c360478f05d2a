//! Acts on the registry's word that a peer has no place in the cluster.

use std::sync::Arc;
use std::time::Duration;

use crate::cluster::{ClusterView, removed};
use crate::net::Net;
use crate::tasks::Tasks;

/// A peer that hears of a new key from a greeting has the registry under it within moments.
const REGISTRY_COMES_WITHIN: Duration = Duration::from_secs(3);
/// For a connection that was being set up while its pass lapsed.
const LOOK_EVERY: Duration = Duration::from_secs(5);

/// Cuts off the peers that would no longer be let in, and stops this peer if it was removed.
pub async fn heed_removals(cluster: Arc<ClusterView>, net: Arc<Net>, tasks: Tasks) {
    let mut registries = cluster.watch_registry();
    loop {
        registries.mark_unchanged();
        if !cluster.has_registry() {
            drop(tokio::time::timeout(REGISTRY_COMES_WITHIN, registries.changed()).await);
        }
        if cluster.is_removed(cluster.me()) {
            // It may have removed itself, and should get to say that it worked.
            tokio::time::sleep(Duration::from_millis(500)).await;
            return tasks.fail(removed());
        }
        for peer in cluster.met() {
            if net.is_connected(peer) && cluster.has_lapsed(peer) {
                net.hang_up(peer).await;
            }
        }
        drop(tokio::time::timeout(LOOK_EVERY, registries.changed()).await);
    }
}
