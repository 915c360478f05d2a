//! The key that signed a request, and what it may do.

use s3s::{S3Request, S3Result, s3_error};
use strew_node::{Bucket, Grant, KeyInfo, Terms};

use super::errors::in_bucket;

/// All that an append-only key may ask for, besides reading.
const APPENDING: [&str; 8] = [
    "CreateBucket",
    "PutObject",
    "CopyObject",
    "CreateMultipartUpload",
    "UploadPart",
    "UploadPartCopy",
    "CompleteMultipartUpload",
    "AbortMultipartUpload",
];

/// It is among the extensions of every request that has been let in.
#[derive(Debug, Clone)]
pub struct Caller {
    pub name: String,
    pub grant: Grant,
    pub append_only: bool,
}

impl Caller {
    pub fn new((key, terms): (KeyInfo, Terms)) -> Self {
        Self {
            name: key.name.as_str().to_owned(),
            grant: key.grant,
            append_only: terms.append_only,
        }
    }

    pub fn of<T>(request: &S3Request<T>) -> S3Result<&Self> {
        request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))
    }

    /// `writing` is the operation, if that may change something.
    pub fn allow(&self, bucket: &str, writing: Option<&str>) -> S3Result {
        let name = bucket.parse().map_err(|error| s3_error!(InvalidBucketName, "{error:#}"))?;
        match writing {
            None if self.grant.may_read(&name) => Ok(()),
            None => Err(s3_error!(AccessDenied, "this key may not read {bucket}")),
            Some(operation) if self.append_only && self.grant.may_read(&name) => {
                APPENDING.contains(&operation).then_some(()).ok_or_else(only_appends)
            }
            Some(_) if self.grant.may_write(&name) => Ok(()),
            Some(_) => Err(s3_error!(AccessDenied, "this key may not write to {bucket}")),
        }
    }

    /// Whether it is for only some buckets, and so may not weaken how those are kept.
    pub fn is_confined(&self) -> bool {
        self.grant.buckets.is_some()
    }

    /// Refuses an append-only key a bucket in which new objects would push old ones out.
    pub async fn check_may_fill(&self, bucket: &Bucket) -> S3Result {
        if !self.append_only {
            return Ok(());
        }
        let versioning = bucket.cached_versioning().await.map_err(in_bucket)?;
        let usage = bucket.usage().await.map_err(in_bucket)?;
        usage.check_append(bucket.name(), versioning).map_err(in_bucket)
    }
}

pub fn only_appends() -> s3s::S3Error {
    s3_error!(AccessDenied, "this key is append-only, and may not change or delete anything")
}
