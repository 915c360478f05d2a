//! Takes puts into the outbox. Small ones that arrive together share a sync.

use std::sync::Arc;

use bytes::Bytes;
use strew_protocol::calls::control::Put;
use strew_protocol::command::Condition;
use strew_protocol::limits::MIB;
use strew_protocol::report::ObjectInfo;
use strew_protocol::{Error, Result};
use tokio::sync::{mpsc, oneshot};

use super::draft::Draft;
use super::entry::describe;
use super::file::Record;
use super::record::{MAX_SMALL_BYTES, Meta};
use super::store::Store;
use super::{Outbox, unwritable};
use crate::batching::Batcher;
use crate::host::clock_ms;
use crate::tasks::blocking;
use crate::transfer::{Closing, Input, Payload};

/// The most small puts in one batch, and the most that wait for the next.
pub const MAX_BATCH: usize = 256;
const MAX_BATCH_BYTES: usize = MIB;

/// A small put that waits for the next sync.
pub struct Arrival {
    meta: Meta,
    bytes: Bytes,
    answer: oneshot::Sender<Result<()>>,
}

impl Outbox {
    /// Returns once the object is on this peer's disk.
    pub async fn queue(
        self: &Arc<Self>,
        put: Put,
        Payload { bytes, closing }: Payload,
    ) -> Result<ObjectInfo> {
        if put.condition != Condition::Always {
            return Err(Error::invalid("a put that is only queued can take no condition").note("nobody would be there to hear that it failed; leave out the condition, or --ack local"));
        }
        let name = put.name.clone();
        let mut input = Input::new(bytes);
        let may_be_small = put.size.is_none_or(|size| size <= MAX_SMALL_BYTES as u64);
        let is_small = may_be_small && input.peek(MAX_SMALL_BYTES + 1).await? <= MAX_SMALL_BYTES;
        // A write that fails must not bring back a refused entry which this one may have followed.
        self.displaced.lock().remove(&name);
        let record = match is_small {
            true => self.queue_small(put, input.take(MAX_SMALL_BYTES).await?, closing).await?,
            false => self.queue_large(put, input, closing).await?,
        };
        self.displaced.lock().remove(&name);
        Ok(describe(record))
    }

    async fn queue_small(&self, mut put: Put, bytes: Bytes, closing: Closing) -> Result<Record> {
        put.attributes = closing.add_to(&put.attributes)?;
        let meta = Meta::new(put, bytes.len() as u64, clock_ms());
        let record = meta.clone().into_record(&bytes);
        let (answer, answered) = oneshot::channel();
        let stopped = || Error::unavailable("this peer is stopping");
        self.arrivals.send(Arrival { meta, bytes, answer }).await.map_err(|_| stopped())?;
        let in_doubt = |_| stopped().with_kind(strew_protocol::ErrorKind::OutcomeUnknown);
        answered.await.map_err(in_doubt)?.map(|()| record)
    }

    async fn queue_large(
        &self,
        mut put: Put,
        mut input: Input,
        closing: Closing,
    ) -> Result<Record> {
        let mut draft = Draft::new(self.store.clone());
        draft.grow_to(put.size.unwrap_or(0)).await?;
        // The draft travels with the disk's work, so that a dropped future cannot leave its file behind.
        let (mut draft, file) =
            blocking(move || draft.create().map(|file| (draft, file))).await.map_err(unwritable)?;
        let mut hasher = blake3::Hasher::new();
        let mut size = 0;
        while let Some(piece) = input.next_chunk().await? {
            let (file, offset) = (file.clone(), size);
            size += piece.len() as u64;
            draft.grow_to(size).await?;
            hasher.update(&piece);
            blocking(move || Ok(file.write(offset, &piece)?)).await.map_err(unwritable)?;
        }
        put.attributes = closing.add_to(&put.attributes)?;
        let blake3 = hasher.finalize().into();
        let record = Record { put, size, blake3, ticket: rand::random(), time_ms: clock_ms() };
        blocking(move || draft.file(&*file, &record).map(|()| record)).await
    }
}

/// Writes the small puts, a batch at a time.
pub async fn keep_appending(store: Arc<Store>, arrivals: mpsc::Receiver<Arrival>) {
    let is_full = |batch: &[Arrival]| {
        batch.len() >= MAX_BATCH
            || batch.iter().map(|one| one.bytes.len()).sum::<usize>() >= MAX_BATCH_BYTES
    };
    let mut batcher = Batcher::new(arrivals);
    let mut batch = Vec::new();
    while batcher.fill(&mut batch, is_full).await {
        let (entries, answers): (Vec<_>, Vec<_>) =
            batch.drain(..).map(|one| ((one.meta, one.bytes), one.answer)).unzip();
        let store = store.clone();
        let outcomes: Result<_> = blocking(move || Ok(store.append(entries))).await;
        for (answer, outcome) in answers.into_iter().zip(outcomes.unwrap_or_default()) {
            drop(answer.send(outcome));
        }
    }
}
