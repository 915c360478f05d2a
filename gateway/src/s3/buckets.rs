//! Making, listing and removing buckets.

use hyper::StatusCode;
use s3s::dto::{
    self, CreateBucketInput, CreateBucketOutput, DeleteBucketInput, DeleteBucketOutput,
    GetBucketLocationInput, GetBucketLocationOutput, HeadBucketInput, HeadBucketOutput,
    ListBucketsInput, ListBucketsOutput,
};
use s3s::{S3Request, s3_error};
use strew_node::{BucketInfo, ErrorKind, PublicAccessBlock, SettingChange};

use super::actions::Action;
use super::answers::{Answer, ok, owner, timestamp};
use super::caller::{Access, Caller, Resource, only_appends};
use super::errors::{coded, in_bucket};
use super::gateway::S3Gateway;
use super::versioning::change_versioning;
use super::{acls, locks};

/// There, and nowhere else, S3 lets a bucket's owner create it again.
const FIRST_REGION: &str = "us-east-1";

pub async fn create_bucket(
    gateway: &S3Gateway,
    request: S3Request<CreateBucketInput>,
) -> Answer<CreateBucketOutput> {
    let name = &request.input.bucket;
    let (bucket, caller) = (gateway.bucket(name)?, Caller::of(&request)?);
    let has_locks = request.input.object_lock_enabled_for_bucket == Some(true);
    let access = Access::of(&request)?;
    let is_public = acls::is_public(access, &request.headers, None)?;
    let ownership = request.input.object_ownership.as_ref().map(dto::ObjectOwnership::as_str);
    let has_no_acls = ownership == Some(dto::ObjectOwnership::BUCKET_OWNER_ENFORCED);
    if has_locks && caller.appender().is_some() {
        return Err(only_appends());
    } else if is_public && has_no_acls {
        let words = "BucketOwnerEnforced turns ACLs off";
        return Err(coded(StatusCode::BAD_REQUEST, "InvalidBucketAclWithObjectOwnership", words));
    } else if is_public {
        acls::allow_opening(access)?;
    }
    if has_locks {
        for operation in ["PutBucketVersioning", "PutObjectLockConfiguration"] {
            access.allow(Action::of(operation), Resource::Bucket)?;
        }
    }
    match bucket.create().await {
        Err(error) if error.kind() != ErrorKind::ConditionFailed => return Err(in_bucket(error)),
        Err(_) if region(&request) != FIRST_REGION => {
            return Err(s3_error!(BucketAlreadyOwnedByYou));
        }
        // A limited key cannot make anything public in any case.
        Ok(_) if has_no_acls && caller.is_full() => {
            let mut block = PublicAccessBlock::default();
            (block.block_acls, block.ignore_acls) = (true, true);
            gateway.change_setting(name, SettingChange::Block(Some(block))).await?;
        }
        _ => {}
    }
    if is_public {
        gateway.change_setting(name, SettingChange::PublicListing(true)).await?;
    }
    // A client that missed the answer asks again, and a default retention that was set since must stay.
    if has_locks && !bucket.versioning().await.map_err(in_bucket)?.is_some_and(|it| it.lockable) {
        change_versioning(&bucket, caller, locks::enabling(None)).await?;
    }
    ok(CreateBucketOutput { location: Some(format!("/{name}")) })
}

pub async fn head_bucket(
    gateway: &S3Gateway,
    request: S3Request<HeadBucketInput>,
) -> Answer<HeadBucketOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    ok(HeadBucketOutput { bucket_region: Some(region(&request).into()), ..Default::default() })
}

pub async fn delete_bucket(
    gateway: &S3Gateway,
    request: S3Request<DeleteBucketInput>,
) -> Answer<DeleteBucketOutput> {
    let bucket = gateway.bucket(&request.input.bucket)?;
    if !Caller::of(&request)?.is_full() {
        // Making it again would be a way to drop its policy.
        let has_rules = |info: &BucketInfo| {
            info.bucket.as_str() == request.input.bucket
                && (info.spread, info.policy, info.ttl_ms) != Default::default()
        };
        let settings = gateway.settings(&request.input.bucket).await?;
        if settings.policy.is_some()
            || settings.block.is_some()
            || !settings.lifecycle.is_empty()
            || gateway.client.buckets().await.map_err(in_bucket)?.iter().any(has_rules)
            || bucket.versioning().await.map_err(in_bucket)?.is_some()
        {
            return Err(s3_error!(
                AccessDenied,
                "a key for some buckets may not remove one that has a policy"
            ));
        }
    }
    match bucket.remove().await {
        Ok(()) => ok(DeleteBucketOutput::default()),
        Err(error) if error.kind() == ErrorKind::Refused && !error.is_denied() => {
            Err(s3_error!(BucketNotEmpty, "{error:#}"))
        }
        Err(error) => Err(in_bucket(error)),
    }
}

pub async fn list_buckets(
    gateway: &S3Gateway,
    request: S3Request<ListBucketsInput>,
) -> Answer<ListBucketsOutput> {
    let signer = Caller::of(&request)?.signer.clone();
    let input = request.input;
    let limit = match input.max_buckets.unwrap_or(10_000) {
        limit @ 1..=10_000 => limit as usize,
        _ => return Err(s3_error!(InvalidArgument, "max-buckets is from 1 to 10,000")),
    };
    let mut all = gateway.client.buckets().await.map_err(in_bucket)?;
    all.retain(|info| {
        let name = info.bucket.as_str();
        signer.as_ref().is_some_and(|signer| signer.key.grant.may_read(&info.bucket))
            && name.starts_with(input.prefix.as_deref().unwrap_or_default())
            && Some(name) > input.continuation_token.as_deref()
    });
    let continuation_token = (all.len() > limit).then(|| all[limit - 1].bucket.to_string());
    let buckets = all.iter().take(limit).map(|info| dto::Bucket {
        name: Some(info.bucket.to_string()),
        creation_date: Some(timestamp(info.created_ms)),
        bucket_region: None,
    });
    ok(ListBucketsOutput {
        buckets: Some(buckets.collect()),
        continuation_token,
        owner: Some(owner()),
        prefix: input.prefix,
    })
}

/// A bucket is in whichever region its client believes it to be.
pub async fn get_bucket_location(
    gateway: &S3Gateway,
    request: S3Request<GetBucketLocationInput>,
) -> Answer<GetBucketLocationOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    let named = Some(region(&request)).filter(|&region| region != FIRST_REGION);
    ok(GetBucketLocationOutput {
        location_constraint: named.map(|region| region.to_owned().into()),
    })
}

/// The one that the request was signed for. s3cmd calls the first `US`.
fn region<T>(request: &S3Request<T>) -> &str {
    let signer = Caller::of(request).ok().and_then(|caller| caller.signer.as_ref());
    let region = signer.and_then(|signer| signer.region.as_deref());
    region.filter(|region| !["", "US"].contains(region)).unwrap_or(FIRST_REGION)
}
