//! An object's tags.

use std::collections::BTreeMap;

use s3s::dto::{
    DeleteObjectTaggingInput, DeleteObjectTaggingOutput, GetObjectTaggingInput,
    GetObjectTaggingOutput, PutObjectTaggingInput, PutObjectTaggingOutput, Tag,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::Attributes;

use super::answers::{Answer, ok};
use super::gateway::S3Gateway;
use super::target::Target;

/// As in S3.
pub const MAX_OBJECT_TAGS: usize = 10;

pub async fn get_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<GetObjectTaggingInput>,
) -> Answer<GetObjectTaggingOutput> {
    let input = request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let info = target.stat().await?;
    ok(GetObjectTaggingOutput {
        tag_set: describe(info.attributes.tags()),
        version_id: target.read_id(&info),
    })
}

pub async fn put_object_tagging(
    gateway: &S3Gateway,
    request: S3Request<PutObjectTaggingInput>,
) -> Answer<PutObjectTaggingOutput> {
    let input = request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    ok(PutObjectTaggingOutput { version_id: set(&target, encode(input.tagging.tag_set)?).await? })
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

/// What to store for an `x-amz-tagging` header.
pub fn sent(header: Option<&str>) -> S3Result<Option<String>> {
    encode(describe(form_urlencoded::parse(header.unwrap_or_default().as_bytes())))
}

/// Gives the id of the version that was changed.
async fn set(target: &Target, tags: Option<String>) -> S3Result<Option<String>> {
    let info = target.blame(target.meta().await?.attribute(Attributes::TAGS, tags).await).await?;
    Ok(target.read_id(&info))
}

pub fn describe(
    pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
) -> Vec<Tag> {
    let tag = |key: String, value: String| Tag { key: Some(key), value: Some(value) };
    pairs.into_iter().map(|(key, value)| tag(key.into(), value.into())).collect()
}

/// An object's tags as they are stored.
pub fn encode(tags: Vec<Tag>) -> S3Result<Option<String>> {
    let tags = checked(tags, MAX_OBJECT_TAGS)?;
    Ok((!tags.is_empty())
        .then(|| form_urlencoded::Serializer::new(String::new()).extend_pairs(tags).finish()))
}

pub fn checked(sent: Vec<Tag>, most: usize) -> S3Result<BTreeMap<String, String>> {
    let mut tags = BTreeMap::new();
    for Tag { key, value } in sent {
        let (key, value) = (key.unwrap_or_default(), value.unwrap_or_default());
        if !(1..=128).contains(&key.encode_utf16().count()) || value.encode_utf16().count() > 256 {
            return Err(s3_error!(
                InvalidTag,
                "a tag's key has 1 to 128 characters, and its value up to 256"
            ));
        } else if tags.insert(key, value).is_some() || tags.len() > most {
            return Err(s3_error!(
                InvalidTag,
                "it may have up to {most} tags, each with a key of its own"
            ));
        }
    }
    Ok(tags)
}
