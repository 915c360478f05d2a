//! The leader's memory of who reads each bucket, for placement to put new objects near them.

use std::collections::HashMap;

use parking_lot::Mutex;
use strew_placement::Audience;
use strew_protocol::{BucketName, PeerId};

/// The objects of any more buckets are placed as if nobody read them.
const MAX_BUCKETS: usize = 256;

#[derive(Default)]
pub struct Audiences(Mutex<HashMap<BucketName, Counted>>);

#[derive(Default)]
struct Counted {
    audience: Audience,
    /// As of the last window's close.
    readers: Vec<(PeerId, f64)>,
}

impl Audiences {
    pub fn count(&self, bucket: &BucketName, reader: PeerId, reads: f64) {
        let mut buckets = self.0.lock();
        if buckets.len() < MAX_BUCKETS || buckets.contains_key(bucket) {
            buckets.entry(bucket.clone()).or_default().audience.count(reader, reads);
        }
    }

    pub fn close_window(&self) {
        self.0.lock().retain(|_, counted| {
            counted.readers = counted.audience.close_window();
            !counted.audience.is_empty()
        });
    }

    /// Each with its recent reads, the busiest first. An upload's pieces go by their object's bucket.
    pub fn of(&self, bucket: &BucketName) -> Vec<(PeerId, f64)> {
        let buckets = self.0.lock();
        buckets.get(&*bucket.owner()).map(|counted| counted.readers.clone()).unwrap_or_default()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}
