//! Batches changes to the database, so that many share one sync.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot};

use super::open::DbOpener;
use super::tables::{Change, GROUPS, TOTALS};
use crate::batching::Batcher;
use crate::storage::{Durability, StoreError, StoreResult};
use crate::tasks::{Tasks, blocking};

const BATCH: usize = 64;
const MEND_PAUSE: Duration = Duration::from_secs(1);

type Job =
    (Box<dyn FnOnce(&mut Change<'_>) -> StoreResult<()> + Send>, oneshot::Sender<StoreResult<()>>);

/// Queues changes for the one task that writes to the groups' database.
pub struct Committer {
    jobs: mpsc::Sender<Job>,
    trouble: Arc<Trouble>,
}

/// A failure that a reader met.
#[derive(Default)]
struct Trouble {
    failed: Notify,
    damaged: Notify,
}

impl Committer {
    pub fn start(opener: Arc<DbOpener>, tasks: &Tasks) -> Self {
        let (jobs, queue) = mpsc::channel(BATCH);
        let trouble = Arc::<Trouble>::default();
        tasks.spawn_worker("group-commits", run(opener, queue, trouble.clone()));
        Self { jobs, trouble }
    }

    /// Returns once `change` is on the disk.
    pub async fn commit(
        &self,
        change: impl FnOnce(&mut Change<'_>) -> StoreResult<()> + Send + 'static,
    ) -> StoreResult<()> {
        let (done, result) = oneshot::channel();
        self.jobs.send((Box::new(change), done)).await.map_err(|_| StoreError::Closed)?;
        result.await.unwrap_or(Err(StoreError::Closed))
    }

    /// Has the database mended, if a read's error calls for it.
    pub fn report(&self, error: &StoreError) {
        match error {
            StoreError::Damaged(_) => self.trouble.damaged.notify_one(),
            StoreError::Io(_) => self.trouble.failed.notify_one(),
            StoreError::Record(_) | StoreError::Closed => {}
        }
    }
}

async fn run(opener: Arc<DbOpener>, queue: mpsc::Receiver<Job>, trouble: Arc<Trouble>) {
    let (mut queue, mut jobs) = (Batcher::new(queue), Vec::new());
    let is_full = |jobs: &[Job]| jobs.len() >= BATCH;
    loop {
        let damaged = tokio::select! {
            true = queue.fill(&mut jobs, is_full) => match commit(&opener, std::mem::take(&mut jobs)).await {
                Ok(()) => continue,
                Err(error) => {
                    tracing::warn!("could not write to the groups' database: {error}");
                    error.is_damage()
                }
            },
            () = trouble.failed.notified() => false,
            () = trouble.damaged.notified() => true,
        };
        opener.accounts.set_broken(true);
        while let Err(error) = opener.clone().mend(damaged).await {
            tracing::debug!("the groups' database cannot be opened yet: {error}");
            let refusing = async {
                while queue.fill(&mut jobs, is_full).await {
                    jobs.drain(..).for_each(|(_, done)| drop(done.send(Err(copy(&error)))));
                }
            };
            tokio::select! {
                () = refusing => {}
                () = opener.serve_until_writable(MEND_PAUSE) => {}
            }
        }
        opener.accounts.set_broken(false);
    }
}

async fn commit(opener: &Arc<DbOpener>, jobs: Vec<Job>) -> StoreResult<()> {
    let (changes, waiters): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
    let opener = opener.clone();
    let committed = blocking(move || {
        let totals = opener.database.write_blocking(Durability::Synced, |transaction| {
            let rows = transaction.rows(GROUPS)?;
            let mut change = Change { totals: rows.get(&TOTALS, &())?.unwrap_or_default(), rows };
            changes.into_iter().try_for_each(|apply| apply(&mut change))?;
            change.rows.put(&TOTALS, &(), &change.totals).map(|()| change.totals)
        })?;
        opener.accounts.set_stored(totals);
        Ok(())
    })
    .await;
    for waiter in waiters {
        drop(waiter.send(committed.as_ref().copied().map_err(copy)));
    }
    committed
}

fn copy(error: &StoreError) -> StoreError {
    match error {
        StoreError::Io(cause) => io::Error::new(cause.kind(), cause.to_string()).into(),
        other => io::Error::other(other.to_string()).into(),
    }
}
