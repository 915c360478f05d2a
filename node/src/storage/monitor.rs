//! Watches every operation on the data folder, to tell a hung, failing or read-only disk from a slow one.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::io::Errno;
use strew_protocol::{DiskFault, Error};
use tokio::sync::watch;
use tokio::time::Instant;

use super::{File, Volume};
use crate::host::after_io;

/// The usual time of a sync is the median of this many, so that one stall does not count.
const SYNC_SAMPLES: usize = 3;
/// An operation is hung after this long, or after this many times the usual sync if that is longer.
const HUNG_AFTER: Duration = Duration::from_secs(4);
const HUNG_AFTER_SYNCS: u32 = 8;
/// Anything may wait behind unsynced bytes, so each of these adds a second to the time allowed.
const UNSYNCED_BYTES_PER_SECOND: u64 = 2 << 20;
/// A disk is out of inodes below the first, which keeps some for the peer's own small files, and
/// has enough again at the second.
const FEW_INODES: u64 = 8;
const ENOUGH_INODES: u64 = 16;

/// The state of the disk under the data folder.
#[derive(Debug, Default)]
pub struct DiskMonitor {
    state: Mutex<State>,
    unsynced_bytes: AtomicU64,
    fault: watch::Sender<Option<DiskFault>>,
}

/// The operations that are under way, and how the latest ones went.
#[derive(Debug, Default)]
struct State {
    next_operation: u64,
    /// How long each operation under way has been seen to last.
    under_way: BTreeMap<u64, Duration>,
    syncs: VecDeque<Duration>,
    is_hung: bool,
    /// The last error's meaning, until a probe clears it.
    error: Option<DiskFault>,
    errors: u64,
    is_out_of_inodes: bool,
    has_failed_read: bool,
}

impl DiskMonitor {
    /// Wraps `volume`, so that everything done through the result is watched.
    pub fn watch(volume: Arc<dyn Volume>) -> (Arc<Self>, Arc<dyn Volume>) {
        let monitor = Arc::<Self>::default();
        (monitor.clone(), Arc::new(MonitoredVolume { volume, monitor }))
    }

    pub fn fault(&self) -> Option<DiskFault> {
        *self.fault.borrow()
    }

    pub fn watch_fault(&self) -> watch::Receiver<Option<DiskFault>> {
        self.fault.subscribe()
    }

    pub fn is_hung(&self) -> bool {
        self.fault() == Some(DiskFault::Hung)
    }

    /// Whether writing is pointless for now. A disk with no inodes can still write to its files.
    pub fn refuses_writes(&self) -> bool {
        self.fault().is_some_and(|fault| fault != DiskFault::OutOfInodes)
    }

    /// How long a sync has lately taken.
    pub fn sync_time(&self) -> Duration {
        self.state.lock().sync_time()
    }

    /// Runs `work`, but gives up on it if the disk is hung or comes to be.
    pub async fn unless_hung<T>(&self, work: impl Future<Output = T>) -> Result<T, Error> {
        let mut faults = self.watch_fault();
        tokio::select! {
            biased;
            _ = faults.wait_for(|fault| *fault == Some(DiskFault::Hung)) => {
                Err(disk_error(DiskFault::Hung))
            }
            done = work => Ok(done),
        }
    }

    /// Counts `elapsed` against the operations under way. Time is counted in such steps, so that a
    /// pause of the whole process is not blamed on the disk.
    pub fn count_time(&self, elapsed: Duration) {
        let backlog = self.unsynced_bytes.load(Ordering::Relaxed) / UNSYNCED_BYTES_PER_SECOND;
        self.update(|state| {
            state.under_way.values_mut().for_each(|lasted| *lasted += elapsed);
            let allowed =
                HUNG_AFTER.max(state.sync_time() * HUNG_AFTER_SYNCS) + Duration::from_secs(backlog);
            // It stays hung until it has caught up, however the allowance changes meanwhile.
            let limit = if state.is_hung { HUNG_AFTER } else { allowed };
            state.is_hung = state.under_way.values().any(|&lasted| lasted >= limit);
        });
    }

    /// How many errors there have been, for [`Self::clear_error`].
    pub fn errors(&self) -> u64 {
        self.state.lock().errors
    }

    /// Forgets the last error, unless there has been another since the count was `errors`.
    pub fn clear_error(&self, errors: u64) {
        self.update(|state| state.error = state.error.filter(|_| state.errors != errors));
    }

