//! Keeps a key's old versions, and erases them.
//!
//! An object that is overwritten or deleted moves to its bucket's archive with its groups, and its
//! holders fetch their labels again. No holder gets a tombstone for the key itself, since that would
//! tell a recovery that every older version may go.

use serde::{Deserialize, Serialize};
use strew_protocol::calls::holder::Event;
use strew_protocol::command::Rejection;
use strew_protocol::encoding::is_default;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{
    Action, BucketName, ChangeKind, Header, Manifest, ObjectName, Replaced, Version, VersionFacts,
    VersionId, Versioning,
};

use super::locks::Locks;
use super::objects::held;
use super::version_query::{Located, locate, newest_slot};
use super::{LOCKED, Machine, NULLS, OBJECTS, REPLACED, VERSIONS, Verdict, manifest};
use crate::storage::StoreResult;

/// A row of a key's list of versions. An old version's header has the rest.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Slot {
    /// For a delete marker, when it was made.
    #[serde(skip_serializing_if = "is_default")]
    pub marked_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub is_null: bool,
}

impl Machine<'_> {
    /// The settings that hold for a bucket or its archive. Staged pieces have no versions.
    pub fn versioning(&mut self, bucket: &BucketName) -> StoreResult<Option<Versioning>> {
        if is_default(&self.totals.safeguards) || bucket.is_annex() {
            return Ok(None);
        }
        Ok(self.account(&bucket.owner())?.versioning)
    }

    /// Frees a key for a write that takes effect at `now`, and that is a delete if `is_delete`.
    pub(super) fn vacate(
        &mut self,
        name: &ObjectName,
        old: Option<&Manifest>,
        versioning: Versioning,
        (now, is_delete): (Version, bool),
    ) -> StoreResult<()> {
        match old {
            Some(old) if replaces(versioning, &old.header) => self.discard(name, old, now)?,
            Some(old) => self.archive(name, old, now, is_delete)?,
            None => {}
        }
        if versioning.spares_null {
            self.spare_null_version(name, now)?;
        }
        if versioning.suspended
            && let Some(null) = self.rows.get(&NULLS, name)?
        {
            self.remove_slot(name, null)?;
            if let Some(replaced) = manifest(&self.rows, &name.archived(null))? {
                let next = self.version_after(now);
                self.supersede(&name.archived(null), &replaced, next)?;
            }
        }
        if is_delete {
            let marker = Slot { marked_ms: Some(self.time_ms), is_null: versioning.suspended };
            self.put_slot(name, now, marker)?;
        }
        Ok(())
    }

    /// Makes an old null version an ordinary one, so that no write replaces it.
    pub(super) fn spare_null_version(
        &mut self,
        name: &ObjectName,
        after: Version,
    ) -> StoreResult<()> {
        let Some(null) = self.rows.get(&NULLS, name)? else { return Ok(()) };
        let Some(old) = manifest(&self.rows, &name.archived(null))? else { return Ok(()) };
        let mut facts = old.header.facts();
        facts.is_null = false;
        let now = self.version_after(after);
        self.rewrite((&name.archived(null), &old), &name.archived(null), &facts, now)
    }

    fn archive(
        &mut self,
        name: &ObjectName,
        old: &Manifest,
        now: Version,
        is_delete: bool,
    ) -> StoreResult<()> {
        let mut facts = old.header.facts();
        // Only a fork of the log, or an attribute from before the names were reserved, repeats an id.
        let id = old.header.id();
        let id =
            if self.rows.has(&OBJECTS, &name.archived(id))? { self.version_after(now) } else { id };
        let after_ms = self.totals.clock.age_ms.saturating_sub(old.header.born_ms);
        let marker = is_delete.then_some(now);
        facts.id = Some(id);
        facts.replaced = Some(Replaced::new(name.key.clone(), self.time_ms, after_ms, marker));
        self.rewrite((name, old), &name.archived(id), &facts, now)
    }

    /// Gives an object other facts, and perhaps another name, and has its holders learn of that.
    pub(super) fn rewrite(
        &mut self,
        (name, old): (&ObjectName, &Manifest),
        new_name: &ObjectName,
        facts: &VersionFacts,
        now: Version,
    ) -> StoreResult<()> {
        let mut header = Header { meta_version: now, ..old.header.clone() };
        facts.write_to(&mut header.attributes);
        if name.bucket.is_archive() && !new_name.bucket.is_archive() {
            // A key's versions only rise, so that a condition never holds twice.
            header.version = now;
        }
        self.move_rows((name, old), new_name, &header, now)?;
        self.notify(new_name, Event::Relabelled, old.groups().map(held), now)
    }

    /// Lets a current version go. Its tombstone is for the name that it would have had in the archive.
    fn discard(&mut self, name: &ObjectName, old: &Manifest, now: Version) -> StoreResult<()> {
        self.remove(name, old)?;
        self.release(&name.archived(old.header.id()), old, now)
    }

    pub(super) fn mark_deleted(&mut self, name: &ObjectName, now: Version) -> Verdict {
        let Some(versioning) = self.versioning(&name.bucket)? else {
            return Ok(Err(Rejection::Malformed));
        };
        let old = manifest(&self.rows, name)?;
        self.vacate(name, old.as_ref(), versioning, (now, true))?;
        old.map_or(Ok(()), |_| self.publish(name, ChangeKind::Delete, now)).map(Ok)
    }

    pub(super) fn erase(
        &mut self,
        name: &ObjectName,
        version: VersionId,
        bypass_governance: bool,
        now: Version,
    ) -> Verdict {
        if self.versioning(&name.bucket)?.is_none() {
            return Ok(Err(Rejection::Malformed));
        }
        let was_there = self.rows.has(&OBJECTS, name)?;
        let stored = match locate(&self.rows, name, version)? {
            None => return Ok(Err(Rejection::NotFound)),
            Some(Located::Marker(id, _)) => {
                self.remove_slot(name, id)?;
                None
            }
            Some(Located::Object(stored, _)) => Some(stored),
        };
        if let Some(stored) = &stored
            && let Some(old) = manifest(&self.rows, stored)?
        {
            if !self.locks(&name.bucket)?.allow_erasing(&old.header, bypass_governance) {
                return Ok(Err(Action::LOCKED));
            } else if stored == name {
                self.discard(name, &old, now)?;
            } else {
                self.supersede(stored, &old, now)?;
            }
        }
        if !self.rows.has(&OBJECTS, name)? && !self.make_newest_current(name, now)? && was_there {
            self.publish(name, ChangeKind::Delete, now)?;
        }
        Ok(Ok(()))
    }

    /// Says whether there was an old version with no delete marker over it.
    fn make_newest_current(&mut self, name: &ObjectName, after: Version) -> StoreResult<bool> {
        let Some((id, _)) = newest_slot(&self.rows, name)? else { return Ok(false) };
        let Some(old) = manifest(&self.rows, &name.archived(id))? else { return Ok(false) };
        let mut facts = old.header.facts();
        facts.replaced = None;
        let now = self.version_after(after);
        self.rewrite((&name.archived(id), &old), name, &facts, now)?;
        self.publish(name, ChangeKind::Put, now).map(|()| true)
    }

    /// Erases a version that no lock holds, because its time is up or its ring buffer is full.
    /// No older version takes its place.
    pub(super) fn drop_version(&mut self, stored: &ObjectName) -> StoreResult<()> {
        let Some(old) = manifest(&self.rows, stored)? else { return Ok(()) };
        let now = self.next_version();
        let name = old.header.shown_name(stored);
        if stored.bucket.is_archive() {
            self.supersede(stored, &old, now)?;
            let marker = old.header.facts().replaced.and_then(|replaced| replaced.marker);
            return self.drop_markers(&name, marker);
        } else if self.versioning(&name.bucket)?.is_none() {
            self.supersede(&name, &old, now)?;
        } else {
            self.discard(&name, &old, now)?;
            if self.has_older(&name, now)? {
                self.put_slot(&name, now, Slot { marked_ms: Some(self.time_ms), is_null: false })?;
            }
        }
        self.publish(&name, ChangeKind::Delete, now)
    }

    /// A delete marker goes once it hides nothing. `ended` is the one over a version that just went.
    fn drop_markers(&mut self, name: &ObjectName, ended: Option<Version>) -> StoreResult<()> {
        if let Some(marker) = ended
            && !self.has_older(name, marker)?
        {
            self.remove_slot(name, marker)?;
        }
        let mut markers = Vec::new();
        for row in self.rows.scan(VERSIONS.under(name), None)? {
            let ((_, complement), slot) = row?;
            if slot.marked_ms.is_none() || markers.len() == MAX_BATCH_GROUPS {
                return Ok(());
            }
            markers.push(Version(!complement));
        }
        markers.into_iter().try_for_each(|marker| self.remove_slot(name, marker))
    }

    fn has_older(&self, name: &ObjectName, id: Version) -> StoreResult<bool> {
        let mut older = self.rows.keys(VERSIONS.under(name), Some(&(name.clone(), !id.0)))?;
        Ok(older.next().transpose()?.is_some())
    }

    /// Puts an object of an archive into its key's list and in line for expiry, or takes it out.
    pub(super) fn index_old(
        &mut self,
        stored: &ObjectName,
        header: &Header,
        listed: bool,
    ) -> StoreResult<()> {
        let facts = header.facts();
        let Some(replaced) = &facts.replaced else { return Ok(()) };
        let name = header.shown_name(stored);
        if listed {
            self.put_slot(&name, header.id(), Slot { marked_ms: None, is_null: facts.is_null })?;
        } else {
            self.remove_slot(&name, header.id())?;
        }
        let end_ms = Locks::end_of_own(header);
        let is_locked = end_ms > self.totals.clock.age_ms;
        self.rows.set(&LOCKED, &(end_ms, stored.clone()), listed && is_locked)?;
        let replaced_ms = header.born_ms.saturating_add(replaced.after_ms);
        self.rows.set(
            &REPLACED,
            &(name.bucket, (replaced_ms, stored.key.clone())),
            listed && !is_locked,
        )
    }

    /// Adds a row to a key's list. A key has one null version at most, which is the newest to claim it.
    pub(super) fn put_slot(
        &mut self,
        name: &ObjectName,
        id: Version,
        slot: Slot,
    ) -> StoreResult<()> {
        if slot.is_null && self.rows.get(&NULLS, name)? < Some(id) {
            self.rows.put(&NULLS, name, &id)?;
        }
        self.rows.put(&VERSIONS, &(name.clone(), !id.0), &slot)
    }

    pub(super) fn remove_slot(&mut self, name: &ObjectName, id: Version) -> StoreResult<()> {
        if self.rows.get(&NULLS, name)? == Some(id) {
            self.rows.remove(&NULLS, name)?;
        }
        self.rows.remove(&VERSIONS, &(name.clone(), !id.0)).map(drop)
    }
}

/// Whether a write takes this version's place, and does not keep it.
pub fn replaces(versioning: Versioning, current: &Header) -> bool {
    versioning.suspended && current.facts().is_null
}
