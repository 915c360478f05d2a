//! What this peer holds, for scrubs, for reads with no manager, and for recovery.

use std::collections::HashMap;

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::{Held, Inventory};
use strew_protocol::command::Applied;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Digest, GroupId, Label, ObjectName, Version};

use super::tables::{BY_NAME, RECORDS, RETIRED, Record, TOMBSTONES, UNLISTED, UNSETTLED, record};
use super::{Groups, file};
use crate::host;
use crate::storage::{ReadRows, StoreResult};

const MAX_HINTS: usize = 8192;
const PAGE_BYTES: usize = 1 << 20;

/// Commits that writers have told of, and that the catalog has not confirmed yet.
#[derive(Default)]
pub(super) struct Hints(Mutex<HashMap<GroupId, Applied>>);

impl Hints {
    pub fn all(&self) -> HashMap<GroupId, Applied> {
        self.0.lock().clone()
    }

    pub fn forget(&self, ids: impl Iterator<Item = GroupId>) {
        let mut hints = self.0.lock();
        for id in ids {
            hints.remove(&id);
        }
        if hints.is_empty() {
            hints.shrink_to_fit();
        }
    }
}

impl Groups {
    /// Notes a writer's word that its groups were committed, in case the catalog is lost before
    /// it can say so itself.
    pub fn hint(&self, commits: Vec<(GroupId, Applied)>) {
        let mut hints = self.hints.0.lock();
        if hints.len() + commits.len() > MAX_HINTS {
            hints.clear();
        }
        hints.extend(commits.into_iter().take(MAX_HINTS));
    }

    /// A page of the groups, and of the tombstones: those of one object, or else all.
    pub async fn inventory(
        &self,
        of: Option<ObjectName>,
        after: Option<GroupId>,
        tombstone: Option<ObjectName>,
    ) -> StoreResult<Inventory> {
        let reading = self.read_index(move |rows| {
            let (ids, tombstones) = match &of {
                Some(name) => (
                    groups_of(rows, name, after)?,
                    Vec::from_iter(
                        rows.get(&TOMBSTONES, name)?.map(|version| (name.clone(), version)),
                    ),
                ),
                None => (
                    rows.keys(RECORDS.all(), after.as_ref())?
                        .take(MAX_BATCH_GROUPS)
                        .collect::<StoreResult<_>>()?,
                    rows.scan(TOMBSTONES.all(), tombstone.as_ref())?
                        .take(MAX_BATCH_GROUPS)
                        .collect::<StoreResult<_>>()?,
                ),
            };
            page_of(rows, ids, tombstones)
        });
        let mut inventory = reading.await?;
        let hints = self.hints.0.lock();
        for Held { id, label, .. } in
            inventory.held.iter_mut().filter(|held| !held.label.is_committed())
        {
            if let Some(&Applied { version, time_ms }) = hints.get(id) {
                (label.header.version, label.header.meta_version, label.header.time_ms) =
                    (version, version, time_ms);
            }
        }
        Ok(inventory)
    }

    /// A page of the groups that are still wanted, and where the next page begins.
    pub async fn labels(
        &self,
        after: Option<GroupId>,
    ) -> StoreResult<(Vec<(GroupId, Label)>, Option<GroupId>)> {
        let Inventory { held, last, .. } = self.inventory(None, after, None).await?;
        let wanted = held.into_iter().filter(|held| !held.retired);
        Ok((wanted.map(|held| (held.id, held.label)).collect(), last))
    }

    pub async fn label(&self, id: GroupId) -> StoreResult<Option<Label>> {
        self.read_index(move |rows| Ok(record(rows, id)?.map(|record| record.label))).await
    }

    /// A page of the groups that date from before a recovery, and that the catalog does not list.
    pub async fn unlisted(&self, after: Option<GroupId>) -> StoreResult<Inventory> {
        let reading = self.read_index(move |rows| {
            let ids = rows.keys(UNLISTED.all(), after.as_ref())?.take(MAX_BATCH_GROUPS);
            page_of(rows, ids.collect::<StoreResult<_>>()?, Vec::new())
        });
        reading.await
    }

