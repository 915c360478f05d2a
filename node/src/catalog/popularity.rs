use std::collections::BTreeMap;

use parking_lot::Mutex;
use strew_protocol::Version;

const MAX_OBJECTS: usize = 4096;

/// How often the leader has lately been asked for each object, for the order of repair.
#[derive(Default)]
pub struct Popularity(Mutex<BTreeMap<Version, u32>>);

impl Popularity {
    pub fn count(&self, object: Version) {
        let mut counts = self.0.lock();
        // Halving forgets old reads, and drops the objects that were read only once.
        while counts.len() >= MAX_OBJECTS {
            counts.retain(|_, count| {
                *count /= 2;
                *count > 0
            });
        }
        let count = counts.entry(object).or_default();
        *count = count.saturating_add(1);
    }

    /// A snapshot of one object's count.
    pub fn of(&self, object: Version) -> BTreeMap<Version, u32> {
        self.0.lock().get(&object).map(|&count| (object, count)).into_iter().collect()
    }

    pub fn snapshot(&self) -> BTreeMap<Version, u32> {
        self.0.lock().clone()
    }
}
