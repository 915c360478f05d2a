//! Multipart uploads. What S3 calls a part is a piece to the peer.

use std::collections::BTreeMap;

use data_encoding::{BASE64, HEXLOWER};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{
    self, AbortMultipartUploadInput, AbortMultipartUploadOutput, CompleteMultipartUploadInput,
    CompleteMultipartUploadOutput, CompletedPart, CreateMultipartUploadInput,
    CreateMultipartUploadOutput, ETag, ListPartsInput, ListPartsOutput, UploadPartCopyInput,
    UploadPartCopyOutput, UploadPartInput, UploadPartOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{
    Attributes, Body, Bucket, ErrorKind, ObjectInfo, PieceInfo, PiecePage, Upload, UploadInfo,
};

use super::answers::{Answer, OWNER, ok, owner, page_size, timestamp};
use super::attributes::{
    CHECKSUM, CHECKSUM_ALGORITHM, CHECKSUM_TYPE, Description, PIECES, UPLOAD, runs,
};
use super::caller::{Caller, only_appends};
use super::checksum::{self, Algorithm, given, summed};
use super::conditions::{Guard, Preconditions, guard};
use super::errors::{blame, in_bucket};
use super::gateway::S3Gateway;
use super::target::written_id;
use super::write::{source, source_conditions};
use super::{body, locks, tags};
use crate::listener::PATIENCE;

const MIN_PART_BYTES: u64 = 5 << 20;
/// On an upload, the name of the append-only key that began it.
const UPLOADER: &str = "uploader";
const FULL_OBJECT: &str = "FULL_OBJECT";

/// An upload that a request names.
struct Named {
    bucket: Bucket,
    upload: Upload,
}

pub async fn create_multipart_upload(
    gateway: &S3Gateway,
    request: S3Request<CreateMultipartUploadInput>,
) -> Answer<CreateMultipartUploadOutput> {
    let caller = Caller::of(&request)?.clone();
    let (input, headers) = (request.input, &request.headers);
    let bucket = gateway.bucket(&input.bucket)?;
    caller.check_may_fill(&bucket).await?;
    let mut put = locks::as_asked(bucket.put(&input.key, ""), &bucket, headers).await?;
    if caller.append_only {
        put = put.attribute(UPLOADER, caller.name);
    }
    let put = Description::sent(headers, input.metadata)?.apply(
        put,
        tags::sent(input.tagging.as_deref())?,
        headers,
    )?;
    let algorithm =
        input.checksum_algorithm.map(|name| Algorithm::named(name.as_str())).transpose()?;
    let put = match (algorithm, input.checksum_type.as_ref().map(|kind| kind.as_str())) {
        (None, None) => put,
        (Some(algorithm @ Algorithm::Crc64Nvme), None) | (Some(algorithm), Some(FULL_OBJECT))
            if algorithm.crc().is_some() =>
        {
            put.attribute(CHECKSUM_ALGORITHM, algorithm.name())
                .attribute(CHECKSUM_TYPE, FULL_OBJECT)
        }
        (Some(algorithm), None | Some("COMPOSITE")) if algorithm != Algorithm::Crc64Nvme => put
            .attribute(CHECKSUM_ALGORITHM, algorithm.name())
            .attribute(CHECKSUM_TYPE, "COMPOSITE"),
        _ => {
            return Err(s3_error!(
                InvalidRequest,
                "that type of checksum cannot be used with that algorithm"
            ));
        }
    };
    let upload = put.in_pieces(gateway.upload_lifetime).await.map_err(in_bucket)?;
    let (checksum_algorithm, checksum_type) = checksum_settings(&upload);
    let abort_date =
        Some(timestamp(upload.began_ms.saturating_add(gateway.upload_lifetime.as_millis() as u64)));
    ok(CreateMultipartUploadOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(upload.id.to_string()),
        checksum_algorithm,
        checksum_type,
        abort_date,
        ..Default::default()
    })
}

pub async fn upload_part(
    gateway: &S3Gateway,
    mut request: S3Request<UploadPartInput>,
) -> Answer<UploadPartOutput> {
    let (blob, input) = (request.input.body.take(), &request.input);
    let named = Named::new(gateway.bucket(&input.bucket)?, &input.key, &input.upload_id).await?;
    named.check_may_change(Caller::of(&request)?).await?;
    let body = body::received(&request, blob, input.content_length, named.algorithm().await?)?;
    let _place = gateway.place_for(body.size().unwrap_or(0)).await?;
    let info = named.put(input.part_number, body).await?;
    ok(summed!(
        UploadPartOutput { e_tag: Some(ETag::Strong(info.etag)), ..Default::default() },
        &info.attributes
    ))
}

