//! Tells the leaders how much of each group was read here, so that they can follow popularity.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::Name;
use strew_protocol::calls::leader::ReportReads;

use crate::catalog::Catalogs;
use crate::cluster::ClusterView;
use crate::disk::Groups;
use crate::tasks::Deadline;

/// Several reports a window, so that the leader's windows need not line up with the holders'.
pub async fn report_reads(
    groups: Arc<Groups>,
    catalogs: Arc<Catalogs>,
    cluster: Arc<ClusterView>,
    window: Duration,
) {
    loop {
        tokio::time::sleep(window / 4).await;
        let readings = groups.readings.take();
        if readings.is_empty() {
            continue;
        }
        // Each leader picks out the groups that are its own.
        let (buckets, report) =
            (groups.buckets().await.unwrap_or_default(), ReportReads { readings });
        let homes: BTreeSet<Name> =
            buckets.iter().filter_map(|bucket| cluster.home(bucket)).collect();
        futures::future::join_all(
            homes.iter().map(|zone| catalogs.ask(zone, &report, Deadline::after(window / 4))),
        )
        .await;
    }
}
