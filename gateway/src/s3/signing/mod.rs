//! Finds out which key signed a request.
//!
//! s3s can do this too, but it refuses regions and bodies that AWS takes, and it reads the signed
//! headers more strictly than AWS does. Once the signature is checked here, those can be put right.

pub mod v2;
pub mod v4;

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use hmac::{EagerHash, Hmac, KeyInit, Mac};
use hyper::header::{HeaderName, HeaderValue};
use hyper::http::request::Parts;
use s3s::{S3Error, S3Result, s3_error};
use strew_node::{KeyInfo, Terms};

use super::attributes::text;
use super::errors::{Detail, bad_argument, in_bucket};
use super::gateway::S3Gateway;

/// As in S3, how far a client's clock may be from the gateway's.
const MAX_SKEW: Duration = Duration::from_secs(15 * 60);
/// A presigned URL may carry these headers in its query.
const HOISTED: [&str; 11] = [
    "x-amz-acl",
    "x-amz-copy-source",
    "x-amz-metadata-directive",
    "x-amz-grant-",
    "x-amz-meta-",
    "x-amz-object-lock-",
    "x-amz-server-side-",
    "x-amz-storage-class",
    "x-amz-tagging",
    "x-amz-website-",
    "x-strew-",
];

pub type Query = HashMap<String, String>;

/// A key whose signature was found good.
#[derive(Clone)]
pub struct Signer {
    pub key: KeyInfo,
    pub terms: Terms,
    /// The one that the client believes the bucket to be in.
    pub region: Option<String>,
}

/// How a body is tied to its signature.
pub enum Payload {
    Unsigned,
    /// It must have this SHA-256, in hexadecimal.
    Hashed(String),
    /// It is aws-chunked. Its chunks may be signed.
    Chunked(Option<v4::ChunkSigner>),
}

/// `None` for a request that is not signed. One that is signed wrongly is refused.
pub async fn verify(
    gateway: &S3Gateway,
    head: &mut Parts,
    query: &Query,
    host_bucket: Option<&str>,
) -> S3Result<(Option<Signer>, Payload)> {
    // The signature would cover all the values, and the gateway act on one.
    for name in ["authorization", "host", "x-amz-content-sha256", "x-amz-decoded-content-length"] {
        if head.headers.get_all(name).iter().count() > 1 {
            return Err(bad_argument(name, format!("the header {name} is given twice")));
        }
    }
    let header = head.headers.contains_key("authorization");
    let is_v4 = text(&head.headers, "authorization").is_some_and(|it| it.starts_with(v4::SCHEME));
    // A URL whose signature was moved to a header would be rid of its expiry.
    let is_presigned =
        ["X-Amz-Signature", "X-Amz-Expires"].iter().any(|it| query.contains_key(*it));
    match (header, is_presigned, query.contains_key("Signature")) {
        (false, false, false) => Ok((None, Payload::Unsigned)),
        (false, true, false) | (true, false, false) if is_v4 || !header => {
            let (signer, payload) = v4::verify(gateway, head, query).await?;
            hoist(head, query, &HOISTED)?;
            Ok((Some(signer), payload))
        }
        (false, false, true) | (true, false, false) => {
            hoist(head, query, &v2::HOISTED)?;
            let signer = v2::verify(gateway, head, query, host_bucket).await?;
            let is_chunked = head.headers.contains_key("x-amz-decoded-content-length");
            Ok((Some(signer), if is_chunked { Payload::Chunked(None) } else { Payload::Unsigned }))
        }
        _ => Err(bad_argument("Authorization", "a request may be signed in one way only")),
    }
}

/// Turns the query's parameters that begin like one of `starts` into headers.
fn hoist(head: &mut Parts, query: &Query, starts: &[&str]) -> S3Result {
    for (name, value) in query {
        let begins =
            |start: &&str| name.get(..start.len()).is_some_and(|it| it.eq_ignore_ascii_case(start));
        if starts.iter().any(begins) {
            let malformed = || bad_argument(name, "that parameter cannot stand for a header");
            let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| malformed())?;
            head.headers
                .entry(HeaderName::try_from(name).map_err(|_| malformed())?)
                .or_insert(value);
        }
    }
    Ok(())
}

impl Signer {
    /// A key and its secret. The caller has yet to check a signature against that.
    async fn find(
        gateway: &S3Gateway,
        access_key: &str,
        region: Option<&str>,
    ) -> S3Result<(Self, String)> {
        let found = gateway.client.resolve_key_with_terms(access_key).await.map_err(in_bucket)?;
        let (mut key, terms) = found.ok_or_else(|| {
            s3_error!(InvalidAccessKeyId, "there is no such key, or it was revoked")
                .field("AWSAccessKeyId", access_key)
        })?;
        let secret = key.secret_key.take().ok_or_else(|| s3_error!(AccessDenied))?;
        Ok((Self { key, terms, region: region.map(String::from) }, secret))
    }

    /// Shows what was signed, which is how people find the fault in a client.
    fn mismatch(&self, signed: &[u8], given: &str) -> S3Error {
        s3_error!(
            SignatureDoesNotMatch,
            "the signature is not the one that the key's secret gives; check the secret, and that no proxy changes the request"
        )
        .field("AWSAccessKeyId", &self.key.access_key)
        .field("StringToSign", String::from_utf8_lossy(signed))
        .field("SignatureProvided", given)
    }
}

fn mac<D: EagerHash>(key: &[u8], message: &[u8]) -> Hmac<D> {
    let mac = Hmac::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(message)
}

/// Clients set their clocks by the fields of this error.
fn check_skew(signed_at: SystemTime) -> S3Result {
    let now = SystemTime::now();
    if now.duration_since(signed_at).unwrap_or_else(|ahead| ahead.duration()) <= MAX_SKEW {
        return Ok(());
    }
    Err(s3_error!(
        RequestTimeTooSkewed,
        "the client's clock and the gateway's are over 15 minutes apart"
    )
    .field("RequestTime", shown(signed_at))
    .field("ServerTime", shown(now))
    .field("MaxAllowedSkewMilliseconds", MAX_SKEW.as_millis()))
}

fn check_expiry(expires: SystemTime) -> S3Result {
    let now = SystemTime::now();
    if now < expires {
        return Ok(());
    }
    Err(s3_error!(AccessDenied, "Request has expired")
        .field("Expires", shown(expires))
        .field("ServerTime", shown(now)))
}

/// The time in a request's headers, in any of the forms that clients write.
fn signed_at(head: &Parts) -> S3Result<SystemTime> {
    let date = text(&head.headers, "x-amz-date").or(text(&head.headers, "date"));
    let parse = |date: &str| {
        let in_gmt = date.replace("+0000", "GMT").replace("-0000", "GMT").replace("UTC", "GMT");
        v4::parse_time(date).or_else(|| httpdate::parse_http_date(&in_gmt).ok())
    };
    date.and_then(parse)
        .ok_or_else(|| s3_error!(AccessDenied, "a signed request needs a valid x-amz-date or Date"))
}

fn shown(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time.max(SystemTime::UNIX_EPOCH)).to_string()
}

/// All of a header's values as they are signed: trimmed, and joined by commas.
fn joined(head: &Parts, name: &str) -> Vec<u8> {
    let values = head.headers.get_all(name).iter().map(|value| value.as_bytes().trim_ascii());
    values.collect::<Vec<_>>().join(&b',')
}

fn unsigned(name: &str) -> S3Error {
    s3_error!(AccessDenied, "the header {name} is not signed").field("HeadersNotSigned", name)
}
