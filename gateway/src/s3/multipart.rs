//! Multipart uploads. What S3 calls a part is a piece to the peer.

use s3s::dto::{
    self, AbortMultipartUploadInput, AbortMultipartUploadOutput, CreateMultipartUploadInput,
    CreateMultipartUploadOutput, ETag, ListPartsInput, ListPartsOutput, UploadPartCopyInput,
    UploadPartCopyOutput, UploadPartInput, UploadPartOutput,
};
use s3s::{S3ErrorCode, S3Request, S3Response, S3Result, s3_error};
use strew_node::{
    Attributes, Body, Bucket, ErrorKind, ObjectInfo, PieceInfo, PiecePage, Upload, UploadId,
    UploadInfo,
};

use super::answers::{Answer, OWNER, ok, owner, page_size, timestamp};
use super::attributes::{CHECKSUM_ALGORITHM, CHECKSUM_TYPE, Description, part_number};
use super::caller::{Access, only_appends};
use super::checksum::{Algorithm, FULL_OBJECT, summed};
use super::conditions::{Preconditions, failed};
use super::encryption::{self, CustomerKey};
use super::errors::{bad_argument, blame, in_bucket};
use super::gateway::S3Gateway;
use super::write::{destination, source};
use super::{acls, body, lifecycle, locks, tags};

/// On an upload, the name of the append-only key that began it.
const UPLOADER: &str = "uploader";

/// An upload that a request names.
pub struct Named {
    pub bucket: Bucket,
    pub upload: Upload,
    pub id: UploadId,
    pub customer_key: Option<CustomerKey>,
}

pub async fn create_multipart_upload(
    gateway: &S3Gateway,
    mut request: S3Request<CreateMultipartUploadInput>,
) -> Answer<CreateMultipartUploadOutput> {
    let meta = request.input.metadata.take();
    let (access, input, headers) = (Access::of(&request)?, &request.input, &request.headers);
    let (bucket, customer_key) = (destination(gateway, &request)?, CustomerKey::of(&request)?);
    access.caller.check_may_fill(&bucket).await?;
    let put = locks::as_asked(bucket.put(&input.key, ""), &bucket, headers).await?;
    let put =
        access.caller.appender().into_iter().fold(put, |put, name| put.attribute(UPLOADER, name));
    let put = encryption::mark_upload(put, customer_key.as_ref());
    let put = Description::sent(headers, meta)?.apply(
        put,
        tags::sent(input.tagging.as_deref())?,
        headers,
    )?;
    let algorithm = input
        .checksum_algorithm
        .as_ref()
        .map(|name| Algorithm::named(name.as_str()))
        .transpose()?;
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
    let put = acls::as_asked(put, gateway, &request, &input.key).await?;
    let upload = put.in_pieces(gateway.upload_lifetime).await.map_err(in_bucket)?;
    let (checksum_algorithm, checksum_type) = checksum_settings(&upload);
    let lifetime_ms = gateway.upload_lifetime.as_millis() as u64;
    let rule =
        lifecycle::abort_rule(&upload.key, &access.settings).filter(|&(ms, _)| ms <= lifetime_ms);
    let output = CreateMultipartUploadOutput {
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        upload_id: Some(shown_upload_id(upload.id)),
        checksum_algorithm,
        checksum_type,
        abort_date: Some(timestamp(
            upload.began_ms.saturating_add(rule.map_or(lifetime_ms, |it| it.0)),
        )),
        abort_rule_id: rule
            .map(|(_, id)| id.to_owned())
            .filter(|id| id.bytes().all(|it| it.is_ascii_graphic() || it == b' ')),
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, encryption::headers(customer_key.as_ref())))
}

pub async fn upload_part(
    gateway: &S3Gateway,
    mut request: S3Request<UploadPartInput>,
) -> Answer<UploadPartOutput> {
    let (blob, input) = (request.input.body.take(), &request.input);
    let named =
        Named::new(destination(gateway, &request)?, &request, &input.key, &input.upload_id).await?;
    let body = body::received(&request, blob, named.admit_part(Access::of(&request)?).await?)?;
    let _place = gateway.transfers.place_for(body.size().unwrap_or(u64::MAX)).await?;
    let info = named.put(input.part_number, body).await?;
    let output = UploadPartOutput { e_tag: Some(ETag::Strong(info.etag)), ..Default::default() };
    Ok(named.answer(summed!(output, &info.attributes)))
}

