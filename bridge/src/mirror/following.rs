//! Decides what a mirror copies and deletes next: by a listing, and then by the feed.

use std::time::Duration;

use strew_node::{
    Change, ChangeKind, Error, ErrorKind, ObjectInfo, Result, Version, Watch, printable,
};
use tokio::time::Instant;

use super::copying::Copier;
use super::options::Mirror;
use super::place::{Bookmark, Listing};
use super::store::{Store, There};
use crate::job::found;
use crate::{Action, Job};

/// With more objects that fail than this, something is wrong with all, and the mirror waits.
const MAX_DEFERRED: usize = 1000;
const RETRY_EVERY: Duration = Duration::from_secs(60);
/// The subject of what is reported once, and is about no one key.
const NOTICE: &str = "\0";

pub async fn run(mirror: &Mirror, job: &Job) -> Result<()> {
    let (bookmark, place) = Bookmark::open(mirror, job).await?;
    job.set_missed(place.missed);
    mirror.bucket.check().await?;
    let store = Store::open(&mirror.target, mirror.rate).await?;
    let source = format!(
        "{} {}/{}",
        job.client.status().await?.cluster,
        mirror.bucket.name(),
        mirror.prefix
    );
    let source = blake3::hash(source.as_bytes()).to_hex()[..16].into();
    let mut copier = Copier { mirror, job, store, place, bookmark, source };
    let ended = copier.follow().await;
    copier.bookmark.save(&copier.place).await;
    ended
}

