//! Calls about buckets' sizes and quotas, and about jobs. Release 0.1 has none of them.

use serde::{Deserialize, Serialize};

use super::control::Within;
use crate::health::JobStatus;
use crate::{BucketName, SetQuota, Usage, WhenFull};

calls! {
    74 Catalog: ShowUsage => Usage;
    75 Catalog: SetQuota => Usage;
    133 Catalog: Within<ShowUsage> => Usage;
    134 Catalog: Within<ChangeQuota> => Usage;
    135 Catalog: Within<JobStatus> => ();
}

/// Asks how much a bucket holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowUsage {
    pub bucket: BucketName,
}

impl ShowUsage {
    pub fn new(bucket: BucketName) -> Self {
        Self { bucket }
    }
}

/// A program's change to a quota. What it leaves out stays as it is.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChangeQuota {
    pub bucket: BucketName,
    /// Zero removes the quota.
    pub bytes: Option<u64>,
    pub when_full: Option<WhenFull>,
    /// Whether it may drop objects that the bucket has now.
    pub force: bool,
}

impl ChangeQuota {
    pub fn new(bucket: BucketName) -> Self {
        Self { bucket, bytes: None, when_full: None, force: false }
    }
}
