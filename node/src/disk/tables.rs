//! The holder's tables, and the changes that keep them in step.

use serde::{Deserialize, Serialize};
use strew_protocol::{
    BucketName, Epoch, GroupId, History, Label, Name, ObjectName, Run, Signed, Version,
};

use crate::storage::{Readable, Rows, Space, StoreResult, Table, Transaction, WriteRows};

pub const GROUPS: Space = Space::new(0);

pub const TOTALS: Table<(), Totals> = Table::new(1);
pub const RECORDS: Table<GroupId, Record> = Table::new(2);
// Disk format 1 had the bytes of small groups under tag 3.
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

/// Counters for all the groups.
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

/// A stored group's row: its label, and whether its bytes are in a segment or in a file of their own.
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
    /// Runs `change` on the tables, and keeps their totals.
    pub fn within<T>(
        transaction: &Transaction,
        change: impl FnOnce(&mut Change<'_>) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let rows = transaction.rows(GROUPS)?;
        let before = rows.get(&TOTALS, &())?.unwrap_or_default();
        let mut tables = Change { rows, totals: before };
        let result = change(&mut tables)?;
        if tables.totals != before {
            tables.rows.put(&TOTALS, &(), &tables.totals)?;
        }
        Ok(result)
    }

    /// Adds a group that is not committed yet. One that is here already stays as it is.
    pub fn add(&mut self, id: GroupId, record: &Record) -> StoreResult<()> {
        if self.rows.has(&RECORDS, &id)? {
            return Ok(());
        }
        self.totals.used += record.used_bytes(id);
        self.rows.put(&RECORDS, &id, record)?;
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
        // A write's own group has no version until it is listed, which spares most a lookup.
        if old.label.is_committed() || old.label.name != label.name {
            self.unlist(id, &old.label.name)?;
        }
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
        self.rows.remove(&UNSETTLED, &id)?;
        self.set_unlisted(id, false)?;
        self.rows.remove(&RETIRED, &id).map(drop)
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

pub fn record(rows: &Rows<impl Readable>, id: GroupId) -> StoreResult<Option<Record>> {
    rows.get(&RECORDS, &id)
}