impl Copier<'_> {
    async fn follow(&mut self) -> Result<()> {
        let began = self.mirror.bucket.watch(&self.mirror.prefix).await?;
        let end = began.cursor().version();
        let mut feed = self.resume(began).await?;
        self.finish_listing().await?;
        let mut retried: Option<Instant> = None;
        loop {
            if retried.is_none_or(|at| at.elapsed() > RETRY_EVERY) {
                retried = Some(Instant::now());
                for (key, version) in self.place.deferred.clone() {
                    self.bring_over(&key, version, true).await?;
                }
            }
            match feed.try_next().await {
                Ok(Some(change)) if self.mirror.watch || change.version <= end => {
                    self.job.fall_behind(Instant::now());
                    self.apply(&change).await?;
                    self.place.cursor = Some(change.cursor);
                }
                Ok(Some(_)) => return self.abandon_upload().await,
                Ok(None) => {
                    self.abandon_upload().await?;
                    self.place.cursor = Some(feed.cursor());
                    self.job.succeed();
                    if !self.mirror.watch {
                        return Ok(());
                    }
                }
                // It has fallen too far behind meanwhile. The next attempt lists afresh.
                Err(error) if error.kind() == ErrorKind::Refused && !error.is_denied() => {
                    return Err(error.with_kind(ErrorKind::Unavailable));
                }
                Err(error) => return Err(error),
            }
            if self.mirror.watch && !feed.has_unread() {
                self.job.set_behind(None);
                // It stays as the last error, and what was missed stays in the count.
                self.job.mend(NOTICE);
            }
            self.bookmark.save_if_due(&self.place).await;
        }
    }

    /// Goes on from the saved cursor. If the feed no longer has that, it begins a listing from `now`.
    async fn resume(&mut self, now: Watch) -> Result<Watch> {
        let Mirror { bucket, prefix, .. } = self.mirror;
        if let Some(cursor) = self.place.cursor {
            match bucket.watch(prefix).from(cursor).await {
                Err(error) if error.kind() == ErrorKind::Refused && !error.is_denied() => {}
                resumed => return resumed,
            }
        }
        let usage = bucket.usage().await?;
        if self.place.cursor.is_some_and(|cursor| cursor.version() < usage.dropped_through) {
            self.report_missed(
                "objects that were written since this mirror last ran; how many is not known",
            );
        }
        let epoch = now.cursor().version().epoch();
        let follows_recovery = self.place.cursor.is_some_and(|old| old.version().epoch() != epoch)
            || self.place.listing.as_ref().is_some_and(|listing| listing.follows_recovery);
        self.place.cursor = Some(now.cursor());
        self.place.listing = Some(Listing {
            after: String::new(),
            dropped: usage.dropped_objects,
            follows_recovery,
        });
        Ok(now)
    }

    async fn finish_listing(&mut self) -> Result<()> {
        let Some(mut listing) = self.place.listing.clone() else { return Ok(()) };
        let Mirror { bucket, prefix, .. } = self.mirror;
        self.job.fall_behind(Instant::now());
        loop {
            let page = bucket.page(prefix, None, &listing.after, u32::MAX).await?;
            for listed in page.objects {
                listing.after = listed.key.as_str().into();
                self.bring_over(&listing.after, listed.version, true).await?;
                self.place.listing = Some(listing.clone());
                self.bookmark.save_if_due(&self.place).await;
            }
            if !page.more {
                break;
            }
        }
        if bucket.usage().await?.dropped_objects > listing.dropped {
            self.report_missed(
                "objects while this mirror was listing it, and some may not have been copied",
            );
        }
        if self.mirror.delete && listing.follows_recovery {
            let error = Error::refused(format!(
                "the copies at {} were not checked for deletes",
                self.mirror.target
            ));
            self.job.fail(NOTICE, error.note("the catalog has been recovered, so a copy with no object here may be the last of one that was lost"));
        } else if self.mirror.delete {
            self.delete_unlisted(listing.after.is_empty()).await?;
        }
        self.place.listing = None;
        Ok(())
    }

    /// The deletes that happened while there was no feed to tell of them.
    async fn delete_unlisted(&mut self, is_source_empty: bool) -> Result<()> {
        let mut token = None;
        loop {
            let (keys, next) = self.store.list(token).await?;
            if is_source_empty && !keys.is_empty() {
                let error = Error::refused(format!(
                    "nothing is deleted from {}, since there is nothing here",
                    self.mirror.target
                ));
                self.job
                    .fail(NOTICE, error.note("if everything there is to go, delete it by hand"));
                return Ok(());
            }
            for key in keys {
                if let Some(key) =
                    self.mirror.key_here(&key).filter(|key| key.parse::<strew_node::Key>().is_ok())
                {
                    self.delete_copy(&key).await?;
                }
            }
            token = next;
            if token.is_none() {
                return Ok(());
            }
        }
    }

    async fn apply(&mut self, change: &Change) -> Result<()> {
        let key = change.key.as_str();
        match change.event {
            ChangeKind::Delete if self.mirror.delete => self.delete_copy(key).await,
            ChangeKind::Delete => Ok(()),
            // It may have become wanted only now. If it has gone, nothing says which version it had.
            ChangeKind::Meta if !self.mirror.conditions.is_empty() => {
                let object = found(self.mirror.bucket.stat(key).await)?;
                self.bring_over(
                    key,
                    object.map_or(Version(1), |object| object.version.min(change.version)),
                    false,
                )
                .await
            }
            _ => self.bring_over(key, change.version, false).await,
        }
    }

    /// Copies the object that a key had at `version`, if it is still there and is wanted.
    ///
    /// With `may_be_there` it asks the store first, and takes a newer object too. Otherwise a newer one
    /// waits for its own place in the feed.
    async fn bring_over(&mut self, key: &str, version: Version, may_be_there: bool) -> Result<()> {
        let copied = match found(self.mirror.bucket.stat(key).await)? {
            Some(object) if !may_be_there && object.version > version => Ok(()),
            Some(object) if self.is_wanted(&object) => {
                self.copy_unless_there(&object, may_be_there).await
            }
            Some(_) => Ok(()),
            None => Err(Error::condition_failed("it has gone", None)),
        };
        match copied {
            Err(error) if error.kind() == ErrorKind::ConditionFailed => {
                self.check_dropped(key, version).await?
            }
            Err(error) if error.kind() == ErrorKind::Invalid => {
                return self.defer(key, version, error);
            }
            copied => copied?,
        }
        self.place.deferred.remove(key);
        self.job.mend(key);
        Ok(())
    }

    fn is_wanted(&self, object: &ObjectInfo) -> bool {
        self.mirror.conditions.iter().all(|(name, value)| object.meta.get(name) == Some(value))
    }

    async fn copy_unless_there(&mut self, object: &ObjectInfo, may_be_there: bool) -> Result<()> {
        let key = object.key.as_str();
        // An upload that is open may have been finished, with an answer that was lost.
        let is_in_doubt = may_be_there || self.place.upload.is_some();
        if is_in_doubt
            && self.store.look(&self.mirror.key_there(key)).await?
                == There::Copy(self.fingerprint(object))
        {
            self.job.set_unchanged(self.job.tally().unchanged + 1);
        } else {
            self.copy(object).await?;
            self.job.did(Action::Copy, key, object.size);
        }
        self.job.succeed();
        Ok(())
    }

    fn defer(&mut self, key: &str, version: Version, cause: Error) -> Result<()> {
        let error = cause.context(format!(
            "cannot mirror {}/{}",
            self.mirror.bucket.name(),
            printable(key)
        ));
        if self.place.deferred.len() >= MAX_DEFERRED && !self.place.deferred.contains_key(key) {
            return Err(error.note(format!(
                "{MAX_DEFERRED} others have failed before it, so the mirror waits"
            )));
        }
        self.place.deferred.insert(key.into(), version);
        self.job.fail(key, error.with_kind(ErrorKind::Other));
        Ok(())
    }

    /// Reports an object that has gone, if a ring buffer dropped it and the store has no copy.
    async fn check_dropped(&mut self, key: &str, version: Version) -> Result<()> {
        let bucket = &self.mirror.bucket;
        if version > bucket.usage().await?.dropped_through
            || found(bucket.stat(key).await)?.is_some()
        {
            return Ok(());
        }
        // It may have been copied just before a kill, which the saved cursor does not know.
        let there = self.store.look(&self.mirror.key_there(key)).await;
        if !matches!(unless_about_one_object(there)?, Some(There::Copy(_))) {
            self.place.missed += 1;
            self.job.set_missed(self.place.missed);
            self.report_missed(&format!("{} before it was copied", printable(key)));
        }
        Ok(())
    }

    fn report_missed(&self, what: &str) {
        let error =
            Error::other(format!("the ring buffer {} dropped {what}", self.mirror.bucket.name()));
        self.job.fail(NOTICE, error.note("raise its quota, or the mirror's rate"));
    }

    /// It deletes only a copy from this very source, and only while there is no such object here.
    async fn delete_copy(&mut self, key: &str) -> Result<()> {
        if found(self.mirror.bucket.stat(key).await)?.is_some() {
            return Ok(());
        }
        let key_there = self.mirror.key_there(key);
        let there = unless_about_one_object(self.store.look(&key_there).await)?;
        if matches!(there, Some(There::Copy(fingerprint)) if fingerprint.starts_with(&self.source))
        {
            self.store.delete(&key_there).await?;
            self.job.did(Action::Delete, key, 0);
            self.job.succeed();
        }
        Ok(())
    }
}

/// A key that the store cannot have has no copy there.
fn unless_about_one_object<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Invalid => Ok(None),
        result => result.map(Some),
    }
}
