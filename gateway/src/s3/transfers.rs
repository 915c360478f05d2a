//! Bounds the memory of large transfers, by letting only so many go on at once.

use std::sync::Arc;

use s3s::{S3Result, s3_error};
use strew_node::Object;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::listener::PATIENCE;

const LARGE_BYTES: u64 = 256 << 10;

/// A small transfer needs none.
pub type Place = Option<OwnedSemaphorePermit>;

#[derive(Debug, Clone)]
pub struct Transfers(Arc<Semaphore>);

impl Transfers {
    pub fn new(most: usize) -> Self {
        Self(Arc::new(Semaphore::new(most)))
    }

    /// Opens an object once there is the memory to move it. An open one has bytes read ahead, so it
    /// does not wait open.
    pub async fn open_in_turn<T, F: Future<Output = S3Result<(Object, T)>>>(
        &self,
        open: impl Fn() -> F,
    ) -> S3Result<(Object, T, Place)> {
        let (object, more) = open().await?;
        let bytes = object.range().end - object.range().start;
        let place = (bytes > LARGE_BYTES).then(|| self.0.clone().try_acquire_owned());
        if let Ok(place) = place.transpose() {
            return Ok((object, more, place));
        }
        drop(object);
        let place = self.place_for(bytes).await?;
        open().await.map(|(object, more)| (object, more, place))
    }

    /// Waits for the memory to move this many bytes.
    pub async fn place_for(&self, bytes: u64) -> S3Result<Place> {
        if bytes <= LARGE_BYTES {
            return Ok(None);
        }
        let waiting = tokio::time::timeout(PATIENCE / 2, self.0.clone().acquire_owned());
        let too_many = |_| s3_error!(SlowDown, "too many large transfers are under way");
        waiting.await.map(Result::ok).map_err(too_many)
    }
}
