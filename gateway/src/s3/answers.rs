//! What the answers of many operations have in common.

use std::time::{Duration, UNIX_EPOCH};

use s3s::dto::{Owner, Timestamp};
use s3s::{S3Response, S3Result, s3_error};

/// Every bucket and object belongs to this one account.
pub const OWNER: &str = "strew";

pub type Answer<T> = S3Result<S3Response<T>>;

pub fn ok<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

/// In whole seconds, as in S3, so that listings and headers agree.
pub fn timestamp(ms: u64) -> Timestamp {
    exact_timestamp(ms - ms % 1000)
}

pub fn exact_timestamp(ms: u64) -> Timestamp {
    const LAST_SECOND_MS: u64 = 253_402_300_799_000;
    (UNIX_EPOCH + Duration::from_millis(LAST_SECOND_MS.min(ms))).into()
}

pub fn owner() -> Owner {
    Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

/// A page's size: what was asked for, up to 1,000.
pub fn page_size(asked: Option<i32>) -> S3Result<u16> {
    u16::try_from(asked.unwrap_or(1000).min(1000))
        .map_err(|_| s3_error!(InvalidArgument, "a page's size cannot be negative"))
}
