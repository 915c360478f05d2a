//! A simulated device: its disk, its wall clock, its power, and the process that runs on it.
//!
//! A [`Process`] is the peer's `Host`. Its tasks are polled only while it runs, so a kill stops them
//! where they are, and no destructor tidies up. Its blocking jobs run at once on the one thread, and
//! their results are held back for as long as the disk would have taken. It reaches the [`Disk`]
//! through `volume`, which is where a disk's faults and a power cut's moment come in.

mod disk;
mod inode;
mod outbox;
mod process;
mod volume;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

pub use disk::{Backup, Disk};
pub use inode::Contents;
pub use outbox::{outbox_segment, queued_records};
use parking_lot::Mutex;
pub use process::Process;
use rand::seq::IndexedRandom;
use strew_netsim::Disk as DiskState;
use tokio::sync::{Notify, watch};
pub use volume::Mount;

/// How a machine's disk is built.
#[derive(Debug, Clone, Copy)]
pub struct DiskSpec {
    pub size: u64,
    pub sync_time: Duration,
    pub bytes_per_second: u64,
    /// Whether a failed sync loses its pages, as on Linux. Otherwise they wait for the next.
    pub forgets_failed_writes: bool,
}

/// One device.
#[derive(Debug)]
pub struct Machine {
    pub name: Arc<str>,
    pub disk: Mutex<Disk>,
    pub disk_state: watch::Sender<DiskState>,
    pub clock_offset_s: AtomicI64,
    /// Set when a board with no clock battery has lost the time. It then counts from 1970.
    pub clock_lost_at: Mutex<Option<tokio::time::Instant>>,
    /// How many syncs it has made.
    pub syncs: AtomicU64,
    /// Each outbox entry that was ever turned down. Only its file's name or its record tells, and only
    /// for a while. A large one is its file.
    pub refused_entries: Mutex<Vec<Contents>>,
    /// A small one is its number, and its write's.
    pub refused_records: Mutex<Vec<(u64, u64)>>,
    spec: DiskSpec,
    has_power: watch::Sender<bool>,
    is_paused: AtomicBool,
    process: Mutex<Option<Arc<Process>>>,
    coming_cut: Mutex<Option<ComingCut>>,
    /// Rung when a file is made, renamed or removed.
    names_changed: Notify,
}

/// A power cut that waits to strike in the midst of a disk's work.
#[derive(Debug)]
struct ComingCut {
    changes_left: u32,
    machines: Vec<Arc<Machine>>,
}

impl Machine {
    pub fn new(name: &str, spec: DiskSpec) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            disk: Disk::new(spec.size).into(),
            disk_state: watch::Sender::new(DiskState::Healthy),
            clock_offset_s: 0.into(),
            clock_lost_at: None.into(),
            syncs: 0.into(),
            refused_entries: Mutex::default(),
            refused_records: Mutex::default(),
            spec,
            has_power: watch::Sender::new(true),
            is_paused: false.into(),
            process: None.into(),
            coming_cut: None.into(),
            names_changed: Notify::new(),
        })
    }

    /// Starts a new process, and turns the power on for it.
    pub fn launch(self: &Arc<Self>) -> Arc<Process> {
        self.kill();
        self.has_power.send_replace(true);
        self.process.lock().insert(Process::new(self.clone())).clone()
    }

    /// Ends the process. What it wrote stays in the cache, and the kernel closes its connections.
    pub fn kill(&self) {
        if let Some(process) = self.process.lock().take() {
            process.end(false);
        }
    }

    pub fn set_paused(&self, is_paused: bool) {
        self.is_paused.store(is_paused, Relaxed);
        if let Some(process) = self.process.lock().as_ref().filter(|_| !is_paused) {
            process.wake();
        }
    }

    /// Ends the process with no word to anyone, and drops or tears what was not synced.
    pub fn cut_power(&self) {
        self.coming_cut.lock().take();
        self.has_power.send_replace(false);
        if let Some(process) = self.process.lock().take() {
            process.end(true);
        }
        let rng = &mut rand::rng();
        let survival = [0.0, 0.0, 0.5, 0.95].choose(rng).copied().unwrap_or_default();
        self.disk.lock().lose_power(survival, rng);
    }

    /// Cuts the power to `machines` once this one's disk has made so many more changes.
    pub fn cut_power_after(&self, changes: u32, machines: Vec<Arc<Self>>) {
        *self.coming_cut.lock() = Some(ComingCut { changes_left: changes, machines });
    }

    /// Waits until it makes, renames or removes a file, and so is likely to be halfway through something.
    pub async fn until_busy(&self) {
        self.names_changed.notified().await;
    }

    /// Waits until it has power, or until it has none.
    pub async fn until_powered(&self, wanted: bool) {
        drop(self.has_power.subscribe().wait_for(|&has_power| has_power == wanted).await);
    }

    /// Counts a change that the disk is about to make. The power may go instead.
    fn count_change(&self) {
        let is_due = |cut: &mut ComingCut| {
            cut.changes_left = cut.changes_left.saturating_sub(1);
            cut.changes_left == 0
        };
        let due = self.coming_cut.lock().take_if(is_due);
        due.into_iter().flat_map(|cut| cut.machines).for_each(|machine| machine.cut_power());
    }
}