pub async fn upload_part_copy(
    gateway: &S3Gateway,
    request: S3Request<UploadPartCopyInput>,
) -> Answer<UploadPartCopyOutput> {
    let input = &request.input;
    let named =
        Named::new(destination(gateway, &request)?, &request, &input.key, &input.upload_id).await?;
    let algorithm = named.admit_part(Access::of(&request)?).await?;
    let from = source(gateway, &request, &input.copy_source).await?;
    let range = match input.copy_source_range.as_deref().map(dto::Range::parse) {
        None => None,
        Some(Ok(dto::Range::Int { first, last: Some(last) })) => {
            Some(first..last.saturating_add(1))
        }
        Some(_) => {
            return Err(bad_argument(
                "x-amz-copy-source-range",
                "the range must be bytes=FIRST-LAST",
            ));
        }
    };
    let outside = || s3_error!(InvalidRange, "the range is not within the source");
    let open = || async {
        match range.clone().into_iter().fold(from.get(), |get, range| get.range(range)).await {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                from.stat().await.and_then(|_| Err(outside()))
            }
            opened => Ok((from.open_source(opened).await?, ())),
        }
    };
    let (object, (), _place) = gateway.transfers.open_in_turn(open).await?;
    Preconditions::of_source(&request.headers).check(object.info())?;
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
    Ok(named.answer(UploadPartCopyOutput {
        copy_part_result: Some(summed!(result, &info.attributes)),
        copy_source_version_id,
        ..Default::default()
    }))
}

pub async fn abort_multipart_upload(
    gateway: &S3Gateway,
    request: S3Request<AbortMultipartUploadInput>,
) -> Answer<AbortMultipartUploadOutput> {
    let input = &request.input;
    let named =
        Named::new(gateway.bucket(&input.bucket)?, &request, &input.key, &input.upload_id).await?;
    let upload = named.pieces(0, 0).await?.upload;
    check_is_own(Access::of(&request)?, &upload)?;
    if let Some(began) = &input.if_match_initiated_time
        && *began != timestamp(upload.began_ms)
    {
        return Err(failed("x-amz-if-match-initiated-time"));
    }
    blame(&named.bucket, S3ErrorCode::NoSuchUpload, named.upload.abort().await).await?;
    ok(AbortMultipartUploadOutput::default())
}

pub async fn list_parts(
    gateway: &S3Gateway,
    request: S3Request<ListPartsInput>,
) -> Answer<ListPartsOutput> {
    let input = &request.input;
    let named =
        Named::new(gateway.bucket(&input.bucket)?, &request, &input.key, &input.upload_id).await?;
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
        bucket: Some(input.bucket.clone()),
        key: Some(input.key.clone()),
        upload_id: Some(input.upload_id.clone()),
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

/// It begins with a letter, since some clients take any text of digits for a number.
pub fn shown_upload_id(id: UploadId) -> String {
    format!("u{id}")
}

/// Release 0.1 showed ids without the letter.
pub fn parse_upload_id(text: &str) -> strew_node::Result<UploadId> {
    text.strip_prefix('u').unwrap_or(text).parse()
}

/// An append-only key may touch only the uploads that it began.
fn check_is_own(access: &Access, upload: &UploadInfo) -> S3Result {
    match access.caller.appender() {
        Some(name) if upload.attributes.get(UPLOADER).is_none_or(|it| it != name) => {
            Err(only_appends())
        }
        _ => Ok(()),
    }
}

impl Named {
    pub async fn new<T>(
        bucket: Bucket,
        request: &S3Request<T>,
        key: &str,
        id: &str,
    ) -> S3Result<Self> {
        let found = parse_upload_id(id).and_then(|id| Ok((id, bucket.upload(key, id)?)));
        let (id, upload) = blame(&bucket, S3ErrorCode::NoSuchUpload, found).await?;
        Ok(Self { bucket, upload, id, customer_key: CustomerKey::of(request)? })
    }

    /// Their checksums are unmasked, if the request has the key for that.
    pub async fn pieces(&self, after: u16, limit: u16) -> S3Result<PiecePage> {
        let page = self.upload.pieces(after, limit).await;
        let mut page = blame(&self.bucket, S3ErrorCode::NoSuchUpload, page).await?;
        let key = self.customer_key.as_ref();
        if key.is_some() {
            encryption::check_key(&page.upload.attributes, key)?;
        }
        for piece in &mut page.pieces {
            piece.attributes = encryption::revealed(&piece.attributes, key);
        }
        Ok(page)
    }

    /// Whoever decides what a public upload holds makes that public.
    pub async fn check_may_fill(&self, access: &Access, upload: &UploadInfo) -> S3Result {
        check_is_own(access, upload)?;
        if upload.attributes.contains_key(Attributes::PUBLIC) {
            access.allow_publishing(upload.key.as_str())?;
        }
        access.caller.check_may_fill(&self.bucket).await
    }

    /// Refuses unless the caller may add a part. Gives the checksum that one must have.
    async fn admit_part(&self, access: &Access) -> S3Result<Option<Algorithm>> {
        let upload = self.pieces(0, 0).await?.upload;
        self.check_may_fill(access, &upload).await?;
        encryption::check_key(&upload.attributes, self.customer_key.as_ref())?;
        Ok(Algorithm::of(&upload.attributes))
    }

    async fn put(&self, number: i32, body: Body) -> S3Result<ObjectInfo> {
        let stored = self.upload.put(part_number(number)?, body).await;
        let mut info = blame(&self.bucket, S3ErrorCode::NoSuchUpload, stored).await?;
        info.attributes = encryption::revealed(&info.attributes, self.customer_key.as_ref());
        Ok(info)
    }

    fn answer<O>(&self, output: O) -> S3Response<O> {
        S3Response::with_headers(output, encryption::headers(self.customer_key.as_ref()))
    }
}
