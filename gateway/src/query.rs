//! Query strings, for S3 and the dashboard alike.

use std::collections::HashMap;

/// A query string's names and values, decoded.
pub(crate) fn query_of(uri: &hyper::Uri) -> HashMap<String, String> {
    form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect()
}
