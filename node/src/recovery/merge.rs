//! Decides, object by object, what a recovered catalog holds.
//!
//! A group is let go only on firm ground: the copied catalog had done with it, a tombstone covers
//! it, or a later version is known to be readable. Whatever else is found is kept. If the copy and
//! its holders have forked, versions say nothing about which write came later, and the copy may have
//! expired what it should not. Then no object is let go, and what cannot have its key is kept aside.

use std::collections::BTreeSet;

use strew_protocol::limits::MAX_KEY_BYTES;
use strew_protocol::report::{Doubt, DoubtKind, RecoveryReport};
use strew_protocol::{
    BucketName, Epoch, Group, GroupId, GroupState, Manifest, ObjectName, PeerId, Registry,
    Safeguards, Version, WriteId,
};

use super::evidence::{Evidence, Trace, is_readable_from};
use super::gather::{EVIDENCE, HELD, LOGGED, PRESENT, TOMBSTONES, next_name};
use super::old_versions::{RENAMED, settle_names};
use crate::catalog::state;
use crate::catalog::state::{Machine, PROGRESS, STATE, TOTALS};
use crate::storage::{Database, Durability, ReadRows, StoreResult};

/// The report lists this many doubts, and counts the rest.
const LISTED: usize = 1000;
const OBJECTS_PER_COMMIT: usize = 2048;
/// Objects in doubt are kept under `ASIDE/WRITE/KEY`.
pub const ASIDE: &str = ".recovered";

/// Who was heard from.
#[derive(Default)]
pub struct HolderResponses {
    /// The holders whose stock was taken in full.
    pub answered: BTreeSet<PeerId>,
    pub silent: Vec<PeerId>,
    /// The former members. They were not asked, and never return.
    pub removed: BTreeSet<PeerId>,
    /// The highest epoch that they have anything from. A catalog can begin one that nothing else records.
    pub epoch: Epoch,
    /// Whether some have seen changes that the copy lacks, while it has made others of its own.
    pub have_forked: bool,
}

/// Brings the catalog that was copied into `scratch` up to the evidence there, under a new epoch.
pub fn merge(
    scratch: &Database,
    epoch: Epoch,
    (registry, safeguards): (Option<&Registry>, &Safeguards),
    responses: &HolderResponses,
    report: &mut RecoveryReport,
) -> StoreResult<()> {
    let (copy, said) = (scratch.snapshot(STATE)?, scratch.snapshot(EVIDENCE)?);
    let copied_to = copy.get(&TOTALS, &())?.unwrap_or_default().version;
    change(scratch, |machine| {
        machine.restore_safeguards(safeguards)?;
        machine.begin_epoch(epoch, registry)?;
        machine.forget_uploads(None)?;
        if responses.have_forked {
            return Ok(());
        }
        // A holder that returns must still be told what was deleted while it was away.
        said.scan(TOMBSTONES.all(), None)?.try_for_each(|row| {
            row.and_then(|(name, version)| machine.bury(&name, version, &responses.silent))
        })
    })?;
    // The copy may know of a bucket's versions though no surviving registry does.
    let kept = state::versioned_buckets(&scratch.snapshot(STATE)?)?;
    kept.iter().try_for_each(|bucket| settle_names(scratch, bucket, responses.have_forked))?;
    let said = scratch.snapshot(EVIDENCE)?;
    // The open uploads are still in the first copy, and the new names only in the second.
    let renamed = scratch.snapshot(STATE)?;
    let next_name = |bucket: Option<&BucketName>, after: Option<&ObjectName>| -> StoreResult<_> {
        let names = [&copy, &renamed].map(|copy| next_name(copy, &said, bucket, after));
        Ok(names.into_iter().collect::<StoreResult<Vec<_>>>()?.into_iter().flatten().min())
    };
    let mut merge = Merge { responses, copied_to, said: &said, report };
    let mut annexes = BTreeSet::new();
    for_each_name(
        scratch,
        |after| next_name(None, after),
        |machine, name| {
            if name.bucket.is_annex() {
                annexes.insert(name.bucket.clone());
                return Ok(());
            }
            merge.decide(machine, name)?;
            if said.has(&RENAMED, name)? { machine.relabel_renamed(name) } else { Ok(()) }
        },
    )?;
    // Pieces come last, when every object and old version has taken the groups that are its own.
    for annex in &annexes {
        for_each_name(
            scratch,
            |after| next_name(Some(annex), after),
            |machine, name| merge.keep_piece(machine, name, state::manifest(&copy, name)?),
        )?;
    }
    if responses.have_forked {
        change(scratch, |machine| machine.withdraw_notices(copied_to))?;
    }
    while change(scratch, |machine| machine.forget_releases())? {}
    report.objects = scratch.snapshot(STATE)?.get(&TOTALS, &())?.unwrap_or_default().objects;
    Ok(())
}