    pub fn note_error(&self, fault: DiskFault) {
        self.update(|state| {
            state.error = Some(fault);
            state.errors += 1;
        });
    }

    /// Whether a read has failed since this was last asked. That may be one bad sector, or the whole disk.
    pub fn take_failed_read(&self) -> bool {
        std::mem::take(&mut self.state.lock().has_failed_read)
    }

    pub fn note_free_inodes(&self, free: Option<u64>) {
        self.update(|state| {
            let least = if state.is_out_of_inodes { ENOUGH_INODES } else { FEW_INODES };
            state.is_out_of_inodes = free.is_some_and(|free| free < least);
        });
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        let now = state.fault();
        self.fault.send_if_modified(|fault| std::mem::replace(fault, now) != now);
    }

    fn timed<T>(self: &Arc<Self>, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let id = {
            let mut state = self.state.lock();
            let id = state.next_operation;
            state.next_operation += 1;
            state.under_way.insert(id, Duration::ZERO);
            id
        };
        let result = operation();
        let monitor = self.clone();
        after_io(move || {
            monitor.state.lock().under_way.remove(&id);
        });
        result
    }

    fn reading<T>(self: &Arc<Self>, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.timed(operation).inspect_err(|error| {
            self.state.lock().has_failed_read |= fault_of(error).is_some();
        })
    }

    fn writing<T>(self: &Arc<Self>, operation: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.timed(operation).inspect_err(|error| {
            fault_of(error).into_iter().for_each(|fault| self.note_error(fault));
        })
    }

    fn syncing(
        self: &Arc<Self>,
        bytes: u64,
        operation: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let began = Instant::now();
        self.writing(operation)?;
        // The time of a large sync says more about its size than about the disk.
        if bytes < UNSYNCED_BYTES_PER_SECOND {
            let monitor = self.clone();
            after_io(move || monitor.state.lock().note_sync(began.elapsed()));
        }
        Ok(())
    }
}

impl State {
    fn fault(&self) -> Option<DiskFault> {
        let hung = self.is_hung.then_some(DiskFault::Hung);
        hung.or(self.error).or(self.is_out_of_inodes.then_some(DiskFault::OutOfInodes))
    }

    fn note_sync(&mut self, took: Duration) {
        // Many syncs end together when a disk comes back from a hang.
        if !self.is_hung {
            self.syncs.push_front(took);
            self.syncs.truncate(SYNC_SAMPLES);
        }
    }

    fn sync_time(&self) -> Duration {
        let mut syncs = Vec::from(self.syncs.clone());
        syncs.sort_unstable();
        syncs.get(syncs.len() / 2).copied().unwrap_or_default()
    }
}

/// What a peer tells those who would use its disk.
pub fn disk_error(fault: DiskFault) -> Error {
    Error::unavailable(format!("its disk is {fault}"))
}

/// A missing file, a full disk or a lack of file descriptors is no fault of the disk.
fn fault_of(error: &io::Error) -> Option<DiskFault> {
    match Errno::from_io_error(error)? {
        Errno::ROFS => Some(DiskFault::ReadOnly),
        Errno::IO
        | Errno::NODEV
        | Errno::NXIO
        | Errno::BADMSG
        | Errno::STALE
        | Errno::TIMEDOUT
        | Errno::NOTCONN
        | Errno::SHUTDOWN => Some(DiskFault::Failing),
        #[cfg(target_os = "linux")]
        Errno::UCLEAN | Errno::NOMEDIUM => Some(DiskFault::Failing),
        _ => None,
    }
}

/// A volume whose operations are reported to the monitor.
#[derive(Debug)]
struct MonitoredVolume {
    volume: Arc<dyn Volume>,
    monitor: Arc<DiskMonitor>,
}

impl MonitoredVolume {
    fn wrap(&self, file: Arc<dyn File>) -> Arc<dyn File> {
        Arc::new(MonitoredFile { file, monitor: self.monitor.clone(), unsynced_bytes: 0.into() })
    }
}

impl Volume for MonitoredVolume {
    fn open(&self, path: &str) -> io::Result<Arc<dyn File>> {
        self.monitor.reading(|| self.volume.open(path)).map(|file| self.wrap(file))
    }

