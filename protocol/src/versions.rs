//! Old versions, and the locks that keep any version from being erased.
//!
//! An old version is an object in its bucket's hidden [archive](BucketName::archive), so it is placed,
//! scrubbed and repaired like any other. What ties it to its key, and its lock, are attributes of its
//! header. Every label therefore has them, and they outlive the catalog.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::encoding::is_default;
use crate::{Attributes, BucketName, Error, Header, Key, ObjectName, Result, Usage, Version};

/// How a bucket keeps its old versions. One that has never kept any has none of these.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Versioning {
    /// Each write then replaces its key's *null* version, and only the other versions are kept.
    pub suspended: bool,
    /// Whether a null version that is old already is kept all the same. In S3 it is not.
    #[serde(skip_serializing_if = "is_default")]
    pub spares_null: bool,
    /// How long a version is kept once it is no longer current. `None` is for good.
    pub keep_ms: Option<u64>,
    /// Since when every version has been kept, in milliseconds since 1970.
    pub since_ms: u64,
    /// Whether its versions can be locked. That is never turned off again.
    pub lockable: bool,
    /// The lock that each new version gets.
    pub default_lock: Option<LockRule>,
    /// The last lock on all that it had at the time: the registry's version then, and for how long.
    #[serde(skip_serializing_if = "is_default")]
    pub blanket_lock: Option<(Version, u64)>,
}

impl Versioning {
    /// Whether it protects something less well than `before` did.
    pub fn is_weaker_than(&self, before: &Self) -> bool {
        let keep_ms = |versioning: &Self| versioning.keep_ms.unwrap_or(u64::MAX);
        let is_lock_kept = |old: LockRule| {
            self.default_lock.is_some_and(|new| new.mode >= old.mode && new.ms >= old.ms)
        };
        self.suspended && (!before.suspended || before.spares_null && !self.spares_null)
            || keep_ms(self) < keep_ms(before)
            || !before.default_lock.is_none_or(is_lock_kept)
    }
}

impl Usage {
    /// Refuses an append-only writer a ring buffer with no lock, since it could flood the rest out.
    pub fn check_append(&self, bucket: &BucketName, versioning: Option<Versioning>) -> Result<()> {
        if !self.drops_oldest() || versioning.is_some_and(|it| it.default_lock.is_some()) {
            return Ok(());
        }
        let bucket = bucket.owner();
        Err(Error::denied(format!("an append-only writer may not add to {bucket}"))
            .note("it is a ring buffer, so new objects would erase old ones")
            .note(format!(
                "say how long each must stay, with `strew bucket set {bucket} --lock DURATION`"
            )))
    }
}

/// How long a bucket keeps a version that is no longer current.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeepVersions {
    Forever,
    For(Duration),
    /// Suspends versions, if they were on. Those that are there stay for as long as they were to.
    None,
    /// The same, but a bucket that has never kept any is then suspended too, as in S3.
    Suspended,
    /// Turns versions on for as long as they were last kept, or else for good.
    AsBefore,
}

impl From<Duration> for KeepVersions {
    fn from(time: Duration) -> Self {
        Self::For(time)
    }
}

/// A change to a bucket's [`Versioning`]. What it leaves out stays as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct VersioningChange {
    pub keep: Option<KeepVersions>,
    /// Makes the bucket lockable, and gives it this default. A lock of no time is no default.
    pub lock: Option<LockRule>,
    /// Whether that lock also covers the versions that are there already, from now on.
    pub covers_existing: bool,
}