/// One pass over every name that the copy or a holder knows of.
struct Merge<'a> {
    responses: &'a HolderResponses,
    /// The last version that the copy had applied. It is the last word on all up to there.
    copied_to: Version,
    said: &'a ReadRows,
    report: &'a mut RecoveryReport,
}

impl Merge<'_> {
    fn decide(&mut self, machine: &mut Machine<'_>, name: &ObjectName) -> StoreResult<()> {
        let copied = machine.manifest(name)?;
        let evidence = self.evidence(machine, name, copied.as_ref())?;
        let tombstone = self.said.get(&TOMBSTONES, name)?.unwrap_or_default();
        let mut standing = evidence.standing(tombstone);
        if self.responses.have_forked && copied.is_none() {
            standing = without_deleted(machine, name, standing)?;
        }
        let mut current = self.newest(name, standing, copied.as_ref());
        if let Some(newest) = &current
            && machine.is_taken(name, newest)?
        {
            current = None;
        }
        keep_damage(current.as_mut(), copied.as_ref());
        let HolderResponses { answered, have_forked, .. } = self.responses;
        let readable = current
            .as_ref()
            .filter(|current| current.parts.iter().all(|part| is_readable_from(part, answered)));
        if current.is_some() && readable.is_none() {
            self.list(name, DoubtKind::Unreadable, None);
        }

        let (mut released, mut doubtful) = (Vec::new(), Vec::new());
        for (&write, trace) in &evidence.0 {
            let kept = current.as_ref().filter(|current| current.header.write == write);
            let copy_knows = self.copy_knows(machine, name, write, trace)?;
            let is_superseded = !have_forked
                && (trace.version() < tombstone
                    || readable.is_some_and(|newer| trace.version() < newer.header.version));
            let is_done_with = match kept {
                Some(_) => readable.is_some(),
                None if trace.version() != Version::default() && is_superseded => true,
                None => {
                    copy_knows && copied.as_ref().is_none_or(|copied| copied.header.write != write)
                }
            };
            if is_done_with {
                let is_named = |id| {
                    kept.is_some_and(|kept| kept.parts.iter().any(|part| part.group(id).is_some()))
                };
                released.extend(trace.held.iter().filter(|&&(_, id)| !is_named(id)));
            } else if kept.is_none()
                && (!trace.held.is_empty() || *have_forked && self.may_be_on_silent(trace))
            {
                doubtful.push((write, trace));
            }
        }
        // The copy's groups on silent holders go with it, unless they are being kept aside.
        let stays =
            |copied: &&Manifest| doubtful.iter().any(|(write, _)| *write == copied.header.write);
        if current.is_none() || readable.is_some() {
            let dropped = copied
                .iter()
                .filter(|copied| !stays(copied))
                .flat_map(|copied| &copied.parts)
                .flat_map(|part| &part.groups);
            let is_named = |id| {
                current
                    .iter()
                    .flat_map(|current| &current.parts)
                    .any(|part| part.group(id).is_some())
            };
            released.extend(
                dropped.filter(|group| !is_named(group.id)).map(|group| (group.holder, group.id)),
            );
        }
        let is_first_write = copied.is_none()
            && current.is_none()
            && tombstone == Version::default()
            && evidence.0.len() == 1;
        machine.restore(name, current, &released)?;
        doubtful.into_iter().try_for_each(|(write, trace)| {
            self.keep_doubtful(machine, name, write, trace, is_first_write)
        })
    }

    /// A recovery ends every upload. Any of them may have been finished, so a piece that no object
    /// has taken is kept aside.
    fn keep_piece(
        &mut self,
        machine: &mut Machine<'_>,
        name: &ObjectName,
        copied: Option<Manifest>,
    ) -> StoreResult<()> {
        let evidence = self.evidence(machine, name, copied.as_ref())?;
        let tombstone = self.said.get(&TOMBSTONES, name)?;
        let in_bucket =
            ObjectName { bucket: name.bucket.owner().into_owned(), key: name.key.clone() };
        for (&write, trace) in &evidence.0 {
            let is_listed = copied.as_ref().is_some_and(|copied| copied.header.write == write);
            let is_done_with = !is_listed && self.copy_knows(machine, name, write, trace)?;
            let is_deleted = !self.responses.have_forked
                && tombstone.is_some_and(|deleted| trace.version() < deleted);
            if !is_done_with && !is_deleted {
                self.keep_doubtful(machine, &in_bucket, write, trace, false)?;
            }
        }
        Ok(())
    }

    /// Whether the copy saw this write end. What it remembers of writers says nothing about an earlier
    /// epoch's writes, so it knows of those only if it let all their remaining groups go. It knows
    /// nothing about the other side of a fork.
    fn copy_knows(
        &self,
        machine: &mut Machine<'_>,
        name: &ObjectName,
        write: WriteId,
        trace: &Trace,
    ) -> StoreResult<bool> {
        let epoch = self.copied_to.epoch();
        if self.responses.have_forked {
            return Ok(false);
        } else if trace.epoch == epoch {
            return machine.is_over(write);
        }
        let mut held = trace.held.iter();
        held.try_fold(!trace.held.is_empty(), |all, &held| {
            Ok(all && machine.has_released(name, held, epoch)?)
        })
    }

    fn may_be_on_silent(&self, trace: &Trace) -> bool {
        trace.manifest(&self.responses.answered).is_some_and(|manifest| manifest.is_sound())
    }

    fn evidence(
        &self,
        machine: &mut Machine<'_>,
        name: &ObjectName,
        copied: Option<&Manifest>,
    ) -> StoreResult<Evidence> {
        let mut evidence = Evidence::default();
        for row in self.said.scan(HELD.under(name), None)? {
            let ((_, (holder, _)), held) = row?;
            evidence.add_group(holder, held);
        }
        // A holder that saw the commit knows its version better than a log that may have been overruled.
        let is_news = |logged: &Manifest| {
            evidence.0.get(&logged.header.write).is_none_or(|trace| {
                !trace.is_committed() || trace.version() == logged.header.version
            })
        };
        if let Some(logged) = self.said.get(&LOGGED, name)?.filter(is_news) {
            evidence.add_manifest(logged);
        }
        copied.cloned().into_iter().for_each(|copied| evidence.add_manifest(copied));
        // An old copy may list an object that was deleted since, on a peer that can no longer say so.
        // While any holder is silent, the object may as well have been moved there.
        for trace in evidence.0.values_mut().filter(|_| self.responses.silent.is_empty()) {
            trace.disregard(|group| self.responses.removed.contains(&group.holder));
        }
        evidence
            .0
            .values_mut()
            .try_for_each(|trace| trace.borrow(|held| self.said.has(&PRESENT, held)))?;
        let Some(copied) = copied.filter(|_| !self.responses.have_forked) else {
            return Ok(evidence);
        };
        // The copy may still owe a notice for a group that it moved, which labels go on naming.
        let is_listed = |id| copied.parts.iter().any(|part| part.group(id).is_some());
        if let Some(trace) = evidence.0.get_mut(&copied.header.write) {
            trace.disregard(|&Group { id, .. }| {
                !is_listed(id) && machine.is_over(id.write()).unwrap_or(true)
            });
        }
        Ok(evidence)
    }

    /// The latest committed version that anything is left of.
    fn newest(
        &mut self,
        name: &ObjectName,
        standing: Vec<&Trace>,
        copied: Option<&Manifest>,
    ) -> Option<Manifest> {
        let copied_to = self.copied_to;
        let have_forked = self.responses.have_forked;
        // What the copy saw committed and does not list, it saw superseded.
        let may_stand = |trace: &&Trace| {
            have_forked
                || trace.version() > copied_to
                || copied.is_some_and(|copied| copied.header.version == trace.version())
        };
        for trace in standing.into_iter().filter(may_stand) {
            match trace.manifest(&self.responses.answered) {
                Some(manifest) if manifest.parts.iter().any(|part| !part.groups.is_empty()) => {
                    return Some(manifest);
                }
                _ => self.list(name, DoubtKind::Gone, None),
            }
        }
        None
    }

    /// A write that nothing shows to be committed may have been acknowledged all the same.
    fn keep_doubtful(
        &mut self,
        machine: &mut Machine<'_>,
        name: &ObjectName,
        write: WriteId,
        trace: &Trace,
        is_first_write: bool,
    ) -> StoreResult<()> {
        let Some(mut manifest) =
            trace.manifest(&self.responses.answered).filter(Manifest::is_sound)
        else {
            self.list(name, DoubtKind::Unfinished, None);
            return Ok(());
        };
        if machine.names_any(&manifest)? {
            // An earlier recovery kept it aside, and its holders have not learnt the new name yet.
            return Ok(());
        }
        let key_is_free = is_first_write && trace.version() == Version::default();
        let kept_as = if key_is_free {
            name.clone()
        } else {
            aside(&manifest.header.shown_name(name), write)
        };
        manifest.header.version = Version::default();
        if !key_is_free {
            trace.let_outbox_resend(&mut manifest);
        }
        machine.restore(&kept_as, Some(manifest), &[])?;
        machine.relabel(&kept_as)?;
        self.list(name, DoubtKind::Unconfirmed, Some(&kept_as));
        Ok(())
    }

    fn list(&mut self, name: &ObjectName, kind: DoubtKind, kept_as: Option<&ObjectName>) {
        list_doubt(self.report, name, kind, kept_as);
    }
}

