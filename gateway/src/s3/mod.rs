//! The S3 interface. s3s parses requests and checks signatures; the modules here give them meaning.

mod access;
mod answers;
mod attributes;
mod body;
mod buckets;
mod caller;
mod checksum;
mod chunks;
mod conditions;
mod delete;
mod domain;
mod errors;
mod front;
mod gateway;
mod hosts;
mod list;
mod locks;
mod multipart;
mod read;
mod tags;
mod target;
mod versioning;
mod write;

use std::sync::Arc;

use s3s::config::{S3Config, StaticConfigProvider};
use s3s::service::S3ServiceBuilder;
use s3s::{S3Request, S3Response, S3Result, dto};

pub use domain::S3Domain;
pub use gateway::S3Gateway;

use crate::Listener;

/// Enough to complete an upload of 10,000 parts, or to delete 1,000 long keys.
const MAX_XML_BYTES: usize = 4 << 20;

impl S3Gateway {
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
    buckets::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput;
    buckets::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput;
    buckets::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput;
    buckets::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput;
    read::get_object(GetObjectInput) -> GetObjectOutput;
    read::head_object(HeadObjectInput) -> HeadObjectOutput;
    read::get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput;
    write::put_object(PutObjectInput) -> PutObjectOutput;
    write::copy_object(CopyObjectInput) -> CopyObjectOutput;
    delete::delete_object(DeleteObjectInput) -> DeleteObjectOutput;
    delete::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput;
    tags::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput;
    tags::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput;
    tags::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput;
    versioning::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput;
    versioning::put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput;
    locks::get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput;
    locks::put_object_lock_configuration(PutObjectLockConfigurationInput) -> PutObjectLockConfigurationOutput;
    locks::get_object_retention(GetObjectRetentionInput) -> GetObjectRetentionOutput;
    locks::put_object_retention(PutObjectRetentionInput) -> PutObjectRetentionOutput;
    locks::get_object_legal_hold(GetObjectLegalHoldInput) -> GetObjectLegalHoldOutput;
    locks::put_object_legal_hold(PutObjectLegalHoldInput) -> PutObjectLegalHoldOutput;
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
