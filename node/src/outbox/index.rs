//! The tables that say what the outbox holds. All but `WINDOWS` and `DROPPED` can be made again from
//! the folder.

use serde::{Deserialize, Serialize};
use strew_protocol::encoding::is_default;
use strew_protocol::report::Queued;
use strew_protocol::{BucketName, Key, ObjectName};

use super::file::{FOLDER, State};
use super::record::Meta;
use crate::storage::{
    Database, Durability, ReadRows, Readable, Rows, Schema, Space, StoreResult, Table, Transaction,
    Volume, WriteRows,
};

pub const SPACE: Space = Space::new(0);

pub const ITEMS: Table<u64, Item> = Table::new(1);
/// Each bucket's entries that are to be sent, in order.
pub const QUEUED: Table<(BucketName, u64), ()> = Table::new(2);
/// Each bucket's entries that are to be tried again.
pub const REFUSED: Table<(BucketName, u64), ()> = Table::new(3);
/// Each key's entries that are not replaced. The number is inverted, so that the newest is first.
const BY_KEY: Table<(ObjectName, u64), ()> = Table::new(4);
/// The entries that `status` shows as turned down.
const TURNED_DOWN: Table<u64, ()> = Table::new(5);
/// The entries that are files.
pub const FILES: Table<u64, ()> = Table::new(6);
pub const TOTALS: Table<(), Totals> = Table::new(7);
/// The chain that may have been sent for each bucket, and whose outcome is not yet on disk.
pub const WINDOWS: Table<BucketName, Vec<Sent>> = Table::new(8);
/// The buckets whose row in `WINDOWS` may have been lost with an earlier index.
pub const FORGOTTEN: Table<BucketName, ()> = Table::new(9);
/// Missing from an index that is new, or has only just been rebuilt.
pub const ESTABLISHED: Table<(), ()> = Table::new(10);
/// How many entries were dropped to make room, and their bytes.
pub const DROPPED: Table<(), (u64, u64)> = Table::new(11);

/// What a file takes, however few its bytes.
pub const BLOCK_BYTES: u64 = 4096;
const MAX_SHOWN: usize = 100;

/// What the index keeps of one entry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Item {
    #[serde(rename = "b")]
    pub bucket: BucketName,
    #[serde(rename = "k")]
    pub key: Key,
    #[serde(rename = "n")]
    pub size: u64,
    /// What it takes on disk beside its bytes.
    #[serde(rename = "o")]
    pub overhead: u64,
    #[serde(rename = "f", default, skip_serializing_if = "is_default")]
    pub is_file: bool,
    #[serde(rename = "s", default, skip_serializing_if = "is_default")]
    pub state: State,
    /// The state in its record or its file's name. That lags while a small entry is tried again,
    /// and if the entry cannot be read.
    #[serde(rename = "d", default, skip_serializing_if = "is_default")]
    pub stored: State,
    #[serde(rename = "r", default, skip_serializing_if = "is_default")]
    pub revision: u64,
    #[serde(rename = "w", default, skip_serializing_if = "is_default")]
    pub refusal: Option<String>,
}

/// Running sums over all entries.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Totals {
    /// Above every number that this index has seen.
    pub next: u64,
    pub entries: u64,
    pub bytes: u64,
    /// What the entries count against the capacity.
    pub charged: u64,
}

/// One entry of a chain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sent {
    pub number: u64,
    pub key: Key,
    pub ticket: u64,
}

impl Item {
    pub fn of_record(meta: &Meta) -> Self {
        Self {
            overhead: meta.overhead(),
            is_file: false,
            revision: meta.revision,
            ..Self::of_file(meta.name(), meta.size, meta.state)
        }
    }

    pub fn of_file(ObjectName { bucket, key }: ObjectName, size: u64, state: State) -> Self {
        Self {
            bucket,
            key,
            size,
            overhead: BLOCK_BYTES,
            is_file: true,
            state,
            stored: state,
            revision: 0,
            refusal: None,
        }
    }

