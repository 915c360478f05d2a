//! Reads a database of disk format 1: redb with a table for each space, and a row for each row.

use std::sync::Arc;

use bytes::Bytes;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};

use super::block_file::{BlockFile, contain};
use super::checkpoint::Checkpoint;
use super::overlay::Overlay;
use super::{StoreResult, Volume};

type Plain = &'static [u8];

/// A database that release 0.1 wrote.
pub struct OldDatabase(BlockFile);

impl OldDatabase {
    /// Opens a file without changing it. `None` if it is missing, or of today's format.
    pub fn open(volume: &dyn Volume, path: &str) -> StoreResult<Option<Self>> {
        if !volume.exists(path)? {
            return Ok(None);
        }
        let file = BlockFile::open(Arc::new(Overlay::new(volume.open(path)?)?))?;
        let has_tables =
            contain(|| Ok(file.redb()?.begin_read()?.list_tables()?.next().is_some()))?;
        Ok((has_tables && !Checkpoint::is_in(&file)?).then_some(Self(file)))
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
    ) -> StoreResult<Vec<(Bytes, Bytes)>> {
        contain(|| {
            let snapshot = self.0.redb()?.begin_read()?;
            let table = snapshot.open_table(TableDefinition::<Plain, Plain>::new(table))?;
            let mut page = Vec::new();
            let mut total = 0;
            for row in table.range(start..end)? {
                let (key, value) = row?;
                let (key, value) = (key.value(), value.value());
                page.push((Bytes::copy_from_slice(key), Bytes::copy_from_slice(value)));
                total += key.len() + value.len();
                if total >= bytes {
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