    /// Those of `ids` that are not here.
    pub async fn missing(&self, ids: Vec<GroupId>) -> StoreResult<Vec<GroupId>> {
        let volume = self.volume.clone();
        let store = self.store.clone();
        let checking = self.read_index(move |rows| {
            let mut missing = Vec::new();
            for id in ids {
                match record(rows, id)? {
                    Some(record) if record.inline && store.has(id)? => {}
                    Some(record) if !record.inline && volume.exists(&file::path(id))? => {}
                    _ => missing.push(id),
                }
            }
            Ok(missing)
        });
        checking.await
    }

    /// Whether a group's bytes match its digest. `pace` is told of each read, and may hold it up.
    pub async fn verify<F: Future<Output = ()>>(
        &self,
        id: GroupId,
        label: &Label,
        pace: impl Fn(u64) -> F,
    ) -> StoreResult<bool> {
        let Some(group) = label.part.group(id) else { return Ok(false) };
        let (shape, count) = (label.part.shape, group.fragments.count());
        let (volume, mut hashes) = (self.volume.clone(), Vec::new());
        let store = self.store.clone();
        // A cached page would hide what has become of the disk.
        drop(
            host::spawn_blocking(move || {
                drop(store.drop_from_cache(id));
                volume.open(&file::path(id)).map(|file| file.start_writeback())
            })
            .await,
        );
        let slices = (0..shape.stripes()).map(|stripe| (shape.slice_range(stripe, count), true));
        for (range, is_slice) in slices.chain([(shape.hashes_range(count), false)]) {
            pace(range.end - range.start).await;
            match self.read(id, range.start, (range.end - range.start) as usize).await {
                Ok(bytes) if is_slice => hashes.extend(Digest::of(&bytes).0),
                Ok(listed) => {
                    return Ok(Digest::of(&hashes) == group.digest
                        && (listed.is_empty() || listed == hashes));
                }
                Err(Fault::Missing) => break,
                // If the index answers, it was the bytes that could not be read.
                Err(_) => return self.label(id).await.map(|_| false),
            }
        }
        Ok(false)
    }

    /// Waits until the index has been rebuilt, and damaged groups may have been left out of it.
    pub async fn rebuilt(&self) {
        self.rebuilt.notified().await;
    }
}

/// As many of these groups as fit a page.
fn page_of(
    rows: &ReadRows,
    ids: Vec<GroupId>,
    tombstones: Vec<(ObjectName, Version)>,
) -> StoreResult<Inventory> {
    let more = ids.len() == MAX_BATCH_GROUPS || tombstones.len() == MAX_BATCH_GROUPS;
    let mut page = Inventory { held: Vec::new(), tombstones, last: None, more };
    let mut weight = 0;
    for id in ids {
        if weight > PAGE_BYTES {
            return Ok(Inventory { more: true, ..page });
        }
        if let Some(Record { label, .. }) = record(rows, id)? {
            weight += label.weight();
            let settled = rows.has(&BY_NAME, &(label.name.clone(), id))?;
            page.held.push(Held { id, label, retired: rows.has(&RETIRED, &id)?, settled });
        }
        page.last = Some(id);
    }
    Ok(page)
}

/// Unsettled groups are not listed by name yet, but there are few of them.
fn groups_of(
    rows: &ReadRows,
    name: &ObjectName,
    after: Option<GroupId>,
) -> StoreResult<Vec<GroupId>> {
    let listed = rows.keys(BY_NAME.under(name), after.map(|id| (name.clone(), id)).as_ref())?;
    let mut ids =
        listed.take(MAX_BATCH_GROUPS).map(|key| Ok(key?.1)).collect::<StoreResult<Vec<_>>>()?;
    for id in rows.keys(UNSETTLED.all(), after.as_ref())? {
        let id = id?;
        if record(rows, id)?.is_some_and(|record| record.label.name == *name) {
            ids.push(id);
        }
    }
    ids.sort_unstable();
    ids.dedup();
    ids.truncate(MAX_BATCH_GROUPS);
    Ok(ids)
}
