//! What a peer takes from its machine besides the disk and the network: threads, and the wall clock.
//!
//! A real peer has no [`Host`], and each function here goes straight to tokio or to the system. A
//! simulator runs many peers on one thread, and gives each a `Host` through [`Hosted`]. A task
//! inherits the host of the task that spawned it, so all of a peer's work can be paused or killed
//! together. That holds only if nothing else in this crate spawns, which clippy checks.

#![allow(clippy::disallowed_methods, reason = "this is the one place that spawns")]

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

/// Work that cannot be awaited.
pub type Job = Box<dyn FnOnce() + Send>;

/// Stands in for the process that a peer runs in.
pub trait Host: Send + Sync {
    /// Ready while the process runs. It is asked each time before one of its tasks is polled.
    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()>;
    /// The wall clock, in milliseconds since 1970.
    fn clock_ms(&self) -> u64;
    /// Runs `job` in place of a blocking thread, and ends when that thread would have.
    fn run_blocking(self: Arc<Self>, job: Job) -> BoxFuture<'static, ()>;
    /// Runs `then` when the disk operations made so far by the present job would have returned.
    fn after_io(&self, then: Job);
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<dyn Host>>> = const { RefCell::new(None) };
}

fn current() -> Option<Arc<dyn Host>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

/// Whether the machine's own sockets and counters belong to this peer.
pub fn is_real() -> bool {
    current().is_none()
}

/// Makes a host the current one, until it is dropped.
struct Entered(Option<Arc<dyn Host>>);

impl Entered {
    fn new(host: &Arc<dyn Host>) -> Self {
        Self(CURRENT.replace(Some(host.clone())))
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
    }
}

/// A future that runs, and is dropped, on a [`Host`]. Its thread can then run no real peer.
pub struct Hosted<F> {
    host: Arc<dyn Host>,
    future: Option<Pin<Box<F>>>,
}

impl<F> Hosted<F> {
    /// Puts `future`, and whatever it spawns, on `host`.
    pub fn new(host: Arc<dyn Host>, future: F) -> Self {
        Self { host, future: Some(Box::pin(future)) }
    }
}

impl<F: Future> Future for Hosted<F> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        ready!(self.host.poll_running(cx));
        // It stays current after the poll. That is when tokio drops an output that nobody waits
        // for, and its destructor may spawn.
        CURRENT.set(Some(self.host.clone()));
        self.future.as_mut().map_or(Poll::Pending, |future| future.as_mut().poll(cx))
    }
}

impl<F> Drop for Hosted<F> {
    fn drop(&mut self) {
        // Destructors spawn too.
        let _entered = Entered::new(&self.host);
        self.future = None;
    }
}

/// As [`tokio::spawn`].
pub fn spawn<F>(task: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send> + Send + 'static,
{
    spawn_boxed(Box::pin(task))
}

/// tokio's code for a task is compiled anew for each type of future, and an idle peer's memory is
/// mostly code. With the type erased, all tasks that give the same output share one copy.
fn spawn_boxed<T: Send + 'static>(task: BoxFuture<'static, T>) -> JoinHandle<T> {
    tokio::spawn(match current() {
        None => task,
        Some(host) => Box::pin(Hosted::new(host, task)),
    })
}

/// As [`tokio::task::spawn_blocking`].
pub fn spawn_blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    spawn_blocking_boxed(Box::new(work))
}

fn spawn_blocking_boxed<T: Send + 'static>(work: Box<dyn FnOnce() -> T + Send>) -> JoinHandle<T> {
    let Some(host) = current() else { return tokio::task::spawn_blocking(work) };
    let (done, result) = oneshot::channel();
    let running = host.run_blocking(Box::new(move || drop(done.send(work()))));
    spawn(async move {
        running.await;
        result.await.expect("a host runs every job that it is given")
    })
}

/// Runs `then` once the disk operation that was just made has returned. On a real machine that is now.
pub fn after_io(then: impl FnOnce() + Send + 'static) {
    match current() {
        None => then(),
        Some(host) => host.after_io(Box::new(then)),
    }
}

/// This machine's clock, which may be far out. Only the zone's median is acted on.
pub fn clock_ms() -> u64 {
    let real = || std::time::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64);
    current().map_or_else(real, |host| host.clock_ms())
}
