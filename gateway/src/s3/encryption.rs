//! SSE-C: the client sends a key with each request, and the gateway encrypts with it as the library would.
//!
//! The key is stored nowhere. A digest of the plaintext would let anyone test a guess at the content,
//! so the entity tag is keyed and the checksum is masked.

use std::collections::BTreeMap;

use data_encoding::{BASE64, HEXLOWER};
use hyper::HeaderMap;
use s3s::crypto::{Checksum, Md5};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{Attributes, Bucket, PutRequest};

use super::answers::header_map;
use super::attributes::{CHECKSUM, text};
use super::errors::{bad_argument, lacking};
use crate::listener::Connection;

const OWN: &str = "x-amz-server-side-encryption";
const OF_SOURCE: &str = "x-amz-copy-source-server-side-encryption";
const ALGORITHM: &str = "AES256";
/// The attribute by which a key is known again: a salt, and a keyed hash of that.
const FINGERPRINT: &str = "customer-key";
const SALT_DIGITS: usize = 32;

#[derive(Clone)]
pub struct CustomerKey([u8; 32]);

/// Refuses any other server-side encryption, and a key that has crossed a network in the clear.
pub fn check_headers(headers: &HeaderMap, connection: Connection) -> S3Result {
    let names = headers.keys().map(|name| name.as_str());
    let ends = names.filter_map(|name| name.strip_prefix(OWN).or(name.strip_prefix(OF_SOURCE)));
    let are_of_key: Vec<_> = ends.map(|end| end.starts_with("-customer-")).collect();
    match (are_of_key.contains(&true), are_of_key.contains(&false)) {
        (true, true) => {
            Err(bad_argument(OWN, "give a customer's key or another encryption, not both"))
        }
        (false, true) => Err(lacking("server-side encryption with keys of its own; use SSE-C")),
        (true, false) if !connection.is_tls && !connection.is_loopback => Err(s3_error!(
            InvalidRequest,
            "a customer's key must come over TLS; start the peer with --tls-cert, and take this key for exposed"
        )),
        _ => Ok(()),
    }
}

impl CustomerKey {
    pub fn of<T>(request: &S3Request<T>) -> S3Result<Option<Self>> {
        Self::parse(&request.headers, OWN)
    }

    /// The one for what a copy reads.
    pub fn of_source<T>(request: &S3Request<T>) -> S3Result<Option<Self>> {
        Self::parse(&request.headers, OF_SOURCE)
    }

    fn parse(headers: &HeaderMap, start: &str) -> S3Result<Option<Self>> {
        if !headers.keys().any(|name| name.as_str().starts_with(start)) {
            return Ok(None);
        }
        let names = ["algorithm", "key", "key-md5"].map(|end| format!("{start}-customer-{end}"));
        let [algorithm, key, md5] = names.each_ref().map(|name| text(headers, name));
        let bytes = key.and_then(|key| BASE64.decode(key.as_bytes()).ok()?.try_into().ok());
        match bytes.map(Self) {
            _ if algorithm != Some(ALGORITHM) => {
                Err(bad_argument(&names[0], "the algorithm must be AES256"))
            }
            None => Err(bad_argument(&names[1], "the key must be 32 bytes, in base 64")),
            Some(key) if md5 != Some(&key.md5()) => {
                Err(bad_argument(&names[2], "that is not the key's MD5"))
            }
            key => Ok(key),
        }
    }

    fn md5(&self) -> String {
        BASE64.encode(&Md5::checksum(&self.0))
    }

    fn derive(&self, context: &str, subject: &str) -> [u8; 32] {
        blake3::derive_key(context, &[&self.0, subject.as_bytes()].concat())
    }

    fn fingerprint(&self, salt: &str) -> String {
        format!("{salt}{}", HEXLOWER.encode(&self.derive("strew 1 customer key check", salt)[..16]))
    }

    /// Replaces the digests of a body's plaintext with what may be stored.
    pub fn conceal_digests(&self, found: &mut BTreeMap<String, String>) {
        let md5 = found.get(Attributes::ETAG).map_or("", String::as_str);
        let etag = HEXLOWER.encode(&self.derive("strew 1 customer etag", md5)[..16]);
        if let Some(sum) = found.get_mut(CHECKSUM) {
            *sum = self.mask(sum, &etag);
        }
        found.insert(Attributes::ETAG.into(), etag);
        found.insert(
            FINGERPRINT.into(),
            self.fingerprint(&format!("{:032x}", rand::random::<u128>())),
        );
    }

    /// Masks a checksum, or unmasks it. Other content has another entity tag, and so another mask.
    pub fn mask(&self, sum: &str, etag: &str) -> String {
        let (digest, count) = sum.split_at(sum.find('-').unwrap_or(sum.len()));
        let digest = BASE64.decode(digest.as_bytes()).unwrap_or_default();
        let mask = self.derive("strew 1 customer checksum", etag);
        let masked: Vec<u8> = digest.iter().zip(mask).map(|(byte, mask)| byte ^ mask).collect();
        BASE64.encode(&masked) + count
    }
}

/// A handle that encrypts and decrypts with the key, if there is one.
pub fn with_key(bucket: Bucket, key: Option<&CustomerKey>) -> Bucket {
    key.map(|key| bucket.encrypted(key.0.into())).unwrap_or(bucket)
}

/// Has an upload remember its key.
pub fn mark_upload(put: PutRequest, key: Option<&CustomerKey>) -> PutRequest {
    let salt = format!("{:032x}", rand::random::<u128>());
    key.into_iter().fold(put, |put, key| put.attribute(FINGERPRINT, key.fingerprint(&salt)))
}

pub fn is_encrypted(attributes: &Attributes) -> bool {
    attributes.contains_key(FINGERPRINT)
}

/// Refuses unless the request has the key that an object or an upload was stored with, or neither has one.
pub fn check_key(attributes: &Attributes, key: Option<&CustomerKey>) -> S3Result {
    match (attributes.get(FINGERPRINT), key) {
        (None, None) => Ok(()),
        (None, Some(_)) => {
            Err(s3_error!(InvalidRequest, "it was not stored with a customer's key"))
        }
        (Some(_), None) => Err(s3_error!(
            InvalidRequest,
            "it was stored with a customer's key, which the request lacks"
        )),
        (Some(known), Some(key))
            if *known == key.fingerprint(known.get(..SALT_DIGITS).unwrap_or_default()) =>
        {
            Ok(())
        }
        _ => Err(bad_argument(&format!("{OWN}-customer-key"), "it was stored with another key")),
    }
}

/// The attributes with their checksum unmasked, or left out if there is no key to do that.
pub fn revealed(attributes: &Attributes, key: Option<&CustomerKey>) -> Attributes {
    if !is_encrypted(attributes) {
        return attributes.clone();
    }
    let mut pairs = BTreeMap::clone(attributes);
    if let Some((sum, key)) = pairs.remove(CHECKSUM).zip(key) {
        let etag = attributes.get(Attributes::ETAG).map_or("", String::as_str);
        pairs.insert(CHECKSUM.into(), key.mask(&sum, etag));
    }
    pairs.try_into().unwrap_or_default()
}

/// What an answer says of the key that was used.
pub fn headers(key: Option<&CustomerKey>) -> HeaderMap {
    let pairs = key.map(|key| {
        [
            ("x-amz-server-side-encryption-customer-algorithm", ALGORITHM.into()),
            ("x-amz-server-side-encryption-customer-key-md5", key.md5()),
        ]
    });
    header_map(pairs.into_iter().flatten())
}
