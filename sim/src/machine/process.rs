//! One run of a peer on its machine.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use strew_netsim::Disk as DiskState;
use strew_node::internals::{Host, Hosted, Job};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Machine;
use crate::rule::Rule;
use crate::trace;

/// What a right clock shows when a run begins: the start of 2027.
const START_MS: i64 = 1_798_761_600_000;
/// Time passes only while every task waits, so a task that never does would stop the world.
const MOST_POLLS_AT_ONE_INSTANT: u32 = 200_000;
/// The chance that a blocking job waits a millisecond for its thread.
const LATE_THREADS: f64 = 0.2;

/// The process that a peer runs in.
pub struct Process {
    pub machine: Arc<Machine>,
    ended: CancellationToken,
    has_ended: AtomicBool,
    lost_power: AtomicBool,
    met_disk_error: AtomicBool,
    paused_tasks: Mutex<Vec<Waker>>,
    polls: Mutex<(Instant, u32)>,
    job: Mutex<Option<DiskWork>>,
}

/// What the present blocking job has asked of the disk.
#[derive(Default)]
struct DiskWork {
    has_synced: bool,
    /// Each is due when the disk has worked for that much longer.
    steps: Vec<(Duration, Job)>,
    unclaimed_time: Duration,
}

impl Process {
    pub(super) fn new(machine: Arc<Machine>) -> Arc<Self> {
        Arc::new(Self {
            machine,
            ended: CancellationToken::new(),
            has_ended: false.into(),
            lost_power: false.into(),
            met_disk_error: false.into(),
            paused_tasks: Mutex::default(),
            polls: (Instant::now(), 0).into(),
            job: None.into(),
        })
    }

    /// Runs `work` inside this process. Gives `None` if the process ends first.
    pub async fn run<T>(self: &Arc<Self>, work: impl Future<Output = T>) -> Option<T> {
        let result = self.ended.run_until_cancelled(Hosted::new(self.clone(), work)).await;
        // The power may have gone in the midst of the last poll.
        result.filter(|_| !self.has_ended())
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    pub async fn ended(&self) {
        self.ended.cancelled().await;
    }

    pub fn lost_power(&self) -> bool {
        self.lost_power.load(Relaxed)
    }

    /// Whether a fault has failed any of its disk operations.
    pub fn met_disk_error(&self) -> bool {
        self.met_disk_error.load(Relaxed)
    }

    pub(super) fn note_disk_error(&self) {
        self.met_disk_error.store(true, Relaxed);
    }

    pub(super) fn end(&self, lost_power: bool) {
        self.lost_power.store(lost_power, Relaxed);
        self.has_ended.store(true, Relaxed);
        self.ended.cancel();
    }

    pub(super) fn wake(&self) {
        self.paused_tasks.lock().drain(..).for_each(Waker::wake);
    }

    /// Charges the present job for a sync. One that is made outside any job takes no time.
    pub(super) fn charge_sync(&self, time: Duration) {
        if let Some(work) = &mut *self.job.lock() {
            work.has_synced = true;
            work.unclaimed_time += time;
        }
    }

    fn count_poll(&self) {
        let now = Instant::now();
        let mut polls = self.polls.lock();
        *polls = (now, if polls.0 == now { polls.1 + 1 } else { 0 });
        if polls.1 == MOST_POLLS_AT_ONE_INSTANT {
            trace::violate(Rule::Liveness.broken(format!("{} spins", self.machine.name)));
            self.machine.kill();
        }
    }
}

impl Host for Process {
    fn poll_running(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.count_poll();
        if self.has_ended() {
            return Poll::Pending;
        } else if self.machine.is_paused.load(Relaxed) {
            self.paused_tasks.lock().push(cx.waker().clone());
            return Poll::Pending;
        }
        trace::set_running(&self.machine.name);
        Poll::Ready(())
    }

    fn clock_ms(&self) -> u64 {
        if let Some(lost_at) = *self.machine.clock_lost_at.lock() {
            return lost_at.elapsed().as_millis() as u64;
        }
        let offset_ms = 1000 * self.machine.clock_offset_s.load(Relaxed);
        (START_MS + trace::elapsed().as_millis() as i64 + offset_ms).max(0) as u64
    }

    fn run_blocking(self: Arc<Self>, job: Job) -> BoxFuture<'static, ()> {
        async move {
            if rand::random_bool(LATE_THREADS) {
                sleep(Duration::from_millis(1)).await;
            }
            *self.job.lock() = Some(DiskWork::default());
            job();
            let mut work = self.job.lock().take().unwrap_or_default();
            if work.has_synced {
                let mut state = self.machine.disk_state.subscribe();
                drop(state.wait_for(|state| !matches!(state, DiskState::Hung)).await);
            }
            work.steps.push((work.unclaimed_time, Box::new(|| ())));
            for (time, then) in work.steps {
                if !time.is_zero() {
                    sleep(time).await;
                }
                then();
            }
        }
        .boxed()
    }

    fn after_io(&self, then: Job) {
        match &mut *self.job.lock() {
            Some(work) => work.steps.push((std::mem::take(&mut work.unclaimed_time), then)),
            None => then(),
        }
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Process").field(&self.machine.name).finish()
    }
}
