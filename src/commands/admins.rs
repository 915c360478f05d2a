//! `promote`, `demote` and `rotate`.

use strew_node::{Result, printable};

use super::attach;
use crate::args::Global;
use crate::output;

pub async fn promote(global: &Global, peer: &str) -> Result<()> {
    attach(global).await?.promote(peer).await?;
    let text = format!("{} is an admin", printable(peer));
    output::done(global, serde_json::json!({ "peer": peer, "admin": true }), &text)
}

pub async fn demote(global: &Global, peer: &str) -> Result<()> {
    attach(global).await?.demote(peer).await?;
    let text = format!("{} is not an admin", printable(peer));
    output::done(global, serde_json::json!({ "peer": peer, "admin": false }), &text)
}

pub async fn rotate(global: &Global) -> Result<()> {
    let rotated = attach(global).await?.rotate().await?;
    let mut lines = vec![
        "turned the cluster key; every open invite has ended".to_owned(),
        format!("the new key goes to {}", rotated.key_holders.join(", ")),
    ];
    if !rotated.unreached.is_empty() {
        lines.push(format!(
            "not reached, and open to the old key until they meet a peer that was: {}",
            rotated.unreached.join(", ")
        ));
    }
    if !rotated.exposed_keys.is_empty() {
        lines.push(
            "the old key still gives away the secrets of these S3 keys; replace each:".into(),
        );
        lines.extend(rotated.exposed_keys.iter().map(|name| format!("  strew key replace {name}")));
    }
    output::done(global, &rotated, &lines.join("\n"))
}
