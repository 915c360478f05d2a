//! AWS Signature Version 2, with which boto3 and s3cmd presign unless they are told otherwise.

use std::collections::BTreeSet;
use std::time::{Duration, UNIX_EPOCH};

use data_encoding::BASE64;
use hmac::Mac;
use hyper::http::request::Parts;
use s3s::{S3Result, s3_error};
use sha1::Sha1;

use super::{Query, Signer, check_expiry, check_skew, joined, mac, signed_at, unsigned};
use crate::s3::attributes::text;
use crate::s3::errors::bad_argument;
use crate::s3::gateway::S3Gateway;

/// A URL's parameters that stand for headers, and are signed as those.
pub const HOISTED: [&str; 3] = ["x-amz-", "content-md5", "content-type"];

/// Of the query, only these and the `response-*` overrides are signed. They are all that choose an
/// operation, so that none can be added to a URL.
pub const SUBRESOURCES: [&str; 37] = [
    "accelerate",
    "acl",
    "analytics",
    "attributes",
    "cors",
    "delete",
    "encryption",
    "id",
    "intelligent-tiering",
    "inventory",
    "legal-hold",
    "lifecycle",
    "location",
    "logging",
    "metadataTable",
    "metrics",
    "notification",
    "object-lock",
    "ownershipControls",
    "partNumber",
    "policy",
    "policyStatus",
    "publicAccessBlock",
    "replication",
    "requestPayment",
    "restore",
    "retention",
    "select",
    "session",
    "tagging",
    "torrent",
    "uploadId",
    "uploads",
    "versionId",
    "versioning",
    "versions",
    "website",
];
/// Expiries beyond this could not be added to a time.
const LATEST_S: u64 = 1 << 36;

pub async fn verify(
    gateway: &S3Gateway,
    head: &Parts,
    query: &Query,
    host_bucket: Option<&str>,
) -> S3Result<Signer> {
    let (access_key, signature, time) = match head.headers.contains_key("authorization") {
        true => in_header(head)?,
        false => in_query(query)?,
    };
    // This version has no way to sign them.
    if let Some(name) = head.headers.keys().find(|name| name.as_str().starts_with("x-strew-")) {
        return Err(unsigned(name.as_str()));
    }
    // Parameters are signed unescaped, so one could be hidden in another, and lose its effect.
    let hides_another = |(name, value): &(&String, &String)| {
        let hides =
            |other: &&str| value.split('&').skip(1).any(|it| it.split('=').next() == Some(other));
        is_signed(name) && (name.contains(['&', '=']) || SUBRESOURCES.iter().any(hides))
    };
    if let Some((name, _)) = query.iter().find(hides_another) {
        return Err(bad_argument(name, "that parameter needs Signature Version 4"));
    }
    let (signer, secret) = Signer::find(gateway, access_key, None).await?;
    let (path, start) = (head.uri.path(), start_of_string(head, time));
    let resource = host_bucket.map_or(path.to_owned(), |bucket| format!("/{bucket}{path}"));
    let string_for =
        |resource: &str| [&start[..], resource.as_bytes(), subresources(query).as_bytes()].concat();
    // boto3 signs a bucket's path with a slash at its end, and sends it with none.
    let with_slash = (resource.matches('/').count() == 1).then(|| format!("{resource}/"));
    let mut resources = with_slash.iter().chain([&resource]);
    match resources.any(|resource| has_signed(&secret, &string_for(resource), signature)) {
        true => Ok(signer),
        false => Err(signer.mismatch(&string_for(&resource), signature)),
    }
}

pub async fn verify_form(
    gateway: &S3Gateway,
    access_key: &str,
    policy: &str,
    signature: &str,
) -> S3Result<Signer> {
    let (signer, secret) = Signer::find(gateway, access_key, None).await?;
    match has_signed(&secret, policy.as_bytes(), signature) {
        true => Ok(signer),
        false => Err(signer.mismatch(policy.as_bytes(), signature)),
    }
}

/// The access key, the signature, and the time as it is signed.
type Claim<'a> = (&'a str, &'a str, &'a str);

fn in_header(head: &Parts) -> S3Result<Claim<'_>> {
    let header = text(&head.headers, "authorization").and_then(|it| it.strip_prefix("AWS "));
    let (access_key, signature) = header.and_then(|it| it.split_once(':')).ok_or_else(|| {
        bad_argument("Authorization", "sign with AWS4-HMAC-SHA256, or as AWS KEY:SIGNATURE")
    })?;
    check_skew(signed_at(head)?)?;
    let date = text(&head.headers, "date").filter(|_| !head.headers.contains_key("x-amz-date"));
    Ok((access_key, signature, date.unwrap_or_default()))
}

fn in_query(query: &Query) -> S3Result<Claim<'_>> {
    let lacks = |name: &str| s3_error!(AccessDenied, "the URL lacks a valid {name}");
    let field = |name: &str| query.get(name).map(String::as_str).ok_or_else(|| lacks(name));
    let expires: u64 = field("Expires")?.parse().map_err(|_| lacks("Expires"))?;
    check_expiry(UNIX_EPOCH + Duration::from_secs(expires.min(LATEST_S)))?;
    Ok((field("AWSAccessKeyId")?, field("Signature")?, field("Expires")?))
}

/// All of the string to sign that comes before the resource.
fn start_of_string(head: &Parts, time: &str) -> Vec<u8> {
    let mut lines = vec![
        head.method.as_str().into(),
        joined(head, "content-md5"),
        joined(head, "content-type"),
        time.into(),
    ];
    let names = head.headers.keys().map(|name| name.as_str());
    let names: BTreeSet<_> = names.filter(|name| name.starts_with("x-amz-")).collect();
    lines.extend(
        names.into_iter().map(|name| [name.as_bytes(), b":", &joined(head, name)].concat()),
    );
    lines.push(Vec::new());
    lines.join(&b'\n')
}

fn is_signed(parameter: &str) -> bool {
    SUBRESOURCES.contains(&parameter) || parameter.starts_with("response-")
}

fn subresources(query: &Query) -> String {
    let signed: BTreeSet<_> = query.iter().filter(|(name, _)| is_signed(name)).collect();
    let marks = std::iter::once('?').chain(std::iter::repeat('&'));
    let parameters = marks.zip(signed).map(|(mark, (name, value))| match value.is_empty() {
        true => format!("{mark}{name}"),
        false => format!("{mark}{name}={value}"),
    });
    parameters.collect()
}

/// Compares in constant time.
fn has_signed(secret: &str, text: &[u8], signature: &str) -> bool {
    // A plus that was not escaped in a URL arrives as a space.
    let given = BASE64.decode(signature.replace(' ', "+").as_bytes()).unwrap_or_default();
    mac::<Sha1>(secret.as_bytes(), text).verify_slice(&given).is_ok()
}
