//! The groups that a move is replacing, whose holders must not be told to let them go yet.
//!
//! A new group proves to a recovery that its object exists only once its holder has asked the catalog
//! about it. If the catalog is lost before then, the old group may be the only proof.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::GroupId;
use tokio::time::Instant;

/// The groups that are being replaced, or were a moment ago.
#[derive(Default)]
pub struct Handoffs(Mutex<HashMap<GroupId, Hold>>);

/// Why a group must stay.
struct Hold {
    moves_under_way: usize,
    until: Instant,
}

/// One move. Its old groups are held until it is dropped, and for `lingers` more.
pub struct Handoff<'a> {
    all: &'a Handoffs,
    groups: Vec<GroupId>,
    lingers: Duration,
}

impl Handoffs {
    pub fn begin(&self, groups: Vec<GroupId>, lingers: Duration) -> Handoff<'_> {
        let now = Instant::now();
        let mut holds = self.0.lock();
        // It is tidied only when it would grow, so that a move costs the same however many there are.
        if holds.len() + groups.len() > holds.capacity() {
            holds.retain(|_, hold| hold.lasts_at(now));
        }
        for &group in &groups {
            holds
                .entry(group)
                .or_insert(Hold { moves_under_way: 0, until: now })
                .moves_under_way += 1;
        }
        Handoff { all: self, groups, lingers }
    }

    pub fn holds(&self, group: GroupId) -> bool {
        self.0.lock().get(&group).is_some_and(|hold| hold.lasts_at(Instant::now()))
    }
}

impl Hold {
    fn lasts_at(&self, now: Instant) -> bool {
        self.moves_under_way > 0 || now < self.until
    }
}

impl Drop for Handoff<'_> {
    fn drop(&mut self) {
        let mut holds = self.all.0.lock();
        for group in &self.groups {
            if let Some(hold) = holds.get_mut(group) {
                hold.moves_under_way -= 1;
                hold.until = Instant::now() + self.lingers;
            }
        }
    }
}
