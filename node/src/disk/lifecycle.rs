//! What the catalog's word does to a group: commits it, relabels it, or lets it go after a grace.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::holder::{Event, Notice};
use strew_protocol::calls::leader::{Fate, Row};
use strew_protocol::encoding::decode;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{GroupId, History, Label, ObjectName, PeerId, Run, Signed, Version, WriteId};
use tokio::time::Instant;

use super::tables::{
    BY_NAME, Change, GROUPS, HISTORIES, Question, RECORDS, RETIRED, Record, Retired, TOMBSTONES,
    UNLISTED, UNSETTLED,
};
use super::{Groups, file};
use crate::storage::{StoreError, StoreResult};
use crate::tasks::blocking;

/// How long a group outlives its manifest, so that reads under way can finish.
const GRACE: Duration = Duration::from_secs(6);
/// How far reads can stretch that.
const LONGEST_GRACE: Duration = Duration::from_secs(12 * 3600);
const MAX_RENEWALS: usize = 4096;
/// Limited readers have half of those places between them, and this many each.
const MAX_LIMITED_RENEWALS: usize = 256;

/// Times how long retired groups have waited, and which of them are still being read.
pub(super) struct Grace {
    run: Run,
    started: Instant,
    /// The objects that are being read, by the write that made them, and their reader if it is limited.
    renewals: Mutex<HashMap<(WriteId, Option<PeerId>), Instant>>,
}

impl Grace {
    pub fn new(run: Run) -> Self {
        Self { run, started: Instant::now(), renewals: Mutex::default() }
    }

    fn now(&self) -> Retired {
        Retired { run: self.run, uptime_ms: self.started.elapsed().as_millis() as u64 }
    }

    fn renewed(&self) -> Vec<WriteId> {
        let mut renewals = self.renewals.lock();
        renewals.retain(|_, at| at.elapsed() < GRACE);
        renewals.keys().map(|&(write, _)| write).collect()
    }

    fn renew(&self, write: WriteId, limited: Option<PeerId>) {
        let mut renewals = self.renewals.lock();
        let has_room = || match limited {
            None => renewals.len() < MAX_RENEWALS,
            Some(_) => {
                let own = renewals.keys().filter(|&&(_, reader)| reader == limited);
                renewals.len() < MAX_RENEWALS / 2 && own.count() < MAX_LIMITED_RENEWALS
            }
        };
        if renewals.contains_key(&(write, limited)) || has_room() {
            renewals.insert((write, limited), Instant::now());
        }
    }
}

/// One page of what to ask the catalog.
#[derive(Default)]
pub struct UnsettledPage {
    pub groups: Vec<(GroupId, Question)>,
    pub tombstones: Vec<(ObjectName, Version)>,
}

impl Groups {
    /// The unsettled groups and the tombstones that come after the given ones.
    pub async fn unsettled_page(
        &self,
        group: Option<GroupId>,
        tombstone: Option<ObjectName>,
    ) -> StoreResult<UnsettledPage> {
        let reading = self.read_index(move |rows| {
            let groups = rows.scan(UNSETTLED.all(), group.as_ref())?.take(MAX_BATCH_GROUPS);
            let tombstones =
                rows.scan(TOMBSTONES.all(), tombstone.as_ref())?.take(MAX_BATCH_GROUPS);
            Ok(UnsettledPage {
                groups: groups.collect::<StoreResult<_>>()?,
                tombstones: tombstones.collect::<StoreResult<_>>()?,
            })
        });
        reading.await
    }

    /// Acts on the catalog's answers.
    pub async fn settle(
        &self,
        fates: Vec<(GroupId, Fate)>,
        confirmed: Vec<(ObjectName, Version)>,
    ) -> StoreResult<()> {
        self.settle_up_to(fates, confirmed, None).await
    }

