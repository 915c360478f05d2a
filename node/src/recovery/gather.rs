//! Copies what survives of a zone into a scratch database, so that memory does not limit a recovery.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::consensus::{Export, Exported};
use strew_protocol::calls::extensions::ExportLog;
use strew_protocol::calls::holder::{Held, Inventory, TakeStock};
use strew_protocol::command::Command;
use strew_protocol::log::{Amendment, Content, Entry};
use strew_protocol::{
    Action, BucketName, Epoch, Error, GroupId, Manifest, ObjectName, PeerId, Result, Run, Version,
    WriteId,
};

use crate::catalog::state::{Machine, OBJECTS, STATE};
use crate::cluster::ClusterView;
use crate::net::{CallError, Net};
use crate::storage::{
    Database, Durability, Imported, ReadRows, Space, StoreResult, Table, WriteRows,
};
use crate::tasks::{Deadline, blocking};

/// What the holders said.
pub const EVIDENCE: Space = Space::new(3);
pub const HELD: Table<(ObjectName, (PeerId, GroupId)), Held> = Table::new(1);
pub const TOMBSTONES: Table<ObjectName, Version> = Table::new(2);

/// The manifests that the copied log would make, had it been applied to its end.
pub const LOGGED: Table<ObjectName, Manifest> = Table::new(3);
/// The groups that holders have, under whatever name.
pub const PRESENT: Table<(PeerId, GroupId), ()> = Table::new(4);

/// Only a few entries are ever logged and not applied.
const MAX_TAIL_PAGES: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(30);
/// A limited holder that has not finished by then counts as silent, since it might never.
const LIMITED_PATIENCE: Duration = Duration::from_secs(600);

/// Copies a manager's catalog, and notes what the entries that it had not applied would do.
pub async fn copy_catalog(net: &Net, manager: PeerId, scratch: &Arc<Database>) -> Result<()> {
    let lost = |error: CallError| {
        Error::unavailable_from(error).context("lost the manager whose catalog was being copied")
    };
    let fetch = async |export: Export| net.call(manager, &export, TIMEOUT).await.map_err(lost);
    // Without its amendments an entry would give other outcomes, and shift every later version.
    let fetch_log = async |from| match net.call(manager, &ExportLog::new(from), TIMEOUT).await {
        Err(CallError::Fault(Fault::Unsupported)) => {
            Ok(fetch(Export::Log { from }).await?.entries.into_iter().map(Entry::from).collect())
        }
        entries => entries.map_err(lost),
    };
    let (mut after, mut first_seen) = (None, None);
    loop {
        let Exported { applied, rows, .. } = fetch(Export::Rows { after }).await?;
        if *first_seen.get_or_insert(applied) != applied {
            return Err(Error::unavailable(
                "the catalog changed while it was being copied, so the zone may be working again",
            ));
        }
        let Some((last, _)) = rows.last() else { break };
        after = Some(last.clone());
        let rows = Imported::check(rows).map_err(|error| {
            Error::other_from(error).context("the catalog that was being copied is damaged")
        })?;
        let importing = scratch.write(Durability::Later, move |transaction| {
            transaction.rows(STATE).map(|mut state| state.import(&rows))
        });
        importing.await?;
    }
    let mut tail = Vec::<Entry>::new();
    for _ in 0..MAX_TAIL_PAGES {
        let last = tail.last().map(|entry| entry.id).or(first_seen.flatten());
        match fetch_log(last.map_or(0, |last| last.2 + 1)).await? {
            entries if entries.is_empty() => break,
            entries => tail.extend(entries),
        }
    }
    let scratch = scratch.clone();
    Ok(blocking(move || note_tail(&scratch, &tail)).await?)
}

/// The tail may never have been committed, so it is only evidence: it must not let any group go.
pub fn note_tail(scratch: &Database, tail: &[Entry]) -> StoreResult<()> {
    let changes = scratch.rehearse(|transaction| {
        let (mut machine, mut changes) = (Machine::new(transaction.rows(STATE)?)?, Vec::new());
        for entry in tail {
            let Content::Batch(batch) = &entry.content else { continue };
            let outcomes = machine.apply_amended(batch, &batch.extension)?;
            for amendment in &batch.extension {
                // A lock must not be lost. An erasure may be.
                let Amendment::Act(act) = amendment else { continue };
                let (Action::SetLock { name, version, .. }
                | Action::SetLegalHold { name, version, .. }) = &act.action
                else {
                    continue;
                };
                let locked = machine.version(name, *version)?;
                changes.extend(locked.map(|(stored, locked)| (stored, Some(locked), None)));
            }
            for (proposal, outcome) in batch.proposals.iter().zip(outcomes) {
                let (name, is_delete) = match &proposal.command {
                    Command::Put(put) => (&put.name, false),
                    Command::SetMeta { name, .. } => (name, false),
                    Command::Delete { name, .. } => (name, true),
                    _ => continue,
                };
                let Ok(applied) = outcome else { continue };
                // Where versions are kept, a write shows in the new name of what it replaced.
                let keeps_versions = machine.versioning(&name.bucket)?.is_some();
                let deleted = (is_delete && !keeps_versions).then_some(applied.version);
                changes.push((name.clone(), machine.manifest(name)?, deleted));
                let replaced = machine.last_replaced(name)?;
                changes.extend(replaced.map(|(stored, old)| (stored, Some(old), None)));
            }
        }
        Ok(changes)
    })?;
    scratch.write_blocking(Durability::Later, |transaction| {
        let mut rows = transaction.rows(EVIDENCE)?;
        for (name, manifest, deleted) in &changes {
            manifest.iter().try_for_each(|manifest| rows.put(&LOGGED, name, manifest))?;
            deleted.iter().try_for_each(|version| rows.put(&TOMBSTONES, name, version))?;
        }
        Ok(())
    })
}

