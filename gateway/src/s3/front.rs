//! A request's way from the socket to s3s, and its answer's way back.

use std::sync::Arc;
use std::time::Instant;

use futures::FutureExt;
use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use s3s::service::S3Service;
use s3s::{Body, S3Result, s3_error};

use super::answers::header_map;
use super::attributes::text;
use super::error_document::{self, Subject};
use super::exchange::Exchange;
use super::gateway::S3Gateway;
use super::hosts::Address;
use super::payload::{self, ByteStream};
use super::signing::{self, Payload, Signer};
use super::{cors, forms, keep_alive, lenience};

/// A page that is served from here runs in an origin of its own, which no other page shares. So it cannot
/// reach a dashboard's token, even if a proxy serves both under one name.
const SANDBOX: &str = "sandbox allow-downloads allow-forms allow-modals allow-popups allow-scripts";

/// Answers a gateway's requests.
pub struct Front {
    pub gateway: S3Gateway,
    pub service: S3Service,
}

impl Front {
    pub async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Response<Body> {
        let (began, (head, body)) = (Instant::now(), request.into_parts());
        let exchange = Exchange::new(&head, !hyper::body::Body::is_end_stream(&body));
        let request_id = format!("{:016X}", rand::random::<u64>());
        let address = self.gateway.address(&head);
        let bucket = address.as_ref().ok().and_then(|address| address.path.get_bucket_name());
        if let Some(Ok(bucket)) = bucket.map(|name| self.gateway.bucket(name))
            && let Ok(settings) = bucket.cached_settings().await
        {
            exchange.settings.get_or_init(|| (bucket.name().clone(), settings));
        }
        let mut headers = cors::headers(exchange.cors_rules(), &head);
        headers.extend(header_map([("x-amz-request-id", request_id.clone())]));
        let body = payload::arriving(body, &exchange);
        let answering = self.clone().conclude((head, body), address, exchange.clone(), request_id);
        let mut response = keep_alive::answer(answering.boxed(), &exchange).await;
        if exchange.is_body_unread() {
            // The rest of the body is not read, so the connection cannot carry another request.
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        response.headers_mut().extend(headers);
        let operation = exchange.operation.get().map_or("none", String::as_str);
        self.gateway.traffic.count(operation, response.status(), began.elapsed());
        response
    }

    /// The answer, whether the request succeeds or not.
    async fn conclude(
        self: Arc<Self>,
        (head, body): (Parts, ByteStream),
        address: S3Result<Address>,
        exchange: Arc<Exchange>,
        request_id: String,
    ) -> Response<Body> {
        let resource = head.uri.clone();
        let (answer, path) = match address {
            Ok(address) => (self.route(head, body, &address, &exchange).await, Some(address.path)),
            Err(error) => (Err(error), None),
        };
        let mut response = exchange.take_failure().map_or(answer, Err).unwrap_or_else(|error| {
            let (resource, path) = (resource.path(), path.as_ref());
            let subject = Subject { exchange: &exchange, request_id: &request_id, resource, path };
            error_document::respond(&error, &subject)
        });
        mend(&mut response, &exchange);
        response
    }

    async fn route(
        &self,
        mut head: Parts,
        body: ByteStream,
        address: &Address,
        exchange: &Arc<Exchange>,
    ) -> S3Result<Response<Body>> {
        if head.method == Method::OPTIONS {
            exchange.operation.get_or_init(|| "Preflight".into());
            return cors::preflight(exchange.cors_rules(), &head);
        } else if forms::is_form(&head, address) {
            exchange.operation.get_or_init(|| "PostObject".into());
            let form = Box::pin(forms::read(&self.gateway, head, body, address, exchange)).await?;
            let body = (form.file, Payload::Unsigned);
            let stored = self.perform(form.put, body, Some(form.signer), exchange).await?;
            return Ok(form.success.respond(stored));
        }
        let host_bucket = address.host_bucket.as_deref();
        let (signer, payload) =
            signing::verify(&self.gateway, &mut head, &exchange.query, host_bucket).await?;
        self.perform(head, (body, payload), signer, exchange).await
    }

    /// Has s3s parse a request whose signature is settled, and call its handler.
    async fn perform(
        &self,
        head: Parts,
        (body, payload): (ByteStream, Payload),
        signer: Option<Signer>,
        exchange: &Arc<Exchange>,
    ) -> S3Result<Response<Body>> {
        let mut request = lenience::prepare(head, body, payload, exchange)?;
        request.extensions_mut().insert(signer);
        let response = self.service.call(request).await.map_err(|_| s3_error!(InternalError))?;
        match response.status().is_success() {
            true => Ok(response),
            false => Err(error_document::raised_by_s3s(&response)),
        }
    }
}

/// Puts right what s3s writes differently from AWS, and keeps an object from acting as the gateway's page.
fn mend(response: &mut Response<Body>, exchange: &Exchange) {
    if response.status() == StatusCode::OK && response.headers().contains_key(header::CONTENT_RANGE)
    {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    escape_controls(response.body_mut());
    if exchange.is(&["GetObjectAttributes"]) && response.status().is_success() {
        unquote(response.body_mut());
    }
    let kind = text(response.headers(), "content-type").unwrap_or_default();
    // A 304 must not change what the browser has kept, which may be one of these.
    let is_sandboxed = !is_only_played(kind) && response.status() != StatusCode::NOT_MODIFIED;
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if is_sandboxed {
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(SANDBOX));
    }
}

/// Browsers run no script of these types in the gateway's origin, and would not show them in a sandbox.
fn is_only_played(kind: &str) -> bool {
    let essence = kind.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let is_media = essence.starts_with("video/") || essence.starts_with("audio/");
    // Of several types, a browser takes the last.
    !kind.contains(',') && (essence == "application/pdf" || is_media && !essence.contains("xml"))
}

/// s3s leaves control characters bare in XML, where a parser would read a carriage return as a line feed.
/// Objects are streamed, so they never pass through here.
fn escape_controls(body: &mut Body) {
    let is_bare = |byte: &u8| *byte < b' ' && !b"\t\n".contains(byte);
    if let Some(xml) = body.bytes().filter(|xml| xml.starts_with(b"<") && xml.iter().any(is_bare)) {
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
