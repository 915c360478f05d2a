//! Reads a database of disk format 1: redb with a table for each space, and a row for each row.

use std::sync::Arc;

use bytes::Bytes;
use redb::{AccessGuard, ReadableDatabase, ReadableTable, TableDefinition, TableHandle};

use super::block_file::{BlockFile, contain};
use super::overlay::Overlay;
use super::{StoreResult, Volume};

type Plain = &'static [u8];

/// A database that release 0.1 wrote.
pub struct OldDatabase(BlockFile);

/// Some neighbouring rows of a table.
#[derive(Default)]
pub struct OldPage {
    /// In the order of their keys. With none, the range has ended.
    pub rows: Vec<(Bytes, Bytes)>,
    /// Rows that lay out of order, so either their keys or their neighbours' are damaged.
    pub strays: Vec<(Bytes, Bytes)>,
}

/// Whether a file has the tables of format 1.
pub(super) fn is_in(file: &BlockFile) -> StoreResult<bool> {
    let is_old = |name: &str| ["groups", "state", "log"].contains(&name);
    contain(|| Ok(file.redb()?.begin_read()?.list_tables()?.any(|table| is_old(table.name()))))
}

impl OldDatabase {
    /// Opens a file without changing it. `None` if it is missing, or of today's format.
    pub fn open(volume: &dyn Volume, path: &str) -> StoreResult<Option<Self>> {
        if !volume.exists(path)? {
            return Ok(None);
        }
        let file = BlockFile::open(Arc::new(Overlay::new(volume.open(path)?)?))?;
        Ok(is_in(&file)?.then_some(Self(file)))
    }

    /// Checks every page. Only this finds a damaged key, since a row's checksum leaves its key out.
    pub fn verify(&mut self) -> StoreResult<()> {
        contain(|| Ok(self.0.redb_mut()?.check_integrity().map(drop)?))
    }

    /// About `bytes` of a table's rows, from `start` up to `end`.
    pub fn page(
        &self,
        table: &str,
        start: &[u8],
        end: &[u8],
        bytes: usize,
    ) -> StoreResult<OldPage> {
        contain(|| {
            let snapshot = self.0.redb()?.begin_read()?;
            let table = snapshot.open_table(TableDefinition::<Plain, Plain>::new(table))?;
            let copy = |(key, value): (AccessGuard<Plain>, AccessGuard<Plain>)| {
                (Bytes::copy_from_slice(key.value()), Bytes::copy_from_slice(value.value()))
            };
            let mut rows = table.range(start..)?.map(|row| row.map(copy)).peekable();
            let mut page = OldPage::default();
            let mut total = 0;
            while total < bytes || page.rows.is_empty() {
                let Some((key, value)) = rows.next().transpose()? else { break };
                let follows =
                    |key: &[u8]| page.rows.last().map_or(key >= start, |(last, _)| *key > **last);
                // A damaged key must not decide where this or the next page ends.
                let next = rows.peek().and_then(|next| next.as_ref().ok());
                let is_stray =
                    !follows(&key) || next.is_some_and(|(next, _)| *next < key && follows(next));
                if (start..end).contains(&&*key) {
                    total += key.len() + value.len();
                    if is_stray { &mut page.strays } else { &mut page.rows }.push((key, value));
                } else if !is_stray {
                    break;
                }
            }
            Ok(page)
        })
    }

    /// Removes the rows in some ranges of a table, and gives their room back to the disk.
    pub fn shrink(
        volume: &dyn Volume,
        path: &str,
        table: &str,
        ranges: &[(Vec<u8>, Vec<u8>)],
    ) -> StoreResult<()> {
        /// A commit needs room for every page that it changes.
        const ROWS_PER_COMMIT: usize = 256;
        let mut file = BlockFile::open(volume.create(path)?)?;
        contain(|| {
            for (start, end) in ranges {
                loop {
                    let mut transaction = file.redb()?.begin_write()?;
                    transaction.set_two_phase_commit(true);
                    let mut rows =
                        transaction.open_table(TableDefinition::<Plain, Plain>::new(table))?;
                    let removed = rows.extract_if(&**start..&**end, |_, _| true)?;
                    let count = removed
                        .take(ROWS_PER_COMMIT)
                        .try_fold(0, |count, row| row.map(|_| count + 1))?;
                    drop(rows);
                    transaction.commit()?;
                    if count < ROWS_PER_COMMIT {
                        break;
                    }
                }
            }
            Ok(file.redb_mut()?.compact(redb::CompactionMode::Balanced).map(drop)?)
        })
    }
}
