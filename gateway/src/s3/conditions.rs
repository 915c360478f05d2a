//! Conditional requests.

use s3s::dto::{ETagCondition, Timestamp};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{Bucket, ObjectInfo, Version};

use super::answers::timestamp;
use super::attributes::text;
use super::caller::{Caller, only_appends};
use super::errors::{blame, lacking};

/// The conditions of a read, or of a copy's source.
pub struct Preconditions<'a> {
    pub matching: &'a Option<ETagCondition>,
    pub not_matching: &'a Option<ETagCondition>,
    pub modified_since: &'a Option<Timestamp>,
    pub unmodified_since: &'a Option<Timestamp>,
}

impl Preconditions<'_> {
    /// As in RFC 9110, a tag overrules a date. `unchanged` is the answer if the client has it already.
    pub fn check(&self, info: &ObjectInfo, unchanged: S3ErrorCode) -> S3Result {
        let modified = timestamp(info.modified_ms);
        let holds = match self.matching {
            Some(wanted) => is_match(wanted, info),
            None => self.unmodified_since.as_ref().is_none_or(|since| modified <= *since),
        };
        let is_news = match self.not_matching {
            Some(known) => known.as_etag().is_some_and(|known| known.value() != info.etag),
            None => self.modified_since.as_ref().is_none_or(|since| modified > *since),
        };
        match (holds, is_news) {
            (false, _) => Err(s3_error!(PreconditionFailed)),
            (_, false) => Err(unchanged.into()),
            _ => Ok(()),
        }
    }
}

pub fn is_match(wanted: &ETagCondition, info: &ObjectInfo) -> bool {
    wanted.as_etag().is_none_or(|wanted| wanted.as_strong() == Some(&info.etag))
}

/// What a write needs of its key. The catalog checks it as it commits, so it is atomic.
#[derive(Clone, Copy)]
pub enum Guard {
    None,
    Absent,
    /// The key must be free, since the caller is append-only.
    Appending,
    Version(Version),
}

impl Guard {
    pub async fn of<T>(request: &S3Request<T>, bucket: &Bucket, key: &str) -> S3Result<Self> {
        let (headers, caller) = (&request.headers, Caller::of(request)?);
        caller.check_may_fill(bucket).await?;
        match (text(headers, "if-match"), text(headers, "if-none-match")) {
            (None, None) if caller.append_only => Ok(Self::Appending),
            (Some(_), _) if caller.append_only => Err(only_appends()),
            (None, None) => Ok(Self::None),
            (None, Some("*")) => Ok(Self::Absent),
            (Some(wanted), None) => {
                let wanted = wanted
                    .parse()
                    .map_err(|_| s3_error!(InvalidArgument, "If-Match is not an entity tag"))?;
                let info = blame(bucket, S3ErrorCode::NoSuchKey, bucket.stat(key).await).await?;
                is_match(&wanted, &info)
                    .then_some(Self::Version(info.version))
                    .ok_or_else(|| s3_error!(PreconditionFailed))
            }
            _ => Err(lacking("that condition; a write takes If-Match, or If-None-Match: *")),
        }
    }

    /// A condition that the client did not ask for fails as a lack of rights.
    pub fn explain(self, error: S3Error) -> S3Error {
        match (self, error.code()) {
            (Self::Appending, S3ErrorCode::PreconditionFailed) => only_appends(),
            _ => error,
        }
    }
}

/// Puts a [`Guard`] on a put, or on the finish of an upload.
macro_rules! guard {
    ($request:expr, $guard:expr) => {
        match $guard {
            Guard::None => $request,
            Guard::Absent | Guard::Appending => $request.if_absent(),
            Guard::Version(version) => $request.if_version(version),
        }
    };
}
pub(super) use guard;
