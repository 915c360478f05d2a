use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// Holds some work to a number of bytes a second.
pub struct Throttle {
    rate: Option<u64>,
    /// When all that was let through so far will have been paid for.
    paid_at: Mutex<Instant>,
}

impl Throttle {
    /// `None` lets everything through at once.
    pub fn new(rate: Option<u64>) -> Self {
        Self { rate, paid_at: Mutex::new(Instant::now()) }
    }

    pub fn rate(&self) -> Option<u64> {
        self.rate
    }

    /// How long it will be until all that was let through has been paid for.
    pub fn debt(&self) -> Duration {
        self.paid_at.lock().saturating_duration_since(Instant::now())
    }

    /// Waits until earlier work has been paid for, then charges for `bytes`.
    pub async fn spend(&self, bytes: u64) {
        if let Some(turn) = self.charge(bytes).filter(|&turn| turn > Instant::now()) {
            tokio::time::sleep_until(turn).await;
        }
    }

    /// Charges for `bytes` with no wait. Gives when their turn would be, if there is a rate.
    pub fn charge(&self, bytes: u64) -> Option<Instant> {
        let rate = self.rate?;
        // Timers are coarse, so a little lateness is forgiven and not lost.
        const CREDIT: Duration = Duration::from_millis(20);
        let (mut paid_at, now) = (self.paid_at.lock(), Instant::now());
        let turn = paid_at.max(now.checked_sub(CREDIT).unwrap_or(now));
        *paid_at = turn + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        Some(turn)
    }
}
