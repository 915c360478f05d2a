//! The holder's tables, and the changes that keep them in step.

use serde::{Deserialize, Serialize};
use strew_protocol::{
    BucketName, Epoch, GroupId, History, Label, Name, ObjectName, Run, Signed, Version,
};

use crate::storage::{Readable, Rows, Space, StoreError, StoreResult, Table, WriteRows};

pub const GROUPS: Space = Space::new("groups");

pub const TOTALS: Table<(), Totals> = Table::new(1);
pub const RECORDS: Table<GroupId, Record> = Table::new(2);
/// A small group's content, verbatim, in pieces by their offsets.
pub const INLINE: Table<(GroupId, u32), ()> = Table::new(3);
/// Groups that the catalog must be asked about.
pub const UNSETTLED: Table<GroupId, Question> = Table::new(4);
/// Groups that the catalog has let go, waiting out their grace.
pub const RETIRED: Table<GroupId, Retired> = Table::new(5);
/// Committed groups, by object.
pub const BY_NAME: Table<(ObjectName, GroupId), ()> = Table::new(6);
/// Every version of the key before this one is superseded.
pub const TOMBSTONES: Table<ObjectName, Version> = Table::new(7);
/// How many committed groups each bucket has here.
pub const BUCKETS: Table<BucketName, u64> = Table::new(8);
/// The furthest that each zone's catalog has been seen to come.
pub const HISTORIES: Table<Name, Signed<History>> = Table::new(9);
/// Groups from before a recovery that the catalog does not list. They stay until one adopts them.
pub const UNLISTED: Table<GroupId, ()> = Table::new(10);
/// The epoch of each zone under which every older group was asked about.
pub const RECONCILED: Table<Name, Epoch> = Table::new(11);
/// How far the background scrub has come in its pass.
pub const SCRUBBED_TO: Table<(), GroupId> = Table::new(12);

/// A database without this row is new, or has lost everything.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    /// The fragment bytes of all groups.
    pub used: u64,
    /// Those of the groups that are waiting out their grace.
    #[serde(default)]
    pub releasing: u64,
    /// How many groups are [`UNLISTED`].
    #[serde(default)]
    pub unlisted: u64,
}

/// A stored group's row: its label, and whether its bytes are in the database or in a file.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub label: Label,
    pub inline: bool,
}

impl Record {
    /// The length of the group's content, hashes included.
    pub fn content_bytes(&self, id: GroupId) -> Option<u64> {
        let part = &self.label.part;
        Some(part.shape.hashes_range(part.group(id)?.fragments.count()).end)
    }

    pub fn used_bytes(&self, id: GroupId) -> u64 {
        let part = &self.label.part;
        part.group(id).map_or(0, |group| part.shape.group_bytes(group.fragments.count()))
    }
}

/// Whom to ask about a group, and what answer is new enough.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Question {
    pub bucket: BucketName,
    pub epoch: Epoch,
    pub meta_version: Version,
}

/// When a group's grace began, by this peer's uptime in that run: no wall clock is involved.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Retired {
    pub run: Run,
    pub uptime_ms: u64,
}

/// The tables, within one commit.
pub struct Change<'a> {
    pub rows: WriteRows<'a>,
    pub totals: Totals,
}

