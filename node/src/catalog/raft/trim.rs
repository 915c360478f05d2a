//! Bounds the log by its bytes. openraft bounds it by its entries, which may be large.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::limits::MIB;

use super::{Log, Raft};
use crate::catalog::apply_watch::ApplyWatch;

const EVERY: Duration = Duration::from_secs(1);
const LEAST_BYTES: usize = 4 * MIB;
/// A follower that falls behind the log needs a snapshot, so a larger catalog keeps more of it.
const BYTES_PER_OBJECT: usize = 32;

pub async fn trim_log(raft: Raft, log: Log, apply_watch: Arc<ApplyWatch>) {
    let mut newest = None;
    loop {
        tokio::time::sleep(EVERY).await;
        newest = log.rest(newest);
        let objects = usize::try_from(apply_watch.totals().objects).unwrap_or(usize::MAX);
        let kept_bytes = objects.saturating_mul(BYTES_PER_OBJECT).max(LEAST_BYTES);
        if let Some(last) = log.last_past(kept_bytes) {
            // Only what a snapshot covers is purged, so this may take until the next round.
            drop(raft.trigger().purge_log(last).await);
            drop(raft.trigger().snapshot().await);
        }
    }
}
