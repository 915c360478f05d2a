//! Gives each bucket its turn, and forwards the entries that go alone.
//!
//! The catalog remembers the ticket of the last one that it committed, and turns away any attempt
//! that a later one has overtaken. So an entry commits once, however often it is sent.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_protocol::calls::control::Put;
use strew_protocol::command::{Command, Rejection};
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_BUCKETS};
use strew_protocol::{Ack, BucketName, Error, ErrorKind, ObjectName, Result};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;

use super::doubt::MAX_WINDOW;
use super::file::{Record, State};
use super::index::{self, ITEMS, QUEUED, REFUSED};
use super::store::is_lasting;
use super::window::Pace;
use super::{Outbox, unreadable};
use crate::catalog::{Catalogs, rejected};
use crate::storage::{ReadRows, Table};
use crate::tasks::Deadline;
use crate::transfer::Writer;

const BUCKETS_AT_ONCE: usize = 16;
pub const TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_millis(500);
const EXPLAIN_EVERY: Duration = Duration::from_secs(5);
/// Peers may have joined, or room been made, since an entry was turned down.
const ASK_AGAIN_EVERY: Duration = Duration::from_secs(30);

/// The worker that empties the outbox.
pub struct Forwarder {
    pub(super) outbox: Arc<Outbox>,
    pub(super) writer: Writer,
    pub(super) catalogs: Arc<Catalogs>,
    /// One for each entry of a window under way.
    pub(super) places: Semaphore,
}

/// What a bucket is to do next.
struct Turn {
    bucket: BucketName,
    pace: Pace,
    /// The most entries in one of its windows, given how many buckets are active.
    share: usize,
    /// Whether its refused entries are to be queued again, if nothing else is queued.
    asks_again: bool,
}

impl Forwarder {
    pub fn new(outbox: Arc<Outbox>, writer: Writer, catalogs: Arc<Catalogs>) -> Self {
        Self { outbox, writer, catalogs, places: Semaphore::new(2 * MAX_WINDOW) }
    }

    pub async fn run(self) {
        let (turns, mut due) = mpsc::channel(BUCKETS_AT_ONCE);
        let (ended, endings) = mpsc::channel(BUCKETS_AT_ONCE);
        // The turns go on while the next are looked up, which may need the disk.
        let taking_turns = async {
            let mut sending = FuturesUnordered::new();
            loop {
                tokio::select! {
                    Some(turn) = due.recv() => sending.push(self.take(turn)),
                    Some(turn) = sending.next() => drop(ended.send(turn).await),
                    else => return,
                }
            }
        };
        tokio::join!(self.give_turns(turns, endings), taking_turns);
    }

    async fn give_turns(&self, turns: mpsc::Sender<Turn>, mut endings: mpsc::Receiver<Turn>) {
        let mut busy = BTreeSet::new();
        let mut paces = BTreeMap::<BucketName, Pace>::new();
        let mut last_queued = None;
        let mut last_refused = None;
        let mut ask_again = Instant::now() + TIMEOUT;
        loop {
            let changed = self.outbox.store.changed.notified();
            let mut wake_at = ask_again;
            let mut asks_again = vec![false];
            if ask_again <= Instant::now() {
                ask_again = Instant::now() + ASK_AGAIN_EVERY;
                wake_at = ask_again;
                asks_again.push(true);
            }
            for asks_again in asks_again {
                let (queue, last) = match asks_again {
                    true => (&REFUSED, &mut last_refused),
                    false => (&QUEUED, &mut last_queued),
                };
                let buckets = self.next_buckets(queue, last.clone(), &busy).await;
                let buckets = buckets.unwrap_or_else(|error| {
                    tracing::debug!("{error:#}");
                    wake_at = Instant::now() + RETRY_AFTER;
                    Vec::new()
                });
                let share = MAX_WINDOW / (busy.len() + buckets.len()).max(1);
                for bucket in buckets {
                    busy.insert(bucket.clone());
                    *last = Some(bucket.clone());
                    let pace = paces.remove(&bucket).unwrap_or_default();
                    drop(turns.send(Turn { bucket, pace, share, asks_again }).await);
                }
            }
            self.forget_obstacles_of_idle_buckets(&busy);
            tokio::select! {
                () = changed => {}
                Some(Turn { bucket, pace, .. }) = endings.recv() => {
                    busy.remove(&bucket);
                    if paces.len() >= MAX_BUCKETS {
                        paces.pop_first();
                    }
                    paces.insert(bucket, pace);
                }
                () = tokio::time::sleep_until(wake_at) => {}
            }
        }
    }

