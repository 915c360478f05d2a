//! The load of small objects: numbered readings from sixteen sensors.

use std::cell::RefCell;
use std::ops::Range;

use strew_node::{Bucket, Bytes};

use crate::Outcome;

const READING_BYTES: usize = 200;
const SENSORS: u64 = 16;

/// Each sensor's keys come in order.
pub fn key(number: u64) -> String {
    format!("sensor-{}/{number:08}", number % SENSORS)
}

/// As long as [`key`]'s, and in no order.
pub fn random_key(number: u64) -> String {
    format!("r/{:016x}", strew_placement::hash(&number.to_string()))
}

/// Bytes that do not compress, and that can be made again to check what was read.
pub fn body(number: u64) -> Bytes {
    let mut body = vec![0; READING_BYTES];
    blake3::Hasher::new().update(&number.to_le_bytes()).finalize_xof().fill(&mut body);
    body.into()
}

/// Fails unless the bucket has this reading, unchanged.
pub async fn check(bucket: &Bucket, number: u64) -> strew_node::Result<()> {
    match bucket.get(key(number)).await?.bytes().await? == body(number) {
        true => Ok(()),
        false => Err(strew_node::Error::other(format!("{} came back different", key(number)))),
    }
}

/// Makes a request for each number, with `in_flight` of them under way at a time.
pub async fn for_each<T, R: IntoFuture<Output = strew_node::Result<T>>>(
    numbers: Range<u64>,
    in_flight: usize,
    request: impl Fn(u64) -> R,
) -> Outcome<()> {
    let numbers = RefCell::new(numbers);
    let next = || numbers.borrow_mut().next();
    // A request follows the last at once, so it gets that one's connection to the peer.
    let worker = async || {
        while let Some(number) = next() {
            request(number).await?;
        }
        Outcome::Ok(())
    };
    futures::future::try_join_all((0..in_flight).map(|_| worker())).await.map(drop)
}