    /// For a file whose record cannot be read. Its object's name was in that record, so it is listed
    /// under its own path, and never sent.
    pub fn of_unreadable_file(number: u64, size: u64, stored: State, cause: &str) -> Option<Self> {
        let name = ObjectName {
            bucket: "unreadable".parse().ok()?,
            key: super::file::path(number, stored).parse().ok()?,
        };
        let refusal = Some(format!("its file cannot be read: {cause}"));
        Some(Self { state: State::Unreadable, refusal, ..Self::of_file(name, size, stored) })
    }

    pub fn name(&self) -> ObjectName {
        ObjectName { bucket: self.bucket.clone(), key: self.key.clone() }
    }

    pub fn charge(&self) -> u64 {
        self.size.saturating_add(self.overhead)
    }

    pub fn listed(self, entry: u64) -> Queued {
        let refused = match self.state {
            State::Replaced => Some(format!(
                "{}; its key has been written since, so it will not be sent",
                self.refusal.as_deref().unwrap_or("it was turned down")
            )),
            State::Refused => {
                self.refusal.or(Some("it was turned down before the last restart".into()))
            }
            _ => self.refusal,
        };
        Queued { entry, bucket: self.bucket, key: self.key, size: self.size, refused }
    }
}

/// Keeps the tables in step with the records in the segments.
pub struct Entries;

impl Schema for Entries {
    type Id = u64;
    type Meta = Meta;
    const FOLDER: &'static str = FOLDER;
    const DRAFT: &'static str = "outbox/rebuilt.redb";

    fn add(transaction: &Transaction, records: Vec<(u64, Meta)>) -> StoreResult<()> {
        let mut rows = transaction.rows(SPACE)?;
        let mut totals = totals(&rows)?;
        for (number, meta) in records {
            let item = match rows.get(&ITEMS, &number)? {
                Some(known) if known.revision >= meta.revision => continue,
                known => Item {
                    refusal: known.and_then(|known| known.refusal),
                    ..Item::of_record(&meta)
                },
            };
            replace(&mut rows, &mut totals, number, Some(&item))?;
        }
        rows.put(&TOTALS, &(), &totals)
    }

    fn erase(transaction: &Transaction, numbers: &[u64]) -> StoreResult<()> {
        let mut rows = transaction.rows(SPACE)?;
        let mut totals = totals(&rows)?;
        for &number in numbers {
            replace(&mut rows, &mut totals, number, None)?;
        }
        rows.put(&TOTALS, &(), &totals)
    }

    fn finish_rebuild(_: &dyn Volume, old: &Database, new: &Database) -> StoreResult<()> {
        let Ok(old) = old.snapshot(SPACE) else { return Ok(()) };
        // A window that cannot be read is made up for by `FORGOTTEN`.
        for (bucket, window) in old.scan(WINDOWS.all(), None)?.map_while(Result::ok) {
            new.write_blocking(Durability::Later, |transaction| {
                transaction.rows(SPACE)?.put(&WINDOWS, &bucket, &window)
            })?;
        }
        for number in old.keys(TURNED_DOWN.all(), None)?.map_while(Result::ok) {
            let Ok(Some(known)) = old.get(&ITEMS, &number) else { continue };
            new.write_blocking(Durability::Later, |transaction| {
                let mut rows = transaction.rows(SPACE)?;
                // The record that said so may be rotten, and an older copy have taken its place.
                let is_outdated = |found: &Item| {
                    known.state == State::Replaced && found.revision <= known.revision
                };
                let Some(found) = rows.get(&ITEMS, &number)?.filter(is_outdated) else {
                    return Ok(());
                };
                let item = Item { state: State::Replaced, revision: known.revision, ..found };
                set(&mut rows, number, Some(&item))
            })?;
        }
        Ok(())
    }
}

/// Adds, changes or removes one entry.
pub fn set(rows: &mut WriteRows<'_>, number: u64, item: Option<&Item>) -> StoreResult<()> {
    let mut totals = totals(rows)?;
    replace(rows, &mut totals, number, item)?;
    rows.put(&TOTALS, &(), &totals)
}