    /// The buckets of a queue that may have a turn now. They begin after `last` and go round, so
    /// that buckets which cannot be reached do not keep the rest waiting.
    async fn next_buckets(
        &self,
        queue: &'static Table<(BucketName, u64), ()>,
        last: Option<BucketName>,
        busy: &BTreeSet<BucketName>,
    ) -> Result<Vec<BucketName>> {
        let busy = busy.clone();
        let looking = self.outbox.look(move |rows| {
            let mut found = Vec::new();
            for mut after in [last.clone(), None] {
                while busy.len() + found.len() < BUCKETS_AT_ONCE {
                    after = index::bucket_after(rows, queue, after.as_ref())?;
                    let Some(bucket) = &after else { break };
                    if !busy.contains(bucket) && !found.contains(bucket) {
                        found.push(bucket.clone());
                    }
                }
            }
            Ok(found)
        });
        looking.await
    }

    /// While there are turns to spare, a bucket without one has nothing queued.
    fn forget_obstacles_of_idle_buckets(&self, busy: &BTreeSet<BucketName>) {
        if busy.len() < BUCKETS_AT_ONCE {
            self.outbox.obstacles.lock().retain(|bucket, _| busy.contains(bucket));
        }
    }

    async fn take(&self, mut turn: Turn) -> Turn {
        let Turn { bucket, pace, share, asks_again } = &mut turn;
        let taken = match asks_again {
            true => self.requeue(bucket).await,
            false => self.forward_head(bucket, *share, pace).await,
        };
        if let Err(error) = taken {
            self.note_obstacle(bucket, &error);
            tokio::time::sleep(RETRY_AFTER).await;
        } else {
            self.outbox.obstacles.lock().remove(bucket);
            if self.outbox.store.is_empty() {
                self.outbox.drained.notify_one();
            }
        }
        turn
    }

    fn note_obstacle(&self, bucket: &BucketName, error: &Error) {
        let mut obstacles = self.outbox.obstacles.lock();
        obstacles.insert(bucket.clone(), format!("{error:#}"));
        // Only the first is ever shown.
        if obstacles.len() > BUCKETS_AT_ONCE {
            obstacles.pop_last();
        }
    }

    async fn forward_head(&self, bucket: &BucketName, share: usize, pace: &mut Pace) -> Result<()> {
        self.resolve_doubt(bucket, pace).await?;
        if self.forward_windows(bucket, share, pace).await? {
            return Ok(());
        }
        let own = bucket.clone();
        let head = self.outbox.look(move |rows| index::first_of(rows, &QUEUED, &own, 1)).await?;
        if let Some(&number) = head.first() {
            self.forward_alone(number).await?;
            pace.went_alone();
        }
        Ok(())
    }

    /// Only into an empty queue: an entry whose outcome is unknown must stay at its head.
    async fn requeue(&self, bucket: &BucketName) -> Result<()> {
        let bucket = bucket.clone();
        let requeueing = self.outbox.change(move |store| {
            let first =
                |queue, most| store.read(|rows| index::first_of(rows, queue, &bucket, most));
            if !first(&QUEUED, 1)?.is_empty() {
                return Ok(Vec::new());
            }
            // An old list must not be taken to speak of the entries that come back.
            store.window_in_doubt(&bucket)?;
            first(&REFUSED, MAX_BATCH_GROUPS)
        });
        for number in requeueing.await? {
            self.outbox
                .change(move |store| store.refile(number, State::Refused, State::Queued, None))
                .await?;
        }
        Ok(())
    }