    /// As [`Self::settle`], for an answer that came with its catalog's history, and remembers that.
    pub async fn settle_up_to(
        &self,
        fates: Vec<(GroupId, Fate)>,
        confirmed: Vec<(ObjectName, Version)>,
        history: Option<Signed<History>>,
    ) -> StoreResult<()> {
        let decoded = history.as_ref().and_then(|signed| decode::<History>(&signed.bytes).ok());
        let known_to = decoded.as_ref().map_or(Version(u64::MAX), |history| history.version);
        let newer = decoded
            .zip(history)
            .filter(|(history, signed)| self.histories.advance(history, signed));
        if fates.is_empty() && confirmed.is_empty() && newer.is_none() {
            return Ok(());
        }
        let (now, ids) = (self.grace.now(), fates.iter().map(|&(id, _)| id).collect::<Vec<_>>());
        let settling = self.committer.commit(move |change| {
            if let Some((history, signed)) = newer {
                change.rows.put(&HISTORIES, &history.zone, &signed)?;
            }
            for (id, fate) in fates {
                match fate {
                    Fate::Live(row) => commit(change, id, *row)?,
                    // A catalog that has not come as far as a group's commit cannot know its fate,
                    // and knows no better when other commits have taken it past that version.
                    Fate::Discard
                        if version_of(change, id)? > known_to
                            || change.rows.has(&UNLISTED, &id)? =>
                    {
                        keep_unlisted(change, id)?
                    }
                    Fate::Discard => change.retire(id, now)?,
                    Fate::Unknown => keep_unlisted(change, id)?,
                    Fate::Pending => {}
                }
            }
            for (name, version) in confirmed {
                // Until its own group is gone, this peer could still bring the object back.
                let mut groups = change.rows.keys(BY_NAME.under(&name), None)?;
                let lingers = groups.try_fold(false, |any, key| {
                    Ok::<_, StoreError>(any || change.rows.has(&RETIRED, &key?.1)?)
                })?;
                drop(groups);
                if !lingers && change.rows.get(&TOMBSTONES, &name)? == Some(version) {
                    change.rows.remove(&TOMBSTONES, &name)?;
                }
            }
            Ok(())
        });
        settling.await.inspect(|()| self.hints.forget(ids.into_iter()))
    }

    pub async fn take_notices(&self, notices: Vec<(Version, Notice)>) -> StoreResult<()> {
        let now = self.grace.now();
        let taking = self.committer.commit(move |change| {
            for (version, Notice { name, event, mut groups }) in notices {
                if groups.is_empty() && name.bucket.is_annex() {
                    // A label cannot tell whether its piece has become part of an object.
                    continue;
                } else if groups.is_empty() {
                    groups = older_groups(change, &name, version)?;
                }
                if event == Event::Superseded
                    && change.rows.get(&TOMBSTONES, &name)? < Some(version)
                {
                    change.rows.put(&TOMBSTONES, &name, &version)?;
                }
                for id in groups {
                    match (event, change.record(id)?) {
                        (_, Some(record)) if is_foreign(&record, &name) => {}
                        (Event::Relabelled, Some(record)) => {
                            change.ask_about(id, &record.label, version)?
                        }
                        (Event::Relabelled, None) => {}
                        (Event::Superseded | Event::Moved, _) => change.retire(id, now)?,
                    }
                }
            }
            Ok(())
        });
        taking.await.inspect(|()| self.unsettled.notify_one())
    }

    /// Keeps the groups of the object that `write` made for another grace.
    pub fn renew(&self, write: WriteId, limited_reader: Option<PeerId>) {
        self.grace.renew(write, limited_reader);
    }

    /// Erases a page of the groups whose grace is over. Gives where to go on from, if there may be more.
    pub async fn sweep(&self, after: Option<GroupId>) -> StoreResult<Option<GroupId>> {
        if self.monitor.refuses_writes() {
            return Ok(None);
        }
        self.incoming.remove_leftovers().await;
        let (now, renewed) = (self.grace.now(), self.grace.renewed());
        let (database, volume, ballast) =
            (self.database.clone(), self.volume.clone(), self.ballast.clone());
        let (due, last) = blocking(move || {
            drop(ballast.restore());
            let (mut due, last) = database.read_blocking(GROUPS, |rows| {
                let page = rows.scan(RETIRED.all(), after.as_ref())?.take(MAX_BATCH_GROUPS).collect::<StoreResult<Vec<_>>>()?;
                let last = page.last().filter(|_| page.len() == MAX_BATCH_GROUPS).map(|&(id, _)| id);
                let is_due = |&(id, retired): &(GroupId, Retired)| {
                    // A restart begins the grace again.
                    let began_ms = if retired.run == now.run { retired.uptime_ms } else { 0 };
                    let waited = Duration::from_millis(now.uptime_ms.saturating_sub(began_ms));
                    let is_read = || matches!(rows.get(&RECORDS, &id), Ok(Some(record)) if renewed.contains(&record.label.header.write));
                    waited >= LONGEST_GRACE || waited >= GRACE && (renewed.is_empty() || !is_read())
                };
                Ok((page.into_iter().filter(is_due).map(|(id, _)| id).collect::<Vec<_>>(), last))
            })?;
            // Files go first, and for good, since a record is the only thing that leads to one.
            let rows = database.snapshot(GROUPS)?;
            let mut has_files = false;
            due.retain(|&id| {
                let is_small = matches!(rows.get(&RECORDS, &id), Ok(Some(record)) if record.inline);
                has_files |= !is_small;
                is_small || volume.remove(&file::path(id)).is_ok()
            });
            if has_files {
                volume.sync_folder(file::FOLDER)?;
            }
            Ok::<_, StoreError>((due, last))
        })
        .await
        .inspect_err(|error| self.committer.report(error))?;
        if !due.is_empty() {
            self.committer.erase(due).await?;
        }
        if self.store.has_garbage() {
            let (store, ballast) = (self.store.clone(), self.ballast.clone());
            let compacted = blocking(move || store.compact(&ballast)).await;
            compacted.inspect_err(|error| self.committer.report(error))?;
        }
        Ok(last)
    }

