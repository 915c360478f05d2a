//! What founding and recovery do to a catalog that is not running yet.

use std::collections::BTreeSet;

use strew_protocol::calls::holder::{Event, Notice};
use strew_protocol::{
    Epoch, GroupId, Header, Manifest, ObjectName, PeerId, Registry, Replaced, Version, VersionId,
    WriteId,
};

use super::version_query::{Located, locate};
use super::versions::Slot;
use super::{
    ERAS, HOLDINGS, Machine, NOTICES, OBJECTS, PARTS, REGISTRY, UNCONFIRMED, WANTING,
    last_replaced, manifest,
};
use crate::storage::StoreResult;

impl Machine<'_> {
    /// Begins an epoch, whose versions follow every earlier one's. `registry` is for the zone that keeps it.
    pub fn begin_epoch(&mut self, epoch: Epoch, registry: Option<&Registry>) -> StoreResult<()> {
        self.totals.version = epoch.start().next();
        self.totals.recovered = self.totals.version;
        self.totals.era = None;
        self.rows.remove(&ERAS, &())?;
        // A zone that was taken for lost may have a copy of a registry that has moved on.
        let stored = self.rows.get(&REGISTRY, &())?.filter(|_| registry.is_some());
        self.rows.remove(&REGISTRY, &())?;
        // Of two with one version the last is taken, which may have a new admin.
        let newest = stored.iter().chain(registry).max_by_key(|registry| registry.version);
        newest.map_or(Ok(()), |newest| {
            self.rows.put(
                &REGISTRY,
                &(),
                &Registry { version: self.totals.version, ..newest.clone() },
            )
        })
    }

    pub fn manifest(&self, name: &ObjectName) -> StoreResult<Option<Manifest>> {
        manifest(&self.rows, name)
    }

    /// Whether the old catalog knew that this write could never commit.
    pub fn is_over(&mut self, write: WriteId) -> StoreResult<bool> {
        Ok(self.writer(write.peer)?.is_over(write))
    }

    /// Whether a holder has yet to be told that one of these groups was overwritten or deleted.
    pub fn has_superseded(
        &self,
        name: &ObjectName,
        held: &BTreeSet<(PeerId, GroupId)>,
    ) -> StoreResult<bool> {
        for key in self.rows.keys(UNCONFIRMED.under(name), None)? {
            let (_, (version, holder)) = key?;
            let notice = self.rows.get(&NOTICES, &(holder, version))?;
            let mut groups = notice
                .iter()
                .filter(|notice| notice.event == Event::Superseded)
                .flat_map(|notice| &notice.groups);
            if groups.any(|&group| held.contains(&(holder, group))) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes back every notice up to `version` that would let a group go.
    pub fn withdraw_notices(&mut self, version: Version) -> StoreResult<()> {
        let mut after = None;
        loop {
            let next = self.rows.keys(UNCONFIRMED.all(), after.as_ref())?.next().transpose()?;
            let Some(key @ (_, (noticed, holder))) = &next else { return Ok(()) };
            if *noticed <= version {
                self.rows.remove(&NOTICES, &(*holder, *noticed))?;
                self.rows.remove(&UNCONFIRMED, key)?;
            }
            after = next;
        }
    }

    /// Whether some object already has one of these groups.
    pub fn names_any(&self, manifest: &Manifest) -> StoreResult<bool> {
        groups(Some(manifest))
            .iter()
            .try_fold(false, |any, held| Ok(any || self.rows.has(&HOLDINGS, held)?))
    }

    /// Whether another object of its bucket has one of these groups, as one that was kept aside may.
    pub fn is_taken(&self, name: &ObjectName, manifest: &Manifest) -> StoreResult<bool> {
        groups(Some(manifest)).iter().try_fold(false, |any, held| {
            let owner = self.rows.get(&HOLDINGS, held)?;
            Ok(any
                || owner.is_some_and(|(owner, _)| {
                    owner != *name
                        && owner.bucket.owner() == name.bucket.owner()
                        && !owner.bucket.is_annex()
                }))
        })
    }

    /// Has `holders` told that every version of an object before `version` is superseded.
    pub fn bury(
        &mut self,
        name: &ObjectName,
        version: Version,
        holders: &[PeerId],
    ) -> StoreResult<()> {
        for &holder in holders {
            if !self.rows.has(&NOTICES, &(holder, version))? {
                self.rows.put(
                    &NOTICES,
                    &(holder, version),
                    &Notice { name: name.clone(), event: Event::Superseded, groups: Vec::new() },
                )?;
                self.rows.put(&UNCONFIRMED, &(name.clone(), (version, holder)), &())?;
            }
        }
        Ok(())
    }

    /// Has an object's holders fetch its labels again.
    pub fn relabel(&mut self, name: &ObjectName) -> StoreResult<()> {
        let Some(manifest) = self.manifest(name)? else { return Ok(()) };
        self.notify(
            name,
            Event::Relabelled,
            groups(Some(&manifest)).into_iter(),
            manifest.header.meta_version,
        )
    }

    /// Moves an object to the name that its holders last knew it by, or that a later write gives it.
    /// With no `header`, its rows only go. No holder is told, and no group is let go.
    pub fn rename(
        &mut self,
        name: &ObjectName,
        to: Option<(&ObjectName, &Header)>,
    ) -> StoreResult<()> {
        let Some(old) = self.manifest(name)? else { return Ok(()) };
        match to {
            Some((new_name, header)) => {
                self.restore_marker(new_name, header)?;
                self.move_rows((name, &old), new_name, header, self.totals.version)
            }
            None => self.remove(name, &old),
        }
    }

    /// For how long the catalog has had a write under a name. It is none if it has not.
    pub fn age_of(&self, name: &ObjectName, write: WriteId) -> StoreResult<u64> {
        let listed = self.rows.get(&OBJECTS, name)?.filter(|header| header.write == write);
        Ok(listed.map_or(0, |header| self.totals.clock.age_ms.saturating_sub(header.born_ms)))
    }

    /// Where one of a key's versions is, and its manifest.
    pub fn version(
        &self,
        name: &ObjectName,
        id: VersionId,
    ) -> StoreResult<Option<(ObjectName, Manifest)>> {
        let Some(Located::Object(stored, _)) = locate(&self.rows, name, id)? else {
            return Ok(None);
        };
        Ok(self.manifest(&stored)?.map(|manifest| (stored, manifest)))
    }

    /// Where a key's newest old version is, and its manifest.
    pub fn last_replaced(&self, name: &ObjectName) -> StoreResult<Option<(ObjectName, Manifest)>> {
        let Some(stored) = last_replaced(&self.rows, name)? else { return Ok(None) };
        Ok(self.manifest(&stored)?.map(|manifest| (stored, manifest)))
    }

    /// As [`Self::relabel`], for one whose labels may have another name.
    pub fn relabel_renamed(&mut self, name: &ObjectName) -> StoreResult<()> {
        let Some(old) = self.manifest(name)? else { return Ok(()) };
        let now = self.next_version();
        self.rewrite((name, &old), name, &old.header.facts(), now)
    }

    /// Makes a header that comes from labels fit the name that it is to have, in a bucket with versions.
    /// If its age is not known, it gets whatever lock it may have had.
    pub(super) fn conform(
        &mut self,
        name: &ObjectName,
        header: &mut Header,
        is_age_unknown: bool,
    ) -> StoreResult<()> {
        let Some(versioning) = self.versioning(&name.bucket)? else { return Ok(()) };
        let mut facts = header.facts();
        if is_age_unknown {
            // A holder learns of the bucket's lock only once it has asked about its group.
            let usual = versioning.default_lock.filter(|_| facts.id.is_none() || facts.is_null);
            facts.lock = facts.lock.or(usual.map(|rule| rule.from_time(header.time_ms)));
            if let Some(mut blanket) = self.locks(&name.bucket)?.blanket() {
                blanket.ms = blanket.ms.max(facts.lock.map_or(0, |own| own.ms));
                blanket.until_ms = blanket.until_ms.max(facts.lock.map_or(0, |own| own.until_ms));
                facts.lock = Some(blanket);
            }
        }
        if !name.bucket.is_archive() {
            facts.replaced = None;
        }
        facts.write_to(&mut header.attributes);
        if is_age_unknown { self.restore_marker(name, header) } else { Ok(()) }
    }

    /// A delete marker has no holder, so the old version under it tells of it.
    fn restore_marker(&mut self, stored: &ObjectName, header: &Header) -> StoreResult<()> {
        let Some(Replaced { marker: Some(marker), time_ms, .. }) = header.facts().replaced else {
            return Ok(());
        };
        let slot = Slot { marked_ms: Some(time_ms), is_null: false };
        self.put_slot(&header.shown_name(stored), marker, slot)
    }

    /// Makes `new` the object's manifest, and lets `released` go.
    pub fn restore(
        &mut self,
        name: &ObjectName,
        mut new: Option<Manifest>,
        released: &[(PeerId, GroupId)],
    ) -> StoreResult<()> {
        let old = self.manifest(name)?;
        if let Some(Manifest { header, .. }) = &mut new {
            // A label's age may be another catalog's. Starting the TTL again can only make it late.
            let same = old.as_ref().filter(|old| old.header.write == header.write);
            header.born_ms = same.map_or(self.totals.clock.age_ms, |old| old.header.born_ms);
            self.conform(name, header, same.is_none())?;
        }
        let headers =
            [&old, &new].map(|manifest| manifest.as_ref().map(|manifest| &manifest.header));
        if groups(old.as_ref()) == groups(new.as_ref())
            && headers[0] == headers[1]
            && released.is_empty()
        {
            return Ok(());
        }
        let now = self.next_version();
        let mut released: BTreeSet<_> = released.iter().copied().collect();
        for held in released.clone() {
            // An earlier recovery may have kept it aside, under another name.
            if self.rows.get(&HOLDINGS, &held)?.is_some_and(|(owner, _)| owner != *name) {
                released.remove(&held);
            }
        }
        // A tombstone for a key with versions would stand against all of them.
        let has_versions = !name.bucket.is_archive() && self.versioning(&name.bucket)?.is_some();
        self.notify(
            name,
            if new.is_none() && !has_versions { Event::Superseded } else { Event::Moved },
            released.into_iter(),
            now,
        )?;
        old.iter().try_for_each(|old| self.remove(name, old))?;
        let Some(Manifest { mut header, parts }) = new else { return Ok(()) };
        // A log that was overruled may have given one version to two objects.
        if header.version == Version::default() || self.rows.has(&PARTS, &(header.version, 0))? {
            header.version = self.next_version();
            header.meta_version = header.version;
        }
        self.insert(name, &header, &parts)?;
        // Repair will find out whether it has enough groups.
        self.rows.put(&WANTING, name, &now)
    }
}

fn groups(manifest: Option<&Manifest>) -> BTreeSet<(PeerId, GroupId)> {
    manifest
        .iter()
        .flat_map(|manifest| &manifest.parts)
        .flat_map(|part| &part.groups)
        .map(|group| (group.holder, group.id))
        .collect()
}
