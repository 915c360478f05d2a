//! Background tasks that all end together, and deadlines.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use parking_lot::Mutex;
use strew_protocol::Error;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;

use crate::host;

/// A set of tasks on the app's runtime.
#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
    failure: Arc<OnceLock<Error>>,
    workers: Workers,
}

impl Tasks {
    /// A set whose workers are listed among these.
    pub fn new(workers: Workers) -> Self {
        Self { workers, ..Self::default() }
    }

    /// Runs `task` until it ends or the set is stopped.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        // Boxed first, so that the wrappers neither copy a large task nor are compiled for each.
        let task = task.boxed();
        host::spawn(self.tracker.track_future(self.stop.clone().run_until_cancelled_owned(task)));
    }

    /// As [`Self::spawn`], for a [named worker](Workers::track).
    pub fn spawn_worker(
        &self,
        name: &'static str,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        self.spawn(self.workers.track(name, work));
    }

    /// Tells every task to end.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    /// Stops the set because the peer cannot go on.
    pub fn fail(&self, reason: Error) {
        self.failure.get_or_init(|| reason);
        self.stop();
    }

    /// Waits until the set is stopped and every task has ended. Gives the reason, if it failed.
    pub async fn ended(&self) -> Result<(), Error> {
        self.stop.cancelled().await;
        self.tracker.close();
        self.tracker.wait().await;
        self.failure.get().cloned().map_or(Ok(()), Err)
    }
}

/// A peer's long-running pieces of work, and how many of each name are running.
#[derive(Clone, Default)]
pub struct Workers(Arc<Mutex<BTreeMap<&'static str, usize>>>);

impl Workers {
    /// Counts `work` as running until it ends or is dropped. With logs at `debug`, each of its
    /// lines carries the name.
    pub fn track<F: Future>(
        &self,
        name: &'static str,
        work: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        *self.0.lock().entry(name).or_default() += 1;
        let counted = Counted { workers: self.clone(), name };
        // An async block would hold `work` twice, and some workers are large.
        work.inspect(move |_| drop(counted)).instrument(tracing::debug_span!("worker", name))
    }

    /// Every worker that has been started, and whether it is running now.
    pub fn states(&self) -> BTreeMap<String, bool> {
        self.0.lock().iter().map(|(&name, &running)| (name.into(), running > 0)).collect()
    }
}

/// Takes a worker off the count when it is dropped.
struct Counted {
    workers: Workers,
    name: &'static str,
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.workers.0.lock().entry(self.name).and_modify(|running| *running -= 1);
    }
}

/// Runs disk work off the async threads. It finishes even if the caller is dropped.
pub async fn blocking<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, E>
where
    T: Send + 'static,
    E: From<std::io::Error> + Send + 'static,
{
    // The result goes by a channel of its own, so that all disk work is one type of task to tokio.
    let (done, result) = oneshot::channel();
    let working = host::spawn_blocking(move || drop(done.send(work())));
    working.await.map_err(std::io::Error::other)?;
    result.await.map_err(std::io::Error::other)?
}

/// When an operation stops retrying.
#[derive(Debug, Clone, Copy)]
pub struct Deadline(Instant);

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        const FOREVER: Duration = Duration::from_secs(10 * 365 * 86_400);
        Self(Instant::now() + timeout.min(FOREVER))
    }

    pub fn left(self) -> Duration {
        self.0.saturating_duration_since(Instant::now())
    }

    /// Waits a little before a retry. False if there is no time for one.
    pub async fn pause(self, pause: Duration) -> bool {
        tokio::time::sleep(pause.min(self.left())).await;
        !self.left().is_zero()
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn a_worker_is_shown_as_running_until_it_ends() {
        let workers = Workers::default();
        let work = workers.track("scrub", async {});
        assert!(workers.states()["scrub"]);
        work.await;
        assert!(!workers.states()["scrub"]);
    }

    #[tokio::test]
    async fn a_worker_stops_with_its_set() {
        let workers = Workers::default();
        let tasks = Tasks::new(workers.clone());
        tasks.spawn_worker("scrub", pending());
        tasks.stop();
        tasks.ended().await.unwrap();
        tokio::task::yield_now().await;
        assert!(!workers.states()["scrub"]);
    }

    #[test]
    fn a_worker_that_ends_late_does_not_hide_its_successor() {
        let workers = Workers::default();
        let old = workers.track("apply", pending::<()>());
        let _new = workers.track("apply", pending::<()>());
        drop(old);
        assert!(workers.states()["apply"]);
    }
}
