//! Links that let whoever has them read one object for a time.

use std::time::{Duration, SystemTime};

use hyper::Uri;
use strew_node::{Error, KeyInfo, ObjectName, Result, printable};

use super::signing::v4::{
    self, LONGEST_PRESIGNED, SCHEME, SigningKey, UNSIGNED_PAYLOAD, canonical_path, canonical_query,
    canonical_request,
};

/// A URL at the gateway `endpoint` that reads an object with the rights of `key`, for `life` from now.
///
/// # Errors
///
/// The endpoint must be a scheme and a host, the key must have its secret, and the life must be from
/// a second to a week.
pub fn presigned_url(
    endpoint: &str,
    object: &ObjectName,
    key: &KeyInfo,
    life: Duration,
) -> Result<String> {
    if !(Duration::from_secs(1)..=LONGEST_PRESIGNED).contains(&life) {
        return Err(Error::invalid("a link lasts from a second to a week").note(
            "for longer, make the bucket public with `strew bucket set BUCKET --public-read true`",
        ));
    }
    let secret =
        key.secret_key.as_ref().ok_or_else(|| Error::invalid("the key lacks its secret"))?;
    let (scheme, host) = split(endpoint).ok_or_else(|| {
        Error::invalid(format!("\"{}\" is not an endpoint", printable(endpoint)))
            .note("write a scheme and a host, as in https://nas.lan:9000")
    })?;
    Ok(format!("{scheme}://{host}{}", signed(&host, object, (&key.access_key, secret), life)))
}

/// The scheme, and the host as a browser will send it.
fn split(endpoint: &str) -> Option<(&'static str, String)> {
    let url: Uri = endpoint.trim().to_ascii_lowercase().parse().ok()?;
    let (scheme, usual_port) =
        [("http", 80), ("https", 443)].into_iter().find(|(it, _)| url.scheme_str() == Some(it))?;
    let host = url.host().filter(|_| url.path() == "/" && url.query().is_none())?;
    let port = url.port_u16().filter(|&port| port != usual_port);
    Some((scheme, port.map_or(host.into(), |port| format!("{host}:{port}"))))
}

/// The path and the query.
fn signed(
    host: &str,
    object: &ObjectName,
    (access_key, secret): (&str, &str),
    life: Duration,
) -> String {
    let now = SystemTime::now();
    let key = SigningKey::new(secret, now, "us-east-1");
    let mut path = canonical_path(format!("/{}/{}", object.bucket, object.key.as_str()).as_bytes());
    let query = [
        ("X-Amz-Algorithm", SCHEME.into()),
        ("X-Amz-Credential", format!("{access_key}/{}", key.scope)),
        ("X-Amz-Date", v4::compact(now)),
        ("X-Amz-Expires", life.as_secs().to_string()),
        ("X-Amz-SignedHeaders", "host".into()),
    ];
    let query = canonical_query(query.into_iter());
    let request =
        canonical_request(("GET", &path, &query), &[("host", host.into())], UNSIGNED_PAYLOAD);
    let signature = key.sign(&key.string_to_sign("", &v4::sha256(&request)));
    // A browser would resolve these as it does in a file's path. The signature is of the decoded key.
    if path.split('/').any(|segment| [".", ".."].contains(&segment)) {
        path = format!("/{}", path[1..].replace('/', "%2F"));
    }
    format!("{path}?{query}&X-Amz-Signature={signature}")
}
