//! Putting, copying and deleting objects.

use futures::StreamExt;
use s3s::dto::{
    self, CopyObjectInput, CopyObjectOutput, CopySource, DeleteObjectInput, DeleteObjectOutput,
    DeleteObjectsInput, DeleteObjectsOutput, ETag, ETagCondition, PutObjectInput, PutObjectOutput,
    Timestamp,
};
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{Bucket, ErrorKind, ObjectInfo, PutRequest, Version};

use super::access::{allow, check_version};
use super::answers::{Answer, ok, timestamp};
use super::attributes::{Description, TAGS};
use super::checksum::{self, Algorithm, summed};
use super::conditions::{Guard, Preconditions, guard, is_match};
use super::errors::{blame, in_bucket, lacking, stat};
use super::gateway::S3Gateway;
use super::{body, tags};

const MAX_BATCH: usize = 1000;
const DELETES_AT_ONCE: usize = 64;

pub async fn put_object(
    gateway: &S3Gateway,
    mut request: S3Request<PutObjectInput>,
) -> Answer<PutObjectOutput> {
    let (blob, meta) = (request.input.body.take(), request.input.metadata.take());
    let (input, headers) = (&request.input, &request.headers);
    let (bucket, body) = (
        gateway.bucket(&input.bucket)?,
        body::received(&request, blob, input.content_length, None)?,
    );
    let _place = gateway.place_for(body.size().unwrap_or(0)).await?;
    let put = Description::sent(headers, meta)?.apply(
        bucket.put(&input.key, body),
        tags::sent(input.tagging.as_deref())?,
        headers,
    )?;
    let info = store(put, Guard::of(headers, &bucket, &input.key).await?).await?;
    let checksum_type = checksum::kind(&info.attributes).map(dto::ChecksumType::from_static);
    ok(summed!(
        PutObjectOutput {
            e_tag: Some(ETag::Strong(info.etag)),
            checksum_type,
            ..Default::default()
        },
        &info.attributes
    ))
}

pub async fn copy_object(
    gateway: &S3Gateway,
    mut request: S3Request<CopyObjectInput>,
) -> Answer<CopyObjectOutput> {
    let meta = request.input.metadata.take();
    let (input, headers) = (&request.input, &request.headers);
    let (bucket, (from, key)) =
        (gateway.bucket(&input.bucket)?, source(gateway, &request, &input.copy_source)?);
    let replaces_meta =
        replaces(input.metadata_directive.as_ref().map(|directive| directive.as_str()))?;
    let replaces_tags =
        replaces(input.tagging_directive.as_ref().map(|directive| directive.as_str()))?;
    let open =
        || async { Ok((blame(&from, S3ErrorCode::NoSuchKey, from.get(&key).await).await?, ())) };
    let (object, (), _place) = gateway.open_in_turn(open).await?;
    let changes_keeping = input.storage_class.is_some()
        || input.checksum_algorithm.is_some()
        || headers.keys().any(|name| name.as_str().starts_with("x-strew-"));
    if from.name() == bucket.name() && key == input.key && !replaces_meta && !changes_keeping {
        return Err(s3_error!(
            InvalidRequest,
            "This copy request is illegal because it is trying to copy an object to itself without changing anything"
        ));
    }
    let old = object.info();
    source_conditions!(input).check(old, S3ErrorCode::PreconditionFailed)?;
    let description =
        if replaces_meta { Description::sent(headers, meta)? } else { Description::stored(old) };
    let tags = if replaces_tags {
        tags::sent(input.tagging.as_deref())?
    } else {
        old.attributes.get(TAGS).cloned()
    };
    let algorithm = input
        .checksum_algorithm
        .as_ref()
        .map(|name| Algorithm::named(name.as_str()))
        .transpose()?
        .or(Algorithm::of(&old.attributes));

    let put = description.apply(
        bucket.put(&input.key, body::copied(&request, object, algorithm)?),
        tags,
        headers,
    )?;
    let info = store(put, Guard::of(headers, &bucket, &input.key).await?).await?;
    let result = dto::CopyObjectResult {
        e_tag: Some(ETag::Strong(info.etag)),
        last_modified: Some(timestamp(info.modified_ms)),
        checksum_type: checksum::kind(&info.attributes).map(dto::ChecksumType::from_static),
        ..Default::default()
    };
    ok(CopyObjectOutput {
        copy_object_result: Some(summed!(result, &info.attributes)),
        ..Default::default()
    })
}

