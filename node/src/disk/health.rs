//! Probes the disk while it is in trouble, to learn what it still serves and when it is well again.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::{DiskFault, DiskTrouble};
use tokio::time::Instant;

use super::Groups;
use super::tables::{GROUPS, TOTALS};
use crate::storage::{StoreError, StoreResult};
use crate::tasks::blocking;

const TICK: Duration = Duration::from_millis(250);
const PROBE_EVERY: Duration = Duration::from_secs(1);
const PROBE_FILE: &str = "probe";
/// After an error the disk must pass this many probes in a row. One that fails again within
/// `RELAPSE_WITHIN` must pass twice as many as the last time.
const FIRST_PROBATION: u32 = 3;
const LONGEST_PROBATION: u32 = 30;
const RELAPSE_WITHIN: Duration = Duration::from_secs(300);

/// What the probes have found.
#[derive(Default)]
pub(super) struct Findings(Mutex<Found>);

/// What the probes have found out about a disk in trouble.
#[derive(Default)]
struct Found {
    troubled_since: Option<Instant>,
    is_unreadable: bool,
}

impl Groups {
    /// What is wrong with the disk, if anything.
    pub fn trouble(&self) -> Option<DiskTrouble> {
        let fault = self.monitor.fault()?;
        let found = self.findings.0.lock();
        let lasted = found.troubled_since.map_or(0, |since| since.elapsed().as_secs());
        Some(DiskTrouble::new(fault, !found.is_unreadable, lasted.try_into().unwrap_or(u32::MAX)))
    }

    /// Keeps [`Self::trouble`] true. A disk that is well is not written to.
    pub async fn watch_disk(self: Arc<Self>) {
        let counting = async {
            loop {
                tokio::time::sleep(TICK).await;
                self.monitor.count_time(TICK);
            }
        };
        // Each of these may be stuck on a hung disk, which must not stop the others.
        tokio::join!(counting, self.log_changes(), self.probe_reads(), self.probe_writes());
    }

    async fn log_changes(&self) {
        let mut faults = self.monitor.watch_fault();
        if faults.borrow().is_some() {
            faults.mark_changed();
        }
        while faults.changed().await.is_ok() {
            let fault = *faults.borrow_and_update();
            let mut found = self.findings.0.lock();
            found.troubled_since = fault.map(|_| found.troubled_since.unwrap_or_else(Instant::now));
            match fault {
                Some(fault) => tracing::warn!(
                    "this peer's disk is {fault}, so it takes no new data; {}",
                    fault.remedy()
                ),
                None => tracing::info!("this peer's disk works again"),
            }
        }
    }

    async fn probe_reads(&self) {
        loop {
            tokio::time::sleep(PROBE_EVERY).await;
            if !self.monitor.take_failed_read() && self.monitor.fault().is_none() {
                self.findings.0.lock().is_unreadable = false;
                continue;
            }
            let mut reading = std::pin::pin!(self.read_something());
            let read = match tokio::time::timeout(PROBE_EVERY, &mut reading).await {
                Ok(read) => read,
                Err(_) => {
                    self.findings.0.lock().is_unreadable = true;
                    reading.await
                }
            };
            self.findings.0.lock().is_unreadable = read.is_err();
            if matches!(read, Err(StoreError::Io(_))) && self.monitor.take_failed_read() {
                self.monitor.note_error(self.monitor.fault().unwrap_or(DiskFault::Failing));
            }
        }
    }

    async fn read_something(&self) -> StoreResult<()> {
        let volume = self.volume.clone();
        let database = self.database.clone();
        blocking(move || {
            let file = volume.open(super::DATABASE)?;
            // A cached page would hide what has become of the disk.
            file.start_writeback();
            file.read(0, 1)?;
            database.read_blocking(GROUPS, |rows| rows.get(&TOTALS, &())).map(drop)
        })
        .await
    }

    async fn probe_writes(&self) {
        let mut probation = FIRST_PROBATION;
        let mut cleared_at = None::<Instant>;
        let mut errors = self.monitor.errors();
        let mut passed = 0;
        loop {
            self.look_at_file_system().await;
            tokio::time::sleep(PROBE_EVERY).await;
            if !matches!(self.monitor.fault(), Some(DiskFault::Failing | DiskFault::ReadOnly)) {
                continue;
            }
            if let Some(cleared_at) = cleared_at.take() {
                let has_relapsed = cleared_at.elapsed() < RELAPSE_WITHIN;
                probation = if has_relapsed { 2 * probation } else { FIRST_PROBATION };
                probation = probation.min(LONGEST_PROBATION);
            }
            // Only the count of errors tells, since a probe also fails on a disk that is merely full.
            drop(self.write_something().await);
            let errors_before = std::mem::replace(&mut errors, self.monitor.errors());
            passed = if errors == errors_before { passed + 1 } else { 0 };
            if passed >= probation {
                self.monitor.clear_error(errors);
                cleared_at = Some(Instant::now());
            }
        }
    }

    /// An idle peer writes nothing, so no error would tell it of these.
    async fn look_at_file_system(&self) {
        let volume = self.volume.clone();
        let looking = blocking(move || {
            Ok::<_, std::io::Error>((volume.is_read_only()?, volume.free_inodes()?))
        });
        match looking.await {
            Ok((true, _)) => self.monitor.note_error(DiskFault::ReadOnly),
            Ok((false, free_inodes)) => self.monitor.note_free_inodes(free_inodes),
            Err(_) => self.monitor.note_error(DiskFault::Failing),
        }
    }

    async fn write_something(&self) -> std::io::Result<()> {
        let volume = self.volume.clone();
        blocking(move || {
            let file = volume.create(PROBE_FILE)?;
            let written = file.write(0, &[1]).and_then(|()| file.sync());
            volume.remove(PROBE_FILE).and(written)
        })
        .await
    }
}
