//! Bodies are counted and checked as they pass. One that is cut or corrupt ends in an error, and so is not stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use data_encoding::{BASE64, HEXLOWER};
use futures::{Stream, StreamExt, TryStreamExt};
use hyper::HeaderMap;
use parking_lot::Mutex;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::StreamingBlob;
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{Attributes, Body, Bytes, Error, Object};

use super::attributes::{CHECKSUM, CHECKSUM_ALGORITHM, text};
use super::checksum::{Algorithm, Checksummer};
use super::encryption::CustomerKey;
use super::errors::Detail;
use super::exchange::Exchange;
use super::payload::{self, ByteStream};

/// As in S3. Larger objects come in parts.
pub const MAX_BODY_BYTES: u64 = 5 << 30;

/// What a request says of its body, and what has come so far.
struct Check {
    md5: Md5,
    checksummer: Checksummer,
    algorithm: Option<Algorithm>,
    bytes: u64,
    promised_md5: Option<Vec<u8>>,
    promised_sum: Option<String>,
    /// Whether the checksum is to follow the body.
    has_trailer: bool,
}

impl Check {
    fn plain(algorithm: Option<Algorithm>) -> Self {
        Self {
            md5: Md5::new(),
            checksummer: Checksummer::new(algorithm),
            algorithm,
            bytes: 0,
            promised_md5: None,
            promised_sum: None,
            has_trailer: false,
        }
    }

    /// `required` is the algorithm of the upload that the body is a part of.
    fn of(headers: &HeaderMap, required: Option<Algorithm>) -> S3Result<Self> {
        let carried = Algorithm::carried(headers)?;
        if let Some((required, carried)) =
            required.zip(carried).filter(|(required, carried)| required != carried)
        {
            return Err(s3_error!(
                InvalidRequest,
                "the upload's checksums are {}, and this is {}",
                required.name(),
                carried.name()
            ));
        }
        let decoded =
            |value: &[u8], bytes| BASE64.decode(value).ok().filter(|sum| sum.len() == bytes);
        let promised_md5 = headers
            .get("content-md5")
            .map(|value| {
                decoded(value.as_bytes(), 16).ok_or_else(|| {
                    s3_error!(InvalidDigest, "Content-MD5 is not 16 bytes in base 64")
                })
            })
            .transpose()?;
        let promised_sum = carried
            .and_then(|algorithm| headers.get(algorithm.header()))
            .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned());
        if let Some((algorithm, _)) = carried
            .zip(promised_sum.as_ref())
            .filter(|(algorithm, sum)| decoded(sum.as_bytes(), algorithm.bytes()).is_none())
        {
            return Err(s3_error!(
                InvalidRequest,
                "Value for {} header is invalid.",
                algorithm.header()
            ));
        }
        let has_trailer = carried.is_some() && promised_sum.is_none();
        Ok(Self { promised_md5, promised_sum, has_trailer, ..Self::plain(carried.or(required)) })
    }

    fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.checksummer.update(bytes);
        self.bytes += bytes.len() as u64;
    }

    /// The attributes to store, if the body was what was promised.
    fn finish(mut self, exchange: &Exchange) -> S3Result<BTreeMap<String, String>> {
        if let Some(algorithm) = self.algorithm.filter(|_| self.has_trailer) {
            let sent = exchange.trailer.get().and_then(|trailer| text(trailer, algorithm.header()));
            let sent = sent.map(String::from);
            self.promised_sum = Some(sent.ok_or_else(|| {
                s3_error!(IncompleteBody, "the trailer {} did not come", algorithm.header())
            })?);
        }
        let (md5, sum) = (self.md5.finalize(), self.checksummer.finish());
        if let Some(promised) = self.promised_md5.filter(|promised| *promised != md5) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5")
                .field("ExpectedDigest", BASE64.encode(&promised))
                .field("CalculatedDigest", BASE64.encode(&md5)));
        } else if self.promised_sum.is_some() && self.promised_sum != sum {
            return Err(s3_error!(BadDigest, "the body does not match its checksum"));
        }
        let name = self.algorithm.map(|algorithm| algorithm.name().to_owned());
        let found = [
            (Attributes::ETAG, Some(HEXLOWER.encode(&md5))),
            (CHECKSUM, sum),
            (CHECKSUM_ALGORITHM, name),
        ];
        Ok(found.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect())
    }
}

