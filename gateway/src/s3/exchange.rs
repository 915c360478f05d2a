//! What is known about one request, shared by the layers that it passes through.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use hyper::HeaderMap;
use hyper::http::Extensions;
use hyper::http::request::Parts;
use parking_lot::Mutex;
use s3s::{S3Error, S3Request, s3_error};
use strew_node::{BucketName, BucketSettings, CorsRule, Error};

use super::attributes::text;
use crate::listener::Connection;
use crate::query::query_of;

/// It is among the extensions of every request that s3s is given.
#[derive(Default)]
pub struct Exchange {
    /// Decoded, and as the client sent it.
    pub query: HashMap<String, String>,
    pub connection: Connection,
    /// The scheme and the host that the client used.
    pub origin: String,
    /// Its bucket's, if the peer knows of that.
    pub settings: OnceLock<(BucketName, Arc<BucketSettings>)>,
    /// The operation that it turned out to be.
    pub operation: OnceLock<String>,
    /// The headers that s3s is not shown. A handler gets them back.
    pub withheld: Mutex<HeaderMap>,
    /// The headers that followed an aws-chunked body.
    pub trailer: OnceLock<HeaderMap>,
    /// About how long a body of no stated length is.
    pub expected_bytes: OnceLock<u64>,
    is_body_unread: AtomicBool,
    failure: Mutex<Option<S3Error>>,
}

impl Exchange {
    pub fn new(head: &Parts, has_body: bool) -> Arc<Self> {
        let connection: Connection = head.extensions.get().copied().unwrap_or_default();
        let scheme = if connection.is_tls { "https" } else { "http" };
        Arc::new(Self {
            query: query_of(&head.uri),
            connection,
            origin: format!("{scheme}://{}", text(&head.headers, "host").unwrap_or_default()),
            is_body_unread: has_body.into(),
            ..Self::default()
        })
    }

    pub fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get().cloned().unwrap_or_default()
    }

    /// Gives a request its withheld headers back.
    pub fn restore<T>(request: &mut S3Request<T>) -> Arc<Self> {
        let exchange = Self::of(&request.extensions);
        request.headers.extend(std::mem::take(&mut *exchange.withheld.lock()));
        exchange
    }

    pub fn cors_rules(&self) -> &[CorsRule] {
        self.settings.get().map_or(&[], |(_, settings)| &settings.cors)
    }

    pub fn is(&self, operations: &[&str]) -> bool {
        self.operation.get().is_some_and(|name| operations.contains(&name.as_str()))
    }

    pub fn note_end_of_body(&self) {
        self.is_body_unread.store(false, Ordering::Relaxed);
    }

    pub fn is_body_unread(&self) -> bool {
        self.is_body_unread.load(Ordering::Relaxed)
    }

    /// Makes the first failure the request's answer, since s3s would drop its fields. Gives a
    /// stand-in to pass on to s3s.
    pub fn fail(&self, error: S3Error) -> S3Error {
        self.failure.lock().get_or_insert(error);
        s3_error!(InternalError)
    }

    /// As [`Self::fail`], for a fault in the body. Gives an error that stops whoever is reading.
    pub fn refuse_body(&self, error: S3Error) -> Error {
        drop(self.fail(error));
        Error::invalid("the body was refused")
    }

    pub fn take_failure(&self) -> Option<S3Error> {
        self.failure.lock().take()
    }
}
