//! Tells from a request's host name whether its bucket is there or in its path.
//!
//! A client that is given the endpoint `nas.lan` may ask for `photos.nas.lan/backups/db.sql`, or for
//! `nas.lan/photos/backups/db.sql`, and nothing in the request says which way it chose. Under a domain
//! that the gateway was told of, that is certain. Any other host is taken for the endpoint itself only
//! if it has the shape of one machine's name, and no bucket's name stands at its front.

use std::time::Duration;

use hyper::http::request::Parts;
use percent_encoding::percent_decode_str;
use s3s::host::{S3Host, VirtualHost};
use s3s::path::{ParseS3PathError, S3Path, parse_virtual_hosted_style};
use s3s::{S3Error, S3Result, s3_error};
use strew_node::BucketName;

use super::attributes::text;
use super::domain::{MAX_HOST_BYTES, S3Domain, bare, is_address};
use super::errors::Detail;
use super::gateway::S3Gateway;

const LOCALHOST: &str = "localhost";
/// A zone that is cut off from the registry goes by the buckets that it knows of.
const REGISTRY_TIMEOUT: Duration = Duration::from_secs(1);

/// Networks whose machines are named by one label, as in `nas.lan`.
const LOCAL_SUFFIXES: [&str; 12] = [
    "corp",
    "example",
    "fritz.box",
    "home",
    "home.arpa",
    "internal",
    "intranet",
    "lan",
    "local",
    "localdomain",
    "private",
    "test",
];
/// Suffixes whose machines are named by two, as in `files.example.com`. So is every country's.
const PUBLIC_SUFFIXES: [&str; 16] = [
    "app",
    "biz",
    "cloud",
    "com",
    "dev",
    "edu",
    "gov",
    "info",
    "net",
    "online",
    "org",
    "svc",
    "svc.cluster.local",
    "tech",
    "ts.net",
    "xyz",
];
/// What countries put before their code, as in `co.uk`.
const SECOND_LEVELS: [&str; 7] = ["ac", "co", "com", "edu", "gov", "net", "org"];

/// What a host name says of the bucket.
#[derive(Debug, PartialEq)]
enum Reading<'a> {
    /// It is the gateway's own name.
    Endpoint,
    Bucket(&'a str),
    /// It looks like the gateway's own name, as long as none of these buckets exists.
    EndpointUnless(Vec<&'a str>),
    /// It looks like a bucket before a name that the gateway was not told of.
    Unknown,
}

/// `host` is [`bare`].
fn read<'a>(host: &'a str, domains: &[S3Domain]) -> Reading<'a> {
    let known = || domains.iter().map(|domain| domain.0.as_str()).chain([LOCALHOST]);
    if is_address(host) || known().any(|domain| domain == host) {
        return Reading::Endpoint;
    }
    // The shortest bucket is the one under the longest domain.
    let under_known = splits(host).find(|(_, rest)| known().any(|domain| domain == *rest));
    if let Some((bucket, _)) = under_known {
        return Reading::Bucket(bucket);
    } else if host.len() > MAX_HOST_BYTES {
        return Reading::Unknown;
    }
    let suffix = splits(host).find_map(|(name, suffix)| Some((name, labels_under(suffix)?)));
    // Nobody's endpoint is a bare suffix, so a bucket can only stand before the name's last label.
    let (name, usual_labels) = suffix.unwrap_or((host, 1));
    let fronts = splits(name).map(|(front, _)| front);
    let buckets: Vec<_> = fronts.filter(|front| front.parse::<BucketName>().is_ok()).collect();
    if buckets.is_empty() {
        Reading::Endpoint
    } else if name.split('.').count() <= usual_labels || name.starts_with("s3.") {
        Reading::EndpointUnless(buckets)
    } else {
        Reading::Unknown
    }
}

/// How many labels a machine's name usually has before this suffix, if it is one.
fn labels_under(suffix: &str) -> Option<usize> {
    let country = match suffix.split_once('.') {
        Some((level, country)) if SECOND_LEVELS.contains(&level) => country,
        _ => suffix,
    };
    let is_country = country.len() == 2 && country.bytes().all(|byte| byte.is_ascii_lowercase());
    if LOCAL_SUFFIXES.contains(&suffix) {
        Some(1)
    } else {
        (is_country || PUBLIC_SUFFIXES.contains(&suffix)).then_some(2)
    }
}

