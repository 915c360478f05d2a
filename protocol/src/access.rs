//! What members and S3 keys may do.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::limits::MAX_GRANTED_BUCKETS;
use crate::{BucketName, Error, PeerId, Result};

/// What a member may do. Its invite fixes this for good.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rights {
    #[serde(default, skip_serializing_if = "is_default")]
    pub admin: bool,
    /// A limited member never manages, and is never given the cluster key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub limited: bool,
    /// It holds the groups of the buckets that it may write, and of no others.
    #[serde(default, skip_serializing_if = "is_default")]
    pub grant: Grant,
}

/// What a request needs of whoever makes it.
#[derive(Debug, Clone, Copy)]
pub enum Need<'a> {
    Read(&'a BucketName),
    Write(&'a BucketName),
    /// To be a member that may manage.
    Trust,
    /// To be an admin, in order to do this.
    Admin(&'static str),
}

impl Rights {
    /// Refuses rights that contradict each other.
    pub fn check(&self) -> Result<()> {
        if (self.admin && self.limited) || (!self.limited && self.grant != Grant::default()) {
            return Err(
                Error::invalid("an admin cannot be limited").note("make one invite for each")
            );
        }
        self.grant.check()
    }

    pub fn allow(&self, need: Need<'_>) -> Result<()> {
        let by_invite = || format!("by its invite it {}", self.grant);
        Err(match need {
            Need::Read(bucket) if !self.grant.may_read(bucket) => {
                Error::denied(format!("this peer may not read {}", bucket.owner()))
                    .note(by_invite())
            }
            Need::Write(bucket) if !self.grant.may_write(bucket) => {
                Error::denied(format!("this peer may not write to {}", bucket.owner()))
                    .note(by_invite())
            }
            Need::Trust if self.limited => Error::denied("a limited peer may not do that"),
            Need::Admin(deed) if !self.admin => Error::denied(format!("only an admin may {deed}"))
                .note("run this on one; `strew status` shows them"),
            _ => return Ok(()),
        })
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.admin, self.limited) {
            (true, _) => f.write_str("admin"),
            (_, true) => write!(f, "limited: {}", self.grant),
            _ => f.write_str("member"),
        }
    }
}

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