pub fn list_doubt(
    report: &mut RecoveryReport,
    name: &ObjectName,
    kind: DoubtKind,
    kept_as: Option<&ObjectName>,
) {
    report.doubtful += 1;
    if report.doubts.len() < LISTED {
        let kept_as = kept_as.map(|name| name.key.clone());
        report.doubts.push(Doubt {
            bucket: name.bucket.clone(),
            key: name.key.clone(),
            kind,
            kept_as,
        });
    }
}

/// Where a write is kept that cannot have its own key.
pub fn aside(name: &ObjectName, write: WriteId) -> ObjectName {
    let key = format!("{ASIDE}/{}/{}", GroupId(write, 0), name.key.as_str());
    let key = key[..key.floor_char_boundary(MAX_KEY_BYTES)].parse();
    ObjectName {
        bucket: name.bucket.owner().into_owned(),
        key: key.unwrap_or_else(|_| name.key.clone()),
    }
}

/// What a forked copy deleted does not get its key back, though its groups are still kept.
fn without_deleted<'a>(
    machine: &Machine<'_>,
    name: &ObjectName,
    traces: Vec<&'a Trace>,
) -> StoreResult<Vec<&'a Trace>> {
    let mut standing = Vec::new();
    for trace in traces {
        if !machine.has_superseded(name, &trace.held)? {
            standing.push(trace);
        }
    }
    Ok(standing)
}

