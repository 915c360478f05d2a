//! The four listings.

use data_encoding::BASE64URL_NOPAD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{
    self, CommonPrefix, ETag, EncodingType, ListMultipartUploadsInput, ListMultipartUploadsOutput,
    ListObjectVersionsInput, ListObjectVersionsOutput, ListObjectsInput, ListObjectsOutput,
    ListObjectsV2Input, ListObjectsV2Output,
};
use s3s::{S3Request, S3Result, s3_error};
use strew_node::{
    Bucket, ErrorKind, Key, Listed, Page, UploadId, UploadInfo, Version, VersionId, VersionInfo,
    VersionPage,
};

use super::answers::{Answer, ok, owner, page_size, timestamp};
use super::errors::in_bucket;
use super::gateway::S3Gateway;
use super::multipart::{checksum_settings, initiator, parse_upload_id, shown_upload_id};
use super::target::{listed_id, parse_version, shown_id};

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'*');

/// What every listing is asked.
struct Listing {
    bucket: Bucket,
    prefix: String,
    delimiter: Option<String>,
    is_encoded: bool,
    limit: u16,
}

macro_rules! listing_of {
    ($gateway:expr, $input:expr, $limit:ident) => {
        Listing::new(
            $gateway.bucket(&$input.bucket)?,
            $input.prefix,
            $input.delimiter,
            &$input.encoding_type,
            $input.$limit,
        )?
    };
}

