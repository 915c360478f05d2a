//! `share`.

use std::time::{SystemTime, UNIX_EPOCH};

use strew_gateway::presigned_url;
use strew_node::{Client, Error, KeyInfo, Name, ObjectName, Result};

use super::attach;
use crate::args::{Global, Share};
use crate::output;

/// The one key that is made if it is missing.
const OWN_KEY: &str = "share";

pub async fn share(global: &Global, share: Share) -> Result<()> {
    let client = attach(global).await?;
    let info = client.bucket(share.target.bucket.as_str())?.stat(share.target.key()?).await?;
    let object = ObjectName { bucket: info.bucket, key: info.key };
    if info.encrypted {
        return Err(Error::refused(format!(
            "{object} is encrypted, and a link cannot carry its key"
        )));
    }
    let endpoint = match &share.endpoint {
        Some(endpoint) => endpoint.clone(),
        None => client.status().await?.s3.ok_or_else(|| {
            Error::refused("this peer serves no S3, so a link has nowhere to lead").note(
                "start it with --s3 :9000, or name another peer's gateway with --endpoint URL",
            )
        })?,
    };
    let key = signing_key(&client, &share.key).await?;
    if !key.grant.may_read(&object.bucket) {
        return Err(Error::denied(format!("the key {} may not read {}", key.name, object.bucket))
            .note("name one that may with --key"));
    }
    let url = presigned_url(&endpoint, &object, &key, share.expires)?;
    let is_local =
        ["://localhost:", "://127.", "://[::1]"].iter().any(|host| endpoint.contains(host));
    if is_local && share.endpoint.is_none() {
        output::warn("the link works on this machine only; for others, give --endpoint URL");
    }
    let expires =
        (SystemTime::now() + share.expires).duration_since(UNIX_EPOCH).unwrap_or_default();
    let facts =
        serde_json::json!({ "url": url, "expires_ms": expires.as_secs() * 1000, "key": key.name });
    output::done(global, facts, &url)
}

/// With its secret.
async fn signing_key(client: &Client, name: &Name) -> Result<KeyInfo> {
    let missing =
        || Error::not_found(format!("there is no key {name}")).note("`strew key list` shows them");
    match client.keys().await?.into_iter().find(|key| key.name == *name) {
        Some(key) => client.resolve_key(key.access_key).await?.ok_or_else(missing),
        None if name.as_str() == OWN_KEY => {
            client.create_key(OWN_KEY).read_only().await.map_err(|error| {
                error
                    .context("cannot make the key that signs links")
                    .note("or sign with another, by --key NAME")
            })
        }
        None => Err(missing()),
    }
}
