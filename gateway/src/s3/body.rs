//! Bodies are counted and checked as they pass. One that is cut or corrupt ends in an error, and so is not stored.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use data_encoding::{BASE64, HEXLOWER};
use futures::{Stream, StreamExt, TryStreamExt};
use http_body_util::{BodyExt, StreamBody};
use hyper::HeaderMap;
use hyper::body::{Frame, Incoming};
use hyper::http::request::Parts;
use parking_lot::Mutex;
use s3s::crypto::{Checksum, Md5};
use s3s::dto::StreamingBlob;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Result, StdError, TrailingHeaders, s3_error};
use strew_node::{Attributes, Body, Bytes, Error, Object};

use super::attributes::{CHECKSUM, CHECKSUM_ALGORITHM, text};
use super::checksum::{Algorithm, Checksummer};
use super::chunks;
use crate::listener::PATIENCE;

/// As in S3. Larger objects come in parts.
const MAX_BODY_BYTES: u64 = 5 << 30;

/// The first thing found wrong with a request's body, which becomes its answer.
#[derive(Clone, Default)]
pub struct Complaint(Arc<Mutex<Option<S3Error>>>);

impl Complaint {
    /// Gives an error that stops whoever is reading.
    fn lodge(&self, error: S3Error) -> Error {
        self.0.lock().get_or_insert(error);
        Error::invalid("the body was refused")
    }

    pub fn take(&self) -> Option<S3Error> {
        self.0.lock().take()
    }
}

