//! Puts the keys under a prefix back as they were at some time, as new versions.

use std::time::SystemTime;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use serde::Serialize;
use strew_protocol::calls::control::{Get, Put};
use strew_protocol::command::Condition;
use strew_protocol::report::ObjectInfo;
use strew_protocol::{Error, Key, ObjectName, Result, Version, VersionInfo, Versioning};

use super::copy::copied_attributes;
use super::{Bucket, Client};

const AT_ONCE: usize = 8;

/// See [`Bucket::restore`].
#[derive(Debug)]
#[must_use = "a request does nothing until it is run"]
pub struct RestoreRequest {
    pub(super) client: Client,
    pub(super) bucket: Bucket,
    pub(super) prefix: String,
    pub(super) as_of: SystemTime,
    pub(super) dry_run: bool,
}

/// What a restore did to one key.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Restored {
    /// The key.
    pub key: Key,
    /// What was done.
    pub outcome: RestoreOutcome,
    /// The old version whose bytes it has again, and their size.
    pub from_version: Option<Version>,
    /// See [`Self::from_version`].
    pub size: u64,
}

/// The kinds of [`Restored`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum RestoreOutcome {
    /// It is as it was.
    Unchanged,
    /// It has its old bytes and metadata again.
    Restored,
    /// It had no object then. The one that it had now is kept as an old version.
    Deleted,
    /// What it had then may be no longer kept, so it was left alone.
    Unknown,
}

/// One key's latest version, and the newest that is no later than the time.
struct History {
    latest: VersionInfo,
    then: Option<VersionInfo>,
}

impl RestoreRequest {
    /// Says what would be done, and changes nothing.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    /// Gives a result for each key, in order. One that fails holds up no other, and nothing happens
    /// unless the results are read.
    pub async fn run(self) -> Result<BoxStream<'static, Result<Restored>>> {
        let name = self.bucket.name();
        let versioning =
            self.bucket.versioning().await?.filter(|it| !it.suspended).ok_or_else(|| {
                Error::refused(format!(
                    "{name} is not keeping versions, so a restore could not be undone"
                ))
                .note(format!("turn them on with `strew bucket set {name} --keep-versions 30d`"))
            })?;
        let since_1970 = self.as_of.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let as_of_ms = u64::try_from(since_1970.as_millis()).unwrap_or(u64::MAX);
        let usage = self.bucket.usage().await?;
        let is_complete = has_all_since(versioning, as_of_ms) && usage.dropped_objects == 0;
        let histories = histories(self.bucket.versions(self.prefix.clone()), as_of_ms);
        // In a ring buffer each must see the room that the last has left.
        let at_once = if usage.drops_oldest() { 1 } else { AT_ONCE };
        let request = std::sync::Arc::new(self);
        let restore = move |history: Result<History>| {
            let request = request.clone();
            async move { request.restore(history?, (as_of_ms, is_complete), usage.drops_oldest()).await }
        };
        Ok(histories.map(restore).buffered(at_once).boxed())
    }

    async fn restore(
        &self,
        History { latest, then }: History,
        (as_of_ms, is_complete): (u64, bool),
        is_ring: bool,
    ) -> Result<Restored> {
        let key = latest.key.as_str();
        let done = |outcome, from: Option<&VersionInfo>| Restored {
            key: latest.key.clone(),
            outcome,
            from_version: from.map(|old| old.version),
            size: from.map_or(0, |old| old.size),
        };
        let was_replaced = |old: &VersionInfo| old.replaced_ms.is_some_and(|ms| ms <= as_of_ms);
        let old = match &then {
            Some(old) if was_replaced(old) => return Ok(done(RestoreOutcome::Unknown, None)),
            Some(old) if !old.delete_marker => Some(old),
            None if !is_complete => {
                return Ok(done(RestoreOutcome::Unknown, None));
            }
            _ => None,
        };
        let is_there = latest.latest && !latest.delete_marker;
        if old.map_or(!is_there, |old| old.latest) {
            return Ok(done(RestoreOutcome::Unchanged, None));
        }
        let failed = |error: Error| {
            error.context(format!("cannot restore {}/{}", latest.bucket, latest.key))
        };
        let now = match is_there {
            true => Some(self.bucket.stat(key).await.map_err(failed)?),
            false => None,
        };
        let Some(old) = old else {
            if let Some(now) = now.filter(|_| !self.dry_run) {
                self.bucket.delete(key).if_version(now.version).await.map_err(failed)?;
            }
            return Ok(done(RestoreOutcome::Deleted, None));
        };
        let was = self.bucket.version(key, old.version)?.stat().await.map_err(failed)?;
        if now.as_ref().is_some_and(|now| is_same(now, &was)) {
            return Ok(done(RestoreOutcome::Unchanged, None));
        } else if is_ring {
            self.check_room(was.size).await.map_err(failed)?;
        }
        if !self.dry_run {
            let condition = now.map_or(Condition::Absent, |now| Condition::Version(now.version));
            self.write_again(old, condition).await.map_err(failed)?;
        }
        Ok(done(RestoreOutcome::Restored, Some(old)))
    }

    async fn check_room(&self, size: u64) -> Result<()> {
        let usage = self.bucket.usage().await?;
        if usage.ring().is_some_and(|quota| usage.kept_bytes().saturating_add(size) > quota.bytes) {
            return Err(Error::refused(
                "its bucket is a full ring buffer, and would drop its oldest versions",
            )
            .note("raise the quota first"));
        }
        Ok(())
    }

    /// The stored bytes go back under their own key, so an encrypted object needs no key.
    async fn write_again(&self, old: &VersionInfo, condition: Condition) -> Result<()> {
        let get = |name| self.client.get(Get { name, range: None, stale: false, entry: None });
        let version = self.bucket.version(old.key.as_str(), old.version)?;
        let (opened, bytes) = version.open(get, |(opened, _)| &opened.info).await?;
        let info = opened.info;
        let put = Put {
            size: Some(info.parts.iter().map(|part| part.size).sum()),
            policy: info.policy,
            strategy: info.strategy,
            attributes: copied_attributes(&info).try_into()?,
            meta: info.meta,
            condition,
            location: info.location,
            ttl_ms: info.ttl_ms,
            needs_bucket: true,
            seal: opened.seal,
            ..Put::of(ObjectName { bucket: info.bucket, key: info.key })
        };
        self.client.put(put, bytes.into()).await.map(drop)
    }
}