/// What stands before and after each dot, from the left.
fn splits(name: &str) -> impl Iterator<Item = (&str, &str)> {
    name.match_indices('.').map(|(at, _)| (&name[..at], &name[at + 1..]))
}

fn not_understood(host: &str) -> S3Error {
    s3_error!(
        InvalidRequest,
        "the host {host} may have a bucket's name in it, so nothing was read or changed; \
         start the peer with --s3-domain NAME, where NAME is the host in the client's endpoint, \
         or make the endpoint an IP address"
    )
}

/// What a request is for.
pub struct Address {
    pub path: S3Path,
    /// The bucket, if the host names it.
    pub host_bucket: Option<String>,
}

impl S3Host for S3Gateway {
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(self.bucket_in(host)?.into_iter().fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

impl S3Gateway {
    /// Reads a request's host and path as s3s will.
    pub(super) fn address(&self, head: &Parts) -> S3Result<Address> {
        let host_bucket = self.bucket_in(text(&head.headers, "host").unwrap_or_default())?;
        let path =
            percent_decode_str(head.uri.path()).decode_utf8().map_err(|_| s3_error!(InvalidURI))?;
        let path =
            parse_virtual_hosted_style(host_bucket.as_deref(), &path).map_err(
                |error| match error {
                    ParseS3PathError::InvalidPath => s3_error!(InvalidURI),
                    ParseS3PathError::InvalidBucketName => s3_error!(InvalidBucketName),
                    ParseS3PathError::KeyTooLong => {
                        s3_error!(KeyTooLongError).field("MaxSizeAllowed", 1024)
                    }
                },
            )?;
        Ok(Address { path, host_bucket })
    }

    fn bucket_in(&self, host: &str) -> S3Result<Option<String>> {
        match read(&bare(host), &self.domains) {
            Reading::Endpoint | Reading::EndpointUnless(_) => Ok(None),
            Reading::Bucket(bucket) => Ok(Some(bucket.to_owned())),
            Reading::Unknown => Err(not_understood(host)),
        }
    }

    /// Refuses a host that was taken for the endpoint, if it begins with a bucket's name after all.
    ///
    /// A caller with no key must not cause calls to a manager, so for one the peer's own registry will do.
    pub(super) async fn check_host(&self, host: &str, has_key: bool) -> S3Result {
        let name = bare(host);
        let Reading::EndpointUnless(buckets) = read(&name, &self.domains) else { return Ok(()) };
        for bucket in buckets {
            let bucket = self.bucket(bucket)?.with_timeout(REGISTRY_TIMEOUT);
            if bucket.cached_settings().await.is_ok() || has_key && bucket.check().await.is_ok() {
                return Err(not_understood(host));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letter_case_a_port_and_a_final_dot_make_no_difference() {
        let domains = ["https://NAS.lan.:9000/".parse().unwrap()];
        for host in ["My.Photos.nas.LAN", "my.photos.nas.lan.:443", "my.photos.nas.lan:"] {
            assert_eq!(read(&bare(host), &domains), Reading::Bucket("my.photos"), "{host}");
        }
    }

    #[test]
    fn the_longest_domain_counts() {
        let domains = ["lan", "nas.lan"].map(|name| name.parse().unwrap());
        assert_eq!(read("photos.nas.lan", &domains), Reading::Bucket("photos"));
    }

    #[test]
    fn a_domain_matches_only_whole_labels() {
        let domains = ["nas.lan".parse().unwrap()];
        assert_eq!(read("photos.mynas.lan", &domains), Reading::Unknown);
    }

    #[test]
    fn one_label_more_than_a_machine_has_is_not_understood() {
        for machine in [
            "nas",
            "10.0.0.7",
            "nas.fritz.box",
            "files.example.de",
            "files.example.co.uk",
            "strew.default.svc.cluster.local",
        ] {
            assert_ne!(read(machine, &[]), Reading::Unknown, "{machine}");
            assert_eq!(read(&format!("photos.{machine}"), &[]), Reading::Unknown, "{machine}");
        }
    }

    #[test]
    fn what_is_no_host_name_is_no_domain() {
        for text in ["", ".", "a..b", "nas.lan/photos", "10.0.0.7:9000", "[::1]", "::1", "é.lan"] {
            assert!(text.parse::<S3Domain>().is_err(), "{text}");
        }
    }
}
