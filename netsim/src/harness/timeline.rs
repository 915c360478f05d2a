//! A scenario's time, which stands still while an operator restores the managers.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard, watch};
use tokio::time::Instant;

use super::scenario::Time;

pub struct Timeline {
    pub start: Instant,
    duration: Duration,
    holds: Mutex<Holds>,
    /// Each client's operation shares this, so whoever has it alone knows that none is under way.
    operations: RwLock<()>,
    is_over: watch::Sender<bool>,
}

#[derive(Default)]
struct Holds {
    past: Duration,
    present_since: Option<Instant>,
}

impl Timeline {
    pub fn begin(duration: Duration) -> Self {
        Self {
            start: Instant::now(),
            duration,
            holds: Mutex::default(),
            operations: RwLock::new(()),
            is_over: watch::Sender::new(false),
        }
    }

    /// When the scenario reaches this time, unless it is held again.
    pub fn at(&self, time: Duration) -> Instant {
        self.start + time + self.held()
    }

    pub fn end(&self) -> Instant {
        self.at(self.duration)
    }

    /// The end, or `until` if that is sooner.
    pub fn end_by(&self, until: Option<Time>) -> Instant {
        self.at(until.map_or(self.duration, |until| self.duration.min(until.0)))
    }

    /// How long it has stood still so far.
    pub fn held(&self) -> Duration {
        let holds = self.holds.lock();
        holds.past + holds.present_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Whether the managers have been restored, or are about to be.
    pub fn was_held(&self) -> bool {
        !self.held().is_zero()
    }

    /// Stands still while `work` is done.
    pub async fn hold<T>(&self, work: impl Future<Output = T>) -> T {
        self.holds.lock().present_since = Some(Instant::now());
        let done = work.await;
        let past = self.held();
        *self.holds.lock() = Holds { past, present_since: None };
        done
    }

    /// Leave for a client to make one operation.
    pub async fn operation(&self) -> RwLockReadGuard<'_, ()> {
        self.operations.read().await
    }

    /// Waits for the operations under way, and lets no other begin until the guard is dropped.
    pub async fn quiesce(&self) -> RwLockWriteGuard<'_, ()> {
        self.operations.write().await
    }

    /// Says that the duration is over, and every fault undone.
    pub fn finish(&self) {
        self.is_over.send_replace(true);
    }

    pub async fn finished(&self) {
        drop(self.is_over.subscribe().wait_for(|&is_over| is_over).await);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_hold_puts_the_end_off_by_its_own_length() {
        let timeline = Timeline::begin(Duration::from_secs(1));
        let before = timeline.end();
        assert!(!timeline.was_held());
        timeline.hold(tokio::time::sleep(Duration::from_millis(50))).await;
        let after = timeline.end();
        assert!(timeline.was_held() && after >= before + Duration::from_millis(50));
        tokio::time::sleep(Duration::from_millis(5)).await;
        assert_eq!(timeline.end(), after);
    }
}