impl Change<'_> {
    /// Adds a group that is not committed yet. One that is here already stays as it is.
    pub fn add(&mut self, id: GroupId, record: &Record, inline: &[u8]) -> StoreResult<()> {
        if self.rows.has(&RECORDS, &id)? {
            return Ok(());
        }
        self.totals.used += record.used_bytes(id);
        self.rows.put(&RECORDS, &id, record)?;
        if record.inline {
            let mut offset = 0;
            for piece in in_pages(inline) {
                self.rows.put_raw(&INLINE, &(id, offset), piece)?;
                offset += piece.len() as u32;
            }
        }
        self.ask_about(id, &record.label, Version::default())
    }

    pub fn ask_about(
        &mut self,
        id: GroupId,
        label: &Label,
        meta_version: Version,
    ) -> StoreResult<()> {
        self.rows.put(
            &UNSETTLED,
            &id,
            &Question { bucket: label.name.bucket.clone(), epoch: label.epoch, meta_version },
        )
    }

    /// Replaces a group's label with the catalog's.
    pub fn relabel(&mut self, id: GroupId, old: Record, label: Label) -> StoreResult<()> {
        self.unlist(id, &old.label.name)?;
        let groups = self.rows.get(&BUCKETS, &label.name.bucket)?.unwrap_or(0);
        self.rows.put(&BUCKETS, &label.name.bucket, &(groups + 1))?;
        self.rows.put(&BY_NAME, &(label.name.clone(), id), &())?;
        self.rows.put(&RECORDS, &id, &Record { label, ..old })
    }

    pub fn set_unlisted(&mut self, id: GroupId, is_unlisted: bool) -> StoreResult<()> {
        if is_unlisted && !self.rows.has(&UNLISTED, &id)? {
            self.totals.unlisted += 1;
            self.rows.set(&UNLISTED, &id, true)?;
        } else if !is_unlisted && self.totals.unlisted > 0 && self.rows.remove(&UNLISTED, &id)? {
            self.totals.unlisted -= 1;
        }
        Ok(())
    }

    /// Begins a group's grace, unless it has begun.
    pub fn retire(&mut self, id: GroupId, now: Retired) -> StoreResult<()> {
        self.rows.remove(&UNSETTLED, &id)?;
        self.set_unlisted(id, false)?;
        if self.rows.has(&RETIRED, &id)? {
            return Ok(());
        }
        self.totals.releasing += self.record(id)?.map_or(0, |record| record.used_bytes(id));
        self.rows.put(&RETIRED, &id, &now)
    }

    /// Removes a group whose grace is over.
    pub fn erase(&mut self, id: GroupId) -> StoreResult<()> {
        if let Some(record) = self.record(id)? {
            self.totals.releasing = self.totals.releasing.saturating_sub(record.used_bytes(id));
            self.totals.used = self.totals.used.saturating_sub(record.used_bytes(id));
            self.unlist(id, &record.label.name)?;
        }
        self.rows.remove(&RECORDS, &id)?;
        self.rows.remove_between(&INLINE, &(id, 0), &(id, u32::MAX))?;
        self.rows.remove(&UNSETTLED, &id)?;
        self.rows.remove(&RETIRED, &id)?;
        // A record that was damaged meanwhile could not be subtracted.
        if self.rows.keys(RETIRED.all(), None)?.next().is_none() {
            self.totals.releasing = 0;
        }
        Ok(())
    }

    pub fn record(&self, id: GroupId) -> StoreResult<Option<Record>> {
        record(&self.rows, id)
    }

    fn unlist(&mut self, id: GroupId, name: &ObjectName) -> StoreResult<()> {
        if !self.rows.remove(&BY_NAME, &(name.clone(), id))? {
            return Ok(());
        }
        match self.rows.get(&BUCKETS, &name.bucket)? {
            Some(groups @ 2..) => self.rows.put(&BUCKETS, &name.bucket, &(groups - 1)),
            _ => self.rows.remove(&BUCKETS, &name.bucket).map(drop),
        }
    }
}

/// A group's record. One that is damaged counts as missing, so that it cannot block the rest.
pub fn record(rows: &Rows<impl Readable>, id: GroupId) -> StoreResult<Option<Record>> {
    match rows.get(&RECORDS, &id) {
        Err(StoreError::Record(_)) => Ok(None),
        other => other,
    }
}

/// The database rounds a large row up to a power of two, so 64 KiB in one piece would take 128.
fn in_pages(mut bytes: &[u8]) -> Vec<&[u8]> {
    const PAGE_BYTES: usize = 4096;
    /// A key, and the head of its page.
    const OVERHEAD: usize = 64;
    let mut pieces = Vec::new();
    loop {
        let pages = (bytes.len() + OVERHEAD).next_power_of_two();
        if pages - bytes.len() - OVERHEAD < PAGE_BYTES {
            pieces.push(bytes);
            return pieces;
        }
        let (piece, rest) = bytes.split_at(pages / 2 - OVERHEAD);
        pieces.push(piece);
        bytes = rest;
    }
}

#[test]
fn pieces_add_up_and_waste_less_than_a_page() {
    for size in [0, 4032, 4033, 8129, 40_000, 65_472, 65_536] {
        let bytes = vec![7; size];
        let pieces = in_pages(&bytes);
        let taken: usize = pieces.iter().map(|piece| (piece.len() + 64).next_power_of_two()).sum();
        assert!(pieces.concat() == bytes && taken < size + 4096 + 64 * pieces.len(), "{size}");
    }
}
