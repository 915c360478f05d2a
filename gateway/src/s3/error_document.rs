//! The answer to a request that has failed, with the fields that AWS gives each error.

use hyper::header::{self, HeaderValue};
use hyper::{Response, StatusCode};
use quick_xml::escape::unescape;
use s3s::path::S3Path;
use s3s::{Body, S3Error, S3ErrorCode};

use super::answers::{element, xml_document};
use super::errors::fields_of;
use super::exchange::Exchange;

/// For the errors that s3s raises with no words.
const MESSAGES: [(&str, &str); 9] = [
    ("AccessDenied", "Access Denied"),
    ("BucketAlreadyOwnedByYou", "the bucket exists already, and is yours"),
    ("InvalidURI", "the path or the query cannot be decoded"),
    ("KeyTooLongError", "a key has 1,024 bytes at most"),
    (
        "MalformedXML",
        "the XML is not well formed, or has a wrong element or value; a date is like 2030-06-01T00:00:00Z",
    ),
    ("MaxMessageLengthExceeded", "the request's XML has more than 4 MiB"),
    ("MissingContentLength", "the request needs a Content-Length"),
    ("MissingRequestBodyError", "the request needs a body"),
    (
        "InvalidBucketName",
        "a bucket's name has 3 to 63 small letters, digits, dots and hyphens, and is no IP address",
    ),
];

/// The request that an error is about.
pub struct Subject<'a> {
    pub exchange: &'a Exchange,
    pub request_id: &'a str,
    pub resource: &'a str,
    pub path: Option<&'a S3Path>,
}

pub fn respond(error: &S3Error, subject: &Subject<'_>) -> Response<Body> {
    let status = error.status_code().unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let mut response = Response::new(Body::empty());
    *response.status_mut() = status;
    response.headers_mut().extend(error.headers().cloned().unwrap_or_default());
    if status == StatusCode::NOT_MODIFIED {
        return response;
    }
    let code = error.code().as_str();
    let usual = MESSAGES.iter().find(|(known, _)| *known == code).map(|(_, words)| *words);
    let message = error.message().or(usual).or(status.canonical_reason()).unwrap_or(code);
    let mut fields = vec![("Code", code), ("Message", message)];
    fields.extend(fields_of(error).iter().map(|(name, value)| (*name, value.as_str())));
    for (name, value) in subject.fields_for(code) {
        if fields.iter().all(|(given, _)| *given != name) {
            fields.extend(value.map(|value| (name, value)));
        }
    }
    let id = subject.request_id;
    fields.extend([("Resource", subject.resource), ("RequestId", id), ("HostId", id)]);
    let content: String = fields.into_iter().map(|(name, value)| element(name, value)).collect();
    *response.body_mut() = xml_document("Error", &content).into();
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

impl Subject<'_> {
    /// The fields that follow from the request itself.
    fn fields_for(&self, code: &str) -> Vec<(&'static str, Option<&str>)> {
        let asked = |name| self.exchange.query.get(name).map(String::as_str);
        let bucket = ("BucketName", self.path.and_then(S3Path::get_bucket_name));
        let key = ("Key", self.path.and_then(S3Path::get_object_key));
        match code {
            "NoSuchKey" => vec![key],
            "NoSuchVersion" => vec![key, ("VersionId", asked("versionId"))],
            "NoSuchUpload" | "InvalidPart" | "InvalidPartOrder" => {
                vec![("UploadId", asked("uploadId"))]
            }
            _ if code.contains("Bucket")
                || code.starts_with("NoSuch")
                || code.ends_with("NotFoundError") =>
            {
                vec![bucket]
            }
            _ => Vec::new(),
        }
    }
}

/// Reads back an error that s3s raised while it parsed a request, and has written out already.
pub fn raised_by_s3s(response: &Response<Body>) -> S3Error {
    let xml = response.body().bytes().unwrap_or_default();
    let xml = String::from_utf8_lossy(&xml);
    let inside = |name: &str| {
        let (_, rest) = xml.split_once(&format!("<{name}>"))?;
        Some(unescape(rest.split_once('<')?.0).ok()?.into_owned())
    };
    let code = inside("Code").and_then(|code| S3ErrorCode::from_bytes(code.as_bytes()));
    let mut error = S3Error::new(code.unwrap_or(S3ErrorCode::InternalError));
    error.set_status_code(response.status());
    if let Some(message) = inside("Message") {
        error.set_message(message);
    }
    error
}
