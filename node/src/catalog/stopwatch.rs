//! The only thing that ages a catalog: the time for which a leader has been running.
//!
//! Wall clocks are no evidence that time has passed, even if all agree. Boards with no clock battery
//! start at the same old date, and one time server corrects them together. So the time between two
//! leaders does not count, and clocks can only slow the stopwatch down.

use parking_lot::Mutex;
use strew_protocol::command::Tick;
use tokio::time::Instant;

use super::state::Clock;

/// Measures how long this manager has been running, whatever its wall clock does.
pub struct Stopwatch {
    /// Readings of different stopwatches cannot be compared. It also names the catalog's era.
    id: u32,
    started: Instant,
    /// Holds the machine's own count back to the pace of the zone's clocks, while they agree.
    checked: Mutex<Clock>,
}

impl Stopwatch {
    pub fn start() -> Self {
        Self { id: rand::random(), started: Instant::now(), checked: Mutex::default() }
    }

    /// A reading for the log, given the zone's time and whether its clocks agree on that.
    pub fn read(&self, time_ms: u64, agreed: bool) -> Tick {
        let mut checked = self.checked.lock();
        let raw = Tick { watch: 0, ms: self.started.elapsed().as_millis() as u64, agreed };
        *checked = checked.at(raw, time_ms);
        Tick { watch: self.id, ms: checked.age_ms, agreed: false }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn no_pattern_of_clocks_and_leaders_ages_a_catalog_faster_than_time() {
        const YEAR_MS: u64 = 31_536_000_000;
        let mut rng = StdRng::seed_from_u64(1);
        let began = Instant::now();
        let mut stopwatch = Stopwatch::start();
        let mut catalog = Clock::default();
        let mut offset_ms = 50 * YEAR_MS;
        for _ in 0..2000 {
            tokio::time::advance(Duration::from_millis(rng.random_range(0..5000))).await;
            match rng.random_range(0..10) {
                0 => stopwatch = Stopwatch::start(),
                1 => offset_ms = rng.random_range(0..100 * YEAR_MS),
                _ => {}
            }
            let real_ms = began.elapsed().as_millis() as u64;
            let time_ms = offset_ms + real_ms;
            catalog = catalog.at(stopwatch.read(time_ms, rng.random_bool(0.9)), time_ms);
            assert!(catalog.age_ms <= real_ms);
        }
        assert!(catalog.age_ms > began.elapsed().as_millis() as u64 * 3 / 4);
    }
}