pub async fn upload_part_copy(
    gateway: &S3Gateway,
    request: S3Request<UploadPartCopyInput>,
) -> Answer<UploadPartCopyOutput> {
    let input = &request.input;
    let named = Named::new(gateway.bucket(&input.bucket)?, &input.key, &input.upload_id).await?;
    named.check_may_change(Caller::of(&request)?).await?;
    let algorithm = named.algorithm().await?;
    let from = source(gateway, &request, &input.copy_source).await?;
    let range = match input.copy_source_range.as_deref().map(dto::Range::parse) {
        None => None,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) => Some(first..last + 1),
        Some(_) => {
            return Err(s3_error!(
                InvalidArgument,
                "x-amz-copy-source-range must be of the form bytes=first-last"
            ));
        }
    };
    let outside = || s3_error!(InvalidRange, "the range is not within the source");
    let open = || async {
        match range.clone().into_iter().fold(from.get(), |get, range| get.range(range)).await {
            Err(error) if error.kind() == ErrorKind::Invalid => Err(outside()),
            opened => Ok((from.blame_source(opened).await?, ())),
        }
    };
    let (object, (), _place) = gateway.open_in_turn(open).await?;
    source_conditions!(input).check(object.info(), S3ErrorCode::PreconditionFailed)?;
    if range.is_some_and(|range| range != object.range()) {
        return Err(outside());
    }
    let copy_source_version_id = from.read_id(object.info());
    let info = named.put(input.part_number, body::copied(&request, object, algorithm)?).await?;
    let result = dto::CopyPartResult {
        e_tag: Some(ETag::Strong(info.etag)),
        last_modified: Some(timestamp(info.modified_ms)),
        ..Default::default()
    };
    ok(UploadPartCopyOutput {
        copy_part_result: Some(summed!(result, &info.attributes)),
        copy_source_version_id,
        ..Default::default()
    })
}

pub async fn complete_multipart_upload(
    gateway: &S3Gateway,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Answer<CompleteMultipartUploadOutput> {
    let input = &request.input;
    let bucket = gateway.bucket(&input.bucket)?.with_timeout(PATIENCE / 2);
    let named = Named::new(bucket, &input.key, &input.upload_id).await?;
    let info = match named.complete(&request).await {
        // A client that missed the answer asks again.
        Err(error) if *error.code() == S3ErrorCode::NoSuchUpload => {
            let etag = joint_etag(
                listed(input).iter().filter_map(|part| Some(part.e_tag.as_ref()?.value())),
            );
            let is_it = |info: &ObjectInfo| {
                info.attributes.get(UPLOAD) == Some(&input.upload_id) && info.etag == etag
            };
            let info = named.bucket.stat(&input.key).await.ok().filter(is_it).ok_or(error)?;
            // The first attempt may have failed before another zone had it. Any change takes it there.
            let again =
                named.bucket.meta(&input.key).attribute(UPLOAD, Some(input.upload_id.clone()));
            match again.if_meta_version(info.meta_version).await {
                Err(error) if error.kind() != ErrorKind::ConditionFailed => {
                    return Err(in_bucket(error));
                }
                _ => info,
            }
        }
        completed => completed?,
    };
    let output = CompleteMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        location: Some(request.uri.path().into()),
        version_id: written_id(&info),
        e_tag: Some(ETag::Strong(info.etag)),
        checksum_type: checksum::kind(&info.attributes).map(dto::ChecksumType::from_static),
        ..Default::default()
    };
    ok(summed!(output, &info.attributes))
}

pub async fn abort_multipart_upload(
    gateway: &S3Gateway,
    request: S3Request<AbortMultipartUploadInput>,
) -> Answer<AbortMultipartUploadOutput> {
    let input = &request.input;
    let named = Named::new(gateway.bucket(&input.bucket)?, &input.key, &input.upload_id).await?;
    named.check_may_change(Caller::of(&request)?).await?;
    if let Some(began) = &input.if_match_initiated_time
        && *began != timestamp(named.pieces(0, 0).await?.upload.began_ms)
    {
        return Err(s3_error!(PreconditionFailed));
    }
    blame(&named.bucket, S3ErrorCode::NoSuchUpload, named.upload.abort().await).await?;
    ok(AbortMultipartUploadOutput::default())
}

