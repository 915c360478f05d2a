//! What S3 keeps with an object besides its bytes, and how a request says how to keep it.

use std::collections::BTreeMap;
use std::str::FromStr;

use hyper::HeaderMap;
use s3s::{S3Result, s3_error};
use strew_node::{Code, Error, Metadata, ObjectInfo, Policy, PutRequest};

use super::errors::in_bucket;

pub const CHECKSUM: &str = "checksum";
pub const CHECKSUM_ALGORITHM: &str = "checksum-algorithm";
/// On an upload, whose parts' checksums are to be joined one way or the other.
pub const CHECKSUM_TYPE: &str = "checksum-type";
/// As a query string.
pub const TAGS: &str = "tags";
/// The id of the upload that made the object.
pub const UPLOAD: &str = "upload";
/// How many of Strew's parts each of S3's has, as runs: `1x255,2x1`.
pub const PIECES: &str = "pieces";
/// Stored under their own names.
pub const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];

pub fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// An object's user metadata and content headers.
pub struct Description {
    meta: Metadata,
    headers: BTreeMap<&'static str, String>,
}

impl Description {
    pub fn sent(headers: &HeaderMap, meta: Option<s3s::dto::Metadata>) -> S3Result<Self> {
        let meta = Metadata::try_from(BTreeMap::from_iter(meta.unwrap_or_default()));
        let value = |name| match (name, text(headers, name)?) {
            // That coding was only for the journey.
            ("content-encoding", codings) if codings.contains("aws-chunked") => Some(
                codings
                    .split(',')
                    .map(str::trim)
                    .filter(|coding| *coding != "aws-chunked")
                    .collect::<Vec<_>>()
                    .join(", "),
            ),
            (_, value) => Some(value.to_owned()),
        };
        let headers = CONTENT_HEADERS
            .into_iter()
            .filter_map(|name| Some((name, value(name).filter(|value| !value.is_empty())?)));
        Ok(Self {
            meta: meta.map_err(|error| s3_error!(MetadataTooLarge, "{error:#}"))?,
            headers: headers.collect(),
        })
    }

    pub fn stored(info: &ObjectInfo) -> Self {
        let headers = CONTENT_HEADERS
            .into_iter()
            .filter_map(|name| Some((name, info.attributes.get(name)?.clone())));
        Self { meta: info.meta.clone(), headers: headers.collect() }
    }

    /// Gives a put this description and `tags`, and the policy that the request's headers ask for.
    pub fn apply(
        self,
        put: PutRequest,
        tags: Option<String>,
        headers: &HeaderMap,
    ) -> S3Result<PutRequest> {
        let put = self
            .meta
            .iter()
            .fold(put.in_existing_bucket(), |put, (name, value)| put.meta(name, value));
        let attributes = self.headers.into_iter().chain(tags.map(|tags| (TAGS, tags)));
        let put = attributes.fold(put, |put, (name, value)| put.attribute(name, value));
        let strategy = parsed(headers, "x-strew-strategy")?.unwrap_or_default();
        Ok(put.policy(policy(headers)?).strategy(strategy))
    }
}

fn policy(headers: &HeaderMap) -> S3Result<Policy> {
    let replicas =
        text(headers, "x-strew-replicas").map(|count| count.trim().parse().map(Policy::Replicas));
    let asked = [
        parsed(headers, "x-strew-reliability")?.map(Policy::Reliability),
        parsed::<Code>(headers, "x-strew-code")?.map(Policy::Code),
        replicas.transpose().map_err(|_| {
            s3_error!(InvalidArgument, "x-strew-replicas must be a small whole number")
        })?,
    ];
    match asked.into_iter().flatten().collect::<Vec<_>>()[..] {
        [] => Ok(Policy::Default),
        [policy] => Ok(policy),
        _ => Err(s3_error!(
            InvalidArgument,
            "give one of x-strew-reliability, x-strew-replicas and x-strew-code"
        )),
    }
}

fn parsed<T: FromStr<Err = Error>>(headers: &HeaderMap, name: &str) -> S3Result<Option<T>> {
    text(headers, name)
        .map(str::parse)
        .transpose()
        .map_err(|error: Error| in_bucket(error.context(format!("bad value for {name}"))))
}

/// The value of [`PIECES`].
pub fn runs(parts_of_each: &[u32]) -> String {
    let runs = parts_of_each.chunk_by(|a, b| a == b).map(|run| format!("{}x{}", run[0], run.len()));
    runs.collect::<Vec<_>>().join(",")
}

/// The size of each of S3's parts, if the object was uploaded in some.
pub fn piece_sizes(info: &ObjectInfo) -> Option<Vec<u64>> {
    let (mut parts, mut sizes) = (info.parts.iter().map(|part| part.size), Vec::new());
    for run in info.attributes.get(PIECES)?.split(',') {
        let (each, count) = run.split_once('x')?;
        let (each, count): (usize, usize) = (each.parse().ok()?, count.parse().ok()?);
        let room = (info.parts.len() + 1).saturating_sub(sizes.len());
        sizes.extend((0..count.min(room)).map(|_| parts.by_ref().take(each).sum::<u64>()));
    }
    Some(sizes)
}
