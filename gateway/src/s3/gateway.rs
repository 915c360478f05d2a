//! The gateway's settings.

use std::time::Duration;

use s3s::{S3Result, s3_error};
use strew_node::{Bucket, Client};

use super::domain::S3Domain;
use super::transfers::Transfers;
use crate::Traffic;

/// Each has a few mebibytes of buffers. Any more wait their turn.
const MAX_LARGE_TRANSFERS: usize = 24;
const MAX_LARGE_PUBLIC_TRANSFERS: usize = 12;

/// Serves a peer's objects over S3.
#[derive(Debug, Clone)]
pub struct S3Gateway {
    pub(super) client: Client,
    pub(super) traffic: Traffic,
    pub(super) upload_lifetime: Duration,
    pub(super) domains: Vec<S3Domain>,
    pub(super) transfers: Transfers,
    /// Strangers have places of their own, so that they cannot keep the keys waiting.
    pub(super) public_transfers: Transfers,
}

impl S3Gateway {
    /// One that counts its requests in `traffic`.
    pub fn new(client: Client, traffic: Traffic) -> Self {
        Self {
            client,
            traffic,
            upload_lifetime: Duration::from_secs(7 * 86_400),
            domains: Vec::new(),
            transfers: Transfers::new(MAX_LARGE_TRANSFERS),
            public_transfers: Transfers::new(MAX_LARGE_PUBLIC_TRANSFERS),
        }
    }

    /// How long a multipart upload that begins here may stay open. By default, a week.
    #[must_use]
    pub fn upload_lifetime(self, upload_lifetime: Duration) -> Self {
        Self { upload_lifetime, ..self }
    }

    /// Adds a name by which clients reach the gateway. A request to `BUCKET.NAME` is then for that
    /// bucket, and one to `NAME` has its bucket in its path. `localhost` is always such a name.
    ///
    /// A request to any other host that may have a bucket in it is refused.
    ///
    /// ```
    /// # fn name(gateway: strew_gateway::S3Gateway) -> strew_node::Result<()> {
    /// let gateway = gateway.domain("nas.lan".parse()?);
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    pub fn domain(mut self, name: S3Domain) -> Self {
        self.domains.push(name);
        self
    }

    pub(super) fn bucket(&self, name: &str) -> S3Result<Bucket> {
        self.client.bucket(name).map_err(|error| s3_error!(InvalidBucketName, "{error:#}"))
    }
}
