//! Strew's errors, in S3's terms.

use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use strew_node::{Bucket, Error, ErrorKind};

use super::gateway::S3Gateway;

/// `missing` is what it means for something not to be found.
pub fn translate(error: &Error, missing: S3ErrorCode) -> S3Error {
    let code = match error.kind() {
        ErrorKind::Invalid => S3ErrorCode::InvalidArgument,
        ErrorKind::NotFound => missing,
        ErrorKind::ConditionFailed => S3ErrorCode::PreconditionFailed,
        ErrorKind::Unavailable => S3ErrorCode::ServiceUnavailable,
        ErrorKind::Refused if error.is_denied() => S3ErrorCode::AccessDenied,
        ErrorKind::Refused => S3ErrorCode::InvalidRequest,
        _ => S3ErrorCode::InternalError,
    };
    S3Error::with_message(code, format!("{error:#}"))
}

/// For a call in which only the bucket can be missing.
pub fn in_bucket(error: Error) -> S3Error {
    translate(&error, S3ErrorCode::NoSuchBucket)
}

/// As [`translate`], but tells a missing bucket from something that is missing in it.
pub async fn blame<T>(
    bucket: &Bucket,
    missing: S3ErrorCode,
    result: Result<T, Error>,
) -> S3Result<T> {
    let error = match result {
        Ok(value) => return Ok(value),
        Err(error) => error,
    };
    if error.kind() == ErrorKind::NotFound {
        bucket.check().await.map_err(in_bucket)?;
    }
    Err(translate(&error, missing))
}

impl S3Gateway {
    /// Asks the registry, so a bucket that was just removed through another peer is missing too.
    pub(super) async fn require_bucket(&self, name: &str) -> S3Result {
        let buckets = self.client.buckets().await.map_err(in_bucket)?;
        let exists = buckets.iter().any(|info| info.bucket.as_str() == name);
        exists.then_some(()).ok_or_else(|| s3_error!(NoSuchBucket, "there is no bucket {name}"))
    }
}

pub fn lacking(what: &str) -> S3Error {
    s3_error!(NotImplemented, "Strew does not have {what}")
}
