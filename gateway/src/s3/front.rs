//! What happens to a request before s3s sees it, and to the answer afterwards.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use hyper::body::Incoming;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::Extensions;
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use s3s::service::S3Service;
use s3s::{Body, S3Error, S3Result, s3_error};

use super::attributes::text;
use super::body::{Complaint, guarded};
use super::errors::lacking;
use crate::Traffic;
use crate::query::query_of;

const LONGEST_PRESIGNED_S: u64 = 7 * 86_400;
/// A presigned URL may carry these in its query, where s3s would not look for them.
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

/// The operation that a request turned out to be.
#[derive(Clone, Default)]
pub struct Operation(pub Arc<OnceLock<String>>);

/// A request's query, decoded once and left among its extensions.
#[derive(Clone, Default)]
pub struct Query(Arc<HashMap<String, String>>);

impl Query {
    pub fn of(extensions: &Extensions) -> Arc<HashMap<String, String>> {
        extensions.get::<Self>().cloned().unwrap_or_default().0
    }
}

pub async fn answer(
    service: S3Service,
    traffic: Traffic,
    request: Request<Incoming>,
) -> Response<Body> {
    let (began, (mut head, body)) = (Instant::now(), request.into_parts());
    let (operation, complaint) = (Operation::default(), Complaint::default());
    head.extensions.insert(operation.clone());
    head.extensions.insert(complaint.clone());
    let waits_to_send = head.headers.contains_key(header::EXPECT);
    let answering = async {
        let query = Arc::new(query_of(&head.uri));
        head.extensions.insert(Query(query.clone()));
        check_signing(&head, &query)?;
        hoist(&mut head, &query)?;
        let body = guarded(&head, &query, body, &complaint)?;
        let response = service.call(Request::from_parts(head, body)).await;
        // A fault in the body reaches s3s and the peer as a mere failure to read.
        complaint.take().map_or_else(|| response.map_err(|_| s3_error!(InternalError)), Err)
    };
    let mut response = answering.await.or_else(S3Error::to_http_response).unwrap_or_else(|_| {
        let mut response = Response::default();
        *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
        response
    });
    if response.status() == StatusCode::OK && response.headers().contains_key(header::CONTENT_RANGE)
    {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    if waits_to_send && !response.status().is_success() {
        // Nobody can tell whether the body or the next request would follow.
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    escape_controls(response.body_mut());
    if operation.0.get().is_some_and(|name| name == "GetObjectAttributes") {
        unquote(response.body_mut());
    }
    if let Ok(id) = HeaderValue::try_from(format!("{:016X}", rand::random::<u64>())) {
        response.headers_mut().insert("x-amz-request-id", id);
    }
    traffic.count(
        operation.0.get().map_or("none", String::as_str),
        response.status(),
        began.elapsed(),
    );
    response
}

/// Refuses the ways of signing that s3s would accept, and that are not safe.
fn check_signing(head: &Parts, query: &HashMap<String, String>) -> S3Result {
    // s3s would skip a value that is not text, and so act on one that was not checked here.
    for name in
        ["authorization", "content-type", "x-amz-content-sha256", "x-amz-decoded-content-length"]
    {
        if head.headers.get_all(name).iter().count() > 1 {
            return Err(s3_error!(InvalidArgument, "the header {name} is given twice"));
        }
    }
    let authorization = text(&head.headers, "authorization").unwrap_or_default();
    let kind = text(&head.headers, "content-type").unwrap_or_default().to_ascii_lowercase();
    if authorization.starts_with("AWS ") || query.contains_key("Signature") {
        return Err(s3_error!(
            InvalidRequest,
            "Signature Version 2 is not supported. Please use AWS4-HMAC-SHA256."
        ));
    } else if head.method == Method::POST && kind.starts_with("multipart/form-data") {
        return Err(lacking("uploads from HTML forms; use a presigned PUT"));
    }
    let signed = if query.contains_key("X-Amz-Signature") {
        if query.get("X-Amz-Expires").and_then(|seconds| seconds.parse::<u64>().ok())
            > Some(LONGEST_PRESIGNED_S)
        {
            return Err(s3_error!(
                AuthorizationQueryParametersError,
                "X-Amz-Expires must be a week at most"
            ));
        }
        query.get("X-Amz-SignedHeaders").map(String::as_str)
    } else {
        let is_plain = authorization.starts_with("AWS4-HMAC-SHA256 ")
            && authorization.matches("SignedHeaders=").count() == 1;
        authorization
            .split([',', ' '])
            .find_map(|field| field.strip_prefix("SignedHeaders="))
            .filter(|_| is_plain)
    };
    let signed = signed.ok_or_else(|| {
        s3_error!(AccessDenied, "every request must be signed, with a key from `strew key create`")
    })?;
    // Otherwise whoever holds a presigned PUT could turn it into a copy of any object.
    let matters = |name: &&str| {
        (name.starts_with("x-amz-") || name.starts_with("x-strew-"))
            && *name != "x-amz-content-sha256"
    };
    match head
        .headers
        .keys()
        .map(HeaderName::as_str)
        .filter(matters)
        .find(|name| signed.split(';').all(|signed| signed != *name))
    {
        Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
        None => Ok(()),
    }
}

fn hoist(head: &mut Parts, query: &HashMap<String, String>) -> S3Result {
    for (name, value) in query {
        let name = name.to_ascii_lowercase();
        if HOISTED.iter().any(|start| name.starts_with(start)) {
            let malformed =
                || s3_error!(InvalidArgument, "a query parameter cannot stand for a header");
            let name = HeaderName::try_from(name).map_err(|_| malformed())?;
            head.headers
                .entry(name)
                .or_insert(HeaderValue::try_from(value).map_err(|_| malformed())?);
        }
    }
    Ok(())
}

/// s3s leaves control characters bare in XML, where a parser would read a carriage return as a line feed.
/// Objects are streamed, so they never pass through here.
fn escape_controls(body: &mut Body) {
    let is_bare = |byte: &u8| *byte < b' ' && !b"\t\n".contains(byte);
    if let Some(xml) = body.bytes().filter(|xml| xml.iter().any(is_bare)) {
        let escape = |byte: &u8| {
            if is_bare(byte) { format!("&#x{byte:x};").into_bytes() } else { vec![*byte] }
        };
        *body = xml.iter().flat_map(escape).collect::<Vec<_>>().into();
    }
}

/// In one answer S3 gives an ETag without its quotes, which s3s always adds.
fn unquote(body: &mut Body) {
    if let Some(xml) = body.bytes() {
        let bare = String::from_utf8_lossy(&xml).replace("&quot;", "");
        *body = bare.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into();
    }
}
