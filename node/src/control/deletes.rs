//! The request that deletes many keys at once.

use std::pin::pin;
use std::sync::Arc;

use futures::future::join_all;
use strew_protocol::calls::Fault;
use strew_protocol::calls::batches::DeleteMany;
use strew_protocol::calls::control::Within;
use strew_protocol::command::{Condition, Outcome};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, Error, ObjectName, PeerId, Result, Version};
use tokio::sync::{mpsc, oneshot};

use super::Operations;
use crate::tasks::Deadline;
use crate::transfer::refused_write;

/// A key that no entry of the outbox holds up any more, and who waits for its delete.
type Ready = (ObjectName, oneshot::Sender<Result<Outcome>>);

impl Operations {
    /// Each key waits for its own entries in the outbox, so one that is stuck there holds up no other.
    pub(super) async fn delete_many(
        self: Arc<Self>,
        _: PeerId,
        call: Within<DeleteMany>,
    ) -> Result<Vec<Result<Version>>, Fault> {
        let DeleteMany { bucket, keys, .. } = call.request;
        if keys.len() > MAX_BATCH_GROUPS {
            let error = format!("one call may delete at most {MAX_BATCH_GROUPS} keys");
            return Err(Error::invalid(error).into());
        }
        let deadline = Deadline::after(call.timeout);
        let (ready, queue) = mpsc::channel(MAX_BATCH_GROUPS);
        let deletes = join_all(keys.into_iter().map(|key| {
            let name = ObjectName { bucket: bucket.clone(), key };
            self.delete_in_batch(name, ready.clone(), deadline)
        }));
        drop(ready);
        Ok(tokio::join!(biased; deletes, self.commit_deletes(&bucket, queue, deadline)).0)
    }

    async fn delete_in_batch(
        &self,
        name: ObjectName,
        ready: mpsc::Sender<Ready>,
        deadline: Deadline,
    ) -> Result<Version> {
        let deleting = async {
            let (waiter, outcome) = oneshot::channel();
            // The queue has room for every key.
            ready.try_send((name.clone(), waiter)).map_err(Error::other)?;
            let outcome = outcome.await.map_err(Error::outcome_unknown)??;
            outcome.map_err(|rejection| refused_write(&name, Condition::Always, &rejection))
        };
        Ok(self.outbox.overtake(&name, deadline, pin!(deleting)).await?.version)
    }

    async fn commit_deletes(
        &self,
        bucket: &BucketName,
        mut queue: mpsc::Receiver<Ready>,
        deadline: Deadline,
    ) {
        let mut batch = Vec::new();
        while queue.recv_many(&mut batch, MAX_BATCH_GROUPS).await > 0 {
            let (names, waiters): (Vec<_>, Vec<_>) = batch.drain(..).unzip();
            let results = match self.catalogs.home(bucket, deadline).await {
                Ok(zone) => self.catalogs.delete_all(&zone, &names, deadline).await,
                Err(error) => vec![Err(error); names.len()],
            };
            waiters.into_iter().zip(results).for_each(|(waiter, result)| drop(waiter.send(result)));
        }
    }
}