    fn create(&self, path: &str) -> io::Result<Arc<dyn File>> {
        let created = self.monitor.writing(|| self.volume.create(path));
        if created.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::StorageFull) {
            // The same error stands for no bytes and for no inodes.
            self.monitor.note_free_inodes(self.free_inodes().unwrap_or(None));
        }
        created.map(|file| self.wrap(file))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.monitor.writing(|| self.volume.rename(from, to))
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        self.monitor.writing(|| self.volume.remove(path))
    }

    fn create_folder(&self, path: &str) -> io::Result<()> {
        self.monitor.writing(|| self.volume.create_folder(path))
    }

    fn list(&self, path: &str) -> io::Result<Box<dyn Iterator<Item = io::Result<String>>>> {
        self.monitor.reading(|| self.volume.list(path))
    }

    fn sync_folder(&self, path: &str) -> io::Result<()> {
        self.monitor.syncing(0, || self.volume.sync_folder(path))
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.monitor.reading(|| self.volume.free_bytes())
    }

    fn free_inodes(&self) -> io::Result<Option<u64>> {
        self.monitor.reading(|| self.volume.free_inodes())
    }

    fn is_read_only(&self) -> io::Result<bool> {
        self.monitor.reading(|| self.volume.is_read_only())
    }
}

/// A file whose operations are reported to the monitor.
#[derive(Debug)]
struct MonitoredFile {
    file: Arc<dyn File>,
    monitor: Arc<DiskMonitor>,
    unsynced_bytes: AtomicU64,
}

impl File for MonitoredFile {
    fn size(&self) -> io::Result<u64> {
        self.monitor.reading(|| self.file.size())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.monitor.writing(|| self.file.resize(size))
    }

    fn read_into(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.monitor.reading(|| self.file.read_into(offset, bytes))
    }

    fn read_cached(&self, offset: u64, bytes: &mut [u8]) -> bool {
        self.file.read_cached(offset, bytes)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.monitor.unsynced_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.unsynced_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.monitor.writing(|| self.file.write(offset, bytes))
    }

    fn sync(&self) -> io::Result<()> {
        let bytes = self.unsynced_bytes.swap(0, Ordering::Relaxed);
        let synced = self.monitor.syncing(bytes, || self.file.sync());
        self.monitor.unsynced_bytes.fetch_sub(bytes, Ordering::Relaxed);
        synced
    }

    fn start_writeback(&self) {
        self.file.start_writeback();
    }

    fn drop_range(&self, offset: u64, count: u64) {
        self.file.drop_range(offset, count);
    }
}

impl Drop for MonitoredFile {
    fn drop(&mut self) {
        self.monitor.unsynced_bytes.fetch_sub(*self.unsynced_bytes.get_mut(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether an operation that lasts `seconds` is taken for hung.
    fn hangs_after(monitor: &Arc<DiskMonitor>, seconds: u64) -> bool {
        let operation = || {
            monitor.count_time(Duration::from_secs(seconds));
            Ok(monitor.is_hung())
        };
        let was_hung = monitor.timed(operation).unwrap();
        monitor.count_time(Duration::ZERO);
        assert!(!monitor.is_hung());
        was_hung
    }

    #[test]
    fn a_slow_disk_is_given_longer_than_a_quick_one() {
        let monitor = Arc::<DiskMonitor>::default();
        assert!(!hangs_after(&monitor, 3) && hangs_after(&monitor, 5));
        monitor.state.lock().syncs = [Duration::from_secs(1); SYNC_SAMPLES].into();
        assert!(!hangs_after(&monitor, 7) && hangs_after(&monitor, 9));
    }

    #[test]
    fn a_disk_is_given_time_for_its_backlog() {
        let monitor = Arc::<DiskMonitor>::default();
        monitor.unsynced_bytes.store(64 << 20, Ordering::Relaxed);
        assert!(!hangs_after(&monitor, 30) && hangs_after(&monitor, 40));
    }

    #[test]
    fn only_the_disks_own_errors_are_faults() {
        let fault_after = |errno: Errno| {
            let monitor = Arc::<DiskMonitor>::default();
            monitor.writing(|| Err::<(), _>(errno.into())).unwrap_err();
            monitor.fault()
        };
        assert_eq!([Errno::NOSPC, Errno::MFILE, Errno::NOENT].map(fault_after), [None; 3]);
        assert_eq!(fault_after(Errno::IO), Some(DiskFault::Failing));
        assert_eq!(fault_after(Errno::ROFS), Some(DiskFault::ReadOnly));
    }
}
