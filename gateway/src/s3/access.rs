//! Who may do what, and what nobody can.

use hyper::{HeaderMap, Method};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use strew_node::{KeyInfo, Terms, VersionId};

use super::answers::OWNER;
use super::attributes::text;
use super::caller::Caller;
use super::errors::{in_bucket, lacking};
use super::front::{Operation, Query};
use super::gateway::S3Gateway;
use super::target::parse_version;

/// The starts of headers that ask for what Strew lacks.
const LACKING: [(&str, &str); 6] = [
    ("x-amz-server-side-encryption", "server-side encryption"),
    ("x-amz-copy-source-server-side-encryption", "server-side encryption"),
    ("x-amz-grant-", "ACLs beyond private"),
    ("x-amz-website-redirect-location", "websites"),
    ("x-amz-write-offset-bytes", "appends"),
    ("x-amz-mfa", "MFA"),
];

const REPLACING: [&str; 5] =
    ["PutObject", "CopyObject", "DeleteObject", "CreateBucket", "DeleteBucket"];

const WRITING: [&str; 4] =
    ["PutObject", "CopyObject", "CreateMultipartUpload", "CompleteMultipartUpload"];

/// Settings that cannot be made, and how S3 says that a bucket has none.
const NEVER_SET: [(&str, &str); 9] = [
    ("GetBucketCors", "NoSuchCORSConfiguration"),
    ("GetBucketEncryption", "ServerSideEncryptionConfigurationNotFoundError"),
    ("GetBucketLifecycleConfiguration", "NoSuchLifecycleConfiguration"),
    ("GetBucketOwnershipControls", "OwnershipControlsNotFoundError"),
    ("GetBucketPolicy", "NoSuchBucketPolicy"),
    ("GetBucketReplication", "ReplicationConfigurationNotFoundError"),
    ("GetBucketTagging", "NoSuchTagSet"),
    ("GetBucketWebsite", "NoSuchWebsiteConfiguration"),
    ("GetPublicAccessBlock", "NoSuchPublicAccessBlockConfiguration"),
];

impl S3Gateway {
    async fn key(&self, access_key: &str) -> S3Result<(KeyInfo, Terms)> {
        let found = self.client.resolve_key_with_terms(access_key).await.map_err(in_bucket)?;
        found
            .ok_or_else(|| s3_error!(InvalidAccessKeyId, "there is no such key, or it was revoked"))
    }
}

#[async_trait::async_trait]
impl S3Auth for S3Gateway {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        self.key(access_key)
            .await?
            .0
            .secret_key
            .map(Into::into)
            .ok_or_else(|| s3_error!(AccessDenied))
    }
}

#[async_trait::async_trait]
impl S3Access for S3Gateway {
    /// Leaves the [`Caller`] among the request's extensions.
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result {
        let operation = request.s3_op().name().to_owned();
        let credentials = request.credentials().ok_or_else(|| s3_error!(AccessDenied))?;
        let caller = Caller::new(self.key(&credentials.access_key).await?);
        if let Some(Operation(name)) = request.extensions_mut().get() {
            name.get_or_init(|| operation.clone());
        }
        self.check_host(text(request.headers(), "host").unwrap_or_default()).await?;
        if let Some(bucket) = request.s3_path().get_bucket_name() {
            let writes = ![Method::GET, Method::HEAD].contains(request.method());
            caller.allow(bucket, writes.then_some(&operation))?;
            if let Some(&(_, code)) = NEVER_SET.iter().find(|(name, _)| *name == operation) {
                self.require_bucket(bucket).await?;
                let mut error = S3Error::new(S3ErrorCode::Custom(code.into()));
                error.set_status_code(hyper::StatusCode::NOT_FOUND);
                return Err(error);
            }
        }
        let query = Query::of(request.extensions_mut());
        let version = query.get("versionId").map(|id| parse_version(id)).transpose()?;
        if version.is_some_and(|id| id != VersionId::Null) && WRITING.contains(&operation.as_str())
        {
            return Err(s3_error!(
                InvalidArgument,
                "a write makes a new version, and cannot name one"
            ));
        }
        // s3s takes whatever it does not know for the plain operation.
        let names_more = |(name, value): &(&String, &String)| {
            ["partNumber", "uploadId"].contains(&name.as_str())
                || (value.is_empty() && !name.to_ascii_lowercase().starts_with("x-"))
        };
        if let Some((name, _)) =
            query.iter().find(names_more).filter(|_| REPLACING.contains(&operation.as_str()))
        {
            return Err(lacking(&format!("{operation} with ?{name}")));
        }
        check_headers(request.headers())?;
        request.extensions_mut().insert(caller);
        Ok(())
    }
}

fn check_headers(headers: &HeaderMap) -> S3Result {
    let is_sent = |start: &str| headers.keys().any(|name| name.as_str().starts_with(start));
    let is_other_than =
        |name, allowed: &[&str]| text(headers, name).is_some_and(|value| !allowed.contains(&value));
    if let Some((_, what)) = LACKING.iter().find(|(start, _)| is_sent(start)) {
        Err(lacking(what))
    } else if is_other_than(
        "x-amz-acl",
        &["", "private", "bucket-owner-read", "bucket-owner-full-control"],
    ) {
        Err(lacking("ACLs beyond private"))
    } else if is_other_than("x-amz-storage-class", &["", "STANDARD"]) {
        Err(s3_error!(
            InvalidStorageClass,
            "the only storage class is STANDARD; x-strew-reliability sets a target"
        ))
    } else if ["x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"]
        .iter()
        .any(|name| is_other_than(name, &[OWNER]))
    {
        Err(s3_error!(AccessDenied, "every bucket's owner is {OWNER}"))
    } else {
        Ok(())
    }
}
