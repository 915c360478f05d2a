//! What the outbox holds, in memory.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use strew_protocol::report::Queued;
use strew_protocol::{BucketName, ObjectName};

use super::file::State;

/// What a file takes, however few its bytes.
pub const BLOCK_BYTES: u64 = 4096;

/// Every entry, and each bucket's queue of them.
#[derive(Default)]
pub struct Index {
    pub next: u64,
    /// What the entries take on disk, with what is set aside for the drafts.
    pub charged: u64,
    pub items: BTreeMap<u64, Item>,
    /// Each bucket's queued entries.
    pub queues: BTreeMap<BucketName, BTreeSet<u64>>,
    /// The entry that is this peer's last word on a key.
    pub newest: HashMap<ObjectName, u64>,
    /// The entries that a write under way has replaced. If it fails, and no other has come, they count again.
    pub displaced: HashMap<ObjectName, u64>,
    /// Why each bucket's first entry did not go, when it was last tried.
    pub obstacles: BTreeMap<BucketName, String>,
    /// The paths of drafts that could not be removed, since the disk took no writes.
    pub leftovers: Vec<String>,
}

/// What is kept in memory of one entry.
pub struct Item {
    pub name: ObjectName,
    pub size: u64,
    pub state: State,
    pub refusal: Option<String>,
}

impl Index {
    pub fn insert(&mut self, number: u64, item: Item) {
        if item.state == State::Queued {
            self.queues.entry(item.name.bucket.clone()).or_default().insert(number);
        }
        if item.state != State::Replaced {
            let newest = self.newest.entry(item.name.clone()).or_default();
            *newest = number.max(*newest);
        }
        self.next = self.next.max(number.saturating_add(1));
        self.charged += item.size + BLOCK_BYTES;
        self.items.insert(number, item);
    }

    pub fn remove(&mut self, number: u64) -> Option<Item> {
        let item = self.items.remove(&number)?;
        let bucket = &item.name.bucket;
        if self
            .queues
            .get_mut(bucket)
            .is_some_and(|queue| queue.remove(&number) && queue.is_empty())
        {
            self.queues.remove(bucket);
            self.obstacles.remove(bucket);
        }
        if self.newest.get(&item.name) == Some(&number) {
            self.newest.remove(&item.name);
            // An entry that is dropped may leave an earlier one of its key still on its way.
            let mut earlier =
                self.queues.get(bucket).into_iter().flat_map(|queue| queue.range(..number).rev());
            let earlier = earlier
                .find(|other| self.items.get(other).is_some_and(|other| other.name == item.name));
            self.newest.extend(earlier.map(|&other| (item.name.clone(), other)));
        }
        self.charged -= item.size + BLOCK_BYTES;
        Some(item)
    }

    /// A key's newest entry, and its state.
    pub fn last_of(&self, name: &ObjectName) -> Option<(u64, State)> {
        let number = *self.newest.get(name)?;
        Some((number, self.items.get(&number)?.state))
            .filter(|(_, state)| *state != State::Replaced)
    }

    pub fn list(&self, from: u64) -> impl Iterator<Item = Queued> {
        self.items.range(from..).map(|(&entry, item)| Queued {
            entry,
            bucket: item.name.bucket.clone(),
            key: item.name.key.clone(),
            size: item.size,
            refused: match item.state {
                State::Replaced => Some(format!(
                    "{}; its key has been written since, so it will not be sent",
                    item.refusal.as_deref().unwrap_or("it was turned down")
                )),
                State::Refused => item
                    .refusal
                    .clone()
                    .or(Some("it was turned down before the last restart".into())),
                _ => item.refusal.clone(),
            },
        })
    }
}
