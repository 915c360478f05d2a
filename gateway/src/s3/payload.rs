//! A request's body on its way in: it may not stall, and is held to what its signature says of it.

use std::io;
use std::sync::Arc;

use data_encoding::HEXLOWER;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::Incoming;
use s3s::{S3Result, s3_error};
use sha2::{Digest, Sha256};
use strew_node::{Bytes, Error};

use super::chunks;
use super::errors::{Detail, coded};
use super::exchange::Exchange;
use super::signing::Payload;
use crate::listener::PATIENCE;

/// Before it gives an error, it has told the [`Exchange`] why.
pub type ByteStream = BoxStream<'static, Result<Bytes, Error>>;

pub fn arriving(body: Incoming, exchange: &Arc<Exchange>) -> ByteStream {
    let state = (body.into_data_stream(), exchange.clone());
    let bytes = futures::stream::try_unfold(state, |(mut body, exchange)| async move {
        let fault = match tokio::time::timeout(PATIENCE, body.try_next()).await {
            Ok(Ok(Some(chunk))) => return Ok(Some((chunk, (body, exchange)))),
            Ok(Ok(None)) => {
                exchange.note_end_of_body();
                return Ok(None);
            }
            Ok(Err(_)) => s3_error!(IncompleteBody, "the body was cut short"),
            Err(_) => s3_error!(RequestTimeout, "the body stalled"),
        };
        Err(exchange.refuse_body(fault))
    });
    bytes.boxed()
}

pub fn verified(body: ByteStream, payload: Payload, exchange: &Arc<Exchange>) -> ByteStream {
    match payload {
        Payload::Unsigned => body,
        Payload::Hashed(promised) => {
            let update = |hash: &mut Sha256, chunk: &[u8]| {
                hash.update(chunk);
                Ok(())
            };
            checked(body, exchange, Sha256::new(), update, move |hash| {
                let found = HEXLOWER.encode(&hash.finalize());
                if found == promised {
                    return Ok(());
                }
                let words = "the body does not match its x-amz-content-sha256";
                Err(coded(StatusCode::BAD_REQUEST, "XAmzContentSHA256Mismatch", words)
                    .field("ClientComputedContentSHA256", promised)
                    .field("S3ComputedContentSHA256", found))
            })
        }
        Payload::Chunked(signer) => {
            let (keeper, refuser) = (exchange.clone(), exchange.clone());
            let keep = move |trailer| drop(keeper.trailer.set(trailer));
            let bytes = chunks::decoded(body.map_err(io::Error::from), signer, keep);
            bytes.map_err(move |error| refuser.refuse_body(error)).boxed()
        }
    }
}

/// Shows `update` each chunk, and ends only once `finish` is content.
pub fn checked<T: Send + 'static>(
    body: ByteStream,
    exchange: &Arc<Exchange>,
    tally: T,
    update: impl Fn(&mut T, &[u8]) -> S3Result + Copy + Send + 'static,
    finish: impl FnOnce(T) -> S3Result + Send + 'static,
) -> ByteStream {
    let state = (body, tally, finish, exchange.clone());
    let bytes = futures::stream::try_unfold(
        state,
        move |(mut body, mut tally, finish, exchange)| async move {
            let Some(chunk) = body.try_next().await? else {
                return finish(tally).map(|()| None).map_err(|error| exchange.refuse_body(error));
            };
            update(&mut tally, &chunk).map_err(|error| exchange.refuse_body(error))?;
            Ok(Some((chunk, (body, tally, finish, exchange))))
        },
    );
    bytes.boxed()
}