/// Notes a holder's groups and tombstones in the buckets that `is_ours`. Gives the highest epoch among
/// them, or `None` if it did not answer.
pub async fn take_stock(
    net: &Net,
    holder: PeerId,
    scratch: &Arc<Database>,
    is_ours: impl Fn(&ObjectName) -> bool,
) -> StoreResult<Option<Epoch>> {
    let mut highest = Epoch::default();
    let mut call = TakeStock { of: None, after: None, tombstone: None };
    let deadline = (!net.cluster().is_trusted(holder)).then(|| Deadline::after(LIMITED_PATIENCE));
    loop {
        if deadline.is_some_and(|deadline| deadline.left().is_zero()) {
            return Ok(None);
        }
        let Ok(mut page) = net.call(holder, &call, TIMEOUT).await else { return Ok(None) };
        call.after = page.last.or(call.after);
        call.tombstone = page.tombstones.last().map(|(name, _)| name.clone()).or(call.tombstone);
        keep_credible(&mut page, holder, net.cluster());
        page.held.retain(|held| is_ours(&held.label.name));
        page.tombstones.retain(|(name, _)| is_ours(name));
        let labels = page.held.iter().map(|held| held.label.latest_epoch());
        highest = labels
            .chain(page.tombstones.iter().map(|(_, version)| version.epoch()))
            .fold(highest, Epoch::max);
        let noting = scratch.write(Durability::Later, move |transaction| {
            let mut rows = transaction.rows(EVIDENCE)?;
            page.held.iter().try_for_each(|held| note_held(&mut rows, holder, held))?;
            for (name, version) in &page.tombstones {
                let newest = rows.get(&TOMBSTONES, name)?.unwrap_or_default().max(*version);
                rows.put(&TOMBSTONES, name, &newest)?;
            }
            Ok(page.more)
        });
        if !noting.await? {
            return Ok(Some(highest));
        }
    }
}

pub fn note_held(rows: &mut WriteRows<'_>, holder: PeerId, held: &Held) -> StoreResult<()> {
    if !held.retired {
        rows.set(&PRESENT, &(holder, held.id), true)?;
    }
    rows.put(&HELD, &(held.label.name.clone(), (holder, held.id)), held)
}

/// The next object that a holder has a group of.
pub fn next_held(said: &ReadRows, after: Option<&ObjectName>) -> StoreResult<Option<ObjectName>> {
    next_held_in(said, None, after)
}

fn next_held_in(
    said: &ReadRows,
    bucket: Option<&BucketName>,
    after: Option<&ObjectName>,
) -> StoreResult<Option<ObjectName>> {
    let last_write = WriteId { peer: PeerId(u64::MAX), run: Run(u64::MAX), sequence: u64::MAX };
    let past = after.map(|name| (name.clone(), (PeerId(u64::MAX), GroupId(last_write, u32::MAX))));
    let held = bucket.map_or(HELD.all(), |bucket| HELD.under(bucket));
    Ok(said.keys(held, past.as_ref())?.next().transpose()?.map(|(name, _)| name))
}

/// The next object that the copy, its log or a holder knows of, in one bucket or in any.
pub fn next_name(
    copy: &ReadRows,
    said: &ReadRows,
    bucket: Option<&BucketName>,
    after: Option<&ObjectName>,
) -> StoreResult<Option<ObjectName>> {
    let held = next_held_in(said, bucket, after)?;
    let listed = bucket.map_or(OBJECTS.all(), |bucket| OBJECTS.under(bucket));
    let listed = copy.keys(listed, after)?.next().transpose()?;
    let logged = bucket.map_or(LOGGED.all(), |bucket| LOGGED.under(bucket));
    let logged = said.keys(logged, after)?.next().transpose()?;
    Ok([held, listed, logged].into_iter().flatten().min())
}

pub fn keep_credible(page: &mut Inventory, holder: PeerId, cluster: &ClusterView) {
    page.held.retain(|held| {
        cluster.believes(holder, &held.label.name.bucket, held.label.latest_epoch())
    });
    page.tombstones
        .retain(|(name, version)| cluster.believes(holder, &name.bucket, version.epoch()));
}