pub async fn list_parts(
    gateway: &S3Gateway,
    request: S3Request<ListPartsInput>,
) -> Answer<ListPartsOutput> {
    let input = request.input;
    let named = Named::new(gateway.bucket(&input.bucket)?, &input.key, &input.upload_id).await?;
    let (after, limit) = (input.part_number_marker.unwrap_or(0), page_size(input.max_parts)?);
    let page = named.pieces(after.clamp(0, u16::MAX.into()) as u16, limit).await?;
    let (checksum_algorithm, checksum_type) = checksum_settings(&page.upload);
    let describe = |piece: &PieceInfo| {
        let part = dto::Part {
            part_number: Some(piece.number.into()),
            size: Some(piece.size as i64),
            e_tag: Some(ETag::Strong(piece.etag.clone())),
            last_modified: Some(timestamp(piece.modified_ms)),
            ..Default::default()
        };
        summed!(part, &piece.attributes)
    };
    ok(ListPartsOutput {
        bucket: Some(input.bucket),
        key: Some(input.key),
        upload_id: Some(input.upload_id),
        part_number_marker: Some(after),
        next_part_number_marker: Some(page.pieces.last().map_or(0, |last| last.number.into())),
        max_parts: Some(limit.into()),
        is_truncated: Some(page.more && limit > 0),
        parts: Some(page.pieces.iter().map(describe).collect()),
        initiator: Some(initiator()),
        owner: Some(owner()),
        storage_class: Some(dto::StorageClass::from_static("STANDARD")),
        checksum_algorithm,
        checksum_type,
        ..Default::default()
    })
}

pub fn checksum_settings(
    upload: &UploadInfo,
) -> (Option<dto::ChecksumAlgorithm>, Option<dto::ChecksumType>) {
    let setting = |name| upload.attributes.get(name).cloned();
    (setting(CHECKSUM_ALGORITHM).map(Into::into), setting(CHECKSUM_TYPE).map(Into::into))
}