    /// The files still arriving, and how long each has been idle.
    pub fn arrivals(&self) -> Vec<(GroupId, Duration)> {
        self.incoming.idle()
    }

    /// Keeps an idle arrival whose writer still `claims` it, and drops it otherwise.
    pub async fn review_arrival(&self, id: GroupId, claims: bool) {
        if claims { self.incoming.touch(id) } else { self.incoming.abandon(id).await }
    }
}

fn commit(
    change: &mut Change<'_>,
    id: GroupId,
    Row { name, header, index, part }: Row,
) -> StoreResult<()> {
    change.set_unlisted(id, false)?;
    // A notice may have come since the question was asked, and then it is asked again.
    if change
        .rows
        .get(&UNSETTLED, &id)?
        .is_some_and(|question| question.meta_version <= header.meta_version)
    {
        change.rows.remove(&UNSETTLED, &id)?;
    }
    match change.record(id)? {
        Some(record) if is_foreign(&record, &name) => Ok(()),
        // Answers may overtake each other, even as a version moves to its bucket's archive or back.
        Some(record)
            if record.label.header.write == header.write
                && record.label.header.meta_version > header.meta_version
                && (name.bucket.is_archive() != record.label.name.bucket.is_archive()
                    || change.rows.has(&BY_NAME, &(name.clone(), id))?) =>
        {
            Ok(())
        }
        // A piece that has become part of an object never goes back.
        Some(record) if name.bucket.is_annex() && !record.label.name.bucket.is_annex() => Ok(()),
        Some(record) if part.group(id).is_some() => {
            let label = Label { name, header, index, part, epoch: record.label.epoch };
            change.relabel(id, record, label)
        }
        _ => Ok(()),
    }
}

/// A group never changes bucket, whatever a manifest of another says.
fn is_foreign(record: &Record, name: &ObjectName) -> bool {
    record.label.name.bucket.owner() != name.bucket.owner()
}

fn older_groups(
    change: &Change<'_>,
    name: &ObjectName,
    version: Version,
) -> StoreResult<Vec<GroupId>> {
    let mut older = Vec::new();
    for key in change.rows.keys(BY_NAME.under(name), None)? {
        let (_, id) = key?;
        // One that waits for a new label may belong to another object by now.
        if change.rows.has(&UNSETTLED, &id)? {
            continue;
        }
        older.extend(
            change
                .record(id)?
                .filter(|record| {
                    record.label.is_committed() && record.label.header.version < version
                })
                .map(|_| id),
        );
    }
    Ok(older)
}

fn version_of(change: &Change<'_>, id: GroupId) -> StoreResult<Version> {
    Ok(change.record(id)?.map(|record| record.label.header.meta_version).unwrap_or_default())
}

fn keep_unlisted(change: &mut Change<'_>, id: GroupId) -> StoreResult<()> {
    change.rows.remove(&UNSETTLED, &id)?;
    let is_wanted = change.rows.has(&RECORDS, &id)? && !change.rows.has(&RETIRED, &id)?;
    change.set_unlisted(id, is_wanted)
}

#[test]
fn limited_readers_cannot_take_the_places_of_others() {
    let grace = Grace::new(Run(1));
    let write = |sequence| WriteId { peer: PeerId(0), run: Run(1), sequence };
    let flood = |reader| (1..5000).for_each(|made_up| grace.renew(write(made_up), Some(reader)));
    flood(PeerId(1));
    grace.renew(write(6000), Some(PeerId(2)));
    (3..20).map(PeerId).for_each(flood);
    grace.renew(write(7000), None);
    assert!([6000, 7000].iter().all(|&honest| grace.renewed().contains(&write(honest))));
}
