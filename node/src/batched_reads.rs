//! Brief reads that go to a disk thread in one batch. Waking a thread costs more than reading a cached row.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::host;

/// They run one after another, so this is the most that a cold read can hold up.
const PER_BATCH: usize = 8;

/// Does the work, and gives what will hand its result over.
type Read = Box<dyn FnOnce() -> Delivery + Send>;
type Delivery = Box<dyn FnOnce() + Send>;
type Batch = Arc<Mutex<Vec<Read>>>;

/// Reads waiting for the next batch.
#[derive(Clone, Default)]
pub struct BatchedReads(Arc<Mutex<Batch>>);

impl BatchedReads {
    /// As [`blocking`](crate::tasks::blocking), with whatever else is ready now. No read waits
    /// for others to arrive, or for an earlier batch.
    pub async fn run<T, E>(
        &self,
        work: impl FnOnce() -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<io::Error> + Send + 'static,
    {
        let (done, result) = oneshot::channel();
        self.add(Box::new(move || {
            let outcome = work();
            Box::new(move || drop(done.send(outcome)))
        }));
        result.await.map_err(|_| io::Error::other("the read was interrupted"))?
    }

    fn add(&self, read: Read) {
        let mut next_batch = self.0.lock();
        if next_batch.lock().len() >= PER_BATCH {
            *next_batch = Batch::default();
        }
        let mut reads = next_batch.lock();
        reads.push(read);
        if reads.len() == 1 {
            host::spawn(run_batch(next_batch.clone()));
        }
    }
}

async fn run_batch(batch: Batch) {
    // Tasks that were woken together get their turn first.
    tokio::task::yield_now().await;
    let reads = std::mem::take(&mut *batch.lock());
    let running = host::spawn_blocking(|| reads.into_iter().map(|read| read()).collect::<Vec<_>>());
    running.await.into_iter().flatten().for_each(|deliver| deliver());
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures::future::{join, try_join_all};

    use super::*;

    #[tokio::test]
    async fn each_read_gets_its_own_result_and_a_stuck_one_holds_up_only_its_batch() {
        let (reads, (release, released)) = (BatchedReads::default(), mpsc::sync_channel(1));
        let stuck = reads.run(move || released.recv().map_err(io::Error::other));
        let others = async {
            let number = |number| reads.run(move || io::Result::Ok(number));
            let mut all: Vec<_> = (1..3 * PER_BATCH).map(|at| Box::pin(number(at))).collect();
            for read in &mut all {
                assert!(futures::poll!(read).is_pending());
            }
            let later = try_join_all(all.split_off(PER_BATCH - 1)).await.unwrap();
            assert!(futures::poll!(&mut all[0]).is_pending(), "it shares the first batch");
            release.send(0).unwrap();
            [try_join_all(all).await.unwrap(), later].concat()
        };
        let (stuck, others) = join(stuck, others).await;
        assert_eq!([vec![stuck.unwrap()], others].concat(), Vec::from_iter(0..3 * PER_BATCH));
    }
}
