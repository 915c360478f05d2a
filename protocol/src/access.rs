//! What members and S3 keys may do.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::limits::MAX_GRANTED_BUCKETS;
use crate::{BucketName, Error, PeerId, Result};

/// Which objects may be read and written. By default, all of them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Grant {
    pub read_only: bool,
    /// `None` for every bucket.
    pub buckets: Option<BTreeSet<BucketName>>,
}

impl Grant {
    pub fn may_read(&self, bucket: &BucketName) -> bool {
        self.buckets.as_ref().is_none_or(|buckets| buckets.contains(&*bucket.owner()))
    }

    pub fn may_write(&self, bucket: &BucketName) -> bool {
        !self.read_only && self.may_read(bucket)
    }

    /// Refuses one that names too many buckets.
    pub fn check(&self) -> Result<()> {
        match self.buckets.as_ref().map_or(0, BTreeSet::len) {
            0..=MAX_GRANTED_BUCKETS => Ok(()),
            count => Err(Error::refused(format!(
                "{count} buckets are named, and the limit is {MAX_GRANTED_BUCKETS}"
            ))),
        }
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verbs = if self.read_only { "reads" } else { "reads and writes" };
        match &self.buckets {
            None => write!(f, "{verbs} every bucket"),
            Some(buckets) => {
                let names: Vec<_> = buckets.iter().map(BucketName::as_str).collect();
                write!(f, "{verbs} {}", names.join(", "))
            }
        }
    }
}

/// What the registry keeps of an S3 key. Its secret follows from the cluster key, and is stored nowhere.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyRecord {
    pub access_key: String,
    pub grant: Grant,
    pub created_ms: u64,
    /// The limited peers that may be told its secret.
    #[serde(default, skip_serializing_if = "is_default")]
    pub gateways: BTreeSet<PeerId>,
}
