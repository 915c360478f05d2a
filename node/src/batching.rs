//! Gathers work into batches that share a sync or a call.

use std::time::Duration;

use tokio::sync::mpsc::Receiver;
use tokio::time::{Instant, timeout_at};

/// How long a batch waits for each item that it still expects, and how long in all.
const LINGER_PER_ITEM: Duration = Duration::from_micros(500);
const LONGEST_LINGER: Duration = Duration::from_millis(10);

/// Takes batches from a queue. A commit costs much the same for one item as for twenty, so it waits
/// a moment for as many as have lately come together. A writer that stays alone stops waiting.
///
/// Writers that are answered together come back together. Those that have fallen out of step wait the
/// longest, so the rest catch up with them.
pub struct Batcher<T> {
    queue: Receiver<T>,
    crowd: usize,
}

impl<T> Batcher<T> {
    pub fn new(queue: Receiver<T>) -> Self {
        Self { queue, crowd: 0 }
    }

    /// Adds to `batch` until it is as large as expected, or `is_full`. False once the queue is closed.
    pub async fn fill(&mut self, batch: &mut Vec<T>, is_full: impl Fn(&[T]) -> bool) -> bool {
        let expected = self.crowd + self.queue.len();
        if batch.is_empty() {
            batch.extend(self.queue.recv().await);
        }
        let latest = Instant::now() + LONGEST_LINGER;
        while !is_full(batch) && (batch.len() < expected || !self.queue.is_empty()) {
            let missing = expected.saturating_sub(batch.len()) as u32;
            let until = latest.min(Instant::now() + LINGER_PER_ITEM * missing);
            let Ok(Some(next)) = timeout_at(until, self.queue.recv()).await else { break };
            batch.push(next);
        }
        self.crowd = batch.len().max((3 * self.crowd + batch.len()) / 4);
        !batch.is_empty()
    }
}

/// Takes up to `most` items, and gives the tasks that are about to send one a turn to do so. That
/// suits work that costs a call, which is more than several items but less than a timer's tick.
/// False once the queue is closed.
pub async fn gather<T>(queue: &mut Receiver<T>, batch: &mut Vec<T>, most: usize) -> bool {
    while queue.recv_many(batch, most - batch.len()).await > 0 && batch.len() < most {
        tokio::task::yield_now().await;
        if queue.is_empty() {
            break;
        }
    }
    !batch.is_empty()
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_lone_item_goes_at_once_unless_a_crowd_came_before_it() {
        let (sender, queue) = tokio::sync::mpsc::channel(8);
        let mut batcher = Batcher::new(queue);
        for (sent, is_at_once) in
            [(1, true), (1, true), (3, true), (1, false), (1, false), (1, true)]
        {
            let mut batch = Vec::new();
            let mut filling = Box::pin(batcher.fill(&mut batch, |_| false));
            assert_eq!((&mut filling).now_or_never(), None);
            (0..sent).for_each(|item| sender.try_send(item).unwrap());
            let at_once = (&mut filling).now_or_never().is_some();
            assert!(at_once || filling.as_mut().await);
            drop(filling);
            assert_eq!((batch.len(), at_once), (sent, is_at_once));
        }
    }
}
