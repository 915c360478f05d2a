//! What a person would have to do: drains, removals, and a recovery after a restore.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use parking_lot::Mutex;
use strew_node::{Bucket, Client, PeerState, Result};

use super::workload::BUCKET;
use crate::eventually;

const PATIENCE: Duration = Duration::from_secs(180);
/// Long enough for an election, so that a recovery is not tried merely because one is under way.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const PROBE_KEY: &str = "probe";
/// Where a recovery keeps the writes whose outcome it cannot tell.
const RECOVERED: &str = ".recovered/";

/// Takes one step in each drain and departure, as an operator who keeps retrying would.
pub async fn operate(client: &Client, draining: &BTreeSet<String>, leaving: &BTreeSet<String>) {
    for peer in client.status().await.into_iter().flat_map(|status| status.peers) {
        let name = &peer.name;
        if leaving.contains(name) || draining.contains(name) {
            let is_empty =
                client.drain(name).await.is_ok_and(|left| left.objects == 0 && !left.manager);
            if is_empty && leaving.contains(name) {
                drop(client.remove(name).await);
            }
        } else if peer.state == PeerState::Draining {
            drop(client.cancel_drain(name).await);
        }
    }
}

/// Runs `recover` if the catalog takes no writes. It may take them unaided, if a manager that was
/// not restored comes to lead.
pub async fn recover_if_stuck(client: &Client) -> Result<()> {
    let bucket = client.with_timeout(PROBE_TIMEOUT).bucket(BUCKET)?;
    let last_refusal = Mutex::new(String::new());
    let takes_writes = || async {
        let Err(stuck) = bucket.put(PROBE_KEY, "").await else { return Some(()) };
        let refusal = client.with_timeout(PATIENCE).recover().await.err();
        let refusal = refusal.map_or("no error".into(), |error| format!("{error:#}"));
        *last_refusal.lock() = format!("a put gave: {stuck:#}; recover gave: {refusal}");
        None
    };
    let recovered = eventually("the restored zone takes writes", PATIENCE, takes_writes).await;
    recovered.map_err(|error| error.note(last_refusal.into_inner()))
}

/// Deletes what a recovery and its probe left in the bucket.
pub async fn tidy_after_recovery(bucket: &Bucket) -> Result<()> {
    let bucket = bucket.with_timeout(PATIENCE);
    for prefix in [RECOVERED, PROBE_KEY] {
        for listed in bucket.list(prefix).try_collect::<Vec<_>>().await? {
            bucket.delete(listed.key.as_str()).await?;
        }
    }
    Ok(())
}

/// Does as `status` advises about groups that a recovery missed, such as those of a put that was
/// under way, and deletes what that brings back. It is for when every key has been deleted.
pub async fn clear_unlisted(client: &Client) -> Result<()> {
    let client = client.with_timeout(PATIENCE);
    if client.health().await?.unlisted_groups() > 0 {
        client.recover().discard_unfinished().await?;
    }
    let bucket = client.bucket(BUCKET)?;
    for listed in bucket.list("").try_collect::<Vec<_>>().await? {
        bucket.delete(listed.key.as_str()).await?;
    }
    Ok(())
}
