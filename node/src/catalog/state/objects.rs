//! Commands that change manifests.

use std::collections::{BTreeMap, HashMap, HashSet};

use strew_protocol::calls::holder::{Event, Notice};
use strew_protocol::command::{Applied, Condition, Put, Rejection, Relayout};
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_OBJECT_GROUPS};
use strew_protocol::{
    Attributes, ChangeKind, Group, GroupId, GroupState, Header, Level, Manifest, Metadata,
    ObjectName, Part, PeerId, SealedPieces, Version, VersionFacts, Versioning, WriteId,
};

use super::accounts::counted_in;
use super::versions::replaces;
use super::{
    CHAINS, EXTRAS, HOLDINGS, Machine, NOTICES, OBJECTS, PARTS, REVIEWED, TICKETS, UNCONFIRMED,
    Verdict, WANTING, manifest,
};
use crate::storage::StoreResult;

impl Machine<'_> {
    /// Finishing an upload takes versions of its own, and so moves `now` on.
    pub(super) fn put(&mut self, put: &Put, write: Option<WriteId>, now: &mut Applied) -> Verdict {
        let Put { name, manifest: new, condition, short, upload } = put;
        let pieces = match self.pieces_for(name, upload.as_ref())? {
            Ok(pieces) => pieces,
            Err(rejection) => return Ok(Err(rejection)),
        };
        if name.bucket.is_archive()
            || !new.is_sound()
            || !self.has_seal_of(upload.as_ref(), &new.header)?
            || Some(new.header.write) != write
            || !are_distinct(groups(&new.parts))
        {
            return Ok(Err(Rejection::Malformed));
        } else if !are_own_or_lent(new, &pieces) {
            return Ok(Err(if pieces.is_empty() {
                Rejection::Malformed
            } else {
                Rejection::PiecesChanged
            }));
        }
        if let Err(rejection) = self.check_ticket(name, write, new.header.ticket)? {
            return Ok(Err(rejection));
        }
        let old = manifest(&self.rows, name)?;
        if let Err(rejection) = condition.check(old.as_ref().map(|old| old.header.version)) {
            return Ok(Err(rejection));
        }
        let versioning = self.versioning(&name.bucket)?;
        let asks_for_lock = || new.header.facts().only_locks() != VersionFacts::default();
        if versioning.is_some_and(|versioning| !versioning.lockable && asks_for_lock()) {
            return Ok(Err(Rejection::Malformed));
        }
        let replaced = freed_by_a_write(versioning, old.as_ref().map(|old| &old.header));
        if let Err(rejection) = self.check_quota(name, new.header.size, replaced)? {
            return Ok(Err(rejection));
        }
        match upload {
            Some(upload) if name.bucket.is_annex() => {
                if let Err(rejection) = self.weigh_piece(upload, old.as_ref(), new)? {
                    return Ok(Err(rejection));
                }
            }
            Some(upload) => {
                self.finish_upload(upload, &pieces, new)?;
                now.version = self.totals.version.next();
            }
            None => {}
        }
        // A write on the condition that its key is free must replace nothing at all.
        if *condition == Condition::Absent && versioning.is_some_and(|it| it.suspended) {
            self.spare_null_version(name, Version::default())?;
            now.version = self.totals.version.next();
        }
        match (versioning, &old) {
            (Some(kept), old) => self.vacate(name, old.as_ref(), kept, (now.version, false))?,
            (None, Some(old)) => self.supersede(name, old, now.version)?,
            (None, None) => {}
        }
        let mut header = Header {
            version: now.version,
            meta_version: now.version,
            time_ms: now.time_ms,
            born_ms: self.totals.clock.age_ms,
            ..new.header.clone()
        };
        if let Some(versioning) = versioning {
            header.stamp(versioning);
        }
        self.insert(name, &header, &new.parts)?;
        if header.ticket.is_some() {
            // A sender that has lost a window's list may begin it again. Were the old chain still to
            // speak for the later entries, this one would stay on top of them.
            self.rows.remove(&CHAINS, &(header.write.peer, name.bucket.clone()))?;
        }
        if *short {
            self.mark(name, now.version)?;
        }

        self.publish(name, ChangeKind::Put, now.version)?;
        self.trim_after_put(&name.bucket, now.version).map(Ok)
    }

    /// A peer forwards a bucket's entries in order, so any attempt but its latest is stale.
    pub(super) fn check_ticket(
        &mut self,
        name: &ObjectName,
        write: Option<WriteId>,
        ticket: Option<u64>,
    ) -> Verdict {
        let Some((write, ticket)) = write.zip(ticket) else { return Ok(Ok(())) };
        let key = (write.peer, name.bucket.clone());
        let (last, latest) = self.rows.get(&TICKETS, &key)?.unwrap_or_default();
        if write < latest {
            return Ok(Err(Rejection::OldRun(latest.run)));
        }
        self.rows.put(&TICKETS, &key, &(last, write))?;
        // A recovery may lose the sender's place, but each object still names the entry that made it.
        let made_it = |old: Header| old.ticket == Some(ticket) && old.write.peer == write.peer;
        let is_forwarded = last == Some(ticket)
            || self.totals.level >= Level::CHAINS
                && self.rows.get(&OBJECTS, name)?.is_some_and(made_it);
        Ok(if is_forwarded { Err(Rejection::Forwarded) } else { Ok(()) })
    }

    pub(super) fn set_meta(
        &mut self,
        name: &ObjectName,
        expected: Version,
        (meta, attributes): (&Metadata, &Attributes),
        now: Version,
    ) -> Verdict {
        let Some(Manifest { header, parts }) = manifest(&self.rows, name)? else {
            return Ok(Err(Rejection::NotFound));
        };
        if header.meta_version != expected {
            return Ok(Err(Rejection::Condition(Some(header.meta_version))));
        }
        // The object could not be decrypted with other sizes for its pieces.
        let pieces = |attributes: &Attributes| attributes.get(SealedPieces::ATTRIBUTE).cloned();
        if header.seal.is_some()
            && self.totals.level >= Level::VERSIONS
            && pieces(attributes) != pieces(&header.attributes)
        {
            return Ok(Err(Rejection::Malformed));
        }
        self.index(name, &header, false)?;
        let mut attributes = attributes.clone();
        if self.versioning(&name.bucket)?.is_some() {
            header.facts().write_to(&mut attributes);
        }
        let header = Header { attributes, meta: meta.clone(), meta_version: now, ..header };
        self.index(name, &header, true)?;
        self.rows.put(&OBJECTS, name, &header)?;
        self.publish(name, ChangeKind::Meta, now)?;
        self.notify(name, Event::Relabelled, groups(&parts).map(held), now).map(Ok)
    }

    pub(super) fn delete(
        &mut self,
        name: &ObjectName,
        condition: Condition,
        now: Version,
    ) -> Verdict {
        if name.bucket.is_archive() {
            return Ok(Err(Rejection::Malformed));
        }
        let old = manifest(&self.rows, name)?;
        match (condition.check(old.as_ref().map(|old| old.header.version)), old) {
            (Err(rejection), _) => Ok(Err(rejection)),
            (Ok(()), None) => Ok(Err(Rejection::NotFound)),
            (Ok(()), Some(old)) => {
                match self.versioning(&name.bucket)? {
                    Some(versioning) => self.vacate(name, Some(&old), versioning, (now, true))?,
                    None => self.supersede(name, &old, now)?,
                }
                self.publish(name, ChangeKind::Delete, now).map(Ok)
            }
        }
    }

    pub(super) fn relayout(
        &mut self,
        relayout: &Relayout,
        write: Option<WriteId>,
        now: Version,
    ) -> Verdict {
        let Relayout { name, version, index, before, after } = relayout;
        let is_current =
            self.rows.get(&OBJECTS, name)?.is_some_and(|header| header.version == *version);
        let part = self.rows.get(&PARTS, &(*version, *index))?;
        let Some(part) = part.filter(|part| is_current && part.groups == *before) else {
            return Ok(Err(Rejection::Condition(None)));
        };
        let (kept, added): (Vec<_>, Vec<_>) =
            after.groups.iter().partition(|group| before.contains(group));
        let same_code =
            after.shape == part.shape || kept.is_empty() && after.shape.size() == part.shape.size();
        if !same_code
            || !after.layout().is_readable()
            || !are_distinct(after.groups.iter())
            || added.iter().any(|group| Some(group.id.write()) != write)
        {
            return Ok(Err(Rejection::Malformed));
        }
        let dropped = || before.iter().filter(|group| !kept.contains(group));
        for group in dropped() {
            self.rows.remove(&HOLDINGS, &(group.holder, group.id))?;
        }
        self.rows.remove(&EXTRAS, &(name.clone(), *index))?;
        self.insert_part(name, *version, *index, after)?;
        // The new layout may be only the best that could be had, or one step of several.
        self.mark(name, now)?;
        self.notify(name, Event::Moved, dropped().map(held), now).map(Ok)
    }

    pub(super) fn mark_damaged(
        &mut self,
        holder: PeerId,
        damaged: &[GroupId],
        now: Version,
    ) -> Verdict {
        for &id in damaged.iter().take(MAX_BATCH_GROUPS) {
            let Some((name, index)) = self.rows.get(&HOLDINGS, &(holder, id))? else { continue };
            let Some(header) = self.rows.get(&OBJECTS, &name)? else { continue };
            let Some(mut part) = self.rows.get(&PARTS, &(header.version, index))? else { continue };
            part.groups
                .iter_mut()
                .filter(|group| group.id == id && group.state != GroupState::Owed)
                .for_each(|group| group.state = GroupState::Damaged);
            self.rows.put(&PARTS, &(header.version, index), &part)?;
            self.mark(&name, now)?;
        }
        Ok(Ok(()))
    }

    pub(super) fn review(
        &mut self,
        short: &[ObjectName],
        done: Option<(PeerId, u64)>,
        now: Version,
    ) -> Verdict {
        for name in short {
            if self.rows.has(&OBJECTS, name)? {
                self.mark(name, now)?;
            }
        }
        done.map_or(Ok(()), |(peer, fingerprint)| self.rows.put(&REVIEWED, &peer, &fingerprint))
            .map(Ok)
    }

    pub(super) fn mark(&mut self, name: &ObjectName, now: Version) -> StoreResult<()> {
        self.effects.marked.insert(name.clone());
        self.rows.put(&WANTING, name, &now)
    }

    pub(super) fn unmark(&mut self, objects: &[(ObjectName, Version)]) -> Verdict {
        for (name, marked) in objects {
            // A later mark is news that the sender had not seen.
            if self.rows.get(&WANTING, name)? == Some(*marked) {
                self.rows.remove(&WANTING, name)?;
            }
        }
        Ok(Ok(()))
    }

    pub(super) fn drop_notices(&mut self, holder: PeerId, through: Version) -> Verdict {
        let notices = self.rows.scan(NOTICES.under(&holder), None)?.take(MAX_BATCH_GROUPS);
        let delivered =
            notices.take_while(|row| !matches!(row, Ok(((_, version), _)) if *version > through));
        for ((_, version), notice) in delivered.collect::<StoreResult<Vec<_>>>()? {
            self.record_release(holder, &notice)?;
            self.rows.remove(&NOTICES, &(holder, version))?;
            self.rows.remove(&UNCONFIRMED, &(notice.name, (version, holder)))?;
        }
        Ok(Ok(()))
    }

    /// Adds the rows of an object whose key is free.
    pub(super) fn insert(
        &mut self,
        name: &ObjectName,
        header: &Header,
        parts: &[Part],
    ) -> StoreResult<()> {
        if !name.bucket.is_hidden() {
            self.totals.objects += 1;
            self.totals.bytes = self.totals.bytes.saturating_add(header.size);
        }
        self.rows.put(&OBJECTS, name, header)?;
        self.index(name, header, true)?;
        self.count(name, header, true)?;
        let bucket = counted_in(&name.bucket);
        if self.versioning(&bucket)?.is_some()
            && let Some(lock) = header.facts().lock
        {
            let end_ms = header.born_ms.saturating_add(lock.ms);
            self.totals.locked_until_ms = self.totals.locked_until_ms.max(end_ms);
        }
        let sender = (header.write.peer, bucket);
        if header.ticket.is_some()
            && self.rows.get(&TICKETS, &sender)?.is_none_or(|(_, latest)| latest <= header.write)
        {
            self.rows.put(&TICKETS, &sender, &(header.ticket, header.write))?;
        }
        parts
            .iter()
            .zip(0..)
            .try_for_each(|(part, index)| self.insert_part(name, header.version, index, part))
    }

    fn insert_part(
        &mut self,
        name: &ObjectName,
        version: Version,
        index: u32,
        part: &Part,
    ) -> StoreResult<()> {
        self.rows.put(&PARTS, &(version, index), part)?;
        let place = (name.clone(), index);
        if has_extras(part) {
            self.rows.put(&EXTRAS, &place, &())?;
        }
        part.groups
            .iter()
            .try_for_each(|group| self.rows.put(&HOLDINGS, &(group.holder, group.id), &place))
    }

    pub(super) fn supersede(
        &mut self,
        name: &ObjectName,
        old: &Manifest,
        now: Version,
    ) -> StoreResult<()> {
        self.remove(name, old)?;
        self.release(name, old, now)
    }

    /// Has the holders let an object's groups go, and keep a tombstone for `name`.
    pub(super) fn release(
        &mut self,
        name: &ObjectName,
        old: &Manifest,
        now: Version,
    ) -> StoreResult<()> {
        for part in &old.parts {
            for group in part.written() {
                let released = self.effects.released.entry(group.holder).or_default();
                *released =
                    released.saturating_add(part.shape.group_bytes(group.fragments.count()));
            }
        }
        self.notify(name, Event::Superseded, groups(&old.parts).map(held), now)
    }

    /// Gives an object's parts another name or header.
    pub(super) fn move_rows(
        &mut self,
        (name, old): (&ObjectName, &Manifest),
        new_name: &ObjectName,
        header: &Header,
        now: Version,
    ) -> StoreResult<()> {
        self.remove(name, old)?;
        self.insert(new_name, header, &old.parts)?;
        // A repair that is under way knows it by the old name, and will find nothing there.
        self.mark(new_name, now)
    }

    pub(super) fn remove(&mut self, name: &ObjectName, old: &Manifest) -> StoreResult<()> {
        if !name.bucket.is_hidden() {
            self.totals.objects = self.totals.objects.saturating_sub(1);
            self.totals.bytes = self.totals.bytes.saturating_sub(old.header.size);
        }
        self.rows.remove(&OBJECTS, name)?;
        self.index(name, &old.header, false)?;
        self.count(name, &old.header, false)?;
        self.rows.remove(&WANTING, name)?;
        for index in 0..old.header.parts {
            self.rows.remove(&EXTRAS, &(name.clone(), index))?;
            self.rows.remove(&PARTS, &(old.header.version, index))?;
        }
        for group in groups(&old.parts) {
            self.rows.remove(&HOLDINGS, &(group.holder, group.id))?;
        }
        Ok(())
    }

    pub(super) fn notify(
        &mut self,
        name: &ObjectName,
        event: Event,
        groups: impl Iterator<Item = (PeerId, GroupId)>,
        now: Version,
    ) -> StoreResult<()> {
        let mut by_holder = BTreeMap::<PeerId, Vec<GroupId>>::new();
        groups.for_each(|(holder, id)| by_holder.entry(holder).or_default().push(id));
        for (holder, groups) in by_holder {
            self.effects.notices = true;
            self.rows.put(
                &NOTICES,
                &(holder, now),
                &Notice { name: name.clone(), event, groups },
            )?;
            if event != Event::Relabelled {
                self.rows.put(&UNCONFIRMED, &(name.clone(), (now, holder)), &())?;
            }
        }
        Ok(())
    }
}

