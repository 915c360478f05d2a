//! Makes room in a full outbox by dropping its oldest entries, if its owner has asked for that.

use strew_protocol::limits::{MAX_BATCH_GROUPS, MIB};

use super::index::{DROPPED, ITEMS};
use super::store::Store;
use crate::storage::{Ballast, Durability, ReadRows, StoreResult};

/// Small entries give their disk's room back only a segment at a time.
const LEAST_DROPPED_FOR_DISK: u64 = 8 * MIB as u64;

/// Keeps entries from being dropped while they are on their way, until it is dropped itself.
///
/// On a link that is slower than the puts, the oldest entry is always the one being sent. Were that
/// dropped each time, nothing would ever arrive.
pub struct Sending<'a> {
    store: &'a Store,
    numbers: Vec<u64>,
}

impl Drop for Sending<'_> {
    fn drop(&mut self) {
        let mut sending = self.store.sending.lock();
        for number in &self.numbers {
            sending.remove(number);
        }
    }
}

impl Store {
    pub fn mark_sending(&self, numbers: Vec<u64>) -> Sending<'_> {
        self.sending.lock().extend(&numbers);
        Sending { store: self, numbers }
    }

    /// Drops entries until `bytes` more would fit. It drops none if they could not fit even then.
    pub fn make_way(&self, bytes: u64) -> StoreResult<()> {
        if !self.quota.drops_oldest() {
            return Ok(());
        }
        let for_disk =
            bytes.saturating_add(Ballast::HEADROOM_BYTES).saturating_sub(self.volume.free_bytes()?);
        // Without the lock on the folder, so that an outbox with room pays nothing for this.
        if self.shortfall(bytes, for_disk) == 0 {
            return Ok(());
        }
        self.change(|_| {
            let mut left = self.shortfall(bytes, for_disk);
            while left > 0 {
                let oldest = self.read(|rows| self.oldest(rows, left))?;
                if oldest.numbers.is_empty() {
                    break;
                }
                self.erase(&oldest.numbers)?;
                self.write(Durability::Later, |rows| {
                    let (entries, bytes) = rows.get(&DROPPED, &())?.unwrap_or_default();
                    let sums =
                        (entries + oldest.numbers.len() as u64, bytes.saturating_add(oldest.bytes));
                    rows.put(&DROPPED, &(), &sums)
                })?;
                left = left.saturating_sub(oldest.charged);
            }
            Ok(())
        })?;
        if for_disk > 0 { self.tidy() } else { Ok(()) }
    }

    /// How much of what the entries are charged must go. Zero if all of it would not be enough.
    fn shortfall(&self, bytes: u64, for_disk: u64) -> u64 {
        let summary = self.summary.lock();
        let charged = summary.totals.charged;
        let wanted = charged.saturating_add(summary.reserved).saturating_add(bytes);
        match wanted.saturating_sub(self.quota.bytes).max(for_disk) {
            shortfall if shortfall > charged => 0,
            shortfall if for_disk > 0 => shortfall.max(LEAST_DROPPED_FOR_DISK.min(charged / 8)),
            shortfall => shortfall,
        }
    }

    /// The oldest entries that are charged `wanted`, or a batch of them. Those being sent come last.
    fn oldest(&self, rows: &ReadRows, wanted: u64) -> StoreResult<Chosen> {
        let sending = self.sending.lock().clone();
        let mut chosen = Chosen::default();
        for spares_sending in [true, false] {
            for row in rows.scan(ITEMS.all(), None)? {
                let (number, item) = row?;
                if chosen.charged >= wanted || chosen.numbers.len() == MAX_BATCH_GROUPS {
                    return Ok(chosen);
                } else if sending.contains(&number) != spares_sending {
                    chosen.numbers.push(number);
                    chosen.bytes += item.size;
                    chosen.charged += item.charge();
                }
            }
        }
        Ok(chosen)
    }
}

/// Entries that are to be dropped.
#[derive(Default)]
struct Chosen {
    numbers: Vec<u64>,
    bytes: u64,
    charged: u64,
}
