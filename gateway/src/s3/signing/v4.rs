//! AWS Signature Version 4: in a header, in a URL, in a form, and on each chunk of a body.

use std::time::{Duration, SystemTime};

use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use hmac::Mac;
use hyper::http::request::Parts;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use sha2::{Digest, Sha256};

use super::{
    MAX_SKEW, Payload, Query, Signer, check_expiry, check_skew, joined, mac, shown, signed_at,
    unsigned,
};
use crate::s3::attributes::text;
use crate::s3::errors::{Detail, bad_argument, lacking};
use crate::s3::gateway::S3Gateway;

pub const SCHEME: &str = "AWS4-HMAC-SHA256";
pub const LONGEST_PRESIGNED: Duration = Duration::from_secs(7 * 86_400);
pub const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
pub const CONTENT_SHA256: &str = "x-amz-content-sha256";

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

/// A secret, narrowed to one day and one region.
pub struct SigningKey {
    key: [u8; 32],
    /// As in `20130524T000000Z`.
    time: String,
    pub scope: String,
}

impl SigningKey {
    pub fn new(secret: &str, time: SystemTime, region: &str) -> Self {
        let time = compact(time);
        let day = &time[..8];
        let step =
            |key: &[u8], part: &str| mac::<Sha256>(key, part.as_bytes()).finalize().into_bytes();
        let first = step(format!("AWS4{secret}").as_bytes(), day);
        let key = [region, "s3", "aws4_request"].iter().fold(first, |key, part| step(&key, part));
        Self { key: key.into(), scope: format!("{day}/{region}/s3/aws4_request"), time }
    }

    pub fn string_to_sign(&self, kind: &str, content: &str) -> String {
        format!("{SCHEME}{kind}\n{}\n{}\n{content}", self.time, self.scope)
    }

    pub fn sign(&self, text: &str) -> String {
        HEXLOWER.encode(&mac::<Sha256>(&self.key, text.as_bytes()).finalize().into_bytes())
    }

    /// Compares in constant time.
    fn has_signed(&self, text: &str, signature: &str) -> bool {
        let given = HEXLOWER_PERMISSIVE.decode(signature.as_bytes()).unwrap_or_default();
        mac::<Sha256>(&self.key, text.as_bytes()).verify_slice(&given).is_ok()
    }
}

/// Checks the chain of signatures in an aws-chunked body.
pub struct ChunkSigner {
    key: SigningKey,
    previous: String,
}

impl ChunkSigner {
    pub fn check_chunk(&mut self, hash: &[u8], signature: &str) -> S3Result {
        self.check("-PAYLOAD", &format!("{}\n{}", sha256(&[]), HEXLOWER.encode(hash)), signature)
    }

    /// `lines` has `name:value` and a line feed for each header.
    pub fn check_trailer(&mut self, lines: &str, signature: &str) -> S3Result {
        self.check("-TRAILER", &sha256(lines.as_bytes()), signature)
    }

    fn check(&mut self, kind: &str, hashes: &str, signature: &str) -> S3Result {
        let text = self.key.string_to_sign(kind, &format!("{}\n{hashes}", self.previous));
        if !self.key.has_signed(&text, signature) {
            return Err(s3_error!(SignatureDoesNotMatch, "a chunk does not match its signature"));
        }
        self.previous = signature.to_owned();
        Ok(())
    }
}

/// What a request says of its signature.
struct Claim<'a> {
    credential: &'a str,
    headers: &'a str,
    signature: &'a str,
    time: SystemTime,
    payload: &'a str,
    /// What it is to have a part of this wrong.
    malformed: S3ErrorCode,
}

