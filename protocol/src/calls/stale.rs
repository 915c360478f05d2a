//! Calls that list what holders have, with no manager.

use serde::{Deserialize, Serialize};

use super::control::Within;
use crate::report::{BucketInfo, Listed};
use crate::{BucketName, Key, PeerId, Version};

calls! {
    31 Catalog: ListHeld => HeldPage;
    131 Catalog: Within<ListStale> => StalePage;
}

/// Asks a holder for a page of the keys that it knows of, in byte order.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListHeld {
    pub bucket: BucketName,
    pub prefix: String,
    pub after: Option<Key>,
}

impl ListHeld {
    /// Asks for the first page.
    pub fn new(bucket: BucketName, prefix: String) -> Self {
        Self { bucket, prefix, after: None }
    }
}

/// One holder's word on a run of keys.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HeldPage {
    /// The newest committed version that it has a group of, for each key.
    pub objects: Vec<Listed>,
    /// Every version of such a key before this one is superseded.
    pub tombstones: Vec<(Key, Version)>,
    /// The last key that the page covers, if there may be more.
    pub next: Option<Key>,
}

/// Asks this peer for a listing that needs no manager.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ListStale {
    /// The buckets that it last knew of.
    Buckets,
    /// A page of objects. The peers in `skip` failed on an earlier page, and are not waited for again.
    Objects { page: ListHeld, skip: Vec<PeerId> },
}

/// The answer to [`ListStale`]. A page with no objects need not be the last.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StalePage {
    pub buckets: Vec<BucketInfo>,
    pub objects: Vec<Listed>,
    /// The key after which the next page begins, if there may be one.
    pub next: Option<Key>,
    /// The holders that were asked for this page and did not answer, with their names.
    pub silent: Vec<(PeerId, String)>,
}
