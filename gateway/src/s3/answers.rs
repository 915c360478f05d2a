//! What the answers of many operations have in common.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hyper::header::{HeaderMap, HeaderValue};
use quick_xml::escape::escape;
use s3s::dto::{Owner, Timestamp, TimestampFormat};
use s3s::{S3Response, S3Result, s3_error};

/// Every bucket and object belongs to this one account.
pub const OWNER: &str = "strew";
pub const XML_DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
pub const DAY_MS: u64 = 86_400_000;

pub type Answer<T> = S3Result<S3Response<T>>;

pub fn ok<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

/// In whole seconds, as in S3, so that listings and headers agree.
pub fn timestamp(ms: u64) -> Timestamp {
    exact_timestamp(ms - ms % 1000)
}

pub fn exact_timestamp(ms: u64) -> Timestamp {
    time_at(ms).into()
}

pub fn http_date(ms: u64) -> String {
    httpdate::fmt_http_date(time_at(ms))
}

/// No later than the last second that a date can name.
fn time_at(ms: u64) -> SystemTime {
    const LAST_SECOND_MS: u64 = 253_402_300_799_000;
    UNIX_EPOCH + Duration::from_millis(LAST_SECOND_MS.min(ms))
}

/// Milliseconds since 1970, and none for a time before.
pub fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// As [`millis`].
pub fn millis_of(date: &Timestamp) -> u64 {
    let mut text = Vec::new();
    drop(date.format(TimestampFormat::EpochSeconds, &mut text));
    (String::from_utf8_lossy(&text).parse::<f64>().unwrap_or(0.0) * 1000.0).round() as u64
}

/// A later value replaces an earlier. One that no header can carry is left out.
pub fn header_map(pairs: impl IntoIterator<Item = (&'static str, String)>) -> HeaderMap {
    let pairs = pairs.into_iter();
    let mut headers = HeaderMap::with_capacity(pairs.size_hint().0);
    for (name, value) in pairs {
        if let Ok(value) = HeaderValue::try_from(value.into_bytes()) {
            headers.insert(name, value);
        }
    }
    headers
}

pub fn xml_document(root: &str, content: &str) -> String {
    format!("{XML_DECLARATION}<{root}>{content}</{root}>")
}

/// A character that XML cannot have in any form is replaced, so that the client can read the rest.
pub fn element(name: &str, text: &str) -> String {
    let text = text.replace(|c: char| c < ' ' && !"\t\n\r".contains(c), "\u{fffd}");
    format!("<{name}>{}</{name}>", escape(text))
}

pub fn owner() -> Owner {
    Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

/// A page's size: what was asked for, up to 1,000.
pub fn page_size(asked: Option<i32>) -> S3Result<u16> {
    u16::try_from(asked.unwrap_or(1000).min(1000))
        .map_err(|_| s3_error!(InvalidArgument, "a page's size cannot be negative"))
}
