//! What applying the log tells the rest of the peer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::PeerId;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::state::{Effects, Marked, Totals};

/// By then a holder has had its notice, even behind that of a move, and its heartbeats say what it is releasing.
const RELEASES_KEPT_FOR: Duration = Duration::from_secs(6);
/// Releases this close together are added up, which bounds how many are kept.
const RELEASES_MERGED_WITHIN: Duration = Duration::from_millis(500);

/// Wakes the workers that wait on the catalog, and keeps its latest totals for them.
#[derive(Default)]
pub struct ApplyWatch {
    /// Notified when a holder has something to be told.
    pub notices: Notify,
    /// Notified when an object is marked for repair.
    pub marks: Notify,
    /// Notified when a feed grows.
    pub changes: Notify,
    totals: Mutex<Totals>,
    marked: Mutex<Marked>,
    releases: Mutex<VecDeque<(Instant, BTreeMap<PeerId, u64>)>>,
}

impl ApplyWatch {
    /// The catalog's counters, as far as this manager has applied the log.
    pub fn totals(&self) -> Totals {
        *self.totals.lock()
    }

    pub(super) fn set_totals(&self, totals: Totals) {
        *self.totals.lock() = totals;
    }

    /// The objects that were marked since this was last asked.
    pub fn take_marked(&self) -> Marked {
        std::mem::take(&mut self.marked.lock())
    }

    /// The bytes that a holder was told to let go too lately for its heartbeats to show.
    pub fn just_released(&self, holder: PeerId) -> u64 {
        let releases = self.releases.lock();
        let recent = releases.iter().filter(|(at, _)| at.elapsed() < RELEASES_KEPT_FOR);
        recent.filter_map(|(_, bytes)| bytes.get(&holder)).fold(0, |a, &b| a.saturating_add(b))
    }

    pub(super) fn publish(&self, effects: Effects) {
        self.set_totals(effects.totals);
        self.note_released(effects.released);
        if effects.changes {
            self.changes.notify_waiters();
        }
        if !effects.marked.is_empty() {
            self.marked.lock().merge(effects.marked);
            self.marks.notify_one();
        }
        if effects.notices {
            self.notices.notify_one();
        }
    }

    fn note_released(&self, released: BTreeMap<PeerId, u64>) {
        let mut releases = self.releases.lock();
        releases.retain(|(at, _)| at.elapsed() < RELEASES_KEPT_FOR);
        match releases.back_mut().filter(|(at, _)| at.elapsed() < RELEASES_MERGED_WITHIN) {
            Some((_, sums)) => released.into_iter().for_each(|(holder, bytes)| {
                let sum = sums.entry(holder).or_default();
                *sum = sum.saturating_add(bytes);
            }),
            None if released.is_empty() => {}
            None => releases.push_back((Instant::now(), released)),
        }
    }
}
