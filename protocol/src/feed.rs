//! A bucket's changes, in the order of their commits.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::quoted;
use crate::{BucketName, Digest, Error, Key, Name, Result, Version};

/// A place in one bucket's feed. Keep its text, to resume from there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Cursor {
    /// Stands for the bucket and its home, since any other feed's versions mean nothing here.
    feed: u32,
    version: Version,
}

impl Cursor {
    /// The place just after `version`.
    pub fn new(zone: &Name, bucket: &BucketName, version: Version) -> Self {
        let [a, b, c, d, ..] = Digest::of(format!("{bucket}/{}", zone.as_str()).as_bytes()).0;
        Self { feed: u32::from_be_bytes([a, b, c, d]), version }
    }

    /// The last version that lies behind it.
    pub fn version(self) -> Version {
        self.version
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}-{}", self.feed, self.version)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let bare = text.trim_matches(|c: char| c.is_whitespace() || "\"'\u{feff}".contains(c));
        let read = |(feed, version): (&str, &str)| {
            Some(Self {
                feed: u32::from_str_radix(feed, 16).ok()?,
                version: Version(version.parse().ok()?),
            })
        };
        bare.split_once('-').and_then(read).ok_or_else(|| {
            Error::invalid(format!("{} is not a cursor", quoted(text)))
                .note("give one that `strew watch` printed")
        })
    }
}

impl TryFrom<String> for Cursor {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Cursor> for String {
    fn from(cursor: Cursor) -> Self {
        cursor.to_string()
    }
}

/// One change to one key.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub event: ChangeKind,
    pub bucket: BucketName,
    pub key: Key,
    /// The version at which it happened: the object's after a put, the metadata's after a change to that.
    pub version: Version,
    /// Resuming from here gives the changes after this one.
    pub cursor: Cursor,
}

/// What happened to a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ChangeKind {
    Put,
    Meta,
    /// It was deleted, or it expired.
    Delete,
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Put => "put",
            Self::Meta => "meta",
            Self::Delete => "delete",
        })
    }
}
