//! Holds what this peer sends to other zones to a rate.

use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::calls::Lane;
use strew_protocol::limits::{KIB, MIB};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::Instant;

use crate::throttle::Throttle;

/// A lower cap would be taken up by heartbeats, and a stripe would outlast its time-out.
pub const LOWEST_RATE: u64 = 10_000;
/// While writes want the uplink, other peers' reads and repairs get one part in this many.
const BACKGROUND_SHARE: u32 = 8;
/// Writes count as wanting it for this long after their last bytes, which covers a wait for a reply.
const WRITES_LINGER: Duration = Duration::from_millis(500);
/// Writes that are under way together take no more than this many seconds of the cap, unless one is alone.
const WRITES_UNDER_WAY_S: u64 = 30;
/// Calls that never wait may pass the cap for long. Bulk data pays for no more of that than this.
const LONGEST_DEBT: Duration = Duration::from_secs(10);

/// The cap, and the turns of those that wait for it.
pub struct Uplink {
    rate: u64,
    throttle: Throttle,
    last_write: Mutex<Option<Instant>>,
    background: tokio::sync::Mutex<()>,
    /// A permit for each byte of the writes that may be under way.
    places: Semaphore,
}

impl Uplink {
    pub fn new(rate: u64) -> Self {
        Self {
            rate,
            throttle: Throttle::new(Some(rate)),
            last_write: Mutex::default(),
            background: tokio::sync::Mutex::default(),
            places: Semaphore::new(places_at(rate)),
        }
    }

    /// Waits until a write may begin. Were all to share the cap at once, each could outlast its
    /// time-out, and none would ever finish.
    pub async fn admit(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        self.places.acquire_many(bytes.min(places_at(self.rate)) as u32).await.ok()
    }

    /// The most to send at once, so that no turn is long.
    pub fn burst_bytes(&self) -> usize {
        (self.rate / 20).clamp(KIB as u64, 256 * KIB as u64) as usize
    }

    /// Counts bytes that must not wait. Bulk data pays for them.
    pub fn charge(&self, bytes: usize) {
        if self.throttle.debt() < LONGEST_DEBT {
            self.throttle.charge(bytes as u64);
        }
    }

    /// Waits for the turn of some bulk data.
    pub async fn spend(&self, lane: Lane, bytes: usize) {
        if lane != Lane::Read {
            self.throttle.spend(bytes as u64).await;
            *self.last_write.lock() = Some(Instant::now());
            return;
        }
        let _turn = self.background.lock().await;
        if self.last_write.lock().is_some_and(|at| at.elapsed() < WRITES_LINGER) {
            let time = Duration::from_secs_f64(bytes as f64 / self.rate as f64);
            tokio::time::sleep(time * (BACKGROUND_SHARE - 1)).await;
        }
        self.throttle.spend(bytes as u64).await;
    }
}

/// A semaphore holds less than 512 Mi on a 32-bit machine.
fn places_at(rate: u64) -> usize {
    rate.saturating_mul(WRITES_UNDER_WAY_S).min(256 * MIB as u64) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn bulk_data_goes_on_soon_after_a_flood_of_small_calls() {
        let uplink = Uplink::new(100_000);
        (0..100_000).for_each(|_| uplink.charge(1000));
        let began = Instant::now();
        uplink.spend(Lane::Write, 1000).await;
        assert!((1..20).contains(&began.elapsed().as_secs()), "{:?}", began.elapsed());
    }

    #[tokio::test(start_paused = true)]
    async fn writes_that_come_together_each_take_no_longer_than_one_alone() {
        let uplink = &Uplink::new(LOWEST_RATE);
        let write = || async {
            let _place = uplink.admit(MIB).await;
            let began = Instant::now();
            for _ in 0..MIB / KIB {
                uplink.spend(Lane::Write, KIB).await;
            }
            began.elapsed().as_secs()
        };
        let seconds = futures::future::join_all([write(), write(), write()]).await;
        assert!(seconds.iter().all(|&seconds| seconds < 110), "{seconds:?}");
    }

    /// The bytes that each lane gets through in ten seconds, at 100 KB a second.
    async fn shares<const N: usize>(lanes: [Lane; N]) -> Vec<usize> {
        let (uplink, until) = (&Uplink::new(100_000), Instant::now() + Duration::from_secs(10));
        let send = |lane| async move {
            let mut sent = 0;
            while Instant::now() < until {
                uplink.spend(lane, uplink.burst_bytes()).await;
                sent += uplink.burst_bytes();
            }
            sent
        };
        futures::future::join_all(lanes.map(send)).await
    }

    #[tokio::test(start_paused = true)]
    async fn repair_alone_has_the_whole_cap() {
        let sent: usize = shares([Lane::Read; 3]).await.iter().sum();
        assert!((950_000..1_050_000).contains(&sent), "{sent}");
    }

    #[tokio::test(start_paused = true)]
    async fn writes_go_before_repair_but_do_not_starve_it() {
        let sent = shares([Lane::Write, Lane::Read, Lane::Read, Lane::Read]).await;
        let (writes, repair) = (sent[0], sent[1..].iter().sum::<usize>());
        assert!(writes > 800_000 && repair > 50_000 && writes + repair < 1_050_000, "{sent:?}");
    }
}
