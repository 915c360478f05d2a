//! How much a bucket holds, and how much it may.

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{BucketName, Version, WhenFull};

/// A limit on the sizes of a bucket's objects, added up. Replicas and parity do not count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Quota {
    pub bytes: u64,
    pub when_full: WhenFull,
}

impl Quota {
    pub fn new(bytes: u64, when_full: WhenFull) -> Self {
        Self { bytes, when_full }
    }

    /// Whether it makes its bucket a ring buffer.
    pub fn drops_oldest(self) -> bool {
        self.when_full == WhenFull::DropOldest
    }
}

/// What a catalog knows of one bucket's size.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Usage {
    pub objects: u64,
    /// The objects' sizes, added up. An encrypted one counts as its ciphertext.
    pub bytes: u64,
    /// The same for the pieces of its open uploads.
    pub upload_bytes: u64,
    /// The versions that are no longer current, and their sizes. A quota counts these too.
    #[serde(skip_serializing_if = "is_default")]
    pub old_versions: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub old_bytes: u64,
    /// Set while the objects are being counted, as after an upgrade. The figures are then too low.
    pub counting: bool,
    pub quota: Option<Quota>,
    /// When the quota last changed.
    pub quota_version: Version,
    /// Whether the quota dates from before a recovery, and so is not applied until it is set again.
    pub quota_suspended: bool,
    /// What has been dropped to make room for newer objects.
    pub dropped_objects: u64,
    pub dropped_bytes: u64,
    /// The version of the newest object that was dropped.
    pub dropped_through: Version,
}

impl Usage {
    /// The quota, unless it is suspended.
    pub fn quota_in_force(&self) -> Option<Quota> {
        self.quota.filter(|_| !self.quota_suspended)
    }

    /// The quota, if that makes the bucket a ring buffer now.
    pub fn ring(&self) -> Option<Quota> {
        self.quota_in_force().filter(|quota| quota.drops_oldest())
    }

    /// Whether the bucket is a ring buffer now.
    pub fn drops_oldest(&self) -> bool {
        self.ring().is_some()
    }

    /// The sizes of its objects and of their old versions.
    pub fn kept_bytes(&self) -> u64 {
        self.bytes.saturating_add(self.old_bytes)
    }
}

/// Gives a bucket a quota, or none.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SetQuota {
    pub bucket: BucketName,
    pub quota: Option<Quota>,
    /// It takes effect only while this is the [`Usage::quota_version`]. So a request that was held
    /// up on its way cannot bring back a quota that has since been raised.
    pub replaces: Version,
}

impl SetQuota {
    pub fn new(bucket: BucketName, quota: Option<Quota>, replaces: Version) -> Self {
        Self { bucket, quota, replaces }
    }
}
