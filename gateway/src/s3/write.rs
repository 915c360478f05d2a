//! Putting and copying objects.

use s3s::dto::{
    self, CopyObjectInput, CopyObjectOutput, CopySource, ETag, PutObjectInput, PutObjectOutput,
};
use s3s::{S3Request, S3Response, S3Result, s3_error};
use strew_node::{Attributes, Bucket, ObjectInfo, PutRequest};

use super::actions::{Action, Class};
use super::answers::{Answer, header_map, timestamp};
use super::attributes::{Description, asks_how_to_keep};
use super::caller::{Access, Caller, Resource};
use super::checksum::{self, Algorithm, summed};
use super::conditions::{Guard, Preconditions, guard};
use super::encryption::{self, CustomerKey};
use super::errors::{in_bucket, lacking};
use super::gateway::S3Gateway;
use super::target::{Target, written_id};
use super::{acls, body, lifecycle, locks, tags};

pub async fn put_object(
    gateway: &S3Gateway,
    mut request: S3Request<PutObjectInput>,
) -> Answer<PutObjectOutput> {
    let (blob, meta) = (request.input.body.take(), request.input.metadata.take());
    let (input, headers) = (&request.input, &request.headers);
    let (bucket, body) = (destination(gateway, &request)?, body::received(&request, blob, None)?);
    let _place = gateway.transfers.place_for(body.size().unwrap_or(u64::MAX)).await?;
    let put = Description::sent(headers, meta)?.apply(
        bucket.put(&input.key, body),
        tags::sent(input.tagging.as_deref())?,
        headers,
    )?;
    let info = store(put, gateway, &request, &bucket, &input.key).await?;
    let output = PutObjectOutput {
        e_tag: Some(ETag::Strong(info.etag.clone())),
        checksum_type: checksum::kind(&info.attributes).map(dto::ChecksumType::from_static),
        ..Default::default()
    };
    written(summed!(output, &info.attributes), &info, &request)
}

pub async fn copy_object(
    gateway: &S3Gateway,
    mut request: S3Request<CopyObjectInput>,
) -> Answer<CopyObjectOutput> {
    let meta = request.input.metadata.take();
    let (input, headers) = (&request.input, &request.headers);
    let bucket = destination(gateway, &request)?;
    let from = source(gateway, &request, &input.copy_source).await?;
    let replaces_meta =
        replaces(input.metadata_directive.as_ref().map(|directive| directive.as_str()))?;
    let replaces_tags =
        replaces(input.tagging_directive.as_ref().map(|directive| directive.as_str()))?;
    let open = || async { Ok((from.open_source(from.get().await).await?, ())) };
    let (object, (), _place) = gateway.transfers.open_in_turn(open).await?;
    let changes_keeping = input.storage_class.is_some()
        || input.checksum_algorithm.is_some()
        || input.sse_customer_key.is_some()
        || from.customer_key().is_some()
        || asks_how_to_keep(headers);
    let is_itself =
        from.bucket.name() == bucket.name() && from.key == input.key && from.version.is_none();
    if is_itself && !replaces_meta && !changes_keeping {
        return Err(s3_error!(
            InvalidRequest,
            "This copy request is illegal because it is trying to copy an object to itself without changing anything"
        ));
    }
    let old = object.info().clone();
    Preconditions::of_source(headers).check(&old)?;
    let description =
        if replaces_meta { Description::sent(headers, meta)? } else { Description::stored(&old) };
    let tags = if replaces_tags {
        tags::sent(input.tagging.as_deref())?
    } else {
        copied_tags(gateway, &request, &old).await?
    };
    let algorithm = input
        .checksum_algorithm
        .as_ref()
        .map(|name| Algorithm::named(name.as_str()))
        .transpose()?
        .or(Algorithm::of(&old.attributes));

    let put = bucket.put(&input.key, body::copied(&request, object, algorithm)?);
    let put = description.apply(put.kept_like(&old).await.map_err(in_bucket)?, tags, headers)?;
    let info = store(put, gateway, &request, &bucket, &input.key).await?;
    let result = dto::CopyObjectResult {
        e_tag: Some(ETag::Strong(info.etag.clone())),
        last_modified: Some(timestamp(info.modified_ms)),
        checksum_type: checksum::kind(&info.attributes).map(dto::ChecksumType::from_static),
        ..Default::default()
    };
    let output = CopyObjectOutput {
        copy_object_result: Some(summed!(result, &info.attributes)),
        copy_source_version_id: from.read_id(&old),
        ..Default::default()
    };
    written(output, &info, &request)
}

/// Reading an object does not give its tags, and tags decide what a lifecycle expires.
async fn copied_tags(
    gateway: &S3Gateway,
    request: &S3Request<CopyObjectInput>,
    source: &ObjectInfo,
) -> S3Result<Option<String>> {
    let Some(tags) = source.attributes.get(Attributes::TAGS) else { return Ok(None) };
    let at_source = Caller::of(request)?.enter(gateway, source.bucket.as_str()).await?;
    at_source.allow(Action::of("GetObjectTagging"), Resource::Object(source.key.as_str()))?;
    let tagging = Action::new("s3:PutObjectTagging", Class::Append);
    Access::of(request)?.allow(tagging, Resource::Object(&request.input.key))?;
    Ok(Some(tags.clone()))
}

/// The request's bucket, encrypting with its key if it has one.
pub fn destination<T>(gateway: &S3Gateway, request: &S3Request<T>) -> S3Result<Bucket> {
    let bucket = gateway.bucket(Access::of(request)?.bucket.as_str())?;
    Ok(encryption::with_key(bucket, CustomerKey::of(request)?.as_ref()))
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
    let access = Caller::of(request)?.enter(gateway, bucket).await?;
    let customer_key = CustomerKey::of_source(request)?;
    Target::to_read(gateway.bucket(bucket)?, (key, version_id.as_deref()), &access, customer_key)
        .await
}

/// Adds the headers that follow any write of a whole object.
pub fn written<T, O>(output: O, info: &ObjectInfo, request: &S3Request<T>) -> Answer<O> {
    let expiration = lifecycle::expiration(info, &Access::of(request)?.settings);
    let facts = [("x-amz-expiration", expiration), ("x-amz-version-id", written_id(info))];
    let mut headers =
        header_map(facts.into_iter().filter_map(|(name, value)| Some((name, value?))));
    headers.extend(encryption::headers(CustomerKey::of(request)?.as_ref()));
    Ok(S3Response::with_headers(output, headers))
}

/// Gives the object as its writer may see it.
async fn store<T>(
    put: PutRequest,
    gateway: &S3Gateway,
    request: &S3Request<T>,
    bucket: &Bucket,
    key: &str,
) -> S3Result<ObjectInfo> {
    let put = locks::as_asked(put, bucket, &request.headers).await?;
    let guard = Guard::of(request, bucket, key).await?;
    let put = acls::as_asked(put, gateway, request, key).await?;
    let mut info = guard!(put, guard).await.map_err(|error| guard.explain(in_bucket(error)))?;
    info.attributes = encryption::revealed(&info.attributes, CustomerKey::of(request)?.as_ref());
    Ok(info)
}

fn replaces(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "a directive is COPY or REPLACE")),
    }
}
