//! What a mirror is to do.

use std::fmt;

use strew_node::{Bucket, printable};

use super::target::S3Target;

/// Copies objects to an S3 store, in the order in which they were written.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Mirror {
    pub(super) bucket: Bucket,
    pub(super) prefix: String,
    pub(super) target: S3Target,
    /// Goes on for ever.
    pub watch: bool,
    /// Only the objects that have each of these names and values in their metadata are copied.
    pub conditions: Vec<(String, String)>,
    /// Deletes the copy of an object that is deleted, expires, or is dropped from a ring buffer.
    pub delete: bool,
    /// The most bytes to send in a second.
    pub rate: Option<u64>,
}

impl Mirror {
    /// Each key has the target's prefix in place of `prefix`.
    pub fn new(bucket: Bucket, prefix: impl Into<String>, target: S3Target) -> Self {
        Self {
            bucket,
            prefix: prefix.into(),
            target,
            watch: false,
            conditions: Vec::new(),
            delete: false,
            rate: None,
        }
    }

    pub(super) fn key_there(&self, key: &str) -> String {
        format!("{}{}", self.target.prefix, key.get(self.prefix.len()..).unwrap_or_default())
    }

    pub(super) fn key_here(&self, key_there: &str) -> Option<String> {
        Some(format!("{}{}", self.prefix, key_there.strip_prefix(&self.target.prefix)?))
    }
}

impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "mirror {}/{} to {}", self.bucket.name(), printable(&self.prefix), self.target)
    }
}