impl VersioningChange {
    /// The settings after the change, which takes effect at `version` and `time_ms`.
    pub fn apply(
        self,
        before: Option<Versioning>,
        (version, time_ms): (Version, u64),
    ) -> Result<Option<Versioning>> {
        let is_off = Versioning { suspended: true, ..Versioning::default() };
        let old = before.unwrap_or(is_off);
        let mut new = old;
        match self.keep {
            Some(KeepVersions::For(time)) if time.as_millis() == 0 => {
                return Err(Error::invalid("to keep versions for no time would erase them all")
                    .note("to keep no more of them, give none"));
            }
            Some(KeepVersions::For(time)) => new.keep_ms = Some(millis(time)),
            Some(KeepVersions::Forever) => new.keep_ms = None,
            _ => {}
        }
        if let Some(had_ms) = old.keep_ms.filter(|_| new.keep_ms != old.keep_ms) {
            new.since_ms = new.since_ms.max(time_ms.saturating_sub(had_ms));
        }
        if let Some(lock) = self.lock {
            new.lockable = true;
            new.default_lock = Some(lock).filter(|lock| lock.ms > 0);
            // A script that repeats the command must not put the end of the lock off each time.
            let is_longer =
                old.default_lock.is_none_or(|old| lock.ms > old.ms || lock.mode > old.mode);
            if self.covers_existing && lock.ms > 0 && (is_longer || old.blanket_lock.is_none()) {
                new.blanket_lock = Some((version, lock.ms));
            }
        }
        new.suspended = match self.keep {
            Some(keep) => matches!(keep, KeepVersions::None | KeepVersions::Suspended),
            None => old.suspended && !new.lockable,
        };
        new.spares_null = self.keep.map_or(old.spares_null, |keep| keep == KeepVersions::None);
        if new.suspended && new.lockable {
            return Err(Error::refused("a bucket with locks must keep versions")
                .note("give them a short time instead"));
        }
        if old.suspended && !new.suspended {
            new.since_ms = time_ms;
        }
        let is_set =
            before.is_some() || !new.suspended || self.keep == Some(KeepVersions::Suspended);
        Ok(is_set.then_some(new))
    }
}

/// Who can lift a lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LockMode {
    /// An admin, by saying so.
    Governance,
    /// Nobody.
    Compliance,
}

impl fmt::Display for LockMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Governance => "governance",
            Self::Compliance => "compliance",
        })
    }
}

impl FromStr for LockMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match &*text.trim().to_lowercase() {
            "governance" => Ok(Self::Governance),
            "compliance" => Ok(Self::Compliance),
            _ => Err(crate::typed::unknown("lock mode", text, ["governance", "compliance"])),
        }
    }
}

/// A lock of some length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LockRule {
    pub mode: LockMode,
    pub ms: u64,
}

impl LockRule {
    pub fn new(mode: LockMode, time: Duration) -> Self {
        Self { mode, ms: millis(time) }
    }

    /// The lock that it makes at this time.
    pub fn from_time(self, time_ms: u64) -> Lock {
        Lock { mode: self.mode, ms: self.ms, until_ms: time_ms.saturating_add(self.ms) }
    }
}

/// One version's lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Lock {
    pub mode: LockMode,
    /// How long it lasts, by the catalog's age: in a header from the version's birth, and elsewhere from now.
    pub ms: u64,
    /// The date that people are shown, in milliseconds since 1970. It never ends a lock.
    pub until_ms: u64,
}

/// What a catalog records in the header of an object whose bucket keeps versions.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VersionFacts {
    /// The version that it was written at. Its header's changes if it becomes current again, or is rehomed.
    pub id: Option<Version>,
    /// Whether it was written while versions were off, so that S3 calls it `null`.
    pub is_null: bool,
    /// For an old version: its key, and when it stopped being current.
    pub replaced: Option<Replaced>,
    pub lock: Option<Lock>,
    pub legal_hold: bool,
}

/// How a version stopped being current.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Replaced {
    pub key: Key,
    /// By the zone's clock; and by the catalog's age, from the version's birth.
    pub time_ms: u64,
    pub after_ms: u64,
    /// The id of the delete marker that followed it, if one did.
    pub marker: Option<Version>,
}

impl Replaced {
    pub fn new(key: Key, time_ms: u64, after_ms: u64, marker: Option<Version>) -> Self {
        Self { key, time_ms, after_ms, marker }
    }
}

