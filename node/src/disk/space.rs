//! How much this peer holds, and how much more it may take.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use tokio::time::Instant;

use super::tables::Totals;
use crate::storage::{Ballast, DiskMonitor, Volume, disk_error};

/// With no capacity given, groups may use this many fifths of the disk that others leave.
const DEFAULT_FIFTHS: u64 = 4;
/// A store that takes no writes for longer counts as full, so that ring buffers stop waiting for it.
const REOPENS_WITHIN: Duration = Duration::from_secs(60);

/// The bytes that are used and free, as a heartbeat reports them.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub used: u64,
    pub room: u64,
    /// Whether it has no room because the disk or the store is in trouble, and not because it is full.
    pub is_room_unknown: bool,
    /// The used bytes that will be free once their groups' grace is over.
    pub releasing: u64,
    /// How many groups no catalog lists.
    pub unlisted: u64,
}

/// Grants room for new groups, within the peer's capacity and its disk's free space.
pub struct Accounts {
    volume: Arc<dyn Volume>,
    monitor: Arc<DiskMonitor>,
    capacity: Option<u64>,
    books: Mutex<Books>,
}

/// The running totals behind [`Accounts`].
#[derive(Default)]
struct Books {
    stored: Totals,
    reserved: u64,
    /// The reserved bytes that the disk does not show as taken yet.
    unwritten: u64,
    broken_since: Option<Instant>,
}

/// Room that is promised to a group on its way in.
pub struct Reservation {
    accounts: Arc<Accounts>,
    bytes: u64,
    unwritten: u64,
}

impl Accounts {
    pub fn new(
        volume: Arc<dyn Volume>,
        monitor: Arc<DiskMonitor>,
        capacity: Option<u64>,
    ) -> Arc<Self> {
        Arc::new(Self { volume, monitor, capacity, books: Mutex::default() })
    }

    pub fn space(&self) -> Space {
        let (free, books) = (self.free(), self.books.lock());
        let Totals { used, releasing, unlisted } = books.stored;
        let is_reopening = books.broken_since.is_some_and(|since| since.elapsed() < REOPENS_WITHIN);
        let is_room_unknown =
            free.is_none_or(|free| is_reopening && self.room_when_well(&books, free) > 0);
        Space { used, room: self.room(&books, free), is_room_unknown, releasing, unlisted }
    }

    pub fn set_stored(&self, totals: Totals) {
        self.books.lock().stored = totals;
    }

    /// While the database takes no writes there is no room, whatever the disk says.
    pub fn set_broken(&self, broken: bool) {
        self.books.lock().broken_since = broken.then(Instant::now);
    }

    pub fn reserve(self: &Arc<Self>, bytes: u64) -> Result<Reservation, Fault> {
        let mut reservation = Reservation { accounts: self.clone(), bytes: 0, unwritten: 0 };
        reservation.grow(bytes)?;
        Ok(reservation)
    }

    fn free(&self) -> Option<u64> {
        // Asking a hung disk might never return.
        if self.monitor.fault().is_some() { None } else { self.volume.free_bytes().ok() }
    }

    fn room(&self, books: &Books, free: Option<u64>) -> u64 {
        free.filter(|_| books.broken_since.is_none())
            .map_or(0, |free| self.room_when_well(books, free))
    }

    fn room_when_well(&self, books: &Books, free: u64) -> u64 {
        let ours = books.stored.used + books.reserved - books.unwritten;
        let capacity = self.capacity.unwrap_or(free.saturating_add(ours) / 5 * DEFAULT_FIFTHS);
        let on_disk = free.saturating_sub(Ballast::HEADROOM_BYTES + books.unwritten);
        capacity.saturating_sub(books.stored.used + books.reserved).min(on_disk)
    }
}

impl Reservation {
    /// Accounts for a write of `count` bytes that ends at `end`, growing the reservation if need be.
    pub fn spend(&mut self, end: u64, count: u64) -> Result<(), Fault> {
        if end > self.bytes {
            self.grow(end - self.bytes)?;
        }
        let spent = count.min(self.unwritten);
        self.unwritten -= spent;
        self.accounts.books.lock().unwritten -= spent;
        Ok(())
    }

    fn grow(&mut self, bytes: u64) -> Result<(), Fault> {
        if let Some(fault) = self.accounts.monitor.fault() {
            return Err(disk_error(fault).into());
        }
        let (free, mut books) = (self.accounts.free(), self.accounts.books.lock());
        if self.accounts.room(&books, free) < bytes.max(1) {
            return Err(Fault::Full);
        }
        (books.reserved, books.unwritten) = (books.reserved + bytes, books.unwritten + bytes);
        (self.bytes, self.unwritten) = (self.bytes + bytes, self.unwritten + bytes);
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut books = self.accounts.books.lock();
        (books.reserved, books.unwritten) =
            (books.reserved - self.bytes, books.unwritten - self.unwritten);
    }
}
