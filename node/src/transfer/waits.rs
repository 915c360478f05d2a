//! What this peer has learnt about how long each holder takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::PeerId;
use strew_protocol::limits::KIB;
use tokio::time::Instant;

/// What is known of a holder fades at this rate, so that a slow one gets another chance.
const HALF_LIFE: Duration = Duration::from_secs(5);
/// What a failure counts as.
const PENALTY: Duration = Duration::from_secs(1);
/// How long writes go round a holder that held one up.
const SHUN_FOR: Duration = Duration::from_secs(30);

/// The expected wait at each holder, by which a read chooses among them.
#[derive(Default)]
pub struct Waits(Mutex<HashMap<PeerId, Holder>>);

/// One holder's queue and recent speed.
struct Holder {
    in_flight: u32,
    /// The queue that it last reported, less this peer's own requests.
    others_waiting: u32,
    /// Seconds for each unit of work in its queue, round trip included.
    pace: f64,
    heard: Instant,
    straggled: Option<Instant>,
}

impl Default for Holder {
    fn default() -> Self {
        Self { in_flight: 0, others_waiting: 0, pace: 0.0, heard: Instant::now(), straggled: None }
    }
}

impl Holder {
    fn fade(&self) -> f64 {
        0.5_f64.powf(self.heard.elapsed().as_secs_f64() / HALF_LIFE.as_secs_f64())
    }

    fn work(&self, bytes: u64) -> f64 {
        let ahead = f64::from(self.in_flight) + f64::from(self.others_waiting) * self.fade();
        (ahead + 1.0) * (1.0 + bytes as f64 / (64 * KIB) as f64)
    }

    fn learn(&mut self, pace: f64) {
        let before = self.pace * self.fade();
        // Bad news is believed sooner than good.
        let weight = if pace > before { 0.5 } else { 0.2 };
        (self.pace, self.heard) = (before + weight * (pace - before), Instant::now());
    }
}

/// A request in a holder's queue. Dropped unanswered, it counts as having taken at least that long.
pub struct Ticket {
    waits: Arc<Waits>,
    holder: PeerId,
    work: f64,
    began: Instant,
    verdict: Option<Result<u32, ()>>,
}

impl Waits {
    /// How long a read of `bytes` is expected to take. A holder not tried yet is hoped to be quick.
    pub fn expected(&self, holder: PeerId, bytes: u64) -> Duration {
        const QUICK_PACE: f64 = 50e-6;
        let seconds = self.0.lock().get(&holder).map_or(0.0, |holder| {
            (holder.pace * holder.fade()).max(QUICK_PACE) * holder.work(bytes)
        });
        Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX).min(Duration::from_secs(3600))
    }

    pub fn join(self: &Arc<Self>, holder: PeerId, bytes: u64) -> Ticket {
        let mut holders = self.0.lock();
        let known = holders.entry(holder).or_default();
        let work = known.work(bytes);
        known.in_flight += 1;
        Ticket { waits: self.clone(), holder, work, began: Instant::now(), verdict: None }
    }

    pub fn note_straggler(&self, holder: PeerId) {
        self.0.lock().entry(holder).or_default().straggled = Some(Instant::now());
    }

    /// The holders that have lately held up a write.
    pub fn stragglers(&self) -> Vec<PeerId> {
        let is_recent =
            |holder: &Holder| holder.straggled.is_some_and(|at| at.elapsed() < SHUN_FOR);
        self.0.lock().iter().filter(|(_, holder)| is_recent(holder)).map(|(&id, _)| id).collect()
    }
}

impl Ticket {
    pub fn answered(mut self, queue: u32) {
        self.verdict = Some(Ok(queue));
    }

    pub fn failed(mut self) {
        self.verdict = Some(Err(()));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut holders = self.waits.0.lock();
        let holder = holders.entry(self.holder).or_default();
        holder.in_flight = holder.in_flight.saturating_sub(1);
        let pace = self.began.elapsed().as_secs_f64() / self.work;
        match self.verdict {
            Some(Ok(queue)) => {
                holder.learn(pace);
                holder.others_waiting = queue.saturating_sub(holder.in_flight);
            }
            Some(Err(())) => holder.learn(pace.max(PENALTY.as_secs_f64() / self.work)),
            None if pace > holder.pace * holder.fade() => holder.learn(2.0 * pace),
            None => {}
        }
    }
}
