//! Background tasks that all end together, and deadlines.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use strew_protocol::Error;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::Instrument;
use tracing::instrument::Instrumented;

use crate::host;

/// A set of tasks on the app's runtime.
#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stop: CancellationToken,
    failure: Arc<OnceLock<Error>>,
}

impl Tasks {
    /// Runs `task` until it ends or the set is stopped.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        host::spawn(self.tracker.track_future(self.stop.clone().run_until_cancelled_owned(task)));
    }

    /// As [`Self::spawn`], for a [`worker`].
    pub fn spawn_worker(
        &self,
        name: &'static str,
        work: impl Future<Output = ()> + Send + 'static,
    ) {
        self.spawn(worker(name, work));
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

/// Names a long-running piece of work. With logs at `debug`, each of its lines carries the name.
pub fn worker<F: Future>(name: &'static str, work: F) -> Instrumented<F> {
    work.instrument(tracing::debug_span!("worker", name))
}

/// Runs disk work off the async threads. It finishes even if the caller is dropped.
pub async fn blocking<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, E>
where
    T: Send + 'static,
    E: From<std::io::Error> + Send + 'static,
{
    host::spawn_blocking(work).await.map_err(std::io::Error::other)?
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
