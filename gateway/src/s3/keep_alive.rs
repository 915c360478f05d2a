//! Keeps a client waiting for a copy that takes long.
//!
//! As S3 does, the gateway then says 200 at once, sends a space now and again, and ends with the
//! result or with an error. Clients know to look for an error in these answers.

use std::convert::Infallible;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use http_body_util::StreamBody;
use hyper::Response;
use hyper::body::Frame;
use hyper::header::{self, HeaderValue};
use s3s::Body;
use strew_node::Bytes;
use tokio::time::timeout;

use super::answers::XML_DECLARATION;
use super::exchange::Exchange;

const MAY_BE_LONG: [&str; 3] = ["CopyObject", "UploadPartCopy", "CompleteMultipartUpload"];
/// Under the time for which any common client waits.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

pub async fn answer(
    mut answering: BoxFuture<'static, Response<Body>>,
    exchange: &Exchange,
) -> Response<Body> {
    // Nothing has been done yet, so the operation is not known at first.
    while !exchange.is(&MAY_BE_LONG) || exchange.is_body_unread() {
        if let Ok(response) = timeout(LONGEST_SILENCE, &mut answering).await {
            return response;
        }
    }
    let rest = stream::unfold(Some(answering), |answering| async {
        let mut answering = answering?;
        Some(match timeout(LONGEST_SILENCE, &mut answering).await {
            Ok(response) => {
                (without_declaration(response.body().bytes().unwrap_or_default()), None)
            }
            Err(_) => (Bytes::from_static(b" "), Some(answering)),
        })
    });
    let bytes = stream::iter([Bytes::from_static(XML_DECLARATION.as_bytes())]).chain(rest);
    let frames = bytes.map(|bytes| Ok::<_, Infallible>(Frame::data(bytes)));
    let mut response = Response::new(Body::http_body_unsync(StreamBody::new(frames)));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

fn without_declaration(xml: Bytes) -> Bytes {
    xml.strip_prefix(XML_DECLARATION.as_bytes()).map_or(xml.clone(), |rest| xml.slice_ref(rest))
}
