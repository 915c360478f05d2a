//! Conditional requests, as in RFC 9110.

use hyper::HeaderMap;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{Bucket, ErrorKind, ObjectInfo, Version};

use super::answers::millis;
use super::attributes::text;
use super::caller::{Caller, only_appends};
use super::errors::{Detail, blame};

/// The conditions of a read, or of a copy's source.
pub struct Preconditions<'a> {
    headers: &'a HeaderMap,
    /// What the names of their headers begin with.
    start: &'static str,
}

impl<'a> Preconditions<'a> {
    pub fn of_read(headers: &'a HeaderMap) -> Self {
        Self { headers, start: "" }
    }

    pub fn of_source(headers: &'a HeaderMap) -> Self {
        Self { headers, start: "x-amz-copy-source-" }
    }

    /// A tag overrules a date, and what is no date is ignored.
    pub fn check(&self, info: &ObjectInfo) -> S3Result {
        let is_modified_since = |name| Some(info.modified_ms / 1000 > seconds(self.value(name)?)?);
        let unmet = match self.value("If-Match") {
            Some(wanted) => (!is_listed(wanted, info)).then_some("If-Match"),
            None => is_modified_since("If-Unmodified-Since")
                .filter(|&is| is)
                .map(|_| "If-Unmodified-Since"),
        };
        let no_news = match self.value("If-None-Match") {
            Some(known) => is_listed_weakly(known, info).then_some("If-None-Match"),
            None => is_modified_since("If-Modified-Since")
                .filter(|&is| !is)
                .map(|_| "If-Modified-Since"),
        };
        match (unmet, no_news) {
            (None, None) => Ok(()),
            (None, Some(_)) if self.start.is_empty() => Err(S3ErrorCode::NotModified.into()),
            (Some(name), _) | (_, Some(name)) => Err(failed(&format!("{}{name}", self.start))),
        }
    }

    /// False if `If-Range` says that the client's part of the object is of another, so that it needs all.
    pub fn allows_range(&self, info: &ObjectInfo) -> bool {
        self.value("If-Range").is_none_or(|had| match seconds(had) {
            Some(date) => date == info.modified_ms / 1000,
            None => had.trim_matches('"') == info.etag,
        })
    }

    fn value(&self, name: &str) -> Option<&'a str> {
        let is_it = |sent: &&str| {
            sent.strip_prefix(self.start).is_some_and(|end| end.eq_ignore_ascii_case(name))
        };
        text(self.headers, self.headers.keys().map(|sent| sent.as_str()).find(is_it)?)
            .filter(|value| !value.is_empty())
    }
}

fn seconds(date: &str) -> Option<u64> {
    httpdate::parse_http_date(date).ok().map(|time| millis(time) / 1000)
}

/// Whether a list of entity tags has the object's, or is `*`. Some clients leave the quotes out.
pub fn is_listed(list: &str, info: &ObjectInfo) -> bool {
    list.split(',').map(str::trim).any(|tag| tag == "*" || tag.trim_matches('"') == info.etag)
}

/// A proxy that compresses an object marks its tag as weak.
fn is_listed_weakly(list: &str, info: &ObjectInfo) -> bool {
    is_listed(&list.replace("W/", ""), info)
}

pub fn failed(condition: &str) -> S3Error {
    s3_error!(PreconditionFailed, "At least one of the pre-conditions you specified did not hold")
        .field("Condition", condition)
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
        let is_appender = caller.appender().is_some();
        let conditions = Preconditions::of_read(headers);
        match (conditions.value("If-Match"), conditions.value("If-None-Match")) {
            (None, Some("*")) => Ok(Self::Absent),
            (None, _) if is_appender => Ok(Self::Appending),
            _ if is_appender => Err(only_appends()),
            (None, None) => Ok(Self::None),
            (wanted, unwanted) => {
                let info = match bucket.stat(key).await {
                    Err(error) if error.kind() == ErrorKind::NotFound && wanted.is_none() => {
                        return Ok(Self::Absent);
                    }
                    found => blame(bucket, S3ErrorCode::NoSuchKey, found).await?,
                };
                if wanted.is_some_and(|list| !is_listed(list, &info)) {
                    Err(failed("If-Match"))
                } else if unwanted.is_some_and(|list| is_listed_weakly(list, &info)) {
                    Err(failed("If-None-Match"))
                } else {
                    Ok(Self::Version(info.version))
                }
            }
        }
    }

    /// A condition that the client did not ask for fails as a lack of rights.
    pub fn explain(self, error: S3Error) -> S3Error {
        match (self, error.code()) {
            (Self::Appending, S3ErrorCode::PreconditionFailed) => only_appends(),
            (Self::Absent, S3ErrorCode::PreconditionFailed) => {
                error.field("Condition", "If-None-Match")
            }
            (_, S3ErrorCode::PreconditionFailed) => error.field("Condition", "If-Match"),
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