/// Whether every version that was current at that time is still kept.
fn has_all_since(versioning: Versioning, as_of_ms: u64) -> bool {
    let oldest_ms = versioning.keep_ms.map_or(0, |ms| crate::host::clock_ms().saturating_sub(ms));
    as_of_ms >= versioning.since_ms.max(oldest_ms)
}

fn is_same(now: &ObjectInfo, was: &ObjectInfo) -> bool {
    now.blake3.is_some()
        && (&now.blake3, &now.meta, now.policy, now.location)
            == (&was.blake3, &was.meta, was.policy, was.location)
        && copied_attributes(now) == copied_attributes(was)
}

/// Boils a listing down to one entry for each key, however many versions that has.
fn histories(
    versions: BoxStream<'static, Result<VersionInfo>>,
    as_of_ms: u64,
) -> BoxStream<'static, Result<History>> {
    let step = move |(mut versions, mut open): (BoxStream<'static, _>, Option<History>)| async move {
        while let Some(version) = versions.try_next().await? {
            let version: VersionInfo = version;
            let then = Some(version.clone()).filter(|version| version.modified_ms <= as_of_ms);
            match &mut open {
                Some(history) if history.latest.key == version.key => {
                    history.then = history.then.take().or(then)
                }
                _ => {
                    if let Some(whole) = open.replace(History { latest: version, then }) {
                        return Ok(Some((whole, (versions, open))));
                    }
                }
            }
        }
        Ok(open.map(|last| (last, (futures::stream::empty().boxed(), None))))
    };
    futures::stream::try_unfold((versions, None), step).boxed()
}
