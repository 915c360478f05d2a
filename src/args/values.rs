//! The values that only the command line has.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use strew_node::{BucketName, Error, Key, Policy, Result};
use strew_protocol::typed;

/// A bucket and, if there is one, the key or prefix after it.
#[derive(Debug, Clone)]
pub struct Target {
    pub bucket: BucketName,
    pub key: Option<Key>,
}

impl Target {
    pub fn key(&self) -> Result<&str> {
        let missing = || {
            Error::invalid(format!("{self} names a bucket but no key"))
                .note("write BUCKET/KEY, as in photos/cat.jpg")
        };
        self.key.as_ref().map(Key::as_str).ok_or_else(missing)
    }

    pub fn prefix(&self) -> &str {
        self.key.as_ref().map_or("", Key::as_str)
    }

    /// The prefix of the keys inside it, when it is taken as a folder.
    pub fn folder(&self) -> String {
        let prefix = self.prefix();
        if prefix.is_empty() || prefix.ends_with('/') {
            prefix.into()
        } else {
            format!("{prefix}/")
        }
    }
}

impl FromStr for Target {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (bucket, key) = text.split_once('/').unwrap_or((text, ""));
        Ok(Self {
            bucket: bucket.parse()?,
            key: (!key.is_empty()).then(|| key.parse()).transpose()?,
        })
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.key {
            Some(key) => write!(f, "{}/{key}", self.bucket),
            None => self.bucket.fmt(f),
        }
    }
}

/// Some of an object's bytes, as in HTTP.
#[derive(Debug, Clone, Copy)]
pub enum Range {
    Between(u64, u64),
    Last(u64),
}

impl FromStr for Range {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let ends = text.trim().trim_start_matches("bytes=").split_once(['-', '–']);
        match ends.map(|(first, last)| (first.trim(), last.trim())) {
            Some(("", count)) => Ok(Self::Last(typed::size(count)?)),
            Some((first, "")) => Ok(Self::Between(typed::size(first)?, u64::MAX)),
            Some((first, last)) => Ok(Self::Between(typed::size(first)?, typed::size(last)?)),
            None => Err(Error::invalid("write FIRST-LAST, as in 0-1023")),
        }
    }
}

pub fn pair(text: &str) -> Result<(String, String)> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into()))
        .ok_or_else(|| Error::invalid("write NAME=VALUE, as in lane=2"))
}

pub fn replicas(text: &str) -> Result<Policy> {
    let most = strew_protocol::limits::MAX_REPLICAS;
    Policy::replicas(
        text.trim()
            .parse()
            .map_err(|_| Error::invalid(format!("write a whole number from 1 to {most}")))?,
    )
}

pub fn moment(text: &str) -> Result<SystemTime> {
    typed::moment(text, SystemTime::now())
}

pub fn ttl(text: &str) -> Result<Duration> {
    match &*text.trim().to_lowercase() {
        "none" | "never" | "off" => Ok(Duration::ZERO),
        _ => typed::duration(text),
    }
}
