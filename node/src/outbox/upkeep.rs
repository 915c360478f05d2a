//! Keeps the index checkpointed, and gives back the room of entries that have gone.

use std::sync::Arc;
use std::time::Duration;

use super::Outbox;
use super::store::Store;
use crate::storage::{StoreError, StoreResult};
use crate::tasks::blocking;

const TIDY_EVERY: Duration = Duration::from_secs(30);
/// An outbox that keeps up with its puts is drained after each one, and must not be tidied as often.
const TIDY_AT_MOST_EVERY: Duration = Duration::from_secs(5);

pub async fn keep_checkpointing(store: Arc<Store>) {
    store.opened.notified().await;
    loop {
        let error = store.database.maintain().await;
        tracing::debug!("the index of the outbox failed: {error}");
        let store = store.clone();
        let reopening = blocking(move || {
            store.filing.lock().note_failure(&error);
            store.with_index(|_| Ok(()))
        });
        // If this fails too, the next tidy-up or change tries again.
        drop(reopening.await);
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

pub async fn keep_tidying(outbox: Arc<Outbox>) {
    loop {
        drop(tokio::time::timeout(TIDY_EVERY, outbox.drained.notified()).await);
        let store = outbox.store.clone();
        let tidied: StoreResult<()> = blocking(move || {
            store.remove_leftovers();
            store.tidy()
        })
        .await;
        tidied.unwrap_or_else(|error: StoreError| {
            tracing::debug!("cannot tidy the outbox: {error}");
        });
        tokio::time::sleep(TIDY_AT_MOST_EVERY).await;
    }
}
