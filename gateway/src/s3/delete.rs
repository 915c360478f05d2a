//! Deleting objects, and erasing their versions.

use futures::StreamExt;
use s3s::dto::{
    self, DeleteObjectInput, DeleteObjectOutput, DeleteObjectsInput, DeleteObjectsOutput, Timestamp,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{Bucket, ErrorKind, ObjectInfo, Version, Versioning};

use super::actions::Action;
use super::answers::{Answer, ok, timestamp};
use super::attributes::text;
use super::caller::{Access, Resource};
use super::conditions::{failed, is_listed};
use super::errors::in_bucket;
use super::gateway::S3Gateway;
use super::locks::bypassing;
use super::target::{Target, listed_id, shown_id};

const MAX_BATCH: usize = 1000;
const DELETES_AT_ONCE: usize = 64;

/// What the deletes of one request have in common.
struct Deleter<'a> {
    bucket: Bucket,
    versioning: Option<Versioning>,
    access: &'a Access,
    bypass_governance: Option<bool>,
}

/// The conditions of a delete.
struct Expected {
    etag: Option<String>,
    size: Option<i64>,
    modified: Option<Timestamp>,
}

/// The id of the delete marker that a delete made or erased, if it did.
type Marker = Option<String>;

pub async fn delete_object(
    gateway: &S3Gateway,
    request: S3Request<DeleteObjectInput>,
) -> Answer<DeleteObjectOutput> {
    let input = &request.input;
    let bucket = gateway.bucket(&input.bucket)?;
    let deleter =
        Deleter::new(bucket, Access::of(&request)?, input.bypass_governance_retention).await?;
    let expected = Expected {
        etag: text(&request.headers, "if-match").map(String::from),
        size: input.if_match_size,
        modified: input.if_match_last_modified_time.clone(),
    };
    let marker = deleter.delete(&input.key, input.version_id.as_deref(), expected).await?;
    ok(DeleteObjectOutput {
        delete_marker: marker.as_ref().map(|_| true),
        version_id: marker.or(input.version_id.clone()),
        ..Default::default()
    })
}

pub async fn delete_objects(
    gateway: &S3Gateway,
    mut request: S3Request<DeleteObjectsInput>,
) -> Answer<DeleteObjectsOutput> {
    let (objects, input) = (std::mem::take(&mut request.input.delete.objects), &request.input);
    if !(1..=MAX_BATCH).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "one request deletes from 1 to {MAX_BATCH} objects"));
    }
    let bucket = gateway.bucket(&input.bucket)?;
    let deleter =
        &Deleter::new(bucket, Access::of(&request)?, input.bypass_governance_retention).await?;
    // An object with conditions, or a version, must be read first, so it is deleted by itself.
    let is_plain = |object: &dto::ObjectIdentifier| {
        let version = object.version_id.as_deref();
        deleter.allow(&object.key, version).is_ok()
            && object.e_tag.is_none()
            && object.size.is_none()
            && object.last_modified_time.is_none()
            && version.is_none_or(|id| id == "null" && deleter.versioning.is_none())
    };
    let plain = objects.iter().filter(|object| is_plain(object));
    let keys: Vec<String> = plain.map(|object| object.key.clone()).collect();
    let mut batched = deleter.bucket.delete_many(keys).await.into_iter();
    let deletes = futures::stream::iter(objects).map(|object| {
        let batched = if is_plain(&object) { batched.next() } else { None };
        async move {
            let etag = object.e_tag.map(|etag| etag.value().to_owned());
            let expected =
                Expected { etag, size: object.size, modified: object.last_modified_time };
            let result = match batched {
                Some(deleted) => deleter.conclude(&object.key, deleted).await,
                None => deleter.delete(&object.key, object.version_id.as_deref(), expected).await,
            };
            (result, Some(object.key), object.version_id)
        }
    });
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (result, key, version_id) in deletes.buffered(DELETES_AT_ONCE).collect::<Vec<_>>().await {
        match result {
            Ok(_) if input.delete.quiet == Some(true) => {}
            Ok(marker) => deleted.push(dto::DeletedObject {
                delete_marker: marker.as_ref().map(|_| true),
                delete_marker_version_id: marker,
                key,
                version_id,
            }),
            Err(error) => errors.push(dto::Error {
                code: Some(error.code().as_str().into()),
                message: error.message().map(String::from),
                key,
                version_id,
            }),
        }
    }
    ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
}

impl<'a> Deleter<'a> {
    async fn new(
        bucket: Bucket,
        access: &'a Access,
        bypass_governance: Option<bool>,
    ) -> S3Result<Self> {
        let versioning = bucket.cached_versioning().await.map_err(in_bucket)?;
        Ok(Self { bucket, versioning, access, bypass_governance })
    }

    fn allow(&self, key: &str, version: Option<&str>) -> S3Result {
        self.access
            .allow(Action::of("DeleteObject").on_version(version.is_some()), Resource::Object(key))
    }

    async fn delete(
        &self,
        key: &str,
        version: Option<&str>,
        expected: Expected,
    ) -> S3Result<Marker> {
        self.allow(key, version)?;
        let target = Target::new(self.bucket.clone(), key, version).await?;
        let checked = match expected {
            Expected { etag: None, size: None, modified: None } => None,
            expected => Some(expected.check(target.stat().await?)?),
        };
        match (target.version, checked) {
            (Some(_), _) => self.erase(&target).await,
            (None, None) => self.conclude(key, self.bucket.delete(key).await).await,
            (None, Some(info)) => {
                let deleted = self.bucket.delete(key).if_version(info.version).await;
                Ok(self.marker(target.blame(deleted).await?))
            }
        }
    }

    /// S3 counts the erasing of a missing version as done.
    async fn erase(&self, target: &Target) -> S3Result<Marker> {
        let version = bypassing(target, self.access, self.bypass_governance)?;
        let erasing = async {
            let info = version.info().await?;
            version.erase().await.map(|()| info.delete_marker.then(|| listed_id(&info)))
        };
        match erasing.await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            erased => erased.map_err(in_bucket),
        }
    }

    /// S3 counts the delete of a missing key as done, but not if its bucket is missing. Where there
    /// are versions, it leaves a marker all the same.
    async fn conclude(&self, key: &str, deleted: strew_node::Result<Version>) -> S3Result<Marker> {
        match deleted {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            Err(_) if self.versioning.is_none() => self.bucket.check().await.map(|()| None),
            Err(_) => self.bucket.mark_deleted(key).await.map(|version| self.marker(version)),
            Ok(version) => Ok(self.marker(version)),
        }
        .map_err(in_bucket)
    }

    fn marker(&self, deleted_at: Version) -> Marker {
        self.versioning.map(|it| if it.suspended { "null".into() } else { shown_id(deleted_at) })
    }
}

impl Expected {
    fn check(self, info: ObjectInfo) -> S3Result<ObjectInfo> {
        let holds = self.etag.is_none_or(|etag| is_listed(&etag, &info))
            && self.size.is_none_or(|size| size == info.size as i64)
            && self.modified.is_none_or(|modified| modified == timestamp(info.modified_ms));
        if holds { Ok(info) } else { Err(failed("If-Match")) }
    }
}
