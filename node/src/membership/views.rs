use std::sync::{Arc, OnceLock};

use strew_placement::Fleet;
use strew_protocol::{BucketName, Registry, Spread};

/// One snapshot of the fleet, as each bucket's spread lets it be used.
pub struct Views {
    whole: Fleet,
    registry: Arc<Registry>,
    by_spread: [OnceLock<Fleet>; Spread::ALL.len()],
}

impl Views {
    pub fn new(whole: Fleet, registry: Arc<Registry>) -> Self {
        Self { whole, registry, by_spread: Default::default() }
    }

    pub fn of(&self, bucket: &BucketName) -> &Fleet {
        match self.registry.rules(bucket).spread {
            Spread::Home => &self.whole,
            spread => {
                self.by_spread[spread as usize].get_or_init(|| self.whole.clone().spreading(spread))
            }
        }
    }
}
