//! Stores one file, unless the bucket has its bytes, and then perhaps deletes it.

use std::path::Path;
use std::time::Duration;

use strew_node::{Body, Error, ObjectInfo, PutRequest, Result};
use tokio::sync::{OnceCell, Semaphore};

use super::content::{has_bytes, hash_file};
use super::events::Events;
use super::options::{FolderSync, LARGE_BYTES};
use super::removal::{beside, remove_if_unchanged};
use super::scan::Found;
use super::writers::Writers;
use crate::files::{content_type, show};
use crate::job::{blocking, found};
use crate::{Action, Job};

/// FAT counts in two seconds, so until then a file can change and keep its stamp.
const UNSTAMPED: Duration = Duration::from_secs(2);

/// What the files of one pass share.
pub struct Sender<'a> {
    pub sync: &'a FolderSync,
    pub job: &'a Job,
    pub root: &'a Path,
    pub events: &'a Events,
    pub writers: Writers,
    pub large: Semaphore,
}

/// A file that a scan found changed.
pub struct Candidate {
    pub path: String,
    pub found: Found,
    /// Whether its key may have an object, so that looking is worth a round trip.
    pub may_exist: bool,
    /// The entity tag of an object that it is known to equal.
    pub etag: Option<String>,
}

/// What became of a file.
pub enum Sent {
    /// It is open for writing, or has changed since the scan.
    Unfinished,
    Stored {
        /// `None` in a dry run.
        object: Option<Box<ObjectInfo>>,
        was_copied: bool,
        /// Whether any later change to the file will show in its stamp.
        is_stamp_sure: bool,
    },
}

impl Sender<'_> {
    pub async fn send(&self, candidate: &Candidate) -> Result<Sent> {
        let Candidate { path, found: file, .. } = candidate;
        let _place =
            if file.stamp.size > LARGE_BYTES { self.large.acquire().await.ok() } else { None };
        if !self.is_finished(candidate).await? {
            return Ok(Sent::Unfinished);
        }
        let is_stamp_sure = file.stamp.age() > UNSTAMPED;
        let hash = &OnceCell::new();
        let (key, same) = self.find(candidate, hash).await?;
        let was_copied = same.is_none();
        let object = match same {
            _ if self.sync.dry_run => None,
            Some(object) => Some(self.update_facts(object, file).await?),
            None => Some(self.put(&key, candidate).await?),
        };
        if was_copied {
            self.job.did(Action::Copy, path, file.stamp.size);
        }
        if self.sync.moves {
            match &object {
                Some(object) if !self.remove(candidate, object, hash).await? => {
                    return Ok(Sent::Unfinished);
                }
                _ => self.job.did(Action::Move, path, 0),
            }
        }
        Ok(Sent::Stored { object: object.map(Box::new), was_copied, is_stamp_sure })
    }

    async fn is_finished(&self, Candidate { path, found, .. }: &Candidate) -> Result<bool> {
        let file = self.root.join(path);
        Ok(!self.events.is_open(&file, found)
            && !self.writers.has_open(found).await?
            && Found::at(&file)? == *found)
    }

    async fn hash(&self, path: &str, known: &OnceCell<blake3::Hash>) -> Result<blake3::Hash> {
        let file = self.root.join(path);
        known.get_or_try_init(|| hash_file(&file)).await.copied()
    }

    /// Gives the key for a file, and the object there if that has its bytes already.
    async fn find(
        &self,
        candidate: &Candidate,
        hash: &OnceCell<blake3::Hash>,
    ) -> Result<(String, Option<ObjectInfo>)> {
        let Candidate { path, found: file, may_exist, etag } = candidate;
        let mut key = self.sync.key_of(path);
        for is_own_key in [true, false] {
            let object = if *may_exist { found(self.sync.bucket.stat(&key).await)? } else { None };
            let Some(object) = object else { break };
            if object.encrypted && !self.sync.is_encrypted {
                let file = show(&self.root.join(path));
                return Err(Error::refused(format!(
                    "not storing {file} in the clear, since its object is encrypted"
                ))
                .note("give --key-file, or delete the object first"));
            }
            let is_same = object.size == file.stamp.size
                && (etag.as_ref() == Some(&object.etag)
                    || has_bytes(self.sync, &object, self.hash(path, hash).await?).await?);
            if is_same {
                return Ok((key, Some(object)));
            } else if !self.sync.moves || !is_own_key {
                break;
            }
            // A camera that has lost its clock uses its names again, and that object may be the only copy of another file.
            key = beside(&key, &self.hash(path, hash).await?.to_hex()[..12]);
        }
        Ok((key, None))
    }

    async fn put(
        &self,
        key: &str,
        Candidate { path, found, .. }: &Candidate,
    ) -> Result<ObjectInfo> {
        let file = self.root.join(path);
        let mut put = self.sync.bucket.put(key, Body::from_file(&file).await?).md5_etag();
        for (name, value) in found.facts().pairs() {
            put = put.meta(name, value);
        }
        if let Some(kind) = content_type(path) {
            put = put.attribute("content-type", kind);
        }
        let put = (self.sync.prepare)(put).ack(self.sync.ack);
        let put = self.sync.ttl.into_iter().fold(put, PutRequest::ttl);
        let stored = if self.sync.moves { put.if_absent() } else { put }.await;
        stored.map_err(|error| error.context(format!("cannot sync {}", show(&file))))
    }

    /// For a file whose time or mode has changed, and not its bytes.
    async fn update_facts(&self, object: ObjectInfo, file: &Found) -> Result<ObjectInfo> {
        let pairs = file.facts().pairs();
        if object.queued || pairs.iter().all(|(name, value)| object.meta.get(*name) == Some(value))
        {
            return Ok(object);
        }
        let change =
            self.sync.bucket.meta(object.key.as_str()).if_meta_version(object.meta_version);
        pairs.into_iter().fold(change, |change, (name, value)| change.set(name, value)).await
    }

    /// Says whether the file was deleted. It is not if it has changed, or is open for writing again.
    async fn remove(
        &self,
        candidate: &Candidate,
        object: &ObjectInfo,
        hash: &OnceCell<blake3::Hash>,
    ) -> Result<bool> {
        let Candidate { path, found, .. } = candidate;
        let file = self.root.join(path);
        if object.queued || object.under_target {
            return Err(Error::refused(format!("{} is stored, but is kept here too", show(&file)))
                .note(format!("its object is under its target, at reliability {}", object.reliability))
                .note("add peers, or bring back those that are down")
                .note("or delete the object with `strew rm`, and sync again with a policy that this fleet can meet"));
        }
        // Whatever the cache says, the bytes that are about to go are compared with those that stay.
        if !has_bytes(self.sync, object, self.hash(path, hash).await?).await?
            || !self.is_finished(candidate).await?
        {
            return Ok(false);
        }
        let found = *found;
        blocking(move || remove_if_unchanged(&file, &found)).await
    }
}
