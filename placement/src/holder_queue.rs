//! What a reader knows of one holder's queue, from its own requests and the answers to them.
//!
//! Times are given as the time since any fixed moment.

use std::time::Duration;

use strew_protocol::limits::KIB;

/// What is known of a holder fades at this rate, so that a slow one gets another chance.
const HALF_LIFE: Duration = Duration::from_secs(5);
/// What a failure counts as.
const PENALTY: Duration = Duration::from_secs(1);
/// Seconds for a unit of work at a holder that has been quick.
const QUICK_PACE: f64 = 50e-6;
/// Connecting takes more round trips than this, but later reads gain by it.
const TRIPS_TO_CONNECT: u32 = 2;
/// What a peer may send another before it has heard back: a third of a second, at 100 KB a second.
pub const FIRST_WINDOW_BYTES: usize = 32 * KIB;

/// One holder's queue and recent speed.
#[derive(Debug, Clone, Default)]
pub struct HolderQueue {
    in_flight: u32,
    /// The queue that it last reported, less this reader's own requests.
    others_waiting: u32,
    /// Seconds for each unit of work in its queue, round trip included.
    pace: f64,
    heard: Duration,
}

/// A request that has joined a [`HolderQueue`].
#[derive(Debug, Clone, Copy)]
pub struct Joined {
    work: f64,
    began: Duration,
}

/// How a request ended.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Ending {
    /// With the length of the holder's queue.
    Answered(u32),
    Failed,
    /// The reader stopped waiting, so it would have taken at least this long.
    Abandoned,
}

/// The least that a read of `bytes` can take from a holder this far away.
pub fn least_wait(round_trip: Duration, bytes: u64, is_connected: bool) -> Duration {
    round_trip.saturating_mul(round_trips(bytes) + if is_connected { 0 } else { TRIPS_TO_CONNECT })
}

/// The round trips in which `bytes` arrive over a link that has been idle. A sender begins with a
/// small window, and about doubles it with each.
pub fn round_trips(bytes: u64) -> u32 {
    1 + bytes.div_ceil(FIRST_WINDOW_BYTES as u64).next_power_of_two().ilog2()
}

impl HolderQueue {
    /// How long a read of `bytes` is expected to take.
    pub fn expected(&self, bytes: u64, now: Duration) -> Duration {
        let seconds = (self.pace * self.fade(now)).max(QUICK_PACE) * self.work(bytes, now);
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX).min(Duration::from_secs(3600))
    }

    pub fn join(&mut self, bytes: u64, now: Duration) -> Joined {
        let work = self.work(bytes, now);
        self.in_flight += 1;
        Joined { work, began: now }
    }

    pub fn leave(&mut self, Joined { work, began }: Joined, ending: Ending, now: Duration) {
        self.in_flight = self.in_flight.saturating_sub(1);
        let pace = now.saturating_sub(began).as_secs_f64() / work;
        match ending {
            Ending::Answered(queue) => {
                self.learn(pace, now);
                self.others_waiting = queue.saturating_sub(self.in_flight);
            }
            Ending::Failed => self.learn(pace.max(PENALTY.as_secs_f64() / work), now),
            Ending::Abandoned if pace > self.pace * self.fade(now) => self.learn(2.0 * pace, now),
            Ending::Abandoned => {}
        }
    }

    fn fade(&self, now: Duration) -> f64 {
        0.5_f64.powf(now.saturating_sub(self.heard).as_secs_f64() / HALF_LIFE.as_secs_f64())
    }

    fn work(&self, bytes: u64, now: Duration) -> f64 {
        let ahead = f64::from(self.in_flight) + f64::from(self.others_waiting) * self.fade(now);
        (ahead + 1.0) * (1.0 + bytes as f64 / (64 * KIB) as f64)
    }

    fn learn(&mut self, pace: f64, now: Duration) {
        let before = self.pace * self.fade(now);
        // Bad news is believed sooner than good.
        let weight = if pace > before { 0.5 } else { 0.2 };
        (self.pace, self.heard) = (before + weight * (pace - before), now);
    }
}
