//! Putting and copying objects.

use s3s::dto::{
    self, CopyObjectInput, CopyObjectOutput, CopySource, ETag, PutObjectInput, PutObjectOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{Bucket, ObjectInfo, PutRequest};

use super::answers::{Answer, ok, timestamp};
use super::attributes::{Description, TAGS};
use super::caller::Caller;
use super::checksum::{self, Algorithm, summed};
use super::conditions::{Guard, Preconditions, guard};
use super::errors::{in_bucket, lacking};
use super::gateway::S3Gateway;
use super::target::{Target, written_id};
use super::{body, locks, tags};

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
    let info = store(put, &request, &bucket, &input.key).await?;
    let checksum_type = checksum::kind(&info.attributes).map(dto::ChecksumType::from_static);
    ok(summed!(
        PutObjectOutput {
            version_id: written_id(&info),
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
    let bucket = gateway.bucket(&input.bucket)?;
    let from = source(gateway, &request, &input.copy_source).await?;
    let replaces_meta =
        replaces(input.metadata_directive.as_ref().map(|directive| directive.as_str()))?;
    let replaces_tags =
        replaces(input.tagging_directive.as_ref().map(|directive| directive.as_str()))?;
    let open = || async { Ok((from.blame_source(from.get().await).await?, ())) };
    let (object, (), _place) = gateway.open_in_turn(open).await?;
    let changes_keeping = input.storage_class.is_some()
        || input.checksum_algorithm.is_some()
        || headers.keys().any(|name| name.as_str().starts_with("x-strew-"));
    let is_itself =
        from.bucket.name() == bucket.name() && from.key == input.key && from.version.is_none();
    if is_itself && !replaces_meta && !changes_keeping {
        return Err(s3_error!(
            InvalidRequest,
            "This copy request is illegal because it is trying to copy an object to itself without changing anything"
        ));
    }
    let old = object.info();
    let copy_source_version_id = from.read_id(old);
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
    let info = store(put, &request, &bucket, &input.key).await?;
    let version_id = written_id(&info);
    let result = dto::CopyObjectResult {
        e_tag: Some(ETag::Strong(info.etag)),
        last_modified: Some(timestamp(info.modified_ms)),
        checksum_type: checksum::kind(&info.attributes).map(dto::ChecksumType::from_static),
        ..Default::default()
    };
    ok(CopyObjectOutput {
        copy_object_result: Some(summed!(result, &info.attributes)),
        copy_source_version_id,
        version_id,
        ..Default::default()
    })
}

/// What a copy reads, if the caller may.
pub async fn source<T>(
    gateway: &S3Gateway,
    request: &S3Request<T>,
    source: &CopySource,
) -> S3Result<Target> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(lacking("access points"));
    };
    Caller::of(request)?.allow(bucket, None)?;
    Target::new(gateway.bucket(bucket)?, key, version_id.as_deref()).await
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

async fn store<T>(
    put: PutRequest,
    request: &S3Request<T>,
    bucket: &Bucket,
    key: &str,
) -> S3Result<ObjectInfo> {
    let put = locks::as_asked(put, bucket, &request.headers).await?;
    let guard = Guard::of(request, bucket, key).await?;
    guard!(put, guard).await.map_err(|error| guard.explain(in_bucket(error)))
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "a directive is COPY or REPLACE")),
    }
}