/// The body of a put or of a part. `required` is as for [`Check::of`].
pub fn received<T>(
    request: &S3Request<T>,
    blob: Option<StreamingBlob>,
    required: Option<Algorithm>,
) -> S3Result<Body> {
    let (headers, exchange) = (&request.headers, Exchange::of(&request.extensions));
    let size = text(headers, "content-length").and_then(|length| length.parse().ok());
    let expected = exchange.expected_bytes.get().copied();
    if size.is_none() && !headers.contains_key("transfer-encoding") {
        return Err(s3_error!(MissingContentLength));
    }
    let bytes =
        futures::stream::iter(blob).flatten().map_err(|_| Error::invalid("the body failed"));
    let body = checked(request, bytes, size, Check::of(headers, required)?)?;
    Ok(expected.into_iter().fold(body, Body::with_size))
}

/// The bytes of an object that is being copied.
pub fn copied<T>(
    request: &S3Request<T>,
    source: Object,
    algorithm: Option<Algorithm>,
) -> S3Result<Body> {
    let range = source.range();
    checked(request, source.into_stream(), Some(range.end - range.start), Check::plain(algorithm))
}

fn checked<T>(
    request: &S3Request<T>,
    bytes: impl Stream<Item = Result<Bytes, Error>> + Send + 'static,
    size: Option<u64>,
    check: Check,
) -> S3Result<Body> {
    check_size(size.unwrap_or(0))?;
    let (key, exchange) = (CustomerKey::of(request)?, Exchange::of(&request.extensions));
    let wrong_length = |count: u64, size: u64| {
        s3_error!(IncompleteBody, "{count} bytes came, and {size} were announced")
    };
    let check = Arc::new(Mutex::new(check));
    let (counting, refuser) = (check.clone(), exchange.clone());
    let bytes = bytes.map(move |chunk| {
        let (chunk, mut check) = (chunk?, counting.lock());
        check.update(&chunk);
        let verdict = match size {
            Some(size) if check.bytes > size => Err(wrong_length(check.bytes, size)),
            _ => check_size(check.bytes),
        };
        verdict.map(|()| chunk).map_err(|error| refuser.refuse_body(error))
    });
    let body = Body::from_stream::<Error>(bytes).closing_with(move || {
        let check = std::mem::replace(&mut *check.lock(), Check::plain(None));
        let found = match size {
            Some(size) if check.bytes != size => Err(wrong_length(check.bytes, size)),
            _ => check.finish(&exchange),
        };
        let mut found = found.map_err(|error| exchange.refuse_body(error))?;
        key.inspect(|key| key.conceal_digests(&mut found));
        Ok(found)
    });
    Ok(size.into_iter().fold(body, Body::with_size))
}

fn check_size(size: u64) -> S3Result {
    if size <= MAX_BODY_BYTES {
        return Ok(());
    }
    Err(s3_error!(EntityTooLarge, "one request may carry 5 GiB at most; use a multipart upload")
        .field("ProposedSize", size)
        .field("MaxSizeAllowed", MAX_BODY_BYTES))
}

/// A document that s3s reads by itself, held to the checksums in its request's headers.
pub fn document(
    body: ByteStream,
    headers: &HeaderMap,
    exchange: &Arc<Exchange>,
) -> S3Result<ByteStream> {
    let finisher = exchange.clone();
    let update = |check: &mut Check, chunk: &[u8]| {
        check.update(chunk);
        Ok(())
    };
    let finish = move |check: Check| check.finish(&finisher).map(drop);
    Ok(payload::checked(body, exchange, Check::of(headers, None)?, update, finish))
}
