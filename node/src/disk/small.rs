//! Small groups as records of a [`SegmentStore`], and the rebuilding of the index of all groups.

use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{GroupId, Label, printable};

use super::file;
use super::tables::{
    BY_NAME, Change, GROUPS, HISTORIES, RECORDS, RETIRED, Record, TOMBSTONES, UNLISTED,
};
use crate::storage::{
    Database, Durability, ReadRows, Schema, SegmentStore, StoreResult, Transaction, Volume,
};

/// A record has a group's id, its label as it was when the group was stored, and its bytes verbatim.
pub struct SmallGroups;

pub type Store = SegmentStore<SmallGroups>;

impl Schema for SmallGroups {
    type Id = GroupId;
    type Meta = Label;
    const FOLDER: &'static str = "small";
    const DRAFT: &'static str = "groups.draft.redb";

    fn add(transaction: &Transaction, records: Vec<(GroupId, Label)>) -> StoreResult<()> {
        Change::within(transaction, |change| {
            let mut records = records.into_iter();
            records.try_for_each(|(id, label)| change.add(id, &Record { label, inline: true }))
        })
    }

    fn erase(transaction: &Transaction, ids: &[GroupId]) -> StoreResult<()> {
        Change::within(transaction, |change| ids.iter().try_for_each(|&id| change.erase(id)))
    }

    /// Every group is then asked about again. An audit finds those that were lost.
    fn finish_rebuild(volume: &dyn Volume, old: &Database, new: &Database) -> StoreResult<()> {
        for name in volume.list(file::FOLDER)? {
            let path = format!("{}/{}", file::FOLDER, name?);
            match volume.open(&path).map_err(Into::into).and_then(|file| file::read_trailer(&*file))
            {
                Ok((id, label)) if file::path(id) == path => {
                    change(new, |change| change.add(id, &Record { label, inline: false }))?
                }
                _ => {
                    tracing::warn!("{} is not a readable group; leaving it alone", printable(&path))
                }
            }
        }
        old.snapshot(GROUPS).map_or(Ok(()), |old| salvage(volume, &old, new))
    }
}

/// Copies what the catalog had said, wherever the old index can still be read. A recovery needs
/// that, and a catalog that is lost cannot say it again.
fn salvage(volume: &dyn Volume, old: &ReadRows, new: &Database) -> StoreResult<()> {
    let mut records = old.scan(RECORDS.all(), None)?.filter_map(Result::ok).peekable();
    while records.peek().is_some() {
        change(new, |change| {
            for (id, salvaged) in records.by_ref().take(MAX_BATCH_GROUPS) {
                // The label in its file may be the damaged one.
                if !salvaged.inline && volume.exists(&file::path(id))? {
                    change.add(id, &salvaged)?;
                }
                let Some(stored) = change.record(id)? else { continue };
                if old.has(&BY_NAME, &(salvaged.label.name.clone(), id)).unwrap_or(false) {
                    change.relabel(id, stored, salvaged.label)?;
                }
                change.set_unlisted(id, old.has(&UNLISTED, &id).unwrap_or(false))?;
                if let Ok(Some(retired)) = old.get(&RETIRED, &id) {
                    change.retire(id, retired)?;
                }
            }
            Ok(())
        })?;
    }
    for (name, version) in old.scan(TOMBSTONES.all(), None)?.filter_map(Result::ok) {
        change(new, |change| change.rows.put(&TOMBSTONES, &name, &version))?;
    }
    for (zone, history) in old.scan(HISTORIES.all(), None)?.filter_map(Result::ok) {
        change(new, |change| change.rows.put(&HISTORIES, &zone, &history))?;
    }
    Ok(())
}

fn change(
    database: &Database,
    change: impl FnOnce(&mut Change<'_>) -> StoreResult<()>,
) -> StoreResult<()> {
    database.write_blocking(Durability::Later, |transaction| Change::within(transaction, change))
}
