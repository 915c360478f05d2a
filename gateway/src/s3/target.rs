//! The object that a request names, or one version of it.

use hyper::HeaderMap;
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use strew_node::{
    Bucket, Error, ErrorKind, GetRequest, MetaRequest, ObjectInfo, ObjectVersion, VersionFacts,
    VersionId, VersionInfo,
};

use super::errors::{blame, in_bucket};

const NULL: &str = "null";

pub struct Target {
    pub bucket: Bucket,
    pub key: String,
    pub version: Option<VersionId>,
}

impl Target {
    pub async fn new(bucket: Bucket, key: &str, version: Option<&str>) -> S3Result<Self> {
        let mut version = version.map(parse_version).transpose()?;
        // In a bucket that has never kept versions, each object is its key's null version.
        if version.is_some() && bucket.cached_versioning().await.map_err(in_bucket)?.is_none() {
            version.take_if(|id| *id == VersionId::Null).ok_or_else(invalid_version)?;
        }
        Ok(Self { bucket, key: key.to_owned(), version })
    }

    pub fn get(&self) -> GetRequest {
        self.version.into_iter().fold(self.bucket.get(&self.key), GetRequest::version)
    }

    /// With no version named, it is the latest.
    pub fn handle(&self) -> S3Result<ObjectVersion> {
        self.bucket.version(&self.key, self.version.unwrap_or(VersionId::Latest)).map_err(in_bucket)
    }

    pub async fn stat(&self) -> S3Result<ObjectInfo> {
        match self.version {
            Some(_) => self.blame(self.handle()?.stat().await).await,
            None => self.blame(self.bucket.stat(&self.key).await).await,
        }
    }

    pub async fn meta(&self) -> S3Result<MetaRequest> {
        match self.version {
            Some(_) => self.blame(self.handle()?.meta().await).await,
            None => Ok(self.bucket.meta(&self.key)),
        }
    }

    /// Its line in a listing, unless it is a delete marker.
    pub async fn info(&self) -> S3Result<VersionInfo> {
        let info = self.blame(self.handle()?.info().await).await?;
        if info.delete_marker { Err(self.is_marker(&info)) } else { Ok(info) }
    }

    /// Tells apart a missing bucket, a missing key, a missing version and a delete marker.
    pub async fn blame<T>(&self, result: Result<T, Error>) -> S3Result<T> {
        if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound)
            && self.bucket.cached_versioning().await.map_err(in_bucket)?.is_some()
            && let Ok(marker @ VersionInfo { delete_marker: true, .. }) =
                self.handle()?.info().await
        {
            return Err(self.is_marker(&marker));
        }
        let missing = self.version.map_or(S3ErrorCode::NoSuchKey, |_| S3ErrorCode::NoSuchVersion);
        blame(&self.bucket, missing, result).await
    }

    /// As [`Self::blame`], for what a copy reads. Its headers would seem to be about the copy.
    pub async fn blame_source<T>(&self, result: Result<T, Error>) -> S3Result<T> {
        self.blame(result).await.map_err(|error| match error.code() {
            S3ErrorCode::MethodNotAllowed => {
                s3_error!(InvalidRequest, "a delete marker cannot be copied")
            }
            code => {
                S3Error::with_message(code.clone(), error.message().unwrap_or_default().to_owned())
            }
        })
    }

    fn is_marker(&self, marker: &VersionInfo) -> S3Error {
        let mut error = match self.version {
            Some(_) => s3_error!(MethodNotAllowed, "that version is a delete marker"),
            None => s3_error!(NoSuchKey, "the key was deleted"),
        };
        let pairs = [
            ("x-amz-delete-marker", "true".to_owned()),
            ("x-amz-version-id", listed_id(marker)),
            ("content-type", "application/xml".to_owned()),
        ];
        let mut headers = HeaderMap::new();
        for (name, value) in pairs {
            headers.extend(
                value
                    .parse()
                    .ok()
                    .map(|value| (hyper::header::HeaderName::from_static(name), value)),
            );
        }
        error.set_headers(headers);
        error
    }

    /// What an answer says of the version that was read.
    pub fn read_id(&self, info: &ObjectInfo) -> Option<String> {
        let has_versions =
            self.version.is_some() || VersionFacts::of(&info.attributes).id.is_some();
        written_id(info).or_else(|| has_versions.then(|| NULL.into()))
    }
}

pub fn parse_version(text: &str) -> S3Result<VersionId> {
    match text {
        NULL => Ok(VersionId::Null),
        number => number.parse::<u64>().map(Into::into).map_err(|_| invalid_version()),
    }
}

/// What an answer says of the version that was written.
pub fn written_id(info: &ObjectInfo) -> Option<String> {
    let facts = VersionFacts::of(&info.attributes);
    facts.id.filter(|_| !facts.is_null).map(|id| id.to_string())
}

pub fn listed_id(info: &VersionInfo) -> String {
    if info.null { NULL.into() } else { info.version.to_string() }
}

fn invalid_version() -> S3Error {
    s3_error!(InvalidArgument, "Invalid version id specified")
}
