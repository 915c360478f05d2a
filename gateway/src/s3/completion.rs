//! Makes an object out of the parts of a multipart upload.

use std::collections::BTreeMap;

use data_encoding::{BASE64, HEXLOWER};
use s3s::crypto::{Checksum, Md5};
use s3s::dto::{
    self, CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CompletedPart, ETag,
};
use s3s::{S3ErrorCode, S3Request, S3Result, s3_error};
use strew_node::{Attributes, ErrorKind, ObjectInfo, PieceInfo, PiecePage, UploadInfo};

use super::answers::Answer;
use super::attributes::{
    CHECKSUM, CHECKSUM_ALGORITHM, CHECKSUM_TYPE, PART_CHECKSUMS, PIECES, UPLOAD, runs,
};
use super::caller::Access;
use super::checksum::{self, Algorithm, FULL_OBJECT, given, summed};
use super::conditions::{Guard, guard};
use super::encryption;
use super::errors::{Detail, blame, in_bucket};
use super::exchange::Exchange;
use super::gateway::S3Gateway;
use super::multipart::Named;
use super::write::written;
use crate::listener::PATIENCE;

const MIN_PART_BYTES: u64 = 5 << 20;

type Request = S3Request<CompleteMultipartUploadInput>;

/// An object's checksum, and those of its parts if they can be kept.
struct Sums {
    algorithm: Algorithm,
    whole: String,
    parts: Option<String>,
}

pub async fn complete_multipart_upload(
    gateway: &S3Gateway,
    request: Request,
) -> Answer<CompleteMultipartUploadOutput> {
    let input = &request.input;
    let bucket = gateway.bucket(&input.bucket)?.with_timeout(PATIENCE / 2);
    let named = Named::new(bucket, &request, &input.key, &input.upload_id).await?;
    let info = match complete(&named, &request).await {
        Err(error) if *error.code() == S3ErrorCode::NoSuchUpload => {
            completed_before(&named, &request).await?.ok_or(error)?
        }
        completed => completed?,
    };
    let attributes = encryption::revealed(&info.attributes, named.customer_key.as_ref());
    let output = CompleteMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        location: Some(format!(
            "{}{}",
            Exchange::of(&request.extensions).origin,
            request.uri.path()
        )),
        e_tag: Some(ETag::Strong(info.etag.clone())),
        checksum_type: checksum::kind(&attributes).map(dto::ChecksumType::from_static),
        ..Default::default()
    };
    written(summed!(output, &attributes), &info, &request)
}

/// A client that missed the answer asks again.
async fn completed_before(named: &Named, request: &Request) -> S3Result<Option<ObjectInfo>> {
    let (input, id) = (&request.input, named.id.to_string());
    let etag =
        joint_etag(listed(input).iter().filter_map(|part| Some(part.e_tag.as_ref()?.value())));
    let is_it = |info: &ObjectInfo| info.attributes.get(UPLOAD) == Some(&id) && info.etag == etag;
    let Some(info) = named.bucket.stat(&input.key).await.ok().filter(is_it) else {
        return Ok(None);
    };
    // The first attempt may have failed before another zone had it. Any change takes it there.
    let again = named.bucket.meta(&input.key).attribute(UPLOAD, Some(id));
    match again.if_meta_version(info.meta_version).await {
        Err(error) if error.kind() != ErrorKind::ConditionFailed => Err(in_bucket(error)),
        _ => Ok(Some(info)),
    }
}

