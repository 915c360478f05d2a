//! Forwards each bucket's entries one at a time.
//!
//! The catalog remembers the ticket of the last one that it committed, and turns away any attempt
//! that a later one has overtaken. So an entry commits once, however often it is sent.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_protocol::calls::control::Put;
use strew_protocol::command::{Command, Rejection};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Ack, BucketName, Error, ErrorKind, ObjectName, Result};
use tokio::time::Instant;

use super::file::{self, State};
use super::{Outbox, unreadable};
use crate::catalog::{Catalogs, rejected};
use crate::storage::StoreError;
use crate::tasks::Deadline;
use crate::transfer::Writer;

const BUCKETS_AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// Peers may have joined, or room been made, since an entry was turned down.
const ASK_AGAIN_EVERY: Duration = Duration::from_secs(30);

/// The worker that empties the outbox.
pub struct Forwarder {
    pub outbox: Arc<Outbox>,
    pub writer: Writer,
    pub catalogs: Arc<Catalogs>,
}

impl Forwarder {
    pub async fn run(self) {
        let tidying = async {
            loop {
                tokio::time::sleep(ASK_AGAIN_EVERY).await;
                self.outbox.remove_leftovers().await;
            }
        };
        tokio::join!(self.keep_forwarding(), tidying);
    }

    async fn keep_forwarding(&self) {
        let (mut sending, mut busy, mut turn) = (FuturesUnordered::new(), HashSet::new(), 0);
        let mut ask_again = Instant::now() + TIMEOUT;
        loop {
            let changed = self.outbox.changed.notified();
            let mut heads: Vec<_> = self
                .outbox
                .index
                .lock()
                .queues
                .iter()
                .filter_map(|(bucket, queue)| Some((bucket.clone(), *queue.first()?)))
                .collect();
            // Buckets that cannot be reached must not keep the rest from their turn.
            turn = (turn + 1) % heads.len().max(1);
            heads.rotate_left(turn);
            for (bucket, number) in heads {
                if sending.len() < BUCKETS_AT_ONCE && busy.insert(bucket.clone()) {
                    sending.push(self.attempt(bucket, Some(number)));
                }
            }
            if ask_again <= Instant::now() {
                ask_again = Instant::now() + ASK_AGAIN_EVERY;
                for bucket in self.buckets_with_refusals() {
                    if sending.len() < BUCKETS_AT_ONCE && busy.insert(bucket.clone()) {
                        sending.push(self.attempt(bucket, None));
                    }
                }
            }
            tokio::select! {
                () = changed => {}
                Some(bucket) = sending.next() => drop(busy.remove(&bucket)),
                () = tokio::time::sleep_until(ask_again) => {}
            }
        }
    }

    fn buckets_with_refusals(&self) -> BTreeSet<BucketName> {
        let index = self.outbox.index.lock();
        index
            .items
            .values()
            .filter(|item| item.state == State::Refused)
            .map(|item| item.name.bucket.clone())
            .collect()
    }

    /// Sends one entry or, with none, queues the refused ones again.
    async fn attempt(&self, bucket: BucketName, number: Option<u64>) -> BucketName {
        let attempted = match number {
            Some(number) => self.forward(number).await,
            None => self.requeue(&bucket).await,
        };
        match attempted {
            Ok(()) => drop(self.outbox.index.lock().obstacles.remove(&bucket)),
            Err(error) => {
                self.outbox.index.lock().obstacles.insert(bucket.clone(), format!("{error:#}"));
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
        bucket
    }

    /// Only into an empty queue: an entry whose outcome is unknown must stay at its head.
    async fn requeue(&self, bucket: &BucketName) -> Result<()> {
        let refused: Vec<u64> = {
            let index = self.outbox.index.lock();
            let own = index
                .items
                .iter()
                .filter(|(_, item)| item.state == State::Refused && item.name.bucket == *bucket);
            own.map(|(&number, _)| number)
                .take(if index.queues.contains_key(bucket) { 0 } else { MAX_BATCH_GROUPS })
                .collect()
        };
        for number in refused {
            self.outbox.change(number, State::Refused, Some(State::Queued), None).await?;
        }
        Ok(())
    }

    async fn forward(&self, number: u64) -> Result<()> {
        let settle = async |refusal: Option<Error>| {
            let refusal = refusal.map(|error| format!("{error:#}"));
            if let Some(refusal) = &refusal {
                tracing::debug!("entry {number} of the outbox was turned down: {refusal}");
            }
            self.outbox
                .change(number, State::Queued, refusal.as_ref().map(|_| State::Refused), refusal)
                .await
        };
        let (record, file) = match self.outbox.open_entry(Some(number), true).await {
            Ok(Some(entry)) => entry,
            Ok(None) => return Ok(()),
            // A passing fault must not let later entries go first.
            Err(StoreError::Io(error)) if error.kind() != std::io::ErrorKind::NotFound => {
                return Err(unreadable(error.into()));
            }
            Err(error) => return settle(Some(unreadable(error))).await,
        };
        let (name, put) = (
            record.put.name.clone(),
            Put { ack: Ack::Target, size: Some(record.size), ..record.put },
        );
        match self
            .writer
            .put(put, Some(record.ticket), file::stream(file, 0..record.size).into(), TIMEOUT)
            .await
        {
            Ok(_) => settle(None).await,
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::Refused | ErrorKind::Invalid | ErrorKind::ConditionFailed
                ) =>
            {
                let was_forwarded = self.was_forwarded(name, record.ticket).await?;
                settle((!was_forwarded).then_some(error)).await
            }
            Err(error) => Err(error),
        }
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