/// A label may be out of date about damage, but the catalog's copy is not.
fn keep_damage(current: Option<&mut Manifest>, copied: Option<&Manifest>) {
    let Some((current, copied)) = current.zip(copied) else { return };
    for (part, before) in current.parts.iter_mut().zip(&copied.parts) {
        for group in &mut part.groups {
            if before.group(group.id).is_some_and(|was| was.state == GroupState::Damaged) {
                group.state = GroupState::Damaged;
            }
        }
    }
}

fn for_each_name(
    scratch: &Database,
    name_after: impl Fn(Option<&ObjectName>) -> StoreResult<Option<ObjectName>>,
    mut work: impl FnMut(&mut Machine<'_>, &ObjectName) -> StoreResult<()>,
) -> StoreResult<()> {
    let mut next = name_after(None)?;
    while next.is_some() {
        change(scratch, |machine| {
            for _ in 0..OBJECTS_PER_COMMIT {
                let Some(name) = next.take() else { break };
                work(machine, &name)?;
                next = name_after(Some(&name))?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

fn change<T>(
    scratch: &Database,
    work: impl FnOnce(&mut Machine<'_>) -> StoreResult<T>,
) -> StoreResult<T> {
    scratch.write_blocking(Durability::Later, |transaction| {
        let rows = transaction.rows(STATE)?;
        let progress = rows.get(&PROGRESS, &())?.unwrap_or_default();
        let mut machine = Machine::new(rows)?;
        let result = work(&mut machine)?;
        machine.finish(&progress).map(|_| result)
    })
}