const ID: &str = "strew:version";
const NULL: &str = "strew:null-version";
const KEY: &str = "strew:key";
const REPLACED_AT: &str = "strew:replaced-at-ms";
const REPLACED_AFTER: &str = "strew:replaced-after-ms";
const MARKER: &str = "strew:delete-marker";
const LOCK_MODE: &str = "strew:lock-mode";
const LOCK_FOR: &str = "strew:lock-for-ms";
const LOCK_UNTIL: &str = "strew:lock-until-ms";
const LEGAL_HOLD: &str = "strew:legal-hold";

impl VersionFacts {
    /// Those that some attributes have.
    pub fn of(attributes: &Attributes) -> Self {
        let number = |name| attributes.get(name)?.parse::<u64>().ok();
        let replaced = || {
            Some(Replaced {
                key: attributes.get(KEY)?.parse().ok()?,
                time_ms: number(REPLACED_AT)?,
                after_ms: number(REPLACED_AFTER)?,
                marker: number(MARKER).map(Version),
            })
        };
        let lock = || {
            let mode = attributes.get(LOCK_MODE)?.parse().ok()?;
            Some(Lock { mode, ms: number(LOCK_FOR)?, until_ms: number(LOCK_UNTIL)? })
        };
        let id = number(ID).map(Version);
        Self {
            id,
            is_null: id.is_none() || attributes.contains_key(NULL),
            replaced: replaced(),
            lock: lock(),
            legal_hold: attributes.contains_key(LEGAL_HOLD),
        }
    }

    /// Those that a writer may ask for.
    #[must_use]
    pub fn only_locks(&self) -> Self {
        Self { lock: self.lock, legal_hold: self.legal_hold, ..Self::default() }
    }

    /// Puts these in place of whatever the attributes had.
    pub fn write_to(&self, attributes: &mut Attributes) {
        let (replaced, lock) = (self.replaced.as_ref(), self.lock);
        let flag = |is_set: bool| is_set.then(|| "true".to_owned());
        let pairs = [
            (ID, self.id.map(|id| id.to_string())),
            (NULL, flag(self.is_null && self.id.is_some())),
            (KEY, replaced.map(|replaced| replaced.key.as_str().to_owned())),
            (REPLACED_AT, replaced.map(|replaced| replaced.time_ms.to_string())),
            (REPLACED_AFTER, replaced.map(|replaced| replaced.after_ms.to_string())),
            (MARKER, replaced.and_then(|replaced| replaced.marker).map(|id| id.to_string())),
            (LOCK_MODE, lock.map(|lock| lock.mode.to_string())),
            (LOCK_FOR, lock.map(|lock| lock.ms.to_string())),
            (LOCK_UNTIL, lock.map(|lock| lock.until_ms.to_string())),
            (LEGAL_HOLD, flag(self.legal_hold)),
        ];
        attributes.set_reserved(pairs.into_iter().filter_map(|(name, value)| Some((name, value?))));
    }
}

impl Header {
    pub fn facts(&self) -> VersionFacts {
        VersionFacts::of(&self.attributes)
    }

    /// Gives a version that has just been committed its id, and the lock that its writer asked for or
    /// else its bucket's.
    pub fn stamp(&mut self, versioning: Versioning) {
        let mut facts = self.facts().only_locks();
        facts.id = Some(self.version);
        facts.is_null = versioning.suspended;
        facts.lock =
            facts.lock.or(versioning.default_lock.map(|rule| rule.from_time(self.time_ms)));
        facts.write_to(&mut self.attributes);
    }

    /// What names this version among its key's.
    pub fn id(&self) -> Version {
        self.facts().id.unwrap_or(self.version)
    }

