//! The catalog's database.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use crate::storage::{Database, Durability, ReadRows, Space, StoreResult, Transaction};
use crate::tasks::blocking;

/// Any failure ends the manager, since memory and disk may then disagree.
#[derive(Clone)]
pub struct Store {
    database: Arc<Database>,
    pub(super) failed: CancellationToken,
    damaged: CancellationToken,
}

impl Store {
    pub fn new(database: Arc<Database>) -> Self {
        Self { database, failed: CancellationToken::new(), damaged: CancellationToken::new() }
    }

    /// Checkpoints and checks the database, until that fails.
    pub async fn maintain(&self) {
        drop(self.watch::<()>(Err(self.database.maintain().await)));
    }

    /// Runs any other work on the database, on a thread that may wait for the disk.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        let database = self.database.clone();
        self.watch(blocking(move || work(&database)).await)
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
        read: impl Fn(&ReadRows) -> StoreResult<T> + Send + 'static,
    ) -> StoreResult<T> {
        self.watch(self.database.glance(space, read).await)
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