pub async fn verify(
    gateway: &S3Gateway,
    head: &Parts,
    query: &Query,
) -> S3Result<(Signer, Payload)> {
    let claim = match text(&head.headers, "authorization") {
        Some(header) => Claim::in_header(header, head)?,
        None => Claim::in_query(query)?,
    };
    let (signer, key) = open(gateway, claim.credential, claim.time, &claim.malformed).await?;
    claim.check_coverage(head, query)?;
    let mut names: Vec<_> = claim.headers.split(';').collect();
    names.sort_unstable();
    // Each repeat would copy its header, and a few thousand would fill the memory.
    names.dedup();
    let headers: Vec<_> = names.into_iter().map(|name| (name, joined(head, name))).collect();
    let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let query = canonical_query(query.filter(|(name, _)| name != "X-Amz-Signature"));
    let attempt = |path: &str| {
        let request =
            canonical_request((head.method.as_str(), path, &query), &headers, claim.payload);
        let text = key.string_to_sign("", &sha256(&request));
        if key.has_signed(&text, claim.signature) { Ok(()) } else { Err((request, text)) }
    };
    // Some clients sign the path just as they send it, with characters that others would escape.
    let path = canonical_path(&percent_decode_str(head.uri.path()).collect::<Vec<_>>());
    if let Err((request, text)) =
        attempt(&path).or_else(|first| attempt(head.uri.path()).or(Err(first)))
    {
        let error = signer.mismatch(text.as_bytes(), claim.signature);
        return Err(error.field("CanonicalRequest", String::from_utf8_lossy(&request)));
    }
    let payload = match text(&head.headers, CONTENT_SHA256).unwrap_or(claim.payload) {
        UNSIGNED_PAYLOAD => Payload::Unsigned,
        "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Payload::Chunked(None),
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
            Payload::Chunked(Some(ChunkSigner { key, previous: claim.signature.to_owned() }))
        }
        hash if hash.len() == 64 => Payload::Hashed(hash.to_ascii_lowercase()),
        kind if kind.starts_with("STREAMING-") => {
            return Err(lacking("that way of signing chunks"));
        }
        _ => {
            return Err(bad_argument(
                CONTENT_SHA256,
                "it is a SHA-256 in hexadecimal, or UNSIGNED-PAYLOAD",
            ));
        }
    };
    // Whoever has a URL can add a header, and must not get round a hash that its signer fixed.
    let is_fixed = claim.payload != UNSIGNED_PAYLOAD;
    if is_fixed && text(&head.headers, CONTENT_SHA256).is_some_and(|sent| sent != claim.payload) {
        return Err(unsigned(CONTENT_SHA256));
    }
    Ok((signer, payload))
}

/// A form's signature is of its policy. That says how long it lasts, so its time may be any.
pub async fn verify_form(
    gateway: &S3Gateway,
    (credential, time): (&str, &str),
    policy: &str,
    signature: &str,
) -> S3Result<Signer> {
    let time = parse_time(time)
        .ok_or_else(|| bad_argument("x-amz-date", "it is like 20130524T000000Z"))?;
    let (signer, key) = open(gateway, credential, time, &S3ErrorCode::InvalidArgument).await?;
    match key.has_signed(policy, signature) {
        true => Ok(signer),
        false => Err(signer.mismatch(policy.as_bytes(), signature)),
    }
}

async fn open(
    gateway: &S3Gateway,
    credential: &str,
    time: SystemTime,
    malformed: &S3ErrorCode,
) -> S3Result<(Signer, SigningKey)> {
    match credential.split('/').collect::<Vec<_>>()[..] {
        [access_key, day, region, "s3", "aws4_request"] if compact(time)[..8] == *day => {
            let (signer, secret) = Signer::find(gateway, access_key, Some(region)).await?;
            Ok((signer, SigningKey::new(&secret, time, region)))
        }
        [_, _, _, service, _] if service != "s3" => Err(lacking("any service but s3")),
        _ => Err(S3Error::with_message(
            malformed.clone(),
            "a credential is KEY/YYYYMMDD/REGION/s3/aws4_request, with the day of the request",
        )),
    }
}

impl<'a> Claim<'a> {
    fn in_header(header: &'a str, head: &'a Parts) -> S3Result<Self> {
        let field = |start: &str| {
            let found = header.split([',', ' ']).find_map(|field| field.strip_prefix(start));
            found.ok_or_else(|| s3_error!(AuthorizationHeaderMalformed, "the header lacks {start}"))
        };
        let claim = Self {
            credential: field("Credential=")?,
            headers: field("SignedHeaders=")?,
            signature: field("Signature=")?,
            time: signed_at(head)?,
            payload: text(&head.headers, CONTENT_SHA256).ok_or_else(|| {
                s3_error!(InvalidRequest, "the header {CONTENT_SHA256} is missing")
            })?,
            malformed: S3ErrorCode::AuthorizationHeaderMalformed,
        };
        check_skew(claim.time).map(|()| claim)
    }

    fn in_query(query: &'a Query) -> S3Result<Self> {
        let wrong = |words: &str| s3_error!(AuthorizationQueryParametersError, "{words}");
        let field = |name: &str| {
            query
                .get(name)
                .map(String::as_str)
                .ok_or_else(|| wrong(&format!("the URL lacks {name}")))
        };
        if field("X-Amz-Algorithm")? != SCHEME {
            return Err(wrong("X-Amz-Algorithm must be AWS4-HMAC-SHA256"));
        }
        let time =
            parse_time(field("X-Amz-Date")?).ok_or_else(|| wrong("X-Amz-Date is no time"))?;
        let life = field("X-Amz-Expires")?.parse().ok().map(Duration::from_secs);
        let life = life.filter(|&life| life <= LONGEST_PRESIGNED);
        check_expiry(
            time + life.ok_or_else(|| wrong("X-Amz-Expires must be a week at most, in seconds"))?,
        )?;
        if time > SystemTime::now() + MAX_SKEW {
            check_skew(time)?;
        }
        Ok(Self {
            credential: field("X-Amz-Credential")?,
            headers: field("X-Amz-SignedHeaders")?,
            signature: field("X-Amz-Signature")?,
            time,
            payload: field("X-Amz-Content-Sha256").unwrap_or(UNSIGNED_PAYLOAD),
            malformed: S3ErrorCode::AuthorizationQueryParametersError,
        })
    }