    async fn forward_alone(&self, number: u64) -> Result<()> {
        let _sending = self.outbox.store.mark_sending(vec![number]);
        let entry = match self.outbox.try_entry(number, true).await? {
            Some(Ok(entry)) => entry,
            None => return Ok(()),
            Some(Err(error)) if is_lasting(&error) => {
                return self.turn_down(number, unreadable(error)).await;
            }
            // A passing fault must not let later entries go first.
            Some(Err(error)) => return Err(unreadable(error)),
        };
        let Record { size, ticket, .. } = entry.record;
        let payload = entry.stream(0..size).into();
        let sent = tokio::select! {
            sent = self.writer.put(as_sent(&entry.record), Some(ticket), payload, TIMEOUT) => sent,
            () = self.until_any_is_dropped(vec![number]) => return Ok(()),
            never = self.keep_explaining(&entry.record.put.name.bucket) => never,
        };
        if let Err(error) = sent {
            use ErrorKind::{ConditionFailed, Invalid, Refused};
            if !matches!(error.kind(), Refused | Invalid | ConditionFailed) {
                return Err(error);
            } else if !self.was_forwarded(entry.record.put.name, ticket).await? {
                return self.turn_down(number, error).await;
            }
        }
        self.outbox.change(move |store| store.erase(&[number])).await
    }

    /// An entry that is dropped must be sent no further. It would otherwise land on top of whatever
    /// is written after the drop.
    pub(super) async fn until_any_is_dropped(&self, numbers: Vec<u64>) {
        let are_all_there = move |rows: &ReadRows| {
            numbers.iter().try_fold(true, |all, number| Ok(all && rows.has(&ITEMS, number)?))
        };
        loop {
            let changed = self.outbox.store.changed.notified();
            if matches!(self.outbox.look(are_all_there.clone()).await, Ok(false)) {
                return;
            }
            changed.await;
        }
    }

    /// A large entry waits out a cut with no error, so the cause is looked for beside it.
    async fn keep_explaining<T>(&self, bucket: &BucketName) -> T {
        loop {
            tokio::time::sleep(EXPLAIN_EVERY).await;
            let finding = async {
                let zone = self.catalogs.home(bucket, Deadline::after(TIMEOUT)).await?;
                self.catalogs.find_leader(&zone, TIMEOUT).await
            };
            match finding.await {
                Ok(()) => drop(self.outbox.obstacles.lock().remove(bucket)),
                Err(error) => self.note_obstacle(bucket, &error),
            }
        }
    }

    async fn turn_down(&self, number: u64, cause: Error) -> Result<()> {
        let refusal = format!("{cause:#}");
        tracing::debug!("entry {number} of the outbox was turned down: {refusal}");
        self.outbox
            .change(move |store| store.refile(number, State::Queued, State::Refused, Some(refusal)))
            .await
    }

    /// An earlier attempt, perhaps in an earlier run, may have committed with no answer.
    async fn was_forwarded(&self, name: ObjectName, ticket: u64) -> Result<bool> {
        let deadline = Deadline::after(TIMEOUT);
        let zone = match self.catalogs.home(&name.bucket, deadline).await {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            zone => zone?,
        };
        match self.catalogs.change(&zone, Command::Enquire { name, ticket }, deadline).await? {
            Ok(_) => Ok(false),
            Err(Rejection::Forwarded) => Ok(true),
            Err(rejection) => Err(rejected(&rejection)),
        }
    }
}

/// The put that forwards an entry.
pub fn as_sent(record: &Record) -> Put {
    Put { ack: Ack::Target, size: Some(record.size), ..record.put.clone() }
}
