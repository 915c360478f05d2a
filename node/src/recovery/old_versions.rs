//! Settles which name each version goes by, in the buckets that keep them, before the merge decides.
//!
//! A version changes its name when it is replaced, and its holders hear of that one by one, or never.
//! The merge looks at one name at a time, and lets go of what a later write under that name replaced.
//! So all the evidence of a write is first gathered under the last name that anyone knew it by, and
//! every write but a key's newest is moved to the archive, as the lost catalog would have done.

use std::collections::BTreeMap;

use strew_protocol::{BucketName, Header, Manifest, ObjectName, Replaced, Version, WriteId};

use super::gather::{EVIDENCE, HELD, LOGGED, TOMBSTONES, next_name};
use crate::catalog::state::{Machine, PROGRESS, STATE};
use crate::storage::{Database, Durability, StoreResult, Table, WriteRows};

/// The last name of each write, and its header then.
const LAST_NAMES: Table<WriteId, (ObjectName, Header)> = Table::new(5);
/// The names whose holders may know their groups by another.
pub const RENAMED: Table<ObjectName, ()> = Table::new(6);
/// The last delete marker that each key is known to have had, and when that was made.
const DELETED: Table<ObjectName, (Version, u64)> = Table::new(7);
const NAMES_PER_COMMIT: usize = 1024;

/// One name's turn, with the copied catalog and the evidence.
struct Turn<'a, 'b> {
    machine: &'a mut Machine<'b>,
    said: &'a mut WriteRows<'b>,
    name: &'a ObjectName,
}

/// After a fork nothing says which of a key's writes is the older, so the merge keeps them all.
pub fn settle_names(scratch: &Database, bucket: &BucketName, have_forked: bool) -> StoreResult<()> {
    let mut steps: Vec<fn(&mut Turn<'_, '_>) -> StoreResult<()>> =
        vec![|turn| turn.note_names(), |turn| turn.take_last_names()];
    if !have_forked {
        steps.push(|turn| turn.archive_older());
    }
    for step in steps {
        for bucket in [bucket, &bucket.archive()] {
            each_name(scratch, bucket, step)?;
        }
    }
    Ok(())
}

/// Gives a turn to each name that the bucket had when this began.
fn each_name(
    scratch: &Database,
    bucket: &BucketName,
    step: fn(&mut Turn<'_, '_>) -> StoreResult<()>,
) -> StoreResult<()> {
    let (copy, said) = (scratch.snapshot(STATE)?, scratch.snapshot(EVIDENCE)?);
    let mut next = next_name(&copy, &said, Some(bucket), None)?;
    while next.is_some() {
        scratch.write_blocking(Durability::Later, |transaction| {
            let rows = transaction.rows(STATE)?;
            let progress = rows.get(&PROGRESS, &())?.unwrap_or_default();
            let (mut machine, mut evidence) = (Machine::new(rows)?, transaction.rows(EVIDENCE)?);
            for _ in 0..NAMES_PER_COMMIT {
                let Some(name) = next.take() else { break };
                step(&mut Turn { machine: &mut machine, said: &mut evidence, name: &name })?;
                next = next_name(&copy, &said, Some(bucket), Some(&name))?;
            }
            machine.finish(&progress).map(drop)
        })?;
    }
    Ok(())
}

impl Turn<'_, '_> {
    /// Every write that is known under the name, with its newest header, and whether it was committed.
    fn writes(&self) -> StoreResult<BTreeMap<WriteId, (Header, bool)>> {
        let listed =
            self.machine.manifest(self.name)?.into_iter().chain(self.said.get(&LOGGED, self.name)?);
        let mut headers: Vec<_> = listed.map(|manifest| (manifest.header, true)).collect();
        for row in self.said.scan(HELD.under(self.name), None)? {
            let (_, held) = row?;
            let vouches = super::evidence::vouches(&held);
            headers.extend((!held.retired).then_some((held.label.header, vouches)));
        }
        let mut writes = BTreeMap::<_, (Header, bool)>::new();
        for (header, vouches) in headers {
            let known = writes.entry(header.write).or_insert_with(|| (header.clone(), vouches));
            known.1 |= vouches;
            if (header.meta_version, header.parts) > (known.0.meta_version, known.0.parts) {
                known.0 = header;
            }
        }
        Ok(writes)
    }

