//! Batches changes to the store, so that many share one sync.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use strew_protocol::limits::MIB;
use strew_protocol::{GroupId, Label};
use tokio::sync::{Notify, mpsc, oneshot};

use super::open::DbOpener;
use super::small::Store;
use super::tables::{Change, GROUPS, RECORDS};
use crate::batching::Batcher;
use crate::storage::{Durability, StoreError, StoreResult};
use crate::tasks::{Tasks, blocking};

const BATCH: usize = 256;
const BATCH_BYTES: usize = MIB;
const MEND_PAUSE: Duration = Duration::from_secs(1);

type Edit = Box<dyn FnOnce(&mut Change<'_>) -> StoreResult<()> + Send>;

enum Work {
    Add(GroupId, Box<Label>, Bytes),
    Edit(Edit),
    Erase(Vec<GroupId>),
}

type Waiter = oneshot::Sender<StoreResult<()>>;
type Job = (Work, Waiter);

/// Queues changes for the one task that makes them.
pub struct Committer {
    jobs: mpsc::Sender<Job>,
    trouble: Arc<Trouble>,
}

/// A failure that a reader, a checkpoint or a compaction met.
#[derive(Default)]
struct Trouble {
    failed: Notify,
    damaged: Notify,
}

impl Trouble {
    fn report(&self, error: &StoreError) {
        match error {
            error if error.is_damage() => self.damaged.notify_one(),
            StoreError::Io(_) => self.failed.notify_one(),
            _ => {}
        }
    }
}

impl Committer {
    pub fn start(opener: Arc<DbOpener>, tasks: &Tasks) -> Self {
        let (jobs, queue) = mpsc::channel(BATCH);
        let trouble = Arc::<Trouble>::default();
        let database = opener.store.database.clone();
        tasks.spawn_worker("group-commits", run(opener, queue, trouble.clone()));
        let reporting = trouble.clone();
        tasks.spawn_worker("group-checkpoints", async move {
            loop {
                reporting.report(&database.maintain().await);
            }
        });
        Self { jobs, trouble }
    }

    /// Returns once a small group is on the disk. One that is here already stays as it is.
    pub async fn add(&self, id: GroupId, label: Label, bytes: Bytes) -> StoreResult<()> {
        self.queue(Work::Add(id, Box::new(label), bytes)).await
    }

    /// Returns once `change` is on the disk.
    pub async fn commit(
        &self,
        change: impl FnOnce(&mut Change<'_>) -> StoreResult<()> + Send + 'static,
    ) -> StoreResult<()> {
        self.queue(Work::Edit(Box::new(change))).await
    }

    /// Returns once these groups are durably gone from the index and the segments.
    pub async fn erase(&self, ids: Vec<GroupId>) -> StoreResult<()> {
        self.queue(Work::Erase(ids)).await
    }

    /// Has the store mended, if an error calls for it.
    pub fn report(&self, error: &StoreError) {
        self.trouble.report(error);
    }

    async fn queue(&self, work: Work) -> StoreResult<()> {
        let (done, result) = oneshot::channel();
        self.jobs.send((work, done)).await.map_err(|_| StoreError::Closed)?;
        result.await.unwrap_or(Err(StoreError::Closed))
    }
}

async fn run(opener: Arc<DbOpener>, queue: mpsc::Receiver<Job>, trouble: Arc<Trouble>) {
    let mut queue = Batcher::new(queue);
    let mut jobs = Vec::new();
    let is_full = |jobs: &[Job]| {
        let bytes = |(work, _): &Job| if let Work::Add(.., bytes) = work { bytes.len() } else { 0 };
        jobs.len() >= BATCH || jobs.iter().map(bytes).sum::<usize>() >= BATCH_BYTES
    };
    loop {
        let damaged = tokio::select! {
            true = queue.fill(&mut jobs, is_full) => match commit(&opener, std::mem::take(&mut jobs)).await {
                Ok(()) => continue,
                Err(error) => {
                    tracing::warn!("could not write to the store of groups: {error}");
                    error.is_damage()
                }
            },
            () = trouble.failed.notified() => false,
            () = trouble.damaged.notified() => true,
        };
        opener.accounts.set_broken(true);
        while let Err(error) = opener.clone().mend(damaged).await {
            tracing::debug!("the store of groups cannot be opened yet: {error}");
            let refusing = async {
                while queue.fill(&mut jobs, is_full).await {
                    jobs.drain(..).for_each(|(_, done)| drop(done.send(Err(error.copy()))));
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

/// New groups go first, and are answered first, since writers wait for those.
async fn commit(opener: &Arc<DbOpener>, jobs: Vec<Job>) -> StoreResult<()> {
    let (adds, others): (Vec<_>, Vec<_>) =
        jobs.into_iter().partition(|(work, _)| matches!(work, Work::Add(..)));
    let mut outcome = Ok(());
    for jobs in [adds, others].into_iter().filter(|jobs| !jobs.is_empty()) {
        let (works, waiters): (Vec<_>, Vec<_>) = jobs.into_iter().unzip();
        if outcome.is_ok() {
            let opener = opener.clone();
            outcome =
                blocking(move || apply(&opener.store, works).and_then(|()| opener.count())).await;
        }
        for waiter in waiters {
            drop(waiter.send(outcome.as_ref().copied().map_err(StoreError::copy)));
        }
    }
    outcome
}

fn apply(store: &Store, works: Vec<Work>) -> StoreResult<()> {
    let rows = store.database.snapshot(GROUPS)?;
    let mut seen = HashSet::new();
    let mut added = Vec::new();
    let mut edits = Vec::new();
    let mut erased = Vec::new();
    for work in works {
        match work {
            Work::Add(id, ..) if !seen.insert(id) || rows.has(&RECORDS, &id)? => {}
            Work::Add(id, label, bytes) => added.push((id, *label, bytes)),
            Work::Edit(edit) => edits.push(edit),
            Work::Erase(ids) => erased.extend(ids),
        }
    }
    drop(rows);
    store.append(added)?;
    if edits.is_empty() && erased.is_empty() {
        return Ok(());
    }
    store.erase(erased)?;
    store.database.write_blocking(Durability::Synced, |transaction| {
        Change::within(transaction, |change| edits.into_iter().try_for_each(|edit| edit(change)))
    })
}
