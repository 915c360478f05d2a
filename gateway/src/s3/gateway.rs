//! The gateway's settings, and the memory that its requests share.

use std::sync::Arc;
use std::time::Duration;

use s3s::{S3Result, s3_error};
use strew_node::{Bucket, Client, Object};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::domain::S3Domain;
use crate::Traffic;
use crate::listener::PATIENCE;

/// Each has a few mebibytes of buffers. Any more wait their turn.
const MAX_LARGE_TRANSFERS: usize = 24;
const LARGE_BYTES: u64 = 256 << 10;
/// Serves a peer's objects over S3.
#[derive(Debug, Clone)]
pub struct S3Gateway {
    pub(super) client: Client,
    pub(super) traffic: Traffic,
    pub(super) upload_lifetime: Duration,
    pub(super) domains: Vec<S3Domain>,
    large_transfers: Arc<Semaphore>,
}

impl S3Gateway {
    /// One that counts its requests in `traffic`.
    pub fn new(client: Client, traffic: Traffic) -> Self {
        let large_transfers = Arc::new(Semaphore::new(MAX_LARGE_TRANSFERS));
        let upload_lifetime = Duration::from_secs(7 * 86_400);
        Self { client, traffic, upload_lifetime, domains: Vec::new(), large_transfers }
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

    /// Opens an object once there is the memory to move it. An open one has bytes read ahead, so it
    /// does not wait open.
    pub(super) async fn open_in_turn<T, F: Future<Output = S3Result<(Object, T)>>>(
        &self,
        open: impl Fn() -> F,
    ) -> S3Result<(Object, T, Option<OwnedSemaphorePermit>)> {
        let (object, more) = open().await?;
        let bytes = object.range().end - object.range().start;
        let place = (bytes > LARGE_BYTES).then(|| self.large_transfers.clone().try_acquire_owned());
        if let Ok(place) = place.transpose() {
            return Ok((object, more, place));
        }
        drop(object);
        let place = self.place_for(bytes).await?;
        open().await.map(|(object, more)| (object, more, place))
    }

    /// Waits for the memory to move this many bytes.
    pub(super) async fn place_for(&self, bytes: u64) -> S3Result<Option<OwnedSemaphorePermit>> {
        if bytes <= LARGE_BYTES {
            return Ok(None);
        }
        let waiting =
            tokio::time::timeout(PATIENCE / 2, self.large_transfers.clone().acquire_owned());
        waiting
            .await
            .map(Result::ok)
            .map_err(|_| s3_error!(SlowDown, "{MAX_LARGE_TRANSFERS} large transfers are under way"))
    }
}
