//! Reading objects.

use std::ops::Range;

use futures::StreamExt;
use hyper::header::{HeaderMap, HeaderName, HeaderValue};
use hyper::http::Extensions;
use s3s::dto::{
    self, ETag, GetObjectAttributesInput, GetObjectAttributesOutput, GetObjectInput,
    GetObjectOutput, HeadObjectInput, HeadObjectOutput, StreamingBlob, TimestampFormat,
};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};
use strew_node::{ErrorKind, Object, ObjectInfo};
use sync_wrapper::SyncStream;

use super::answers::{Answer, ok, page_size, timestamp};
use super::attributes::{CHECKSUM, CONTENT_HEADERS, piece_sizes};
use super::checksum::{self, Algorithm, summed};
use super::conditions::Preconditions;
use super::front::Query;
use super::gateway::S3Gateway;
use super::target::Target;
use super::{locks, tags};

/// What GET and HEAD have in common.
struct Read<'a> {
    conditions: Preconditions<'a>,
    range: Option<dto::Range>,
    part: Option<i32>,
    with_checksum: bool,
    extensions: &'a Extensions,
}

macro_rules! read_of {
    ($request:expr) => {{
        let input = &$request.input;
        let conditions = Preconditions {
            matching: &input.if_match,
            not_matching: &input.if_none_match,
            modified_since: &input.if_modified_since,
            unmodified_since: &input.if_unmodified_since,
        };
        Read {
            conditions,
            range: input.range,
            part: input.part_number,
            with_checksum: input.checksum_mode.is_some(),
            extensions: &$request.extensions,
        }
    }};
}

pub async fn head_object(
    gateway: &S3Gateway,
    request: S3Request<HeadObjectInput>,
) -> Answer<HeadObjectOutput> {
    let (input, read) = (&request.input, read_of!(request));
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let info = target.stat().await?;
    let headers = read.headers(&info, read.select(&info)?);
    let (metadata, missing_meta) = user_metadata(&info);
    Ok(S3Response::with_headers(
        HeadObjectOutput {
            metadata,
            missing_meta,
            version_id: target.read_id(&info),
            ..Default::default()
        },
        headers,
    ))
}

pub async fn get_object(
    gateway: &S3Gateway,
    request: S3Request<GetObjectInput>,
) -> Answer<GetObjectOutput> {
    let (input, read) = (&request.input, read_of!(request));
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let (object, range, place) = gateway.open_in_turn(|| read.open(&target)).await?;
    let version_id = target.read_id(object.info());
    let (headers, (metadata, missing_meta)) =
        (read.headers(object.info(), range), user_metadata(object.info()));
    // The place is given up with the stream.
    let bytes = object.into_stream().inspect(move |_| {
        let _held = &place;
    });
    let body = Some(StreamingBlob::wrap(SyncStream::new(bytes)));
    Ok(S3Response::with_headers(
        GetObjectOutput { body, metadata, missing_meta, version_id, ..Default::default() },
        headers,
    ))
}

pub async fn get_object_attributes(
    gateway: &S3Gateway,
    request: S3Request<GetObjectAttributesInput>,
) -> Answer<GetObjectAttributesOutput> {
    let input = request.input;
    let target =
        Target::new(gateway.bucket(&input.bucket)?, &input.key, input.version_id.as_deref())
            .await?;
    let info = target.stat().await?;
    let wants = |name: &str| {
        input
            .object_attributes
            .iter()
            .flat_map(|names| names.as_str().split(','))
            .any(|asked| asked.trim() == name)
    };
    let (limit, after) = (page_size(input.max_parts)?, input.part_number_marker.unwrap_or(0));
    let describe_parts = |sizes: Vec<u64>| {
        let page = (1..).zip(&sizes).filter(|&(number, _)| number > after).take(limit.into());
        let parts: Vec<_> = page
            .map(|(number, &size)| dto::ObjectPart {
                part_number: Some(number),
                size: Some(size as i64),
                ..Default::default()
            })
            .collect();
        let last = parts.last().and_then(|part| part.part_number);
        dto::GetObjectAttributesParts {
            is_truncated: Some(last.is_some_and(|last| last < sizes.len() as i32)),
            max_parts: Some(limit.into()),
            next_part_number_marker: last,
            part_number_marker: Some(after),
            parts: Some(parts),
            total_parts_count: Some(sizes.len() as i32),
        }
    };
    let describe_sum = |kind: &str| {
        summed!(
            dto::Checksum { checksum_type: Some(kind.to_owned().into()), ..Default::default() },
            &info.attributes
        )
    };
    ok(GetObjectAttributesOutput {
        checksum: checksum::kind(&info.attributes).filter(|_| wants("Checksum")).map(describe_sum),
        e_tag: wants("ETag").then(|| ETag::Strong(info.etag.clone())),
        last_modified: Some(timestamp(info.modified_ms)),
        object_parts: piece_sizes(&info).filter(|_| wants("ObjectParts")).map(describe_parts),
        object_size: wants("ObjectSize").then_some(info.size as i64),
        storage_class: wants("StorageClass").then(|| dto::StorageClass::from_static("STANDARD")),
        version_id: target.read_id(&info),
        ..Default::default()
    })
}

