//! The actions by which policies name what a request does, and what each takes.

/// How much trust an action takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Read,
    /// It adds to a bucket, which an append-only key may.
    Append,
    Write,
    /// It could widen a key's rights or weaken how data is kept. It takes a full key, and no policy gives it.
    Govern,
}

pub const GET_OBJECT: &str = "s3:GetObject";
pub const GET_OBJECT_VERSION: &str = "s3:GetObjectVersion";
pub const LIST_BUCKET: &str = "s3:ListBucket";
pub const PUT_OBJECT: &str = "s3:PutObject";
pub const PUT_OBJECT_ACL: &str = "s3:PutObjectAcl";
pub const BYPASS_GOVERNANCE: &str = "s3:BypassGovernanceRetention";
/// A full key keeps these under a statement that denies them to everyone, so that it can mend the policy.
pub const ON_POLICY: [&str; 3] =
    ["s3:GetBucketPolicy", "s3:PutBucketPolicy", "s3:DeleteBucketPolicy"];

/// Every action that a policy may name, with the operations that need it.
pub const ACTIONS: &[(&str, Class, &[&str])] = &[
    (GET_OBJECT, Class::Read, &["GetObject", "HeadObject", "GetObjectAttributes"]),
    ("s3:GetObjectAcl", Class::Read, &["GetObjectAcl"]),
    ("s3:GetObjectAttributes", Class::Read, &[]),
    ("s3:GetObjectLegalHold", Class::Read, &["GetObjectLegalHold"]),
    ("s3:GetObjectRetention", Class::Read, &["GetObjectRetention"]),
    ("s3:GetObjectTagging", Class::Read, &["GetObjectTagging"]),
    (GET_OBJECT_VERSION, Class::Read, &[]),
    ("s3:GetObjectVersionAcl", Class::Read, &[]),
    ("s3:GetObjectVersionAttributes", Class::Read, &[]),
    ("s3:GetObjectVersionTagging", Class::Read, &[]),
    (LIST_BUCKET, Class::Read, &["ListObjects", "ListObjectsV2", "HeadBucket"]),
    ("s3:ListBucketMultipartUploads", Class::Read, &["ListMultipartUploads"]),
    ("s3:ListBucketVersions", Class::Read, &["ListObjectVersions"]),
    ("s3:ListMultipartUploadParts", Class::Read, &["ListParts"]),
    ("s3:GetBucketAcl", Class::Read, &["GetBucketAcl"]),
    ("s3:GetBucketCORS", Class::Read, &["GetBucketCors"]),
    ("s3:GetBucketLocation", Class::Read, &["GetBucketLocation"]),
    ("s3:GetBucketObjectLockConfiguration", Class::Read, &["GetObjectLockConfiguration"]),
    ("s3:GetBucketPolicy", Class::Read, &["GetBucketPolicy"]),
    ("s3:GetBucketPolicyStatus", Class::Read, &["GetBucketPolicyStatus"]),
    ("s3:GetBucketPublicAccessBlock", Class::Read, &["GetPublicAccessBlock"]),
    ("s3:GetBucketTagging", Class::Read, &["GetBucketTagging"]),
    ("s3:GetBucketVersioning", Class::Read, &["GetBucketVersioning"]),
    ("s3:GetLifecycleConfiguration", Class::Read, &["GetBucketLifecycleConfiguration"]),
    (
        PUT_OBJECT,
        Class::Append,
        &[
            "PutObject",
            "CopyObject",
            "CreateMultipartUpload",
            "UploadPart",
            "UploadPartCopy",
            "CompleteMultipartUpload",
        ],
    ),
    ("s3:AbortMultipartUpload", Class::Append, &["AbortMultipartUpload"]),
    ("s3:CreateBucket", Class::Append, &["CreateBucket"]),
    ("s3:DeleteObject", Class::Write, &["DeleteObject"]),
    ("s3:DeleteObjectTagging", Class::Write, &["DeleteObjectTagging"]),
    ("s3:DeleteObjectVersion", Class::Write, &[]),
    ("s3:DeleteObjectVersionTagging", Class::Write, &[]),
    (PUT_OBJECT_ACL, Class::Write, &["PutObjectAcl"]),
    ("s3:PutObjectLegalHold", Class::Write, &["PutObjectLegalHold"]),
    ("s3:PutObjectRetention", Class::Write, &["PutObjectRetention"]),
    ("s3:PutObjectTagging", Class::Write, &["PutObjectTagging"]),
    ("s3:PutObjectVersionAcl", Class::Write, &[]),
    ("s3:PutObjectVersionTagging", Class::Write, &[]),
    ("s3:DeleteBucket", Class::Write, &["DeleteBucket"]),
    ("s3:PutBucketAcl", Class::Write, &["PutBucketAcl"]),
    ("s3:PutBucketCORS", Class::Write, &["PutBucketCors", "DeleteBucketCors"]),
    ("s3:PutBucketObjectLockConfiguration", Class::Write, &["PutObjectLockConfiguration"]),
    ("s3:PutBucketTagging", Class::Write, &["PutBucketTagging", "DeleteBucketTagging"]),
    ("s3:PutBucketVersioning", Class::Write, &["PutBucketVersioning"]),
    (BYPASS_GOVERNANCE, Class::Govern, &[]),
    ("s3:DeleteBucketPolicy", Class::Govern, &["DeleteBucketPolicy"]),
    ("s3:PutBucketPolicy", Class::Govern, &["PutBucketPolicy"]),
    (
        "s3:PutBucketPublicAccessBlock",
        Class::Govern,
        &["PutPublicAccessBlock", "DeletePublicAccessBlock"],
    ),
    (
        "s3:PutLifecycleConfiguration",
        Class::Govern,
        &["PutBucketLifecycleConfiguration", "DeleteBucketLifecycle"],
    ),
];

/// Otherwise it is done to a bucket. The name of such an action has the bucket in it, or its lifecycle.
pub fn is_on_objects(action: &str) -> bool {
    !action.contains("Bucket") && !action.contains("Lifecycle")
}

/// One thing that a request does.
#[derive(Debug, Clone, Copy)]
pub struct Action {
    pub name: &'static str,
    pub class: Class,
    /// For an action on a version, the same on the object. Denying that denies this too, or naming the
    /// current version would be a way round it.
    pub on_object: Option<&'static str>,
}

impl Action {
    /// An operation that Strew lacks has no name, so a policy allows or denies it only by `*`.
    pub fn of(operation: &str) -> Self {
        let reads = operation.starts_with("Get") || operation.starts_with("List");
        let lacking = ("s3:", if reads { Class::Read } else { Class::Write }, &[][..]);
        let known = ACTIONS.iter().find(|(.., operations)| operations.contains(&operation));
        let (name, class, _) = known.copied().unwrap_or(lacking);
        Self { name, class, on_object: None }
    }

    pub fn new(name: &'static str, class: Class) -> Self {
        Self { name, class, on_object: None }
    }

    /// The action that it is if the request names a version.
    pub fn on_version(self, names_one: bool) -> Self {
        if !names_one {
            return self;
        }
        let name = self.name.replacen("Object", "ObjectVersion", 1);
        match ACTIONS.iter().find(|(known, ..)| *known == name && name != self.name) {
            Some(&(name, ..)) => Self { name, on_object: Some(self.name), ..self },
            None => self,
        }
    }
}