/// What a request says of its body, and what has come so far.
struct Check {
    md5: Md5,
    checksummer: Checksummer,
    algorithm: Option<Algorithm>,
    bytes: u64,
    promised_md5: Option<Vec<u8>>,
    promised_sum: Option<String>,
    /// Set if the checksum is to follow the body.
    trailer: Option<Option<TrailingHeaders>>,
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
            trailer: None,
        }
    }

    /// `required` is the algorithm of the upload that the body is a part of.
    fn of(
        headers: &HeaderMap,
        trailer: Option<TrailingHeaders>,
        required: Option<Algorithm>,
    ) -> S3Result<Self> {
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
            .map(|value| decoded(value.as_bytes(), 16).ok_or_else(|| s3_error!(InvalidDigest)))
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
        let trailer = (carried.is_some() && promised_sum.is_none()).then_some(trailer);
        Ok(Self { promised_md5, promised_sum, trailer, ..Self::plain(carried.or(required)) })
    }

    fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.checksummer.update(bytes);
        self.bytes += bytes.len() as u64;
    }

    /// The attributes to store, if the body was what was promised.
    fn finish(mut self) -> S3Result<BTreeMap<String, String>> {
        if let Some((trailer, algorithm)) = self.trailer.zip(self.algorithm) {
            let sent = trailer
                .and_then(|trailer| text(&trailer.take()?, algorithm.header()).map(String::from));
            self.promised_sum = Some(sent.ok_or_else(|| {
                s3_error!(IncompleteBody, "the trailer {} did not come", algorithm.header())
            })?);
        }
        let (md5, sum) = (self.md5.finalize(), self.checksummer.finish());
        if self.promised_md5.is_some_and(|promised| promised != md5) {
            return Err(s3_error!(BadDigest, "the body does not match its Content-MD5"));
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

/// The body of a put or of a part.
pub fn received<T>(
    request: &S3Request<T>,
    blob: Option<StreamingBlob>,
    length: Option<i64>,
    required: Option<Algorithm>,
) -> S3Result<Body> {
    let size = length
        .and_then(|length| u64::try_from(length).ok())
        .or(decoded_length(&request.headers))
        .ok_or_else(|| s3_error!(MissingContentLength))?;
    let complaint: Complaint = request.extensions.get().cloned().unwrap_or_default();
    let lodging = complaint.clone();
    let bytes = futures::stream::iter(blob)
        .flatten()
        .map_err(move |error| lodging.lodge(unreadable(&error)));
    checked(
        bytes,
        size,
        Check::of(&request.headers, request.trailing_headers.clone(), required)?,
        complaint,
    )
}

fn decoded_length(headers: &HeaderMap) -> Option<u64> {
    text(headers, "x-amz-decoded-content-length")?.parse().ok()
}

/// The bytes of an object that is being copied.
pub fn copied<T>(
    request: &S3Request<T>,
    source: Object,
    algorithm: Option<Algorithm>,
) -> S3Result<Body> {
    let (range, complaint) =
        (source.range(), request.extensions.get().cloned().unwrap_or_default());
    checked(source.into_stream(), range.end - range.start, Check::plain(algorithm), complaint)
}

fn checked(
    bytes: impl Stream<Item = Result<Bytes, Error>> + Send + 'static,
    size: u64,
    check: Check,
    complaint: Complaint,
) -> S3Result<Body> {
    if size > MAX_BODY_BYTES {
        return Err(s3_error!(
            EntityTooLarge,
            "one request may carry 5 GiB at most; use a multipart upload"
        ));
    }
    let wrong_length =
        move |count| s3_error!(IncompleteBody, "{count} bytes came, and {size} were announced");
    let check = Arc::new(Mutex::new(check));
    let (counting, lodging) = (check.clone(), complaint.clone());
    let bytes = bytes.map(move |chunk| {
        let (chunk, mut check) = (chunk?, counting.lock());
        check.update(&chunk);
        if check.bytes > size { Err(lodging.lodge(wrong_length(check.bytes))) } else { Ok(chunk) }
    });
    Ok(Body::from_stream(bytes).with_size(size).closing_with(move || {
        let check = std::mem::replace(&mut *check.lock(), Check::plain(None));
        if check.bytes == size { check.finish() } else { Err(wrong_length(check.bytes)) }
            .map_err(|error| complaint.lodge(error))
    }))
}

/// A request's body as s3s should get it: it cannot stall, nor have long chunks. s3s reads XML by
/// itself, so that is checked here.
pub fn guarded(
    head: &Parts,
    query: &HashMap<String, String>,
    body: Incoming,
    complaint: &Complaint,
) -> S3Result<s3s::Body> {
    if hyper::body::Body::is_end_stream(&body) {
        return Ok(s3s::Body::empty());
    }
    check_countable(&head.headers, usize::MAX as u64)?;
    let is_chunked = text(&head.headers, "x-amz-content-sha256")
        .is_some_and(|kind| kind.starts_with("STREAMING-"));
    let is_xml =
        !is_chunked && ["acl", "delete", "tagging"].iter().any(|name| query.contains_key(*name));
    let check = is_xml.then(|| Check::of(&head.headers, None, None)).transpose()?;
    let bytes = futures::stream::try_unfold(
        (body.into_data_stream(), check, complaint.clone()),
        |(mut body, mut check, complaint)| async move {
            match tokio::time::timeout(PATIENCE, body.try_next()).await {
                Ok(Ok(Some(chunk))) => {
                    check.iter_mut().for_each(|check| check.update(&chunk));
                    Ok(Some((chunk, (body, check, complaint))))
                }
                Ok(Ok(None)) => check
                    .map(Check::finish)
                    .transpose()
                    .map(|_| None)
                    .map_err(|error| complaint.lodge(error)),
                Ok(Err(_)) => {
                    Err(complaint.lodge(s3_error!(IncompleteBody, "the body was cut short")))
                }
                Err(_) => Err(complaint.lodge(s3_error!(RequestTimeout, "the body stalled"))),
            }
        },
    );
    let bytes = bytes.map_err(io::Error::from).boxed();
    let bytes = if is_chunked {
        chunks::bounded(bytes, decoded_length(&head.headers).unwrap_or(0)).boxed()
    } else {
        bytes
    };
    Ok(s3s::Body::http_body_unsync(StreamBody::new(bytes.map_ok(Frame::data))))
}

/// s3s counts a body in a `usize`. On a 32-bit machine it would blame a longer one on a bad header.
fn check_countable(headers: &HeaderMap, most: u64) -> S3Result {
    let length = decoded_length(headers).or_else(|| text(headers, "content-length")?.parse().ok());
    if length > Some(most) {
        return Err(s3_error!(
            EntityTooLarge,
            "on a 32-bit machine, one request must carry less than 4 GiB; use a multipart upload"
        ));
    }
    Ok(())
}

/// s3s keeps its errors' types to itself, so only their words tell them apart.
fn unreadable(error: &StdError) -> S3Error {
    let cause = error.to_string();
    let code = match cause.to_ascii_lowercase().replace([' ', '-'], "") {
        words if words.contains("signaturemismatch") => S3ErrorCode::SignatureDoesNotMatch,
        words if words.contains("sha256mismatch") => {
            S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into())
        }
        _ => S3ErrorCode::IncompleteBody,
    };
    let mut error = S3Error::with_message(code, cause);
    error.set_status_code(error.status_code().unwrap_or(hyper::StatusCode::BAD_REQUEST));
    error
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_32_bit_gateway_refuses_4_gib_as_too_large() {
        for name in ["content-length", "x-amz-decoded-content-length"] {
            let check = |length: u64| {
                let mut headers = HeaderMap::new();
                headers.insert(name, length.into());
                check_countable(&headers, u32::MAX.into())
            };
            assert!(check((4 << 30) - 1).is_ok());
            assert_eq!(*check(4 << 30).unwrap_err().code(), S3ErrorCode::EntityTooLarge);
        }
    }
}
