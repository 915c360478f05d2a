//! Rules by which a bucket's objects, old versions and unfinished uploads expire, as in S3.
//!
//! Every time is a length, which the catalog counts by its own age. So once a rule is set, no clock can
//! bring an expiry forward.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{Attributes, Error, Key, ObjectName, Result, UploadName, Version};

/// What expires, and when. An object must meet all of its conditions.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LifecycleRule {
    pub id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub disabled: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub prefix: String,
    /// Whether an S3 client gave the prefix with no filter around it, and so expects it back that way.
    #[serde(skip_serializing_if = "is_default")]
    pub is_bare_prefix: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub tags: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "is_default")]
    pub larger_than: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub smaller_than: Option<u64>,
    /// Deletes an object this long after it was written. A bucket with versions keeps it as an old one.
    #[serde(skip_serializing_if = "is_default")]
    pub objects_ms: Option<u64>,
    /// Deletes objects of any age from a date on.
    #[serde(skip_serializing_if = "is_default")]
    pub objects_from: Option<ExpiryDate>,
    /// Erases an old version this long after it was replaced, unless it is locked.
    #[serde(skip_serializing_if = "is_default")]
    pub old_versions_ms: Option<u64>,
    /// How many of a key's newest old versions are spared all the same.
    #[serde(skip_serializing_if = "is_default")]
    pub spared_versions: Option<u16>,
    /// Whether a delete marker that hides nothing is removed.
    #[serde(skip_serializing_if = "is_default")]
    pub markers: Option<bool>,
    /// Aborts an upload this long after it began.
    #[serde(skip_serializing_if = "is_default")]
    pub uploads_ms: Option<u64>,
}

impl LifecycleRule {
    /// Whether it is in force for this key, whatever that holds.
    pub fn covers_key(&self, key: &Key) -> bool {
        !self.disabled && key.as_str().starts_with(&self.prefix)
    }

    /// Whether it is in force for an object or an old version.
    pub fn covers(&self, key: &Key, size: u64, attributes: &Attributes) -> bool {
        let has_tag = |(name, value): (&String, &String)| {
            attributes.tags().any(|tag| tag.0 == *name && tag.1 == *value)
        };
        self.covers_key(key)
            && self.larger_than.is_none_or(|least| size > least)
            && self.smaller_than.is_none_or(|most| size < most)
            && self.tags.iter().all(has_tag)
    }

    /// Whether it deletes anything that was stored whole.
    pub fn deletes_data(&self) -> bool {
        let has_time = self.objects_ms.or(self.old_versions_ms).is_some();
        !self.disabled && (has_time || self.objects_from.is_some())
    }

    /// The lengths of time that it names.
    pub fn times_ms(&self) -> impl Iterator<Item = u64> + use<> {
        [self.objects_ms, self.old_versions_ms, self.uploads_ms].into_iter().flatten()
    }

    /// Refuses a rule that does nothing, or whose parts do not go together.
    pub fn check(&self) -> Result<()> {
        let looks_at_content =
            !self.tags.is_empty() || self.larger_than.or(self.smaller_than).is_some();
        let fault = if self.times_ms().any(|ms| ms == 0) {
            "has a time of zero"
        } else if self.times_ms().next().is_none()
            && self.objects_from.is_none()
            && self.markers.is_none()
        {
            "expires nothing"
        } else if looks_at_content && (self.uploads_ms.is_some() || self.markers == Some(true)) {
            "chooses uploads or delete markers by tag or size, and they have neither"
        } else if self.larger_than.zip(self.smaller_than).is_some_and(|(least, most)| least >= most)
        {
            "has a least size that is not under its greatest"
        } else if self.spared_versions.is_some() && self.old_versions_ms.is_none() {
            "spares some old versions, but gives the others no time"
        } else {
            return Ok(());
        };
        Err(Error::invalid(format!(
            "the lifecycle rule \"{}\" {fault}",
            crate::printable(&self.id)
        )))
    }
}

/// The date from which a rule deletes objects.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExpiryDate {
    /// What people are shown, in milliseconds since 1970. It deletes nothing.
    pub date_ms: u64,
    /// How far off that was when the rule was set. The catalog counts this from when it learns of the rule.
    pub left_ms: u64,
}

impl ExpiryDate {
    /// Both times must come from one clock.
    pub fn new(date_ms: u64, now_ms: u64) -> Self {
        Self { date_ms, left_ms: date_ms.saturating_sub(now_ms) }
    }
}

/// Something that a lifecycle may expire.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Expirable {
    Object(ObjectName),
    /// An old version or a delete marker.
    Version(ObjectName, Version),
    Upload(UploadName),
}

impl Expirable {
    /// The key that it belongs to.
    pub fn name(&self) -> &ObjectName {
        match self {
            Self::Object(name) | Self::Version(name, _) => name,
            Self::Upload(upload) => &upload.object,
        }
    }
}