pub async fn list_objects(
    gateway: &S3Gateway,
    request: S3Request<ListObjectsInput>,
) -> Answer<ListObjectsOutput> {
    let input = request.input;
    let (listing, marker) =
        (listing_of!(gateway, input, max_keys), input.marker.unwrap_or_default());
    let (page, next) = listing.page(&marker).await?;
    ok(ListObjectsOutput {
        name: Some(input.bucket),
        prefix: listing.show(&listing.prefix),
        delimiter: listing.shown_delimiter(),
        marker: listing.show(&marker),
        max_keys: Some(input.max_keys.unwrap_or(1000)),
        is_truncated: Some(next.is_some()),
        next_marker: next
            .filter(|_| listing.delimiter.is_some())
            .and_then(|key| listing.show(key.as_str())),
        contents: Some(page.objects.iter().map(|listed| listing.object(listed, true)).collect()),
        common_prefixes: listing.folders(&page.folders),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn list_objects_v2(
    gateway: &S3Gateway,
    request: S3Request<ListObjectsV2Input>,
) -> Answer<ListObjectsV2Output> {
    let input = request.input;
    let listing = listing_of!(gateway, input, max_keys);
    let after = match input.continuation_token.as_deref() {
        None | Some("") => input.start_after.clone().unwrap_or_default(),
        Some(token) => {
            let decoded = BASE64URL_NOPAD
                .decode(token.as_bytes())
                .ok()
                .and_then(|key| String::from_utf8(key).ok());
            decoded.ok_or_else(|| {
                s3_error!(InvalidArgument, "The continuation token provided is incorrect")
            })?
        }
    };
    let (page, next) = listing.page(&after).await?;
    ok(ListObjectsV2Output {
        name: Some(input.bucket),
        prefix: listing.show(&listing.prefix),
        delimiter: listing.shown_delimiter(),
        start_after: input.start_after.and_then(|key| listing.show(&key)),
        continuation_token: input.continuation_token,
        max_keys: Some(input.max_keys.unwrap_or(1000)),
        key_count: Some((page.objects.len() + page.folders.len()) as i32),
        is_truncated: Some(next.is_some()),
        next_continuation_token: next.map(|key| BASE64URL_NOPAD.encode(key.as_str().as_bytes())),
        contents: Some(
            page.objects
                .iter()
                .map(|listed| listing.object(listed, input.fetch_owner == Some(true)))
                .collect(),
        ),
        common_prefixes: listing.folders(&page.folders),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn list_object_versions(
    gateway: &S3Gateway,
    request: S3Request<ListObjectVersionsInput>,
) -> Answer<ListObjectVersionsOutput> {
    let input = request.input;
    let (listing, marker) =
        (listing_of!(gateway, input, max_keys), input.key_marker.unwrap_or_default());
    let id_marker = input.version_id_marker.as_deref().filter(|marker| !marker.is_empty());
    let page = listing.versions(&marker, id_marker.map(parse_version).transpose()?).await?;
    let next = page.next.as_ref();
    let (markers, versions): (Vec<_>, Vec<_>) =
        page.versions.iter().partition(|it| it.delete_marker);
    let describe = |info: &VersionInfo| dto::ObjectVersion {
        key: listing.show(info.key.as_str()),
        e_tag: Some(ETag::Strong(info.etag.clone())),
        last_modified: Some(timestamp(info.modified_ms)),
        owner: Some(owner()),
        size: Some(info.size as i64),
        storage_class: Some(dto::ObjectVersionStorageClass::from_static("STANDARD")),
        is_latest: Some(info.latest),
        version_id: Some(listed_id(info)),
        ..Default::default()
    };
    let describe_marker = |info: &VersionInfo| {
        let dto::ObjectVersion { key, last_modified, owner, is_latest, version_id, .. } =
            describe(info);
        dto::DeleteMarkerEntry { key, last_modified, owner, is_latest, version_id }
    };
    // A null version may be erased before the next page is asked for, and only its number says where it was.
    let next_id = |(_, id): &(Key, Option<Version>)| id.map_or("null".into(), shown_id);
    ok(ListObjectVersionsOutput {
        name: Some(input.bucket),
        prefix: listing.show(&listing.prefix),
        delimiter: listing.shown_delimiter(),
        key_marker: listing.show(&marker),
        version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
        max_keys: Some(input.max_keys.unwrap_or(1000)),
        is_truncated: Some(next.is_some()),
        next_version_id_marker: next.map(next_id),
        next_key_marker: next.and_then(|(key, _)| listing.show(key.as_str())),
        versions: Some(versions.into_iter().map(describe).collect()),
        delete_markers: Some(markers.into_iter().map(describe_marker).collect()),
        common_prefixes: listing.folders(&page.folders),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

pub async fn list_multipart_uploads(
    gateway: &S3Gateway,
    request: S3Request<ListMultipartUploadsInput>,
) -> Answer<ListMultipartUploadsOutput> {
    let input = request.input;
    let (listing, marker) =
        (listing_of!(gateway, input, max_uploads), input.key_marker.unwrap_or_default());
    listing.bucket.check().await.map_err(in_bucket)?;
    let id = input
        .upload_id_marker
        .as_deref()
        .and_then(|id| parse_upload_id(id).ok())
        .unwrap_or(UploadId(u64::MAX));
    let (mut entries, limit) =
        (listing.uploads(marker.parse().ok().map(|key| (key, id))).await?, listing.limit.into());
    let is_truncated = entries.len() > limit && limit > 0;
    entries.truncate(limit);
    let describe = |upload: &UploadInfo| {
        let (checksum_algorithm, checksum_type) = checksum_settings(upload);
        dto::MultipartUpload {
            key: listing.show(upload.key.as_str()),
            upload_id: Some(shown_upload_id(upload.id)),
            initiated: Some(timestamp(upload.began_ms)),
            initiator: Some(initiator()),
            owner: Some(owner()),
            storage_class: Some(dto::StorageClass::from_static("STANDARD")),
            checksum_algorithm,
            checksum_type,
        }
    };
    let folders: Vec<_> =
        entries.iter().filter(|(_, upload)| upload.is_none()).map(|(key, _)| key.clone()).collect();
    ok(ListMultipartUploadsOutput {
        bucket: Some(input.bucket),
        prefix: listing.show(&listing.prefix),
        delimiter: listing.shown_delimiter(),
        key_marker: listing.show(&marker),
        upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
        max_uploads: Some(listing.limit.into()),
        is_truncated: Some(is_truncated),
        next_key_marker: entries.last().and_then(|(key, _)| listing.show(key.as_str())),
        next_upload_id_marker: entries
            .last()
            .and_then(|(_, upload)| Some(shown_upload_id(upload.as_ref()?.id))),
        uploads: Some(
            entries.iter().filter_map(|(_, upload)| upload.as_ref()).map(describe).collect(),
        ),
        common_prefixes: listing.folders(&folders),
        encoding_type: input.encoding_type,
        ..Default::default()
    })
}

impl Listing {
    fn new(
        bucket: Bucket,
        prefix: Option<String>,
        delimiter: Option<String>,
        encoding: &Option<EncodingType>,
        limit: Option<i32>,
    ) -> S3Result<Self> {
        if encoding.as_ref().is_some_and(|encoding| encoding.as_str() != EncodingType::URL) {
            return Err(s3_error!(InvalidArgument, "Invalid Encoding Method specified in Request"));
        }
        let delimiter = delimiter.filter(|delimiter| !delimiter.is_empty());
        Ok(Self {
            bucket,
            prefix: prefix.unwrap_or_default(),
            delimiter,
            is_encoded: encoding.is_some(),
            limit: page_size(limit)?,
        })
    }

    /// A page and, if there is another, its last entry.
    async fn page(&self, after: &str) -> S3Result<(Page, Option<Key>)> {
        let page = self
            .bucket
            .page(&self.prefix, self.delimiter.as_deref(), after, self.limit.into())
            .await
            .map_err(in_bucket)?;
        let last = page
            .objects
            .last()
            .map(|listed| &listed.key)
            .max(page.folders.last())
            .filter(|_| page.more)
            .cloned();
        Ok((page, last))
    }

    async fn versions(&self, key: &str, id: Option<VersionId>) -> S3Result<VersionPage> {
        if key.is_empty() && id.is_some() {
            return Err(s3_error!(InvalidArgument, "a version-id marker needs a key marker"));
        } else if self.bucket.cached_versioning().await.map_err(in_bucket)?.is_none() {
            // The zone's managers may be of a release that has no such listing.
            let (listed, last) = self.page(key).await?;
            let mut page = VersionPage::default();
            page.versions = listed.objects.into_iter().map(Into::into).collect();
            (page.folders, page.next) = (listed.folders, last.map(|key| (key, None)));
            return Ok(page);
        }
        let id = match id {
            Some(VersionId::Number(id)) => Some(id),
            Some(null) => match self.bucket.version(key, null).map_err(in_bucket)?.info().await {
                Err(error) if error.kind() == ErrorKind::NotFound => None,
                found => Some(found.map_err(in_bucket)?.version),
            },
            None => None,
        };
        let after = key[..key.floor_char_boundary(1024)].parse().ok().map(|key| (key, id));
        let paging = self.bucket.version_page(
            &self.prefix,
            self.delimiter.as_deref(),
            after,
            self.limit.into(),
        );
        paging.await.map_err(in_bucket)
    }

    /// Uploads, and folders of them, up to one past the limit.
    async fn uploads(
        &self,
        mut after: Option<(Key, UploadId)>,
    ) -> S3Result<Vec<(Key, Option<UploadInfo>)>> {
        let folder_of = |key: &Key| key.folder(&self.prefix, self.delimiter.as_deref()?);
        let mut entries = Vec::new();
        while entries.len() <= self.limit.into() {
            if let Some(folder) = after.as_ref().and_then(|(key, _)| folder_of(key)) {
                after = Some((folder.last_under(), UploadId(u64::MAX)));
            }
            let page = self.bucket.uploads(&self.prefix, after).await.map_err(in_bucket)?;
            let Some(last) = page.last() else { break };
            after = Some((last.key.clone(), last.id));
            entries.extend(page.into_iter().map(|upload| {
                folder_of(&upload.key)
                    .map_or_else(|| (upload.key.clone(), Some(upload)), |folder| (folder, None))
            }));
            entries.dedup();
        }
        Ok(entries)
    }

    fn show(&self, text: &str) -> Option<String> {
        Some(if self.is_encoded {
            utf8_percent_encode(text, ESCAPED).to_string()
        } else {
            text.into()
        })
    }

    fn shown_delimiter(&self) -> Option<String> {
        self.show(self.delimiter.as_deref()?)
    }

    fn folders(&self, folders: &[Key]) -> Option<Vec<CommonPrefix>> {
        Some(
            folders
                .iter()
                .map(|folder| CommonPrefix { prefix: self.show(folder.as_str()) })
                .collect(),
        )
    }

    fn object(&self, listed: &Listed, with_owner: bool) -> dto::Object {
        dto::Object {
            key: self.show(listed.key.as_str()),
            e_tag: Some(ETag::Strong(listed.etag.clone())),
            last_modified: Some(timestamp(listed.modified_ms)),
            size: Some(listed.size as i64),
            owner: with_owner.then(owner),
            storage_class: Some(dto::ObjectStorageClass::from_static("STANDARD")),
            ..Default::default()
        }
    }
}
