//! The settings that no bucket can have. Tools read and delete them to make sure of that, and get
//! what S3 says of a bucket that has none.

use s3s::dto::{GetBucketRequestPaymentInput, GetBucketRequestPaymentOutput, Payer};
use s3s::{S3Request, s3_error};

use super::answers::{Answer, ok};
use super::caller::Access;
use super::errors::unset;
use super::exchange::Exchange;
use super::gateway::S3Gateway;

/// By the end of the operation's name. For the rest, which have ids, it is `NoSuchConfiguration`.
const CODES: [(&str, &str); 4] = [
    ("Encryption", "ServerSideEncryptionConfigurationNotFoundError"),
    ("OwnershipControls", "OwnershipControlsNotFoundError"),
    ("Replication", "ReplicationConfigurationNotFoundError"),
    ("Website", "NoSuchWebsiteConfiguration"),
];

pub async fn not_found<I, O>(gateway: &S3Gateway, request: S3Request<I>) -> Answer<O> {
    gateway.require_bucket(Access::of(&request)?.bucket.as_str()).await?;
    let exchange = Exchange::of(&request.extensions);
    let operation = exchange.operation.get().ok_or_else(|| s3_error!(InternalError))?;
    let known = CODES.iter().find(|(end, _)| operation.ends_with(end));
    Err(unset(known.map_or("NoSuchConfiguration", |(_, code)| code), "such setting"))
}

pub async fn empty<I, O: Default>(gateway: &S3Gateway, request: S3Request<I>) -> Answer<O> {
    gateway.require_bucket(Access::of(&request)?.bucket.as_str()).await?;
    ok(O::default())
}

pub async fn get_bucket_request_payment(
    gateway: &S3Gateway,
    request: S3Request<GetBucketRequestPaymentInput>,
) -> Answer<GetBucketRequestPaymentOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    ok(GetBucketRequestPaymentOutput { payer: Some(Payer::from_static(Payer::BUCKET_OWNER)) })
}
