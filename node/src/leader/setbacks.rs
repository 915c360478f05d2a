//! Remembers the copies that failed or were too slow, so that the next are made another way.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::{ObjectName, PeerId};
use tokio::time::Instant;

const SHUN_FOR: Duration = Duration::from_secs(10);
const SHUN_SLOW_FOR: Duration = Duration::from_secs(120);
/// A peer is passed over for this many times the time that it wasted, so it can waste a fifth at most.
const SHUN_FACTOR: u32 = 4;
/// An object that was slow to copy this often is most likely held up by its sources.
const SLOW_TRIES: u32 = 2;
const SLOW_TRIES_COUNT_FOR: Duration = Duration::from_secs(3600);
const MAX_SLOW_OBJECTS: usize = 4096;

/// Peers, and until when each is passed over as a new holder.
type Shunned = Mutex<HashMap<PeerId, Instant>>;

#[derive(Default)]
pub struct Setbacks {
    failing: Shunned,
    slow: Shunned,
    /// How often a copy of each object has been given up for its slowness, and when it last was.
    slow_objects: Mutex<HashMap<ObjectName, (u32, Instant)>>,
}

impl Setbacks {
    pub fn failing(&self) -> Vec<PeerId> {
        current(&self.failing)
    }

    /// The peers to use only if no other will do.
    pub fn slow(&self) -> Vec<PeerId> {
        current(&self.slow)
    }

    /// Whether yet another new holder is unlikely to copy this object any sooner.
    pub fn is_slow_anywhere(&self, name: &ObjectName) -> bool {
        self.slow_tries(name) >= SLOW_TRIES
    }

    pub fn note_failure(&self, peer: PeerId, wasted: Duration) {
        self.failing.lock().insert(peer, Instant::now() + SHUN_FOR.max(SHUN_FACTOR * wasted));
    }

    pub fn note_slow(&self, peer: PeerId, name: &ObjectName, wasted: Duration) {
        self.slow.lock().insert(peer, Instant::now() + SHUN_SLOW_FOR.max(SHUN_FACTOR * wasted));
        let tries = self.slow_tries(name) + 1;
        let mut objects = self.slow_objects.lock();
        if objects.len() >= MAX_SLOW_OBJECTS {
            objects.clear();
        }
        objects.insert(name.clone(), (tries, Instant::now()));
    }

    pub fn note_repaired(&self, name: &ObjectName) {
        self.slow_objects.lock().remove(name);
    }

    fn slow_tries(&self, name: &ObjectName) -> u32 {
        let known = self.slow_objects.lock().get(name).copied();
        known
            .filter(|(_, last)| last.elapsed() < SLOW_TRIES_COUNT_FOR)
            .map_or(0, |(tries, _)| tries)
    }
}

fn current(shunned: &Shunned) -> Vec<PeerId> {
    let mut shunned = shunned.lock();
    shunned.retain(|_, until| Instant::now() < *until);
    shunned.keys().copied().collect()
}