async fn complete(named: &Named, request: &Request) -> S3Result<ObjectInfo> {
    let input = &request.input;
    let PiecePage { upload, mut pieces, .. } = named.pieces(0, u16::MAX).await?;
    named.check_may_fill(Access::of(request)?, &upload).await?;
    let is_encrypted = encryption::is_encrypted(&upload.attributes);
    if Algorithm::of(&upload.attributes).is_some() {
        // The parts' checksums are masked, so as in S3 only this kind of upload needs its key here.
        encryption::check_key(&upload.attributes, named.customer_key.as_ref())?;
    }
    let stored = pieces.drain(..).map(|piece| (piece.number.into(), piece)).collect();
    let chosen = choose(listed(input), stored, is_encrypted && named.customer_key.is_none())?;
    check_promises(input, &upload, &chosen)?;
    let etag = joint_etag(chosen.iter().map(|piece| piece.etag.as_str()));
    let mut finish = named
        .upload
        .finish(&chosen)
        .attribute(Attributes::ETAG, &etag)
        .attribute(PIECES, runs(&chosen.iter().map(|piece| piece.parts).collect::<Vec<_>>()))
        .attribute(UPLOAD, named.id.to_string());
    if let Some(Sums { algorithm, whole, parts }) = checksums(request, &upload, &chosen)? {
        let whole = named.customer_key.as_ref().map(|key| key.mask(&whole, &etag)).unwrap_or(whole);
        finish = finish.attribute(CHECKSUM_ALGORITHM, algorithm.name()).attribute(CHECKSUM, whole);
        if let Some(parts) = parts.filter(|_| !is_encrypted) {
            finish = finish.attribute(PART_CHECKSUMS, parts);
        }
    }
    let guard = Guard::of(request, &named.bucket, &input.key).await?;
    match guard!(finish, guard).await {
        Err(error) if error.kind() == ErrorKind::Invalid => {
            Err(s3_error!(InvalidPart, "{error:#}"))
        }
        finished => blame(&named.bucket, S3ErrorCode::NoSuchUpload, finished)
            .await
            .map_err(|error| guard.explain(error)),
    }
}

/// Holds the request to what it says of the checksums' type and of the size.
fn check_promises(
    input: &CompleteMultipartUploadInput,
    upload: &UploadInfo,
    chosen: &[PieceInfo],
) -> S3Result {
    let kind = upload.attributes.get(CHECKSUM_TYPE).map(String::as_str);
    let size: u64 = chosen.iter().map(|piece| piece.size).sum();
    if input.checksum_type.as_ref().zip(kind).is_some_and(|(said, kind)| said.as_str() != kind) {
        Err(s3_error!(BadDigest, "the upload was begun with another type of checksum"))
    } else if kind == Some("COMPOSITE") && listed(input).iter().any(|part| given!(part).is_none()) {
        Err(s3_error!(
            InvalidRequest,
            "the upload has checksums, so every part must be listed with its own"
        ))
    } else if input.mpu_object_size.is_some_and(|said| said as u64 != size) {
        Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size"))
    } else {
        Ok(())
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
    are_sums_masked: bool,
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
                && given!(part).is_none_or(|sum| {
                    are_sums_masked || piece.attributes.get(CHECKSUM) == Some(&sum)
                })
        };
        stored.remove(&number).filter(is_it).ok_or_else(|| {
            s3_error!(InvalidPart, "part {number} is missing, or has another ETag or checksum")
                .field("PartNumber", number)
                .field("ETag", part.e_tag.as_ref().map_or("", ETag::value))
        })
    };
    let chosen = listed.iter().map(take).collect::<S3Result<Vec<_>>>()?;
    match chosen.iter().rev().skip(1).find(|piece| piece.size < MIN_PART_BYTES) {
        Some(piece) => Err(s3_error!(
            EntityTooSmall,
            "part {} has under 5 MiB, as only the last may",
            piece.number
        )
        .field("ProposedSize", piece.size)
        .field("MinSizeAllowed", MIN_PART_BYTES)
        .field("PartNumber", piece.number)
        .field("ETag", &piece.etag)),
        None => Ok(chosen),
    }
}

/// The object's checksum, if the upload or this request asks for one, checked against the request's.
fn checksums(
    request: &Request,
    upload: &UploadInfo,
    pieces: &[PieceInfo],
) -> S3Result<Option<Sums>> {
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
    let sums = pieces.iter().map(sum_of).collect::<Option<Vec<_>>>();
    let sum = sums.as_ref().and_then(|sums| checksum::join(algorithm, of_whole, sums));
    let sum = sum.ok_or_else(|| {
        s3_error!(InvalidRequest, "not every part has a {} checksum", algorithm.name())
    })?;
    match promised {
        Some(promised) if promised != sum && Some(&*promised) != sum.split('-').next() => {
            Err(s3_error!(BadDigest, "the parts do not match the object's checksum"))
        }
        _ => Ok(Some(Sums {
            algorithm,
            whole: sum,
            parts: sums.and_then(|sums| checksum::of_parts(&sums)),
        })),
    }
}