pub async fn delete_object(
    gateway: &S3Gateway,
    request: S3Request<DeleteObjectInput>,
) -> Answer<DeleteObjectOutput> {
    let input = request.input;
    let expected = Expected {
        etag: input.if_match,
        size: input.if_match_size,
        modified: input.if_match_last_modified_time,
    };
    delete(&gateway.bucket(&input.bucket)?, &input.key, expected).await?;
    ok(DeleteObjectOutput::default())
}

pub async fn delete_objects(
    gateway: &S3Gateway,
    request: S3Request<DeleteObjectsInput>,
) -> Answer<DeleteObjectsOutput> {
    let (bucket, dto::Delete { objects, quiet }) =
        (&gateway.bucket(&request.input.bucket)?, request.input.delete);
    if !(1..=MAX_BATCH).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "one request deletes from 1 to {MAX_BATCH} objects"));
    }
    bucket.check().await.map_err(in_bucket)?;
    // An object with conditions must be read first, so it is deleted by itself.
    let is_plain = |object: &dto::ObjectIdentifier| {
        object.e_tag.is_none()
            && object.size.is_none()
            && object.last_modified_time.is_none()
            && check_version(object.version_id.as_deref()).is_ok()
    };
    let plain = objects.iter().filter(|object| is_plain(object));
    let keys: Vec<String> = plain.map(|object| object.key.clone()).collect();
    let mut batched = bucket.delete_many(keys).await.into_iter();
    let deletes = futures::stream::iter(objects).map(|object| {
        let batched = if is_plain(&object) { batched.next() } else { None };
        async move {
            let etag = object.e_tag.map(|etag| {
                if etag.value() == "*" { ETagCondition::Any } else { ETagCondition::ETag(etag) }
            });
            let deleting = async {
                if let Some(deleted) = batched {
                    return allow_missing(bucket, deleted).await;
                }
                check_version(object.version_id.as_deref())?;
                let expected =
                    Expected { etag, size: object.size, modified: object.last_modified_time };
                delete(bucket, &object.key, expected).await
            };
            (deleting.await, Some(object.key), object.version_id)
        }
    });
    let (mut deleted, mut errors) = (Vec::new(), Vec::new());
    for (result, key, version_id) in deletes.buffered(DELETES_AT_ONCE).collect::<Vec<_>>().await {
        match result {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(dto::DeletedObject { key, version_id, ..Default::default() }),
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

/// The bucket and the key that a copy reads, if the caller may.
pub fn source<T>(
    gateway: &S3Gateway,
    request: &S3Request<T>,
    source: &CopySource,
) -> S3Result<(Bucket, String)> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(lacking("access points"));
    };
    allow(request.extensions.get(), bucket, false)?;
    check_version(version_id.as_deref())?;
    Ok((gateway.bucket(bucket)?, key.to_string()))
}

macro_rules! source_conditions {
    ($input:expr) => {
        Preconditions {
            matching: &$input.copy_source_if_match,
            not_matching: &$input.copy_source_if_none_match,
            modified_since: &$input.copy_source_if_modified_since,
            unmodified_since: &$input.copy_source_if_unmodified_since,
        }
    };
}
pub(super) use source_conditions;

async fn store(put: PutRequest, guard: Guard) -> S3Result<ObjectInfo> {
    guard!(put, guard).await.map_err(in_bucket)
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "a directive is COPY or REPLACE")),
    }
}

/// The conditions of a delete.
struct Expected {
    etag: Option<ETagCondition>,
    size: Option<i64>,
    modified: Option<Timestamp>,
}

async fn delete(
    bucket: &Bucket,
    key: &str,
    Expected { etag, size, modified }: Expected,
) -> S3Result {
    if etag.is_none() && size.is_none() && modified.is_none() {
        return allow_missing(bucket, bucket.delete(key).await).await;
    }
    let info = stat(bucket, key).await?;
    let holds = etag.is_none_or(|etag| is_match(&etag, &info))
        && size.is_none_or(|size| size == info.size as i64)
        && modified.is_none_or(|modified| modified == timestamp(info.modified_ms));
    if !holds {
        return Err(s3_error!(PreconditionFailed));
    }
    blame(bucket, S3ErrorCode::NoSuchKey, bucket.delete(key).if_version(info.version).await)
        .await
        .map(drop)
}

/// S3 counts the delete of a missing key as done, but not if its bucket is missing.
async fn allow_missing(bucket: &Bucket, deleted: strew_node::Result<Version>) -> S3Result {
    match deleted {
        Err(error) if error.kind() == ErrorKind::NotFound => bucket.check().await,
        deleted => deleted.map(drop),
    }
    .map_err(in_bucket)
}