    /// The name that users know it by, given the one that it is stored under.
    pub fn shown_name(&self, stored: &ObjectName) -> ObjectName {
        match stored.bucket.is_archive().then(|| self.facts().replaced).flatten() {
            Some(Replaced { key, .. }) => {
                ObjectName { bucket: stored.bucket.owner().into_owned(), key }
            }
            None => stored.clone(),
        }
    }
}

/// Picks one of a key's versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum VersionId {
    Number(Version),
    /// The one that was written while versions were off.
    Null,
    /// The current one, or else the newest delete marker.
    Latest,
}

impl From<Version> for VersionId {
    fn from(version: Version) -> Self {
        Self::Number(version)
    }
}

impl From<u64> for VersionId {
    fn from(version: u64) -> Self {
        Self::Number(Version(version))
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(version) => version.fmt(f),
            Self::Null => f.pad("null"),
            Self::Latest => f.pad("latest"),
        }
    }
}

/// One version of a key, or a marker that says that the key was deleted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VersionInfo {
    pub bucket: BucketName,
    pub key: Key,
    pub version: Version,
    /// Whether the key has nothing newer.
    pub latest: bool,
    pub delete_marker: bool,
    /// Whether it was written while versions were off.
    pub null: bool,
    pub size: u64,
    /// When it was written, and when it stopped being current, in milliseconds since 1970.
    pub modified_ms: u64,
    pub replaced_ms: Option<u64>,
    pub etag: String,
    /// Its lock, with the time that is left of it, which may be none.
    pub lock: Option<Lock>,
    pub legal_hold: bool,
}

impl VersionInfo {
    /// A delete marker. Any other version is this with more filled in.
    pub fn marker(name: ObjectName, version: Version, modified_ms: u64) -> Self {
        Self {
            bucket: name.bucket,
            key: name.key,
            version,
            latest: false,
            delete_marker: true,
            null: false,
            size: 0,
            modified_ms,
            replaced_ms: None,
            etag: String::new(),
            lock: None,
            legal_hold: false,
        }
    }

    /// Whether it cannot be erased now.
    pub fn is_locked(&self) -> bool {
        self.legal_hold || self.lock.is_some_and(|lock| lock.ms > 0)
    }

    /// The name that its manifest was under when this was read.
    pub fn stored_name(&self) -> ObjectName {
        let name = ObjectName { bucket: self.bucket.clone(), key: self.key.clone() };
        if self.replaced_ms.is_some() { name.archived(self.version) } else { name }
    }
}

fn millis(time: Duration) -> u64 {
    u64::try_from(time.as_millis()).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::encoding::{decode, encode};
    use crate::limits::{MAX_ATTRIBUTE_BYTES, MAX_KEY_BYTES};

    #[test]
    fn the_longest_facts_fit_beside_the_most_attributes() {
        let full = BTreeMap::from([("a".to_owned(), "x".repeat(MAX_ATTRIBUTE_BYTES - 1))]);
        let mut attributes = Attributes::try_from(full).unwrap();
        let (key, most) = ("k".repeat(MAX_KEY_BYTES).parse().unwrap(), u64::MAX);
        let facts = VersionFacts {
            id: Some(Version(most)),
            is_null: true,
            replaced: Some(Replaced::new(key, most, most, Some(Version(most)))),
            lock: Some(Lock { mode: LockMode::Compliance, ms: most, until_ms: most }),
            legal_hold: true,
        };
        facts.write_to(&mut attributes);
        assert_eq!(VersionFacts::of(&decode(&encode(&attributes)).unwrap()), facts);
    }

    #[test]
    fn repeating_a_lock_does_not_put_its_end_off() {
        let lock = Some(LockRule::new(LockMode::Compliance, Duration::from_secs(9)));
        let change = VersioningChange { keep: None, lock, covers_existing: true };
        let first = change.apply(None, (Version(1), 1)).unwrap();
        assert_eq!(first.unwrap().blanket_lock, Some((Version(1), 9000)));
        assert_eq!(change.apply(first, (Version(2), 2)).unwrap(), first);
    }
}
