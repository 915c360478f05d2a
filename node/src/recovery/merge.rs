//! Decides, object by object, what a recovered catalog holds.

use std::collections::BTreeSet;

use strew_protocol::limits::MAX_KEY_BYTES;
use strew_protocol::report::{Doubt, DoubtKind, RecoveryReport};
use strew_protocol::{GroupId, Manifest, ObjectName, PeerId, Version, WriteId};

use super::evidence::{Evidence, Trace};
use super::gather::{EVIDENCE, HELD, TOMBSTONES};
use crate::catalog::state::{Machine, OBJECTS, PROGRESS, STATE};
use crate::storage::{Database, Durability, StoreResult, WriteRows};

/// The report lists this many doubts, and counts the rest.
const LISTED: usize = 1000;
const OBJECTS_PER_COMMIT: usize = 2048;
const ASIDE: &str = ".recovered";

pub struct Merge<'a> {
    /// The holders whose stock was taken in full.
    pub answered: &'a BTreeSet<PeerId>,
    /// The last version of the surviving catalog, which is the last word on all before it.
    pub copied_to: Version,
    pub report: &'a mut RecoveryReport,
}

impl Merge<'_> {
    /// Brings the copied catalog in `scratch` up to what the holders know.
    pub fn run(&mut self, scratch: &Database) -> StoreResult<()> {
        let copy = scratch.snapshot(STATE)?;
        let mut after = None::<ObjectName>;
        loop {
            let done = scratch.write_blocking(Durability::Synced, |transaction| {
                let (state, evidence) = (transaction.rows(STATE)?, transaction.rows(EVIDENCE)?);
                let progress = state.get(&PROGRESS, &())?.unwrap_or_default();
                let mut machine = Machine::new(state)?;
                let mut done = false;
                for _ in 0..OBJECTS_PER_COMMIT {
                    let listed = copy.keys(OBJECTS.all(), after.as_ref())?.next().transpose()?;
                    let Some(name) =
                        listed.into_iter().chain(next_held(&evidence, after.as_ref())?).min()
                    else {
                        done = true;
                        break;
                    };
                    self.decide(&mut machine, &evidence, &name)?;
                    after = Some(name);
                }
                machine.finish(&progress).map(|_| done)
            })?;
            if done {
                return Ok(());
            }
        }
    }

    fn decide(
        &mut self,
        machine: &mut Machine<'_>,
        said: &WriteRows<'_>,
        name: &ObjectName,
    ) -> StoreResult<()> {
        let (mut evidence, copied) = (Evidence::default(), machine.manifest(name)?);
        said.scan(HELD.under(name), None)?.try_for_each(|row| {
            row.map(|((_, (holder, _)), held)| evidence.add_group(holder, held))
        })?;
        copied.iter().for_each(|copied| evidence.add_manifest(copied.clone()));
        let tombstone = said.get(&TOMBSTONES, name)?.unwrap_or_default();
        // What the copy saw committed and does not list, it saw superseded.
        let floor = copied.as_ref().map_or(self.copied_to.next(), |copied| copied.header.version);
        let is_listed =
            |trace: &&Trace| trace.version() == floor || trace.version() > self.copied_to;
        let newest = evidence
            .newest(tombstone.max(floor))
            .filter(is_listed)
            .and_then(|trace| trace.manifest(self.answered));
        let current = newest.filter(|manifest| self.has_any_group(name, manifest));

        let mut released: Vec<(PeerId, GroupId)> = Vec::new();
        let mut doubtful = Vec::new();
        for (&write, trace) in &evidence.0 {
            let kept = current.as_ref().filter(|current| current.header.write == write);
            if kept.is_none() && !trace.is_committed() && !machine.is_over(write)? {
                doubtful.push((write, trace));
            } else if trace.version().epoch() >= self.copied_to.epoch()
                || !trace.is_committed()
                || kept.is_some()
            {
                let named = |id: GroupId| {
                    kept.is_some_and(|kept| kept.parts.iter().any(|part| part.group(id).is_some()))
                };
                released.extend(trace.held.iter().filter(|(_, id)| !named(*id)));
            }
        }
        let key_is_free = current.is_none()
            && tombstone == Version::default()
            && copied.is_none()
            && evidence.0.len() == 1;
        machine.restore(name, current, &released)?;
        doubtful.into_iter().try_for_each(|(write, trace)| {
            self.keep_doubtful(machine, name, write, trace, key_is_free)
        })
    }

    /// An object whose every holder says that it has nothing was deleted, or is beyond saving.
    fn has_any_group(&mut self, name: &ObjectName, manifest: &Manifest) -> bool {
        let is_readable = manifest.parts.iter().all(|part| {
            let mut layout = part.layout();
            layout.shares.retain(|share| self.answered.contains(&share.holder));
            layout.is_readable()
        });
        let any = manifest.parts.iter().any(|part| !part.groups.is_empty());
        if !is_readable {
            self.list(name, if any { DoubtKind::Unreadable } else { DoubtKind::Gone }, None);
        }
        any
    }

    /// A write that no holder knows to be committed may have been acknowledged all the same.
    fn keep_doubtful(
        &mut self,
        machine: &mut Machine<'_>,
        name: &ObjectName,
        write: WriteId,
        trace: &Trace,
        key_is_free: bool,
    ) -> StoreResult<()> {
        let Some(manifest) = trace.manifest(self.answered).filter(Manifest::is_sound) else {
            self.list(name, DoubtKind::Unfinished, None);
            return Ok(());
        };
        let aside = format!("{ASIDE}/{}/{}", GroupId(write, 0), name.key.as_str());
        let aside =
            aside[..aside.floor_char_boundary(MAX_KEY_BYTES)].parse().ok().filter(|_| !key_is_free);
        let kept_as = ObjectName {
            key: aside.unwrap_or_else(|| name.key.clone()),
            bucket: name.bucket.clone(),
        };
        machine.restore(&kept_as, Some(manifest), &[])?;
        self.list(name, DoubtKind::Unconfirmed, Some(&kept_as));
        Ok(())
    }

    fn list(&mut self, name: &ObjectName, kind: DoubtKind, kept_as: Option<&ObjectName>) {
        self.report.doubtful += 1;
        if self.report.doubts.len() < LISTED {
            let kept_as = kept_as.map(|name| name.key.clone());
            self.report.doubts.push(Doubt {
                bucket: name.bucket.clone(),
                key: name.key.clone(),
                kind,
                kept_as,
            });
        }
    }
}

fn next_held(
    evidence: &WriteRows<'_>,
    after: Option<&ObjectName>,
) -> StoreResult<Option<ObjectName>> {
    let last = GroupId(
        WriteId { peer: PeerId(u64::MAX), run: strew_protocol::Run(u64::MAX), sequence: u64::MAX },
        u32::MAX,
    );
    let after = after.map(|name| (name.clone(), (PeerId(u64::MAX), last)));
    Ok(evidence.keys(HELD.all(), after.as_ref())?.next().transpose()?.map(|(name, _)| name))
}
