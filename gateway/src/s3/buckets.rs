//! Buckets, and the one ACL that there is.

use s3s::dto::{
    self, CreateBucketInput, CreateBucketOutput, DeleteBucketInput, DeleteBucketOutput,
    GetBucketAclInput, GetBucketAclOutput, GetBucketLocationInput, GetBucketLocationOutput,
    GetObjectAclInput, GetObjectAclOutput, HeadBucketInput, HeadBucketOutput, ListBucketsInput,
    ListBucketsOutput, PutBucketAclInput, PutBucketAclOutput, PutObjectAclInput,
    PutObjectAclOutput,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{BucketInfo, ErrorKind};

use super::answers::{Answer, OWNER, ok, owner, timestamp};
use super::caller::{Caller, only_appends};
use super::errors::{in_bucket, lacking};
use super::gateway::S3Gateway;
use super::locks;
use super::target::Target;
use super::versioning::change_versioning;

/// There, and nowhere else, S3 lets a bucket's owner create it again.
const FIRST_REGION: &str = "us-east-1";

pub async fn create_bucket(
    gateway: &S3Gateway,
    request: S3Request<CreateBucketInput>,
) -> Answer<CreateBucketOutput> {
    let name = &request.input.bucket;
    let (bucket, caller) = (gateway.bucket(name)?, Caller::of(&request)?);
    let has_locks = request.input.object_lock_enabled_for_bucket == Some(true);
    if has_locks && caller.append_only {
        return Err(only_appends());
    }
    match bucket.create().await {
        Err(error) if error.kind() != ErrorKind::ConditionFailed => return Err(in_bucket(error)),
        Err(_) if region(&request) != FIRST_REGION => {
            return Err(s3_error!(BucketAlreadyOwnedByYou));
        }
        _ => {}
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
    if Caller::of(&request)?.is_confined() {
        // Making it again would be a way to drop its policy.
        let has_rules = |info: &BucketInfo| {
            info.bucket.as_str() == request.input.bucket
                && (info.spread, info.policy, info.ttl_ms) != Default::default()
        };
        if gateway.client.buckets().await.map_err(in_bucket)?.iter().any(has_rules)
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
    let grant = Caller::of(&request)?.grant.clone();
    let input = request.input;
    let limit = match input.max_buckets.unwrap_or(10_000) {
        limit @ 1..=10_000 => limit as usize,
        _ => return Err(s3_error!(InvalidArgument, "max-buckets is from 1 to 10,000")),
    };
    let mut all = gateway.client.buckets().await.map_err(in_bucket)?;
    all.retain(|info| {
        let name = info.bucket.as_str();
        grant.may_read(&info.bucket)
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

pub async fn get_bucket_acl(
    gateway: &S3Gateway,
    request: S3Request<GetBucketAclInput>,
) -> Answer<GetBucketAclOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    ok(GetBucketAclOutput { grants: Some(private()), owner: Some(owner()) })
}

pub async fn put_bucket_acl(
    gateway: &S3Gateway,
    request: S3Request<PutBucketAclInput>,
) -> Answer<PutBucketAclOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    check_private(request.input.access_control_policy)?;
    ok(PutBucketAclOutput::default())
}

pub async fn get_object_acl(
    gateway: &S3Gateway,
    request: S3Request<GetObjectAclInput>,
) -> Answer<GetObjectAclOutput> {
    let input = &request.input;
    Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
        .await?
        .stat()
        .await?;
    ok(GetObjectAclOutput { grants: Some(private()), owner: Some(owner()), ..Default::default() })
}

pub async fn put_object_acl(
    gateway: &S3Gateway,
    request: S3Request<PutObjectAclInput>,
) -> Answer<PutObjectAclOutput> {
    let input = &request.input;
    Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
        .await?
        .stat()
        .await?;
    check_private(request.input.access_control_policy)?;
    ok(PutObjectAclOutput::default())
}

fn region<T>(request: &S3Request<T>) -> &str {
    request.region.as_ref().map_or(FIRST_REGION, |region| region.as_str())
}

fn private() -> Vec<dto::Grant> {
    let grantee = dto::Grantee {
        id: Some(OWNER.into()),
        display_name: Some(OWNER.into()),
        email_address: None,
        type_: dto::Type::from_static(dto::Type::CANONICAL_USER),
        uri: None,
    };
    vec![dto::Grant {
        grantee: Some(grantee),
        permission: Some(dto::Permission::from_static(dto::Permission::FULL_CONTROL)),
    }]
}

fn check_private(policy: Option<dto::AccessControlPolicy>) -> S3Result {
    let is_owners = |grant: &dto::Grant| {
        grant.grantee.as_ref().is_some_and(|grantee| grantee.id.as_deref() == Some(OWNER))
            && grant
                .permission
                .as_ref()
                .is_some_and(|permission| permission.as_str() == dto::Permission::FULL_CONTROL)
    };
    let is_private =
        policy.and_then(|policy| policy.grants).unwrap_or_default().iter().all(is_owners);
    is_private.then_some(()).ok_or_else(|| lacking("ACLs beyond private"))
}
