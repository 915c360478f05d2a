//! Requests that give others a way in.

use futures::FutureExt;
use futures::future::BoxFuture;
use strew_protocol::calls::control::CreateKey;
use strew_protocol::report::KeyInfo;
use strew_protocol::{Grant, Name, Result};

use super::Client;

/// See [`Client::create_key`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is awaited"]
pub struct KeyRequest {
    client: Client,
    name: Result<Name>,
    grant: Result<Grant>,
    gateways: Vec<String>,
}
awaitable!(KeyRequest => KeyInfo);

impl KeyRequest {
    pub(super) fn new(client: Client, name: Result<Name>) -> Self {
        Self { client, name, grant: Ok(Grant::default()), gateways: Vec::new() }
    }

    /// It can read, and not write.
    pub fn read_only(self) -> Self {
        Self { grant: self.grant.map(read_only), ..self }
    }

    /// Limits it to this bucket, and any others that are named so.
    pub fn bucket(self, name: impl AsRef<str>) -> Self {
        Self { grant: with_bucket(self.grant, name.as_ref()), ..self }
    }

    /// Lets a limited peer serve it. Any other peer can already.
    pub fn gateway(mut self, peer: impl Into<String>) -> Self {
        self.gateways.push(peer.into());
        self
    }

    async fn send(self) -> Result<KeyInfo> {
        self.client
            .change(CreateKey { name: self.name?, grant: self.grant?, gateways: self.gateways })
            .await
    }
}

fn read_only(grant: Grant) -> Grant {
    Grant { read_only: true, ..grant }
}

fn with_bucket(grant: Result<Grant>, name: &str) -> Result<Grant> {
    let mut grant = grant?;
    grant.buckets.get_or_insert_default().insert(name.parse()?);
    Ok(grant)
}
