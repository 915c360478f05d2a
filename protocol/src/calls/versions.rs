//! Calls about old versions and their locks. Release 0.1 has none of them.

use serde::{Deserialize, Serialize};

use super::control::Within;
use crate::command::Outcome;
use crate::{
    Act, Action, BucketName, Key, ObjectName, Version, VersionId, VersionInfo, Versioning,
    VersioningChange,
};

calls! {
    76 Catalog: Act => Outcome;
    77 Catalog: ListVersions => VersionPage;
    78 Catalog: FindVersion => Option<VersionInfo>;
    136 Catalog: Within<ListVersions> => VersionPage;
    137 Catalog: Within<FindVersion> => VersionInfo;
    138 Catalog: Within<ChangeVersion> => Version;
    139 Catalog: Within<ShowVersioning> => Option<Versioning>;
    140 Catalog: Within<ChangeVersioning> => Option<Versioning>;
}

/// Reads one page of a bucket's versions, linearizably: by key, and then the newest first.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListVersions {
    pub bucket: BucketName,
    pub prefix: String,
    /// Keys that have this after the prefix are listed as one folder, up to its end.
    pub delimiter: Option<String>,
    /// The last key of the page before and, if that key has more, its last version there.
    pub after: Option<(Key, Option<Version>)>,
    pub limit: u32,
}

impl ListVersions {
    /// Asks for the first page, as long as a page can be.
    pub fn new(bucket: BucketName, prefix: String) -> Self {
        Self { bucket, prefix, delimiter: None, after: None, limit: u32::MAX }
    }
}

/// The answer to a [`ListVersions`].
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VersionPage {
    pub versions: Vec<VersionInfo>,
    pub folders: Vec<Key>,
    /// What the next page comes after, if there is one.
    pub next: Option<(Key, Option<Version>)>,
}

/// Describes one version, linearizably.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FindVersion {
    pub name: ObjectName,
    pub version: VersionId,
}

impl FindVersion {
    pub fn new(name: ObjectName, version: VersionId) -> Self {
        Self { name, version }
    }
}

/// A program asks for an action on an [object](Action::object).
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChangeVersion {
    pub action: Action,
}

impl ChangeVersion {
    pub fn new(action: Action) -> Self {
        Self { action }
    }
}

/// Asks how a bucket keeps versions.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShowVersioning {
    pub bucket: BucketName,
    /// Whether the peer's own copy of the registry will do.
    pub cached: bool,
}

impl ShowVersioning {
    pub fn new(bucket: BucketName, cached: bool) -> Self {
        Self { bucket, cached }
    }
}

/// A program's change to how a bucket keeps versions.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ChangeVersioning {
    pub bucket: BucketName,
    pub change: VersioningChange,
}

impl ChangeVersioning {
    pub fn new(bucket: BucketName, change: VersioningChange) -> Self {
        Self { bucket, change }
    }
}
