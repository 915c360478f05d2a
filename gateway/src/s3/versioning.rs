//! Turning a bucket's versions on, and suspending them.

use s3s::dto::{
    BucketVersioningStatus, GetBucketVersioningInput, GetBucketVersioningOutput,
    PutBucketVersioningInput, PutBucketVersioningOutput,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{Bucket, KeepVersions, VersioningChange};

use super::answers::{Answer, ok};
use super::caller::Caller;
use super::errors::{in_bucket, lacking};
use super::gateway::S3Gateway;

pub async fn get_bucket_versioning(
    gateway: &S3Gateway,
    request: S3Request<GetBucketVersioningInput>,
) -> Answer<GetBucketVersioningOutput> {
    let versioning =
        gateway.bucket(&request.input.bucket)?.versioning().await.map_err(in_bucket)?;
    let status = versioning.map(|versioning| match versioning.suspended {
        true => BucketVersioningStatus::from_static(BucketVersioningStatus::SUSPENDED),
        false => BucketVersioningStatus::from_static(BucketVersioningStatus::ENABLED),
    });
    ok(GetBucketVersioningOutput { status, mfa_delete: None })
}

pub async fn put_bucket_versioning(
    gateway: &S3Gateway,
    request: S3Request<PutBucketVersioningInput>,
) -> Answer<PutBucketVersioningOutput> {
    let asked = &request.input.versioning_configuration;
    if asked.mfa_delete.as_ref().is_some_and(|mfa| mfa.as_str() != "Disabled") {
        return Err(lacking("MFA"));
    }
    let mut change = VersioningChange::default();
    change.keep = match asked.status.as_ref().map(BucketVersioningStatus::as_str) {
        Some(BucketVersioningStatus::ENABLED) => Some(KeepVersions::AsBefore),
        Some(BucketVersioningStatus::SUSPENDED) => Some(KeepVersions::Suspended),
        None => None,
        Some(_) => return Err(s3_error!(MalformedXML, "the status is Enabled or Suspended")),
    };
    change_versioning(&gateway.bucket(&request.input.bucket)?, Caller::of(&request)?, change)
        .await?;
    ok(PutBucketVersioningOutput::default())
}

pub async fn change_versioning(
    bucket: &Bucket,
    caller: &Caller,
    change: VersioningChange,
) -> S3Result {
    let before = bucket.versioning().await.map_err(in_bucket)?;
    let after = change.apply(before, Default::default());
    let after = after.map_err(|error| s3_error!(InvalidBucketState, "{error:#}"))?;
    if !caller.is_full() && after.zip(before).is_some_and(|(new, old)| new.is_weaker_than(&old)) {
        return Err(s3_error!(
            AccessDenied,
            "a key for some buckets may not weaken their versions or locks"
        ));
    }
    bucket.change_versioning(change).await.map(drop).map_err(in_bucket)
}
