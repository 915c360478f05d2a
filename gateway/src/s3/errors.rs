//! Strew's errors, in S3's terms.

use std::fmt;

use hyper::{HeaderMap, StatusCode};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use strew_node::{Bucket, Error, ErrorKind};

use super::gateway::S3Gateway;

/// What an error's document has besides its code and its message.
#[derive(Debug)]
struct Fields(Vec<(&'static str, String)>);

impl fmt::Display for Fields {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.0)
    }
}

/// An [`S3Error`] has no place for fields but its source.
impl std::error::Error for Fields {}

pub fn fields_of(error: &S3Error) -> &[(&'static str, String)] {
    error.source().and_then(|source| source.downcast_ref()).map_or(&[], |Fields(fields)| fields)
}

/// Adds to an error's answer.
pub trait Detail: Sized {
    fn field(self, name: &'static str, value: impl fmt::Display) -> Self;

    fn with_headers(self, headers: HeaderMap) -> Self;
}

impl Detail for S3Error {
    fn field(mut self, name: &'static str, value: impl fmt::Display) -> Self {
        let fields = [fields_of(&self), &[(name, value.to_string())]].concat();
        self.set_source(Box::new(Fields(fields)));
        self
    }

    fn with_headers(mut self, headers: HeaderMap) -> Self {
        self.set_headers(headers);
        self
    }
}

/// An error whose code s3s may not know.
pub fn coded(status: StatusCode, code: &'static str, message: impl Into<String>) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.into());
    error.set_status_code(status);
    error
}

/// Says which header, parameter or field is wrong.
pub fn bad_argument(name: &str, message: impl Into<String>) -> S3Error {
    S3Error::with_message(S3ErrorCode::InvalidArgument, message.into()).field("ArgumentName", name)
}

/// How S3 says that a bucket lacks a setting.
pub fn unset(code: &'static str, what: &str) -> S3Error {
    coded(StatusCode::NOT_FOUND, code, format!("the bucket has no {what}"))
}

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
