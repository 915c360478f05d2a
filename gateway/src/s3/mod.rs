//! The S3 interface. s3s parses requests and checks signatures; the modules here give them meaning.

mod access;
mod attributes;
mod body;
mod buckets;
mod checksum;
mod chunks;
mod conditions;
mod errors;
mod front;
mod hosts;
mod list;
mod multipart;
mod read;
mod tags;
mod write;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use s3s::config::{S3Config, StaticConfigProvider};
use s3s::dto::{self, Owner, Timestamp};
use s3s::service::S3ServiceBuilder;
use s3s::{S3Request, S3Response, S3Result, s3_error};
use strew_node::{Bucket, Client, Object};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

pub use hosts::S3Domain;

use crate::listener::PATIENCE;
use crate::{Listener, Traffic};

/// Enough to complete an upload of 10,000 parts, or to delete 1,000 long keys.
const MAX_XML_BYTES: usize = 4 << 20;
/// Each has a few mebibytes of buffers. Any more wait their turn.
const MAX_LARGE_TRANSFERS: usize = 24;
const LARGE_BYTES: u64 = 256 << 10;
/// Every bucket and object belongs to this one account.
const OWNER: &str = "strew";

/// Serves a peer's objects over S3.
#[derive(Debug, Clone)]
pub struct S3Gateway {
    client: Client,
    traffic: Traffic,
    upload_lifetime: Duration,
    domains: Vec<S3Domain>,
    large_transfers: Arc<Semaphore>,
}

impl S3Gateway {
    /// One that counts its requests in `traffic`.
    pub fn new(client: Client, traffic: Traffic) -> Self {
        let large_transfers = Arc::new(Semaphore::new(MAX_LARGE_TRANSFERS));
        let upload_lifetime = Duration::from_secs(7 * 86_400);
        Self { client, traffic, upload_lifetime, domains: Vec::new(), large_transfers }
    }

    /// How long a multipart upload that begins here may stay open. By default, a week.
    #[must_use]
    pub fn upload_lifetime(self, upload_lifetime: Duration) -> Self {
        Self { upload_lifetime, ..self }
    }

    /// Adds a name by which clients reach the gateway. A request to `BUCKET.NAME` is then for that
    /// bucket, and one to `NAME` has its bucket in its path. `localhost` is always such a name.
    ///
    /// A request to any other host that may have a bucket in it is refused.
    ///
    /// ```
    /// # fn name(gateway: strew_gateway::S3Gateway) -> strew_node::Result<()> {
    /// let gateway = gateway.domain("nas.lan".parse()?);
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    pub fn domain(mut self, name: S3Domain) -> Self {
        self.domains.push(name);
        self
    }

    /// Answers until the future is dropped.
    pub async fn serve(self, listener: Listener) {
        let mut config = S3Config::default();
        config.xml_max_body_size = MAX_XML_BYTES;
        config.post_object_max_file_size = 0;
        let mut builder = S3ServiceBuilder::new(self.clone());
        builder.set_auth(self.clone());
        builder.set_access(self.clone());
        builder.set_host(self.clone());
        builder.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
        let (service, traffic) = (builder.build(), self.traffic);
        listener
            .serve(move |request| front::answer(service.clone(), traffic.clone(), request))
            .await;
    }

    fn bucket(&self, name: &str) -> S3Result<Bucket> {
        self.client.bucket(name).map_err(|error| s3_error!(InvalidBucketName, "{error:#}"))
    }

    /// Opens an object once there is the memory to move it. An open one has bytes read ahead, so it
    /// does not wait open.
    async fn open_in_turn<T, F: Future<Output = S3Result<(Object, T)>>>(
        &self,
        open: impl Fn() -> F,
    ) -> S3Result<(Object, T, Option<OwnedSemaphorePermit>)> {
        let (object, more) = open().await?;
        let bytes = object.range().end - object.range().start;
        let place = (bytes > LARGE_BYTES).then(|| self.large_transfers.clone().try_acquire_owned());
        if let Ok(place) = place.transpose() {
            return Ok((object, more, place));
        }
        drop(object);
        let place = self.place_for(bytes).await?;
        open().await.map(|(object, more)| (object, more, place))
    }

    /// Waits for the memory to move this many bytes.
    async fn place_for(&self, bytes: u64) -> S3Result<Option<OwnedSemaphorePermit>> {
        if bytes <= LARGE_BYTES {
            return Ok(None);
        }
        let waiting =
            tokio::time::timeout(PATIENCE / 2, self.large_transfers.clone().acquire_owned());
        waiting
            .await
            .map(Result::ok)
            .map_err(|_| s3_error!(SlowDown, "{MAX_LARGE_TRANSFERS} large transfers are under way"))
    }
}

/// Hands each operation to the function of its name.
macro_rules! operations {
    ($($module:ident::$name:ident($input:ident) -> $output:ident;)*) => {
        #[async_trait::async_trait]
        impl s3s::S3 for S3Gateway {$(
            async fn $name(&self, request: S3Request<dto::$input>) -> S3Result<S3Response<dto::$output>> {
                $module::$name(self, request).await
            }
        )*}
    };
}

operations! {
    buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput;
    buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput;
    buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput;
    buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput;
    buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput;
    buckets::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput;
    buckets::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    buckets::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;
    buckets::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    buckets::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;
    read::get_object(GetObjectInput) -> GetObjectOutput;
    read::head_object(HeadObjectInput) -> HeadObjectOutput;
    read::get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput;
    write::put_object(PutObjectInput) -> PutObjectOutput;
    write::copy_object(CopyObjectInput) -> CopyObjectOutput;
    write::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    write::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;
    tags::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput;
    tags::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput;
    tags::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput;
    list::list_objects(ListObjectsInput) -> ListObjectsOutput;
    list::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output;
    list::list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput;
    list::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput;
    multipart::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput;
    multipart::upload_part(UploadPartInput) -> UploadPartOutput;
    multipart::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput;
    multipart::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput;
    multipart::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput;
    multipart::list_parts(ListPartsInput) -> ListPartsOutput;
}

type Answer<T> = S3Result<S3Response<T>>;

fn ok<T>(output: T) -> Answer<T> {
    Ok(S3Response::new(output))
}

/// In whole seconds, as in S3, so that listings and headers agree.
fn timestamp(ms: u64) -> Timestamp {
    const LAST_SECOND: u64 = 253_402_300_799;
    (UNIX_EPOCH + Duration::from_secs(LAST_SECOND.min(ms / 1000))).into()
}

fn owner() -> Owner {
    Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

/// A page's size: what was asked for, up to 1,000.
fn page_size(asked: Option<i32>) -> S3Result<u16> {
    u16::try_from(asked.unwrap_or(1000).min(1000))
        .map_err(|_| s3_error!(InvalidArgument, "a page's size cannot be negative"))
}
