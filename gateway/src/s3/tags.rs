//! An object's tags.

use std::collections::BTreeMap;

use s3s::dto::{
    DeleteObjectTaggingInput, DeleteObjectTaggingOutput, GetObjectTaggingInput,
    GetObjectTaggingOutput, PutObjectTaggingInput, PutObjectTaggingOutput, Tag,
};
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{Bucket, ObjectInfo};

use super::answers::{Answer, ok};
use super::attributes::TAGS;
use super::errors::{blame, stat};
use super::gateway::S3Gateway;

pub async fn get_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<GetObjectTaggingInput>,
) -> Answer<GetObjectTaggingOutput> {
    let info = stat(&gateway.bucket(&request.input.bucket)?, &request.input.key).await?;
    ok(GetObjectTaggingOutput { tag_set: of(&info), version_id: None })
}

pub async fn put_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<PutObjectTaggingInput>,
) -> Answer<PutObjectTaggingOutput> {
    let input = request.input;
    let pairs = input
        .tagging
        .tag_set
        .into_iter()
        .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()));
    set(&gateway.bucket(&input.bucket)?, &input.key, encode(pairs)?).await
}

pub async fn delete_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Answer<DeleteObjectTaggingOutput> {
    set(&gateway.bucket(&request.input.bucket)?, &request.input.key, None).await
}

pub fn of(info: &ObjectInfo) -> Vec<Tag> {
    let pairs = form_urlencoded::parse(info.attributes.get(TAGS).map_or(&[][..], String::as_bytes));
    pairs.map(|(key, value)| Tag { key: Some(key.into()), value: Some(value.into()) }).collect()
}

/// What to store for an `x-amz-tagging` header.
pub fn sent(header: Option<&str>) -> S3Result<Option<String>> {
    encode(form_urlencoded::parse(header.unwrap_or_default().as_bytes()).into_owned())
}

async fn set<T: Default>(bucket: &Bucket, key: &str, tags: Option<String>) -> Answer<T> {
    blame(bucket, S3ErrorCode::NoSuchKey, bucket.meta(key).attribute(TAGS, tags).await).await?;
    ok(T::default())
}

fn encode(pairs: impl Iterator<Item = (String, String)>) -> S3Result<Option<String>> {
    let mut tags = BTreeMap::new();
    for (key, value) in pairs {
        if !(1..=128).contains(&key.encode_utf16().count()) || value.encode_utf16().count() > 256 {
            return Err(s3_error!(
                InvalidTag,
                "a tag's key has 1 to 128 characters, and its value up to 256"
            ));
        } else if tags.insert(key, value).is_some() || tags.len() > 10 {
            return Err(s3_error!(
                InvalidTag,
                "an object has up to 10 tags, each with a key of its own"
            ));
        }
    }
    Ok((!tags.is_empty())
        .then(|| form_urlencoded::Serializer::new(String::new()).extend_pairs(tags).finish()))
}
