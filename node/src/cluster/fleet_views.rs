use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use strew_placement::Fleet;
use strew_protocol::{BucketName, Registry, Spread};

/// The fleet as a bucket's spread, and its members' rights, let it be used.
pub fn view(whole: Fleet, registry: &Registry, bucket: &BucketName) -> Fleet {
    whole.barring(&registry.barred_from(bucket)).spreading(registry.rules(bucket).spread)
}

/// Each bucket's [`view`] of one snapshot of the fleet, made when it is first wanted.
pub struct FleetViews {
    whole: Fleet,
    registry: Arc<Registry>,
    /// The buckets that some member's rights name. All the others differ only in their spread.
    named: HashMap<BucketName, OnceLock<Fleet>>,
    by_spread: [OnceLock<Fleet>; Spread::ALL.len()],
}

impl FleetViews {
    pub fn new(whole: Fleet, registry: Arc<Registry>) -> Self {
        let named =
            registry.current().flat_map(|(_, member)| member.rights.grant.buckets.iter().flatten());
        let named = named.map(|bucket| (bucket.clone(), OnceLock::new())).collect();
        Self { whole, registry, named, by_spread: Default::default() }
    }

    pub fn of(&self, bucket: &BucketName) -> &Fleet {
        let shared = &self.by_spread[self.registry.rules(bucket).spread as usize];
        self.named
            .get(&*bucket.owner())
            .unwrap_or(shared)
            .get_or_init(|| view(self.whole.clone(), &self.registry, bucket))
    }
}