/// The bytes that a write to a key frees of its bucket's quota.
pub fn freed_by_a_write(versioning: Option<Versioning>, current: Option<&Header>) -> u64 {
    let is_replaced = |current: &&Header| versioning.is_none_or(|it| replaces(it, current));
    current.filter(is_replaced).map_or(0, |current| current.size)
}

pub(super) fn groups(parts: &[Part]) -> impl Iterator<Item = &Group> {
    parts.iter().flat_map(|part| &part.groups)
}

fn has_extras(part: &Part) -> bool {
    part.groups.iter().any(|group| group.state == GroupState::Extra)
}

pub(super) fn held(group: &Group) -> (PeerId, GroupId) {
    (group.holder, group.id)
}

fn are_distinct<'g>(mut groups: impl Iterator<Item = &'g Group>) -> bool {
    let mut seen = HashSet::new();
    groups.all(|group| seen.insert(group.id) && seen.len() <= MAX_OBJECT_GROUPS)
}

/// A write may name only groups of its own, and those that its pieces have now. Any other could
/// have been let go already.
fn are_own_or_lent(new: &Manifest, pieces: &[(ObjectName, Manifest)]) -> bool {
    let parts = pieces.iter().flat_map(|(_, piece)| &piece.parts);
    let lent: HashMap<_, _> = parts
        .flat_map(|part| part.groups.iter().map(|group| (group.id, (part.shape, group))))
        .collect();
    new.parts.iter().all(|part| {
        part.groups.iter().all(|group| {
            group.id.write() == new.header.write
                || lent.get(&group.id) == Some(&(part.shape, group))
        })
    })
}
