//! Calls that make many changes in one round trip. Release 0.1 has none of them.

use serde::{Deserialize, Serialize};

use super::control::Within;
use crate::command::{Outcome, Proposal};
use crate::{BucketName, Key, Result, Version};

calls! {
    70 Catalog: Proposals => Vec<Outcome>;
    132 Catalog: Within<DeleteMany> => Vec<Result<Version>>;
}

/// Asks a leader to log up to [`MAX_BATCH_GROUPS`](crate::limits::MAX_BATCH_GROUPS) proposals as one
/// entry, in this order. If it may not log one of them, it logs none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Proposals {
    pub proposals: Vec<Proposal>,
    /// Whether they are a [chain](crate::log::Amendment::Chain): puts and enquiries of one bucket,
    /// each with a ticket, and with write ids that rise. Otherwise they are deletes, and each
    /// succeeds or fails by itself.
    pub in_order: bool,
}

impl Proposals {
    pub fn new(proposals: Vec<Proposal>, in_order: bool) -> Self {
        Self { proposals, in_order }
    }
}

/// A program asks its own peer to delete up to [`MAX_BATCH_GROUPS`](crate::limits::MAX_BATCH_GROUPS)
/// objects. The reply has a result for each key, in this order.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DeleteMany {
    pub bucket: BucketName,
    pub keys: Vec<Key>,
}

impl DeleteMany {
    pub fn new(bucket: BucketName, keys: Vec<Key>) -> Self {
        Self { bucket, keys }
    }
}
