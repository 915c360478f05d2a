//! The cluster's state as JSON, for `strew --json status` and for the dashboard.

use serde::Serialize;
use serde_json::{Value, json};
use strew_node::{Error, Health, Result};

/// A [`Status`](strew_node::Status), with the fields of each peer's and each zone's health added to
/// its own, and with the rest of the [`Health`], such as `advice`, `buckets` and `jobs`, at the top.
pub fn health_json(health: &Health) -> Result<Value> {
    let status = &health.status;
    let peers = status.peers.iter().map(|peer| {
        let condition = health.peer(peer);
        // On the wire it is left out while it has its default.
        merged(&merged(peer, &condition)?, &json!({ "reach": condition.reach }))
    });
    let zones = status.zones.iter().map(|zone| merged(zone, &health.zone(zone)));
    let more = json!({
        "peers": peers.collect::<Result<Vec<_>>>()?,
        "zones": zones.collect::<Result<Vec<_>>>()?,
        "unlisted_groups": health.unlisted_groups(),
        "buckets": health.details.buckets,
        "public": health.details.public,
        "jobs": health.details.jobs,
        "outbox_dropped": health.details.outbox_dropped,
        "outbox_dropped_bytes": health.details.outbox_dropped_bytes,
        "advice": health.details.advice,
    });
    merged(status, &more)
}

fn merged(base: &impl Serialize, more: &impl Serialize) -> Result<Value> {
    let mut base = serde_json::to_value(base).map_err(Error::other_from)?;
    let more = serde_json::to_value(more).map_err(Error::other_from)?;
    if let (Value::Object(fields), Value::Object(more)) = (&mut base, more) {
        fields.extend(more);
    }
    Ok(base)
}