impl Read<'_> {
    async fn open(&self, target: &Target) -> S3Result<(Object, Option<Range<u64>>)> {
        for _ in 0..3 {
            let get = match self.range {
                _ if self.part.is_some() => self
                    .select(&target.stat().await?)?
                    .into_iter()
                    .fold(target.get(), |get, range| get.range(range)),
                Some(dto::Range::Int { first, last }) => {
                    target.get().range(first..=last.unwrap_or(u64::MAX))
                }
                Some(dto::Range::Suffix { length }) => target.get().last(length),
                None => target.get(),
            };
            match get.await {
                // The range is outside it, which the answer should say with its size.
                Err(error) if error.kind() == ErrorKind::Invalid => {
                    self.select(&target.stat().await?)?;
                }
                opened => {
                    let object = target.blame(opened).await?;
                    let range = self.select(object.info())?;
                    if range.clone().unwrap_or(0..object.info().size) == object.range() {
                        return Ok((object, range));
                    }
                }
            }
        }
        Err(s3_error!(ServiceUnavailable, "the object kept changing"))
    }

    /// Checks the conditions, and gives the bytes to send unless that is all of them.
    fn select(&self, info: &ObjectInfo) -> S3Result<Option<Range<u64>>> {
        let with_headers = |mut error: S3Error, headers| {
            error.set_headers(headers);
            error
        };
        self.conditions
            .check(info, S3ErrorCode::NotModified)
            .map_err(|error| with_headers(error, header_map(validators(info))))?;
        match (self.range, self.part) {
            (Some(_), Some(_)) => Err(s3_error!(
                InvalidRequest,
                "Cannot specify both Range header and partNumber query parameter"
            )),
            (Some(range), None) => {
                range.check(info.size).ok().filter(|range| !range.is_empty()).map(Some).ok_or_else(
                    || {
                        with_headers(
                            s3_error!(InvalidRange, "the object has {} bytes", info.size),
                            header_map([("content-range", format!("bytes */{}", info.size))]),
                        )
                    },
                )
            }
            (None, Some(number @ 1..=10_000)) => {
                let (sizes, index) =
                    (piece_sizes(info).unwrap_or(vec![info.size]), number as usize - 1);
                let Some(size) = sizes.get(index) else {
                    let mut error = S3Error::with_message(
                        S3ErrorCode::Custom("InvalidPartNumber".into()),
                        format!("the object has {} parts", sizes.len()),
                    );
                    error.set_status_code(hyper::StatusCode::RANGE_NOT_SATISFIABLE);
                    return Err(error);
                };
                let start: u64 = sizes[..index].iter().sum();
                match size {
                    0 if info.size > 0 => Err(s3_error!(InvalidRange, "that part is empty")),
                    _ => Ok(Some(start..start + size).filter(|range| !range.is_empty())),
                }
            }
            (None, Some(_)) => {
                Err(s3_error!(InvalidArgument, "parts are numbered from 1 to 10,000"))
            }
            (None, None) => Ok(None),
        }
    }

    fn headers(&self, info: &ObjectInfo, range: Option<Range<u64>>) -> HeaderMap {
        let (query, length) = (
            Query::of(self.extensions),
            range.as_ref().map_or(info.size, |range| range.end - range.start),
        );
        let content = CONTENT_HEADERS.map(|name| {
            (name, query.get(&format!("response-{name}")).or(info.attributes.get(name)).cloned())
        });
        let algorithm = Algorithm::of(&info.attributes)
            .filter(|_| self.with_checksum && length == info.size && self.range.is_none());
        let optional = [
            (
                "content-range",
                range.map(|range| format!("bytes {}-{}/{}", range.start, range.end - 1, info.size)),
            ),
            (
                "x-amz-mp-parts-count",
                self.part.and_then(|_| piece_sizes(info)).map(|sizes| sizes.len().to_string()),
            ),
            (
                "x-amz-tagging-count",
                Some(tags::of(info).len())
                    .filter(|&count| count > 0)
                    .map(|count| count.to_string()),
            ),
            (
                "x-amz-checksum-type",
                algorithm.and(checksum::kind(&info.attributes)).map(String::from),
            ),
        ];
        let sum =
            algorithm.map(|algorithm| (algorithm.header(), info.attributes.get(CHECKSUM).cloned()));
        let always = [
            ("accept-ranges", "bytes".into()),
            ("content-length", length.to_string()),
            ("content-type", "binary/octet-stream".into()),
            ("x-strew-reliability", info.reliability.to_string()),
        ];
        let given = content
            .into_iter()
            .chain(optional)
            .chain(sum)
            .chain(locks::headers(info))
            .filter_map(|(name, value)| Some((name, value?)));
        header_map(always.into_iter().chain(validators(info)).chain(given))
    }
}

fn validators(info: &ObjectInfo) -> [(&'static str, String); 2] {
    let mut date = Vec::new();
    drop(timestamp(info.modified_ms).format(TimestampFormat::HttpDate, &mut date));
    [
        ("etag", format!("\"{}\"", info.etag)),
        ("last-modified", String::from_utf8_lossy(&date).into()),
    ]
}

/// A later value replaces an earlier. One that no header can carry is left out.
fn header_map(pairs: impl IntoIterator<Item = (&'static str, String)>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in pairs {
        if let Ok(value) = HeaderValue::try_from(value) {
            headers.insert(name, value);
        }
    }
    headers
}

/// The pairs whose names a header can carry, and how many others there are.
fn user_metadata(info: &ObjectInfo) -> (Option<dto::Metadata>, Option<i32>) {
    let fits = |name: &String| Some(HeaderName::try_from(name).ok()?.as_str().to_owned());
    let pairs: dto::Metadata =
        info.meta.iter().filter_map(|(name, value)| Some((fits(name)?, value.clone()))).collect();
    let missing = (info.meta.len() - pairs.len()) as i32;
    (Some(pairs), (missing > 0).then_some(missing))
}
