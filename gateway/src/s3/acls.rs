//! The two ACLs that there are: `private` and `public-read`.

use hyper::HeaderMap;
use s3s::dto::{
    self, GetBucketAclInput, GetBucketAclOutput, GetObjectAclInput, GetObjectAclOutput,
    PutBucketAclInput, PutBucketAclOutput, PutObjectAclInput, PutObjectAclOutput,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{Attributes, PutRequest, SettingChange};

use super::actions::Action;
use super::answers::{Answer, OWNER, ok, owner};
use super::attributes::text;
use super::caller::{Access, Resource, blocked, needs_full_key};
use super::errors::{bad_argument, lacking};
use super::gateway::S3Gateway;
use super::target::Target;

const HEADER: &str = "x-amz-acl";
const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const OTHERS: &str = "ACLs beyond private and public-read";

pub async fn get_bucket_acl(
    gateway: &S3Gateway,
    request: S3Request<GetBucketAclInput>,
) -> Answer<GetBucketAclOutput> {
    let is_public = gateway.settings(&request.input.bucket).await?.public_listing;
    ok(GetBucketAclOutput { grants: Some(grants(is_public)), owner: Some(owner()) })
}

pub async fn put_bucket_acl(
    gateway: &S3Gateway,
    request: S3Request<PutBucketAclInput>,
) -> Answer<PutBucketAclOutput> {
    let (access, input) = (Access::of(&request)?, &request.input);
    let settings = gateway.settings(&input.bucket).await?;
    let is_public = is_public(access, &request.headers, input.access_control_policy.as_ref())?;
    if is_public {
        allow_opening(access)?;
    }
    // Tools make a private bucket private, and that must also work through a limited gateway.
    if is_public || settings.public_listing || settings.public_read {
        gateway.change_setting(&input.bucket, SettingChange::PublicListing(is_public)).await?;
    }
    ok(PutBucketAclOutput::default())
}

pub async fn get_object_acl(
    gateway: &S3Gateway,
    request: S3Request<GetObjectAclInput>,
) -> Answer<GetObjectAclOutput> {
    let input = &request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let mark = target.stat().await?.attributes.get(Attributes::PUBLIC).cloned();
    let is_public = mark.is_some() && mark == gateway.settings(&input.bucket).await?.public_mark;
    ok(GetObjectAclOutput {
        grants: Some(grants(is_public)),
        owner: Some(owner()),
        ..Default::default()
    })
}

pub async fn put_object_acl(
    gateway: &S3Gateway,
    request: S3Request<PutObjectAclInput>,
) -> Answer<PutObjectAclOutput> {
    let (access, input) = (Access::of(&request)?, &request.input);
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let info = target.stat().await?;
    let mark = match is_public(access, &request.headers, input.access_control_policy.as_ref())? {
        true => Some(mark(gateway, access, &input.key).await?),
        false => None,
    };
    if info.attributes.get(Attributes::PUBLIC) != mark.as_ref() {
        target.blame(target.meta().await?.attribute(Attributes::PUBLIC, mark).await).await?;
    }
    ok(PutObjectAclOutput::default())
}

/// Gives a put the ACL that its request asks for.
pub async fn as_asked<T>(
    put: PutRequest,
    gateway: &S3Gateway,
    request: &S3Request<T>,
    key: &str,
) -> S3Result<PutRequest> {
    let access = Access::of(request)?;
    Ok(match is_public(access, &request.headers, None)? {
        true => put.attribute(Attributes::PUBLIC, mark(gateway, access, key).await?),
        false => put,
    })
}

pub fn allow_opening(access: &Access) -> S3Result {
    access.allow(Action::of("PutBucketAcl"), Resource::Bucket)?;
    access.caller.is_full().then_some(()).ok_or_else(|| needs_full_key("making a bucket public"))
}

/// What makes an object of this bucket public, if the caller may do that.
async fn mark(gateway: &S3Gateway, access: &Access, key: &str) -> S3Result<String> {
    access.allow_publishing(key)?;
    if let Some(mark) = &access.settings.public_mark {
        return Ok(mark.clone());
    }
    let first = SettingChange::PublicMark(format!("{:016x}", rand::random::<u64>()));
    let mark = gateway.change_setting(access.bucket.as_str(), first).await?.public_mark.clone();
    mark.ok_or_else(|| s3_error!(OperationAborted, "the bucket has just been made private"))
}

/// Reads a canned ACL, or the document that stands for one.
pub fn is_public(
    access: &Access,
    headers: &HeaderMap,
    document: Option<&dto::AccessControlPolicy>,
) -> S3Result<bool> {
    match text(headers, HEADER).unwrap_or_default() {
        "" => document.map_or(Ok(false), is_public_by),
        _ if document.is_some() => {
            Err(s3_error!(UnexpectedContent, "give a canned ACL or a document, not both"))
        }
        "private" | "bucket-owner-read" | "bucket-owner-full-control" => Ok(false),
        "public-read" => Ok(true),
        "public-read-write" | "authenticated-read" if access.settings.block().block_acls => {
            Err(blocked())
        }
        "public-read-write" | "authenticated-read" | "aws-exec-read" | "log-delivery-write" => {
            Err(lacking(OTHERS))
        }
        _ => Err(bad_argument(HEADER, "the ACL is private or public-read")),
    }
}

fn is_public_by(document: &dto::AccessControlPolicy) -> S3Result<bool> {
    let opens = |grant: &dto::Grant| {
        let grantee = grant.grantee.as_ref().map(|it| (it.id.as_deref(), it.uri.as_deref()));
        match (grantee, grant.permission.as_ref().map(dto::Permission::as_str)) {
            (Some((Some(OWNER), _)), Some(dto::Permission::FULL_CONTROL)) => Ok(false),
            (Some((_, Some(EVERYONE))), Some(dto::Permission::READ)) => Ok(true),
            _ => Err(lacking(OTHERS)),
        }
    };
    document
        .grants
        .iter()
        .flatten()
        .try_fold(false, |is_public, grant| Ok(opens(grant)? || is_public))
}

fn grants(is_public: bool) -> Vec<dto::Grant> {
    let grant = |kind, (id, uri): (Option<&str>, Option<&str>), permission| dto::Grant {
        grantee: Some(dto::Grantee {
            id: id.map(String::from),
            display_name: id.map(String::from),
            email_address: None,
            type_: dto::Type::from_static(kind),
            uri: uri.map(String::from),
        }),
        permission: Some(dto::Permission::from_static(permission)),
    };
    let owner =
        grant(dto::Type::CANONICAL_USER, (Some(OWNER), None), dto::Permission::FULL_CONTROL);
    let everyone = grant(dto::Type::GROUP, (None, Some(EVERYONE)), dto::Permission::READ);
    [owner].into_iter().chain(is_public.then_some(everyone)).collect()
}
