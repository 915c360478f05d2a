//! Calls about a bucket's settings. Release 0.1 has none of them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::control::Within;
use crate::{BucketName, BucketSettings, SettingChange};

calls! {
    146 Catalog: Within<ShowSettings> => Arc<BucketSettings>;
    147 Catalog: Within<ChangeSetting> => Arc<BucketSettings>;
}

/// Asks for a bucket's settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowSettings {
    pub bucket: BucketName,
    /// Whether the peer's own copy of the registry will do, even to say that the bucket is missing.
    pub cached: bool,
}

impl ShowSettings {
    pub fn new(bucket: BucketName, cached: bool) -> Self {
        Self { bucket, cached }
    }
}

/// A program's change to one of a bucket's settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChangeSetting {
    pub bucket: BucketName,
    pub change: SettingChange,
}

impl ChangeSetting {
    pub fn new(bucket: BucketName, change: SettingChange) -> Self {
        Self { bucket, change }
    }
}
