//! A bucket's policy, its public-access block and its tags.

use std::sync::Arc;

use s3s::dto::{
    self, DeleteBucketPolicyInput, DeleteBucketPolicyOutput, DeleteBucketTaggingInput,
    DeleteBucketTaggingOutput, DeletePublicAccessBlockInput, DeletePublicAccessBlockOutput,
    GetBucketPolicyInput, GetBucketPolicyOutput, GetBucketPolicyStatusInput,
    GetBucketPolicyStatusOutput, GetBucketTaggingInput, GetBucketTaggingOutput,
    GetPublicAccessBlockInput, GetPublicAccessBlockOutput, PutBucketPolicyInput,
    PutBucketPolicyOutput, PutBucketTaggingInput, PutBucketTaggingOutput,
    PutPublicAccessBlockInput, PutPublicAccessBlockOutput,
};
use s3s::{S3Request, S3Response, S3Result};
use strew_node::{BucketSettings, PublicAccessBlock, SettingChange};

use super::answers::{Answer, header_map, ok};
use super::errors::{in_bucket, unset};
use super::gateway::S3Gateway;
use super::{policy, tags};

/// As in S3.
const MAX_BUCKET_TAGS: usize = 50;

impl S3Gateway {
    pub(super) async fn settings(&self, bucket: &str) -> S3Result<Arc<BucketSettings>> {
        self.bucket(bucket)?.settings().await.map_err(in_bucket)
    }

    pub(super) async fn change_setting(
        &self,
        bucket: &str,
        change: SettingChange,
    ) -> S3Result<Arc<BucketSettings>> {
        self.bucket(bucket)?.change_setting(change).await.map_err(in_bucket)
    }
}

pub async fn get_bucket_policy(
    gateway: &S3Gateway,
    request: S3Request<GetBucketPolicyInput>,
) -> Answer<GetBucketPolicyOutput> {
    let policy = gateway.settings(&request.input.bucket).await?.policy.clone();
    let policy = Some(policy.ok_or_else(|| unset("NoSuchBucketPolicy", "policy"))?.document);
    let headers = header_map([("content-type", "application/json".into())]);
    Ok(S3Response::with_headers(GetBucketPolicyOutput { policy }, headers))
}

pub async fn put_bucket_policy(
    gateway: &S3Gateway,
    request: S3Request<PutBucketPolicyInput>,
) -> Answer<PutBucketPolicyOutput> {
    let PutBucketPolicyInput { bucket, policy: document, .. } = request.input;
    gateway.require_bucket(&bucket).await?;
    let keys = gateway.client.keys().await.map_err(in_bucket)?;
    let policy = policy::parse(document, &bucket, &keys)?;
    gateway.change_setting(&bucket, SettingChange::Policy(Some(policy))).await?;
    ok(PutBucketPolicyOutput::default())
}

pub async fn delete_bucket_policy(
    gateway: &S3Gateway,
    request: S3Request<DeleteBucketPolicyInput>,
) -> Answer<DeleteBucketPolicyOutput> {
    gateway.change_setting(&request.input.bucket, SettingChange::Policy(None)).await?;
    ok(DeleteBucketPolicyOutput::default())
}

pub async fn get_bucket_policy_status(
    gateway: &S3Gateway,
    request: S3Request<GetBucketPolicyStatusInput>,
) -> Answer<GetBucketPolicyStatusOutput> {
    let is_public = Some(!gateway.settings(&request.input.bucket).await?.openings().is_empty());
    ok(GetBucketPolicyStatusOutput { policy_status: Some(dto::PolicyStatus { is_public }) })
}

pub async fn get_public_access_block(
    gateway: &S3Gateway,
    request: S3Request<GetPublicAccessBlockInput>,
) -> Answer<GetPublicAccessBlockOutput> {
    let block = gateway.settings(&request.input.bucket).await?.block;
    let block = block
        .ok_or_else(|| unset("NoSuchPublicAccessBlockConfiguration", "public-access block"))?;
    let configuration = dto::PublicAccessBlockConfiguration {
        block_public_acls: Some(block.block_acls),
        block_public_policy: Some(block.block_policy),
        ignore_public_acls: Some(block.ignore_acls),
        restrict_public_buckets: Some(block.ignore_policy),
    };
    ok(GetPublicAccessBlockOutput { public_access_block_configuration: Some(configuration) })
}

pub async fn put_public_access_block(
    gateway: &S3Gateway,
    request: S3Request<PutPublicAccessBlockInput>,
) -> Answer<PutPublicAccessBlockOutput> {
    let (sent, mut block) =
        (request.input.public_access_block_configuration, PublicAccessBlock::default());
    block.block_acls = sent.block_public_acls == Some(true);
    block.block_policy = sent.block_public_policy == Some(true);
    block.ignore_acls = sent.ignore_public_acls == Some(true);
    block.ignore_policy = sent.restrict_public_buckets == Some(true);
    gateway.change_setting(&request.input.bucket, SettingChange::Block(Some(block))).await?;
    ok(PutPublicAccessBlockOutput::default())
}

pub async fn delete_public_access_block(
    gateway: &S3Gateway,
    request: S3Request<DeletePublicAccessBlockInput>,
) -> Answer<DeletePublicAccessBlockOutput> {
    gateway.change_setting(&request.input.bucket, SettingChange::Block(None)).await?;
    ok(DeletePublicAccessBlockOutput::default())
}

pub async fn get_bucket_tagging(
    gateway: &S3Gateway,
    request: S3Request<GetBucketTaggingInput>,
) -> Answer<GetBucketTaggingOutput> {
    let tag_set = tags::describe(&gateway.settings(&request.input.bucket).await?.tags);
    if tag_set.is_empty() {
        return Err(unset("NoSuchTagSet", "tags"));
    }
    ok(GetBucketTaggingOutput { tag_set })
}

pub async fn put_bucket_tagging(
    gateway: &S3Gateway,
    request: S3Request<PutBucketTaggingInput>,
) -> Answer<PutBucketTaggingOutput> {
    let tags = tags::checked(request.input.tagging.tag_set, MAX_BUCKET_TAGS)?;
    gateway.change_setting(&request.input.bucket, SettingChange::Tags(tags)).await?;
    ok(PutBucketTaggingOutput::default())
}

pub async fn delete_bucket_tagging(
    gateway: &S3Gateway,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Answer<DeleteBucketTaggingOutput> {
    gateway.change_setting(&request.input.bucket, SettingChange::Tags(Default::default())).await?;
    ok(DeleteBucketTaggingOutput::default())
}
