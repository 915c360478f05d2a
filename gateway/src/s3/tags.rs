//! An object's tags.

use std::collections::BTreeMap;

use s3s::dto::{
    DeleteObjectTaggingInput, DeleteObjectTaggingOutput, GetObjectTaggingInput,
    GetObjectTaggingOutput, PutObjectTaggingInput, PutObjectTaggingOutput, Tag,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::ObjectInfo;

use super::answers::{Answer, ok};
use super::attributes::TAGS;
use super::gateway::S3Gateway;
use super::target::Target;

pub async fn get_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<GetObjectTaggingInput>,
) -> Answer<GetObjectTaggingOutput> {
    let input = request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let info = target.stat().await?;
    ok(GetObjectTaggingOutput { tag_set: of(&info), version_id: target.read_id(&info) })
}

pub async fn put_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<PutObjectTaggingInput>,
) -> Answer<PutObjectTaggingOutput> {
    let input = request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let pairs = input
        .tagging
        .tag_set
        .into_iter()
        .map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default()));
    ok(PutObjectTaggingOutput { version_id: set(&target, encode(pairs)?).await? })
}

pub async fn delete_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Answer<DeleteObjectTaggingOutput> {
    let input = request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    ok(DeleteObjectTaggingOutput { version_id: set(&target, None).await? })
}

pub fn of(info: &ObjectInfo) -> Vec<Tag> {
    let pairs = form_urlencoded::parse(info.attributes.get(TAGS).map_or(&[][..], String::as_bytes));
    pairs.map(|(key, value)| Tag { key: Some(key.into()), value: Some(value.into()) }).collect()
}

/// What to store for an `x-amz-tagging` header.
pub fn sent(header: Option<&str>) -> S3Result<Option<String>> {
    encode(form_urlencoded::parse(header.unwrap_or_default().as_bytes()).into_owned())
}

/// Gives the id of the version that was changed.
async fn set(target: &Target, tags: Option<String>) -> S3Result<Option<String>> {
    let info = target.blame(target.meta().await?.attribute(TAGS, tags).await).await?;
    Ok(target.read_id(&info))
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
