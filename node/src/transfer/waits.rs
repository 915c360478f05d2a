//! What this peer has learnt about how long each holder takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Ending, HolderQueue, Joined};
use strew_protocol::PeerId;
use strew_protocol::calls::extensions::Located;
use tokio::time::Instant;

use crate::cluster::LONGEST_ROUND_TRIP;

/// How long writes go round a holder that held one up.
const SHUN_FOR: Duration = Duration::from_secs(30);

/// The expected wait at each holder, by which a read chooses among them.
pub struct Waits {
    holders: Mutex<HashMap<PeerId, Holder>>,
    began: Instant,
}

#[derive(Default)]
struct Holder {
    queue: HolderQueue,
    /// As a manager's map last had it. Most holders have never been called, let alone timed.
    round_trip: Duration,
    straggled: Option<Instant>,
}

/// A request in a holder's queue. Dropped unanswered, it counts as having taken at least that long.
pub struct Ticket {
    waits: Arc<Waits>,
    holder: PeerId,
    joined: Joined,
    ending: Ending,
}

impl Default for Waits {
    fn default() -> Self {
        Self { holders: Mutex::default(), began: Instant::now() }
    }
}

impl Waits {
    /// How long a read of `bytes` is expected to take. A holder not tried yet is hoped to be quick.
    pub fn expected(&self, holder: PeerId, bytes: u64) -> Duration {
        let holders = self.holders.lock();
        let known = holders.get(&holder);
        known.map_or(Duration::ZERO, |known| known.queue.expected(bytes, self.began.elapsed()))
    }

    /// Zero for a holder that is near, or not on the map.
    pub fn round_trip(&self, holder: PeerId) -> Duration {
        self.holders.lock().get(&holder).map_or(Duration::ZERO, |known| known.round_trip)
    }

    /// Keeps what a lookup said of how far its holders are.
    pub fn note_distances(&self, located: &Located) {
        let mut holders = self.holders.lock();
        for group in located.manifest.groups() {
            holders.entry(group.holder).or_default().round_trip = Duration::ZERO;
        }
        for &(holder, ms) in &located.extension {
            let round_trip = Duration::from_millis(ms.into()).min(LONGEST_ROUND_TRIP);
            holders.entry(holder).and_modify(|known| known.round_trip = round_trip);
        }
    }

    pub fn join(self: &Arc<Self>, holder: PeerId, bytes: u64) -> Ticket {
        let mut holders = self.holders.lock();
        let joined = holders.entry(holder).or_default().queue.join(bytes, self.began.elapsed());
        Ticket { waits: self.clone(), holder, joined, ending: Ending::Abandoned }
    }

    pub fn note_straggler(&self, holder: PeerId) {
        self.holders.lock().entry(holder).or_default().straggled = Some(Instant::now());
    }

    /// The holders that have lately held up a write.
    pub fn stragglers(&self) -> Vec<PeerId> {
        let is_recent =
            |holder: &Holder| holder.straggled.is_some_and(|at| at.elapsed() < SHUN_FOR);
        let holders = self.holders.lock();
        holders.iter().filter(|(_, holder)| is_recent(holder)).map(|(&id, _)| id).collect()
    }
}

impl Ticket {
    pub fn answered(mut self, queue: u32) {
        self.ending = Ending::Answered(queue);
    }

    pub fn failed(mut self) {
        self.ending = Ending::Failed;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut holders = self.waits.holders.lock();
        let queue = &mut holders.entry(self.holder).or_default().queue;
        queue.leave(self.joined, self.ending, self.waits.began.elapsed());
    }
}