fn replace(
    rows: &mut WriteRows<'_>,
    totals: &mut Totals,
    number: u64,
    item: Option<&Item>,
) -> StoreResult<()> {
    totals.next = totals.next.max(number.saturating_add(1));
    if let Some(old) = rows.get(&ITEMS, &number)? {
        rows.remove(&ITEMS, &number)?;
        mention(rows, number, &old, false)?;
        totals.entries = totals.entries.saturating_sub(1);
        totals.bytes = totals.bytes.saturating_sub(old.size);
        totals.charged = totals.charged.saturating_sub(old.charge());
    }
    if let Some(new) = item {
        rows.put(&ITEMS, &number, new)?;
        mention(rows, number, new, true)?;
        totals.entries += 1;
        totals.bytes = totals.bytes.saturating_add(new.size);
        totals.charged = totals.charged.saturating_add(new.charge());
    }
    Ok(())
}

/// Adds or removes an entry in the tables that lead to it.
fn mention(rows: &mut WriteRows<'_>, number: u64, item: &Item, present: bool) -> StoreResult<()> {
    if matches!(item.state, State::Queued | State::Refused) {
        let queue = if item.state == State::Queued { &QUEUED } else { &REFUSED };
        rows.set(queue, &(item.bucket.clone(), number), present)?;
        rows.set(&BY_KEY, &(item.name(), !number), present)?;
    }
    if item.state != State::Queued || item.refusal.is_some() {
        rows.set(&TURNED_DOWN, &number, present)?;
    }
    if item.is_file {
        rows.set(&FILES, &number, present)?;
    }
    Ok(())
}

pub fn totals(rows: &Rows<impl Readable>) -> StoreResult<Totals> {
    Ok(rows.get(&TOTALS, &())?.unwrap_or_default())
}

/// The entry that is this peer's last word on a key, and its state.
pub fn last_of(rows: &ReadRows, name: &ObjectName) -> StoreResult<Option<(u64, State)>> {
    let newest = rows.keys(BY_KEY.under(name), None)?.next().transpose()?;
    let Some(number) = newest.map(|(_, inverted)| !inverted) else { return Ok(None) };
    Ok(rows.get(&ITEMS, &number)?.map(|item| (number, item.state)))
}

/// The first entries of a bucket in `QUEUED` or `REFUSED`.
pub fn first_of(
    rows: &ReadRows,
    queue: &Table<(BucketName, u64), ()>,
    bucket: &BucketName,
    most: usize,
) -> StoreResult<Vec<u64>> {
    next_of(rows, queue, bucket, None, most)
}

/// As [`first_of`], for the entries that come after a number.
pub fn next_of(
    rows: &ReadRows,
    queue: &Table<(BucketName, u64), ()>,
    bucket: &BucketName,
    after: Option<u64>,
    most: usize,
) -> StoreResult<Vec<u64>> {
    let after = after.map(|number| (bucket.clone(), number));
    rows.keys(queue.under(bucket), after.as_ref())?.take(most).map(|row| Ok(row?.1)).collect()
}

/// The next bucket that has entries in `QUEUED` or `REFUSED`.
pub fn bucket_after(
    rows: &ReadRows,
    queue: &Table<(BucketName, u64), ()>,
    after: Option<&BucketName>,
) -> StoreResult<Option<BucketName>> {
    let after = after.map(|bucket| (bucket.clone(), u64::MAX));
    Ok(rows.keys(queue.all(), after.as_ref())?.next().transpose()?.map(|(bucket, _)| bucket))
}

pub fn list(rows: &ReadRows, from: u64, most: usize) -> StoreResult<Vec<Queued>> {
    let items = rows.scan(ITEMS.all(), from.checked_sub(1).as_ref())?;
    items.take(most).map(|row| row.map(|(number, item)| item.listed(number))).collect()
}

/// The first entries that were turned down.
pub fn turned_down(rows: &ReadRows) -> StoreResult<Vec<Queued>> {
    let mut listed = Vec::new();
    for number in rows.keys(TURNED_DOWN.all(), None)?.take(MAX_SHOWN) {
        let number = number?;
        listed.extend(rows.get(&ITEMS, &number)?.map(|item| item.listed(number)));
    }
    Ok(listed)
}
