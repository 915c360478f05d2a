//! The catalog's age, by which TTLs are counted.
//!
//! Every manager of every release must apply this rule alike, so it cannot change. A leader of release
//! 0.1 may say that the clocks agree, and have them count. This release never does: see `Stopwatch`.

use serde::{Deserialize, Serialize};
use strew_protocol::command::Tick;

use crate::cluster::AGREE_WITHIN_MS;

/// The catalog's age, and the readings from which it was last advanced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    pub age_ms: u64,
    pub last: Tick,
    time_ms: u64,
    /// How far the stopwatch has been let run ahead of clocks that agree.
    lead_ms: u64,
}

impl Clock {
    /// The zone's clock at the last entry.
    pub fn time_ms(self) -> u64 {
        self.time_ms
    }

    /// Under one leader it follows that leader's stopwatch. The gap between two leaders counts only
    /// if the zone's clocks agreed on both sides of it.
    #[must_use]
    pub fn at(self, tick: Tick, time_ms: u64) -> Self {
        let by_clocks =
            (tick.agreed && self.last.agreed).then(|| time_ms.saturating_sub(self.time_ms));
        let step = if tick.watch != self.last.watch {
            by_clocks.unwrap_or(0).saturating_sub(2 * AGREE_WITHIN_MS)
        } else if let Some(by_watch) = tick.ms.checked_sub(self.last.ms) {
            by_watch.min(
                by_clocks
                    .unwrap_or(u64::MAX)
                    .saturating_add(AGREE_WITHIN_MS.saturating_sub(self.lead_ms)),
            )
        } else {
            // Two entries that were under way at once changed places.
            return self;
        };
        let lead_ms = by_clocks
            .map_or(0, |by_clocks| self.lead_ms.saturating_add(step).saturating_sub(by_clocks));
        Self { age_ms: self.age_ms.saturating_add(step), last: tick, time_ms, lead_ms }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_one_clock_or_stopwatch_can_hurry_it() {
        const YEAR: u64 = 31_536_000_000;
        let age = |ticks: [(u32, u64, bool, u64); 2]| {
            let step = |clock: Clock, (watch, ms, agreed, time_ms)| {
                clock.at(Tick { watch, ms, agreed }, time_ms)
            };
            ticks.into_iter().fold(Clock::default(), step).age_ms
        };
        assert_eq!(
            age([(1, 0, false, YEAR), (1, 500, false, 9 * YEAR)]),
            500,
            "a lone clock jumps"
        );
        assert_eq!(
            age([(1, 0, true, YEAR), (1, YEAR, true, YEAR + 500)]),
            1500,
            "a stopwatch jumps"
        );
        assert_eq!(age([(1, 0, true, YEAR), (2, 0, false, 9 * YEAR)]), 0, "a new leader is ahead");
        assert_eq!(age([(1, 0, false, 0), (2, 0, true, YEAR)]), 0, "the old leader was behind");
        assert_eq!(
            age([(1, 0, true, YEAR), (2, 0, true, YEAR + 60_000)]),
            58_000,
            "the zone was off"
        );
        let racing = |clock: Clock, step: u64| {
            clock.at(Tick { watch: 1, ms: 1000 * step, agreed: true }, YEAR + 100 * step)
        };
        assert_eq!(
            (0..=100).fold(Clock::default(), racing).age_ms,
            11_000,
            "a stopwatch runs fast"
        );
    }
}
