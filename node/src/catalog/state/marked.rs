use std::collections::BTreeSet;

use strew_protocol::ObjectName;

const MAX_NAMES: usize = 4096;

/// The objects that were marked for repair lately, so that repair need not look through all the others.
#[derive(Debug, Clone, Default)]
pub struct Marked {
    pub names: BTreeSet<ObjectName>,
    /// Whether there were more than are named.
    pub overflowed: bool,
}

impl Marked {
    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && !self.overflowed
    }

    pub fn insert(&mut self, name: ObjectName) {
        if self.names.len() < MAX_NAMES {
            self.names.insert(name);
        } else {
            self.overflowed = true;
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.overflowed |= other.overflowed;
        other.names.into_iter().for_each(|name| self.insert(name));
    }
}