    fn note_names(&mut self) -> StoreResult<()> {
        for (write, (header, is_committed)) in self.writes()? {
            if let Some(Replaced { marker: Some(marker), time_ms, .. }) = header.facts().replaced {
                let key = header.shown_name(self.name);
                if is_committed && self.said.get(&DELETED, &key)? < Some((marker, time_ms)) {
                    self.said.put(&DELETED, &key, &(marker, time_ms))?;
                }
            }
            let known = self.said.get(&LAST_NAMES, &write)?;
            let is_later = known.is_none_or(|(_, known)| known.meta_version < header.meta_version);
            if is_committed && is_later && header.facts().id.is_some() {
                self.said.put(&LAST_NAMES, &write, &(self.name.clone(), header))?;
            }
        }
        Ok(())
    }

    fn take_last_names(&mut self) -> StoreResult<()> {
        for (write, (own, _)) in self.writes()? {
            let Some((last, header)) = self.said.get(&LAST_NAMES, &write)? else { continue };
            // One that an earlier recovery kept aside is the merge's to find.
            if last != *self.name && header.shown_name(&last) == own.shown_name(self.name) {
                self.rename(write, &last, &header)?;
            }
        }
        Ok(())
    }

    fn archive_older(&mut self) -> StoreResult<()> {
        if self.name.bucket.is_archive() {
            return Ok(());
        }
        // A tombstone for the key itself dates from before the bucket kept versions.
        let tombstone = self.said.get(&TOMBSTONES, self.name)?.unwrap_or_default();
        let committed = self.writes()?.into_values().filter(|(_, is_committed)| *is_committed);
        let mut headers: Vec<_> =
            committed.map(|(header, _)| header).filter(|it| it.version >= tombstone).collect();
        headers.sort_by_key(|header| std::cmp::Reverse(header.version));
        let deleted = self.said.get(&DELETED, self.name)?;
        let mut replaced_ms = None;
        for mut header in headers {
            let deleted = deleted.filter(|&(marker, _)| marker > header.version);
            replaced_ms = replaced_ms.or(deleted.map(|(_, time_ms)| time_ms));
            let archived = self.name.archived(header.id());
            let was_erased = self.said.get(&TOMBSTONES, &archived)? > Some(header.version);
            let time_ms = header.time_ms;
            if replaced_ms.is_some() || was_erased {
                let mut facts = header.facts();
                facts.id = Some(header.id());
                // Its time as an old version must not begin before the recovery.
                let after_ms = self.machine.age_of(self.name, header.write)?;
                let at_ms = replaced_ms.unwrap_or(time_ms);
                facts.replaced = Some(Replaced::new(self.name.key.clone(), at_ms, after_ms, None));
                facts.write_to(&mut header.attributes);
                self.rename(header.write, &archived, &header)?;
            }
            replaced_ms = if was_erased { replaced_ms } else { Some(time_ms) };
        }
        Ok(())
    }

    /// Moves all that is known of a write to another name, under `header`.
    fn rename(&mut self, write: WriteId, to: &ObjectName, header: &Header) -> StoreResult<()> {
        let name = self.name;
        let groups = self.said.scan(HELD.under(name), None)?.collect::<StoreResult<Vec<_>>>()?;
        for ((_, place), mut held) in groups {
            if held.label.header.write == write {
                self.said.remove(&HELD, &(name.clone(), place))?;
                (held.label.name, held.label.header) = (to.clone(), header.clone());
                self.said.put(&HELD, &(to.clone(), place), &held)?;
            }
        }
        if let Some(mut logged) =
            self.said.get(&LOGGED, name)?.filter(|it| it.header.write == write)
        {
            self.said.remove(&LOGGED, name)?;
            logged.header = header.clone();
            if !self.said.has(&LOGGED, to)? {
                self.said.put(&LOGGED, to, &logged)?;
            }
        }
        if let Some(listed) = self.machine.manifest(name)?.filter(|it| it.header.write == write) {
            // Rows are filed by version, and one that became current again has another.
            let keeps_rows =
                header.version == listed.header.version && self.machine.manifest(to)?.is_none();
            let header = Header { born_ms: listed.header.born_ms, ..header.clone() };
            self.machine.rename(name, keeps_rows.then_some((to, &header)))?;
            // Its labels may not tell of every part.
            if !keeps_rows && !self.said.has(&LOGGED, to)? {
                self.said.put(&LOGGED, to, &Manifest { header, parts: listed.parts })?;
            }
        }
        self.said.set(&RENAMED, to, true)
    }
}