    /// Otherwise whoever holds a presigned PUT could turn it into a copy of any object.
    fn check_coverage(&self, head: &Parts, query: &Query) -> S3Result {
        let matters = |name: &&str| {
            *name == "host"
                || (name.starts_with("x-amz-") || name.starts_with("x-strew-"))
                    && *name != CONTENT_SHA256
        };
        let is_signed = |name: &&str| {
            let repeats_query = |(given, value): (&String, &String)| {
                given.eq_ignore_ascii_case(name) && joined(head, name) == value.as_bytes()
            };
            self.headers.split(';').any(|signed| signed == *name) || query.iter().any(repeats_query)
        };
        let mut names = head.headers.keys().map(|name| name.as_str()).filter(matters);
        names.find(|name| !is_signed(name)).map_or(Ok(()), |name| Err(unsigned(name)))
    }
}

/// `headers` are in order of name.
pub fn canonical_request(
    (method, path, query): (&str, &str, &str),
    headers: &[(&str, Vec<u8>)],
    payload: &str,
) -> Vec<u8> {
    let mut request = format!("{method}\n{path}\n{query}\n").into_bytes();
    for (name, value) in headers {
        let words = value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        request.extend(
            [name.as_bytes(), b":", &words.collect::<Vec<_>>().join(&b' '), b"\n"].concat(),
        );
    }
    let names: Vec<_> = headers.iter().map(|(name, _)| *name).collect();
    request.extend(format!("\n{}\n{payload}", names.join(";")).bytes());
    request
}

pub fn canonical_path(decoded: &[u8]) -> String {
    percent_encode(decoded, IN_PATH).to_string()
}

pub fn canonical_query(pairs: impl Iterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> String {
    let encode = |text: &str| percent_encode(text.as_bytes(), IN_QUERY).to_string();
    let mut pairs: Vec<_> =
        pairs.map(|(name, value)| (encode(name.as_ref()), encode(value.as_ref()))).collect();
    pairs.sort_unstable();
    pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
}

pub fn sha256(bytes: &[u8]) -> String {
    HEXLOWER.encode(&Sha256::digest(bytes))
}

pub fn compact(time: SystemTime) -> String {
    shown(time).replace(['-', ':'], "")
}

pub fn parse_time(text: &str) -> Option<SystemTime> {
    let [year, month, day, minute, rest] =
        [0..4, 4..6, 6..11, 11..13, 13..16].map(|at| text.get(at));
    let spelt = format!("{}-{}-{}:{}:{}", year?, month?, day?, minute?, rest?);
    humantime::parse_rfc3339(&spelt).ok().filter(|_| text.len() == 16)
}

/// The signatures are those of the examples in AWS's "Authenticating Requests (AWS Signature Version 4)".
#[cfg(test)]
pub mod tests {
    use super::*;

    pub const SECRET: &str = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY";

    pub fn chunk_signer(seed: &str) -> ChunkSigner {
        let key = SigningKey::new(SECRET, parse_time("20130524T000000Z").unwrap(), "us-east-1");
        ChunkSigner { key, previous: seed.into() }
    }

    #[test]
    fn a_request_is_signed_as_in_the_reference() {
        let (key, empty) = (chunk_signer("").key, sha256(&[]));
        let headers = [
            ("host", "examplebucket.s3.amazonaws.com"),
            ("range", "bytes=0-9"),
            (CONTENT_SHA256, &empty),
            ("x-amz-date", "20130524T000000Z"),
        ];
        let headers = headers.map(|(name, value)| (name, value.into()));
        let request = canonical_request(("GET", "/test.txt", ""), &headers, &empty);
        assert_eq!(
            key.sign(&key.string_to_sign("", &sha256(&request))),
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
        );
    }

    #[test]
    fn what_is_no_time_is_refused() {
        for text in [
            "",
            "20130524",
            "20131324T000000Z",
            "00000524T000000Z",
            "2013052é000000Z",
            "20130524T000000Z0",
        ] {
            assert_eq!(parse_time(text), None, "{text}");
        }
    }
}
