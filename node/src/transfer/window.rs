use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use strew_protocol::limits::MIB;

/// The stripes under way for one transfer, and for all of this program's together.
const OWN_BYTES: usize = 4 * MIB;
const SHARED_BYTES: usize = 12 * MIB;

/// Memory belongs to the program, however many peers it embeds.
static OPEN: AtomicUsize = AtomicUsize::new(0);

/// How many stripes may be under way. It grows while they come back quickly, so that a fast link
/// is kept full and a slow one is not buried under a queue that would starve its heartbeats.
pub struct Window {
    size: usize,
    stripe_bytes: usize,
}

impl Window {
    pub fn new(stripe_bytes: u64) -> Self {
        OPEN.fetch_add(1, Ordering::Relaxed);
        Self { size: 2, stripe_bytes: stripe_bytes.max(1) as usize }
    }

    pub fn size(&self) -> usize {
        let share = SHARED_BYTES / OPEN.load(Ordering::Relaxed).max(1);
        self.size.min(share / self.stripe_bytes).max(1)
    }

    pub fn observe(&mut self, took: Duration) {
        let largest = (OWN_BYTES / self.stripe_bytes).clamp(2, 12);
        let is_quick = took < Duration::from_millis(400);
        self.size = if is_quick { largest.min(self.size + 1) } else { (self.size / 2).max(1) };
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Ordering::Relaxed);
    }
}
