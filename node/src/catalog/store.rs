//! The catalog's database.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::batched_reads::BatchedReads;
use crate::storage::{Database, Durability, ReadRows, Space, StoreResult, Transaction};
use crate::tasks::blocking;

/// Any failure ends the manager, since memory and disk may then disagree.
#[derive(Clone)]
pub struct Store {
    database: Arc<Database>,
    batched_reads: BatchedReads,
    pub(super) failed: CancellationToken,
    damaged: CancellationToken,
}

impl Store {
    pub fn new(database: Arc<Database>) -> Self {
        let (batched_reads, failed, damaged) = Default::default();
        Self { database, batched_reads, failed, damaged }
    }

    pub fn is_damaged(&self) -> bool {
        self.damaged.is_cancelled()
    }

    pub async fn read<T: Send + 'static>(
        &self,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        self.watch(self.database.read(space, read).await)
    }

    /// As [`Self::read`], for the rows of one object.
    pub async fn glance<T: Send + 'static>(
        &self,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let database = self.database.clone();
        self.watch(self.batched_reads.run(move || database.read_blocking(space, read)).await)
    }

    /// As [`Self::read`], and keeps the rows for more.
    pub async fn snapshot<T: Send + 'static>(
        &self,
        space: Space,
        read: impl FnOnce(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<(ReadRows, T)> {
        let database = self.database.clone();
        self.watch(
            blocking(move || {
                database.snapshot(space).and_then(|rows| read(&rows).map(|read| (rows, read)))
            })
            .await,
        )
    }

    pub async fn write<T: Send + 'static>(
        &self,
        durability: Durability,
        change: impl FnOnce(&Transaction) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        self.watch(self.database.write(durability, change).await)
    }

    fn watch<T>(&self, result: StoreResult<T>) -> StoreResult<T> {
        if let Err(error) = &result
            && !self.failed.is_cancelled()
        {
            tracing::warn!("the catalog on this peer failed: {error}");
            if error.is_damage() {
                self.damaged.cancel();
            }
            self.failed.cancel();
        }
        result
    }
}