pub fn initiator() -> dto::Initiator {
    dto::Initiator { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

impl Named {
    async fn new(bucket: Bucket, key: &str, id: &str) -> S3Result<Self> {
        let upload = blame(
            &bucket,
            S3ErrorCode::NoSuchUpload,
            id.parse().and_then(|id| bucket.upload(key, id)),
        )
        .await?;
        Ok(Self { bucket, upload })
    }

    async fn pieces(&self, after: u16, limit: u16) -> S3Result<PiecePage> {
        blame(&self.bucket, S3ErrorCode::NoSuchUpload, self.upload.pieces(after, limit).await).await
    }

    /// An append-only key may touch only the uploads that it began.
    async fn check_may_change(&self, caller: &Caller) -> S3Result {
        if caller.append_only
            && self.pieces(0, 0).await?.upload.attributes.get(UPLOADER) != Some(&caller.name)
        {
            return Err(only_appends());
        }
        caller.check_may_fill(&self.bucket).await
    }

    async fn algorithm(&self) -> S3Result<Option<Algorithm>> {
        Ok(Algorithm::of(&self.pieces(0, 0).await?.upload.attributes))
    }

    async fn put(&self, number: i32, body: Body) -> S3Result<ObjectInfo> {
        let stored = self.upload.put(number.try_into().unwrap_or(0), body).await;
        blame(&self.bucket, S3ErrorCode::NoSuchUpload, stored).await
    }

    async fn complete(
        &self,
        request: &S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<ObjectInfo> {
        let input = &request.input;
        self.check_may_change(Caller::of(request)?).await?;
        let PiecePage { upload, mut pieces, .. } = self.pieces(0, u16::MAX).await?;
        let stored = pieces.drain(..).map(|piece| (piece.number.into(), piece)).collect();
        let chosen = choose(listed(input), stored)?;
        let kind = upload.attributes.get(CHECKSUM_TYPE).map(String::as_str);
        if input.checksum_type.as_ref().zip(kind).is_some_and(|(said, kind)| said.as_str() != kind)
        {
            return Err(s3_error!(BadDigest, "the upload was begun with another type of checksum"));
        } else if kind == Some("COMPOSITE")
            && listed(input).iter().any(|part| given!(part).is_none())
        {
            return Err(s3_error!(
                InvalidRequest,
                "the upload has checksums, so every part must be listed with its own"
            ));
        }
        if input
            .mpu_object_size
            .is_some_and(|size| size as u64 != chosen.iter().map(|piece| piece.size).sum::<u64>())
        {
            return Err(s3_error!(
                InvalidRequest,
                "the parts do not add up to x-amz-mp-object-size"
            ));
        }
        let mut finish = self
            .upload
            .finish(&chosen)
            .attribute(Attributes::ETAG, joint_etag(chosen.iter().map(|piece| piece.etag.as_str())))
            .attribute(PIECES, runs(&chosen.iter().map(|piece| piece.parts).collect::<Vec<_>>()))
            .attribute(UPLOAD, &input.upload_id);
        if let Some((algorithm, sum)) = whole_checksum(request, &upload, &chosen)? {
            finish =
                finish.attribute(CHECKSUM_ALGORITHM, algorithm.name()).attribute(CHECKSUM, sum);
        }
        let guard = Guard::of(request, &self.bucket, &input.key).await?;
        match guard!(finish, guard).await {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                Err(s3_error!(InvalidPart, "{error:#}"))
            }
            finished => blame(&self.bucket, S3ErrorCode::NoSuchUpload, finished)
                .await
                .map_err(|error| guard.explain(error)),
        }
    }
}

fn listed(input: &CompleteMultipartUploadInput) -> &[CompletedPart] {
    input.multipart_upload.as_ref().and_then(|upload| upload.parts.as_deref()).unwrap_or_default()
}

fn joint_etag<'a>(parts: impl Iterator<Item = &'a str>) -> String {
    let md5s: Vec<_> =
        parts.map(|etag| HEXLOWER.decode(etag.as_bytes()).unwrap_or_default()).collect();
    format!("{}-{}", HEXLOWER.encode(&Md5::checksum(&md5s.concat())), md5s.len())
}

/// The pieces that a client lists, if it lists them as they are stored.
fn choose(
    listed: &[CompletedPart],
    mut stored: BTreeMap<i32, PieceInfo>,
) -> S3Result<Vec<PieceInfo>> {
    if listed.is_empty() {
        return Err(s3_error!(MalformedXML, "no part is listed"));
    } else if !listed.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(s3_error!(InvalidPartOrder, "list the parts in rising order"));
    }
    let take = |part: &CompletedPart| {
        let number = part.part_number.unwrap_or(0);
        let is_it = |piece: &PieceInfo| {
            part.e_tag.as_ref().is_some_and(|etag| etag.value() == piece.etag)
                && given!(part).is_none_or(|sum| piece.attributes.get(CHECKSUM) == Some(&sum))
        };
        stored.remove(&number).filter(is_it).ok_or_else(|| {
            s3_error!(InvalidPart, "part {number} is missing, or has another ETag or checksum")
        })
    };
    let chosen = listed.iter().map(take).collect::<S3Result<Vec<_>>>()?;
    match chosen.iter().rev().skip(1).find(|piece| piece.size < MIN_PART_BYTES) {
        Some(piece) => Err(s3_error!(
            EntityTooSmall,
            "part {} has under 5 MiB, as only the last may",
            piece.number
        )),
        None => Ok(chosen),
    }
}

/// The object's checksum, if the upload or this request asks for one, checked against the request's.
fn whole_checksum(
    request: &S3Request<CompleteMultipartUploadInput>,
    upload: &UploadInfo,
    pieces: &[PieceInfo],
) -> S3Result<Option<(Algorithm, String)>> {
    let (carried, promised) = (Algorithm::carried(&request.headers)?, given!(request.input));
    let Some(algorithm) = Algorithm::of(&upload.attributes).or(carried) else { return Ok(None) };
    let sum_of = |piece: &PieceInfo| {
        let sum = piece
            .attributes
            .get(CHECKSUM)
            .filter(|_| Algorithm::of(&piece.attributes) == Some(algorithm))?;
        Some((BASE64.decode(sum.as_bytes()).ok()?, piece.size))
    };
    let of_whole = upload
        .attributes
        .get(CHECKSUM_TYPE)
        .map_or(promised.as_ref().is_some_and(|sum| !sum.contains('-')), |kind| {
            kind == FULL_OBJECT
        });
    let sum = pieces
        .iter()
        .map(sum_of)
        .collect::<Option<Vec<_>>>()
        .and_then(|sums| checksum::join(algorithm, of_whole, &sums));
    let sum = sum.ok_or_else(|| {
        s3_error!(InvalidRequest, "not every part has a {} checksum", algorithm.name())
    })?;
    match promised {
        Some(promised) if promised != sum && Some(&*promised) != sum.split('-').next() => {
            Err(s3_error!(BadDigest, "the parts do not match the object's checksum"))
        }
        _ => Ok(Some((algorithm, sum))),
    }
}
