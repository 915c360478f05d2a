//! The values that only the command line has.

use std::str::FromStr;
use std::time::{Duration, SystemTime};

use strew_node::{BucketName, Error, KeepVersions, Key, Policy, Result, VersionId};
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
        as_folder(self.prefix())
    }

    /// Whether a key is in this folder: `logs` has `logs/a`, but never `logs-old`.
    pub fn is_above(&self, key: &str) -> bool {
        key.starts_with(&self.folder())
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

pub fn keep_versions(text: &str) -> Result<KeepVersions> {
    match &*text.trim().to_lowercase() {
        "none" | "off" => Ok(KeepVersions::None),
        "forever" | "for ever" | "always" => Ok(KeepVersions::Forever),
        _ => retention(text)
            .map(KeepVersions::For)
            .map_err(|error| error.note("or give `forever` or `none`")),
    }
}

pub fn lock(text: &str) -> Result<Duration> {
    match &*text.trim().to_lowercase() {
        "none" | "off" | "0" => Ok(Duration::ZERO),
        _ => retention(text),
    }
}

/// Whoever types `30` or `6M` here may mean days or months, and must not get seconds or minutes.
fn retention(text: &str) -> Result<Duration> {
    let time = typed::duration(text)?;
    match text.trim().trim_start_matches(|c: char| !c.is_alphabetic()) {
        "" => Err(Error::invalid("the time needs a unit, as in 30d or 12h")),
        "M" => Err(Error::invalid("M could be minutes or months").note("write 6min or 6months")),
        _ => Ok(time),
    }
}

pub fn version(text: &str) -> Result<VersionId> {
    match &*text.trim().to_lowercase() {
        "null" => Ok(VersionId::Null),
        // S3 shows it after a v.
        number => number.trim_start_matches('v').parse::<u64>().map(Into::into).map_err(|_| {
            Error::invalid("a version is a whole number").note("`strew ls --versions` shows them")
        }),
    }
}

/// A quota in bytes, or none.
#[derive(Debug, Clone, Copy)]
pub struct QuotaSize(pub Option<u64>);

pub fn quota(text: &str) -> Result<QuotaSize> {
    match &*text.trim().to_lowercase() {
        "none" | "off" | "unlimited" => Ok(QuotaSize(None)),
        _ => typed::size(text).map(|bytes| QuotaSize(Some(bytes))),
    }
}

/// It goes into a header, so it must be one line of plain text.
pub fn media_type(text: &str) -> Result<String> {
    let text = text.trim();
    match text.contains('/') && text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) {
        true => Ok(text.into()),
        false => Err(Error::invalid("write a type and a subtype, as in image/jpeg")),
    }
}

/// A bucket of an S3 store, and a prefix that is empty or ends in a slash.
#[derive(Debug, Clone)]
pub struct S3Place {
    pub bucket: String,
    pub folder: String,
}

impl FromStr for S3Place {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let rest = text
            .trim_start()
            .split_once("://")
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("s3"));
        let parts = rest.map(|(_, rest)| rest.split_once('/').unwrap_or((rest.trim_end(), "")));
        let (bucket, prefix) = parts.filter(|(bucket, _)| !bucket.is_empty()).ok_or_else(|| {
            Error::invalid("write the destination as s3://BUCKET or s3://BUCKET/PREFIX")
                .note("the store's address goes in --endpoint")
        })?;
        Ok(Self { bucket: bucket.into(), folder: as_folder(prefix) })
    }
}

fn as_folder(prefix: &str) -> String {
    if prefix.is_empty() || prefix.ends_with('/') { prefix.into() } else { format!("{prefix}/") }
}

pub fn topic(text: &str) -> Result<String> {
    strew_bridge::MqttIngest::check_topic(text).map(|()| text.into())
}

/// A key of `strew.toml`, as its option is spelt.
pub fn plain_key(key: &str) -> String {
    key.trim().to_lowercase().replace('_', "-")
}

/// A value of `strew.toml`, as it would be typed after its option.
pub fn values_of(value: &toml::Value) -> Option<Vec<String>> {
    match value {
        toml::Value::String(text) => Some(vec![text.clone()]),
        toml::Value::Array(items) => {
            Some(items.iter().map(values_of).collect::<Option<Vec<_>>>()?.concat())
        }
        toml::Value::Table(_) => None,
        other => Some(vec![other.to_string()]),
    }
}
