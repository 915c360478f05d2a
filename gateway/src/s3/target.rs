//! The object that a request names, or one version of it.

use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use strew_node::{
    Attributes, Bucket, Error, ErrorKind, GetRequest, MetaRequest, Object, ObjectInfo,
    ObjectVersion, Version, VersionFacts, VersionId, VersionInfo,
};

use super::answers::header_map;
use super::caller::{Access, OnlyIfPublic};
use super::encryption::{self, CustomerKey};
use super::errors::{Detail, bad_argument, blame, in_bucket};

const NULL: &str = "null";

pub struct Target {
    pub bucket: Bucket,
    pub key: String,
    pub version: Option<VersionId>,
    /// Set if its bytes are to be read, or what follows from them.
    reader: Option<Reader>,
}

/// What a reader brings.
struct Reader {
    key: Option<CustomerKey>,
    only_if_public: Option<OnlyIfPublic>,
}

impl Target {
    pub async fn new(bucket: Bucket, key: &str, version: Option<&str>) -> S3Result<Self> {
        let mut version = version.map(parse_version).transpose()?;
        // In a bucket that has never kept versions, each object is its key's null version.
        if version.is_some() && bucket.cached_versioning().await.map_err(in_bucket)?.is_none() {
            version.take_if(|id| *id == VersionId::Null).ok_or_else(invalid_version)?;
        }
        Ok(Self { bucket, key: key.to_owned(), version, reader: None })
    }

    /// One whose [`Self::stat`] and [`Self::open`] give only what the caller may read with this key.
    pub async fn to_read(
        bucket: Bucket,
        (key, version): (&str, Option<&str>),
        access: &Access,
        customer_key: Option<CustomerKey>,
    ) -> S3Result<Self> {
        let only_if_public = access.allow_reading(key, version.is_some())?;
        let target =
            Self::new(encryption::with_key(bucket, customer_key.as_ref()), key, version).await?;
        Ok(Self { reader: Some(Reader { key: customer_key, only_if_public }), ..target })
    }

    pub fn customer_key(&self) -> Option<&CustomerKey> {
        self.reader.as_ref()?.key.as_ref()
    }

    /// Judges the very object that was opened, since it may be replaced at any time.
    pub async fn open(&self, opened: Result<Object, Error>) -> S3Result<Object> {
        if opened.as_ref().is_err_and(|error| error.kind() != ErrorKind::NotFound) {
            // The cause may be a wrong key, or be none of the caller's business.
            self.stat().await?;
        }
        let object = self.blame(opened).await?;
        self.admit(object.info()).map(|()| object)
    }

    /// Whether a read should look before it opens, so that a stranger costs no bytes of what is private.
    pub fn may_be_private(&self) -> bool {
        self.only_if_public().is_some()
    }

    fn only_if_public(&self) -> Option<&OnlyIfPublic> {
        self.reader.as_ref()?.only_if_public.as_ref()
    }

    fn admit(&self, info: &ObjectInfo) -> S3Result {
        let Some(Reader { key, only_if_public }) = &self.reader else { return Ok(()) };
        if only_if_public
            .as_ref()
            .is_some_and(|it| info.attributes.get(Attributes::PUBLIC) != Some(&it.mark))
        {
            return Err(not_public());
        }
        encryption::check_key(&info.attributes, key.as_ref())
    }

    pub fn get(&self) -> GetRequest {
        self.version.into_iter().fold(self.bucket.get(&self.key), GetRequest::version)
    }

    /// With no version named, it is the latest.
    pub fn handle(&self) -> S3Result<ObjectVersion> {
        self.bucket.version(&self.key, self.version.unwrap_or(VersionId::Latest)).map_err(in_bucket)
    }

    pub async fn stat(&self) -> S3Result<ObjectInfo> {
        let info = match self.version {
            Some(_) => self.blame(self.handle()?.stat().await).await?,
            None => self.blame(self.bucket.stat(&self.key).await).await?,
        };
        self.admit(&info).map(|()| info)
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
        let is_missing = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
        if is_missing && self.only_if_public().is_some_and(|it| !it.may_list) {
            return Err(not_public());
        } else if is_missing
            && self.bucket.cached_versioning().await.map_err(in_bucket)?.is_some()
            && let Ok(marker @ VersionInfo { delete_marker: true, .. }) =
                self.handle()?.info().await
        {
            return Err(self.is_marker(&marker));
        }
        let missing = self.version.map_or(S3ErrorCode::NoSuchKey, |_| S3ErrorCode::NoSuchVersion);
        blame(&self.bucket, missing, result).await
    }

    /// Opens what a copy reads. The headers of an error would seem to be about the copy, so it has none.
    pub async fn open_source(&self, opened: Result<Object, Error>) -> S3Result<Object> {
        self.open(opened).await.map_err(|error| match error.code() {
            S3ErrorCode::MethodNotAllowed => {
                s3_error!(InvalidRequest, "a delete marker cannot be copied")
            }
            S3ErrorCode::NoSuchKey | S3ErrorCode::NoSuchVersion => {
                error.with_headers(Default::default()).field("Key", &self.key)
            }
            S3ErrorCode::NoSuchBucket => error.field("BucketName", self.bucket.name()),
            _ => error,
        })
    }

    fn is_marker(&self, marker: &VersionInfo) -> S3Error {
        let error = match self.version {
            Some(_) => s3_error!(MethodNotAllowed, "that version is a delete marker")
                .field("ResourceType", "DeleteMarker"),
            None => s3_error!(NoSuchKey, "the key was deleted"),
        };
        let facts =
            [("x-amz-delete-marker", "true".into()), ("x-amz-version-id", listed_id(marker))];
        error.with_headers(header_map(facts))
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
        number => number
            .strip_prefix('v')
            .unwrap_or(number)
            .parse::<u64>()
            .map(Into::into)
            .map_err(|_| invalid_version()),
    }
}

/// It begins with a letter, since some clients take any text of digits for a number, and round it.
pub fn shown_id(version: Version) -> String {
    format!("v{version}")
}

/// What an answer says of the version that was written.
pub fn written_id(info: &ObjectInfo) -> Option<String> {
    let facts = VersionFacts::of(&info.attributes);
    facts.id.filter(|_| !facts.is_null).map(shown_id)
}

pub fn listed_id(info: &VersionInfo) -> String {
    if info.null { NULL.into() } else { shown_id(info.version) }
}

fn invalid_version() -> S3Error {
    bad_argument("versionId", "Invalid version id specified")
}

fn not_public() -> S3Error {
    s3_error!(AccessDenied, "that object is not public")
}
