//! Keeps so little bulk data on its way to a peer that consensus and heartbeats hardly wait behind it.
//!
//! All lanes share a connection, and the kernel, a proxy or a router will each queue seconds of data.
//! A ping that is sent behind some data comes back once that data has arrived, and its lateness shows
//! the queue. The window follows that delay, in the manner of Shalunov et al., "Low Extra Delay
//! Background Transport" (RFC 6817).

use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::FIRST_WINDOW_BYTES;
use strew_protocol::limits::{KIB, MIB};
use tokio::sync::Notify;
use tokio::time::Instant;

/// The queue to aim for. Raft's lease is several times this, and also grows with the round trip.
const TARGET_DELAY: Duration = Duration::from_millis(150);
const SMALLEST_WINDOW: usize = 8 * KIB;
const LARGEST_WINDOW: usize = 16 * MIB;
/// With fewer, a long link would be idle while the window waits for each.
const PROBES_PER_WINDOW: usize = 4;
const MOST_GROWTH: f64 = 4.0;
/// After a pause the link may be another, so the window begins again.
const FORGET_AFTER: Duration = Duration::from_secs(5);
/// If this many probes in a row are late with the smallest window, it is the link that has become longer.
const LATE_PROBES: u32 = 4;

/// The window to one peer.
pub struct Pacer {
    state: Mutex<State>,
    room_made: Notify,
}

struct State {
    window: usize,
    /// The bytes that were let through and have not been seen to arrive.
    in_flight: usize,
    /// Those of them that no probe is behind yet, and when the first of those went.
    unprobed: usize,
    unprobed_since: Instant,
    last_sent: Instant,
    /// The link's own round trip.
    base: Duration,
    late_probes: u32,
    /// What the last probe was behind, if it was on time.
    vouched: usize,
}

/// A ping that is to follow some data.
pub struct Probe {
    /// The bytes that only this probe answers for, and when the first of them went.
    bytes: usize,
    since: Instant,
    /// All that were on their way before it.
    behind: usize,
    /// What an earlier probe had vouched for when this one left.
    vouched: usize,
}

impl Pacer {
    pub fn new(round_trip: Duration) -> Self {
        let state = State {
            window: FIRST_WINDOW_BYTES,
            in_flight: 0,
            unprobed: 0,
            unprobed_since: Instant::now(),
            last_sent: Instant::now(),
            base: round_trip,
            late_probes: 0,
            vouched: 0,
        };
        Self { state: Mutex::new(state), room_made: Notify::new() }
    }

    /// How many of `wanted` bytes may be sent now, if any.
    pub fn admit(&self, wanted: usize) -> Option<usize> {
        let (mut state, now) = (self.state.lock(), Instant::now());
        if now - state.last_sent >= FORGET_AFTER && state.in_flight == state.unprobed {
            state.window = state.window.min(FIRST_WINDOW_BYTES);
            state.vouched = 0;
            state.in_flight = 0;
            state.unprobed = 0;
        }
        if state.in_flight >= state.window {
            return None;
        }
        if state.unprobed == 0 {
            state.unprobed_since = now;
        }
        let count = wanted.min(state.window / PROBES_PER_WINDOW);
        state.in_flight += count;
        state.unprobed += count;
        state.last_sent = now;
        Some(count)
    }

    /// Waits until the window may have room. A probe that [is due](Self::due_probe) must have been sent.
    pub async fn room(&self) {
        let made = self.room_made.notified();
        let is_waiting_for_probes = {
            let state = self.state.lock();
            state.in_flight >= state.window && state.unprobed < state.window / PROBES_PER_WINDOW
        };
        if is_waiting_for_probes {
            made.await;
        }
    }

    /// Gives a probe if enough has gone since the last. Its end must be [reported](Self::probed).
    pub fn due_probe(&self) -> Option<Probe> {
        let mut state = self.state.lock();
        (state.unprobed >= state.window / PROBES_PER_WINDOW).then(|| Probe {
            bytes: std::mem::take(&mut state.unprobed),
            since: state.unprobed_since,
            behind: state.in_flight,
            vouched: state.vouched,
        })
    }

    /// Takes a probe's round trip, or `None` if it got no answer.
    pub fn probed(&self, probe: Probe, round_trip: Option<Duration>) {
        let mut state = self.state.lock();
        state.in_flight -= probe.bytes;
        if let Some(round_trip) = round_trip {
            state.adjust(&probe, round_trip);
        }
        drop(state);
        self.room_made.notify_waiters();
    }
}

impl State {
    fn adjust(&mut self, probe: &Probe, round_trip: Duration) {
        self.base = self.base.min(round_trip);
        let target = TARGET_DELAY.max(self.base / 2);
        let delay = (round_trip - self.base).max(Duration::from_micros(1));
        if delay > target {
            let fitting = probe.behind as f64 * (self.base + target).div_duration_f64(round_trip);
            // One that left under a larger window measures that window's queue, and not the link.
            let is_smallest = self.window == SMALLEST_WINDOW && probe.behind < 2 * SMALLEST_WINDOW;
            self.vouched = 0;
            self.late_probes = if is_smallest { self.late_probes + 1 } else { 0 };
            if self.late_probes >= LATE_PROBES {
                self.base = round_trip;
            }
            self.window =
                (fitting as usize).clamp(self.window / 2, self.window).max(SMALLEST_WINDOW);
        } else {
            let fitting = probe.behind as f64 * target.div_duration_f64(delay);
            // A trickle meets no queue either, and says nothing of what the link can carry.
            let pace = (self.base + target).div_duration_f64(probe.since.elapsed().max(delay));
            // Yamux may send a ping ahead of data that it was handed a moment earlier. So it takes two
            // probes to prove an amount, of which the second left after the first came back.
            let proven = probe.behind.min(probe.vouched) as f64 * pace.min(1.0) * MOST_GROWTH;
            self.vouched = probe.behind;
            self.late_probes = 0;
            self.window = (fitting.min(proven) as usize).clamp(self.window, LARGEST_WINDOW);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use tokio::time::{sleep, sleep_until};

    use super::*;

    /// A link with an endless queue.
    struct Link {
        rate: f64,
        round_trip: Duration,
        /// Whether a probe leaves before the data that was let through at the same moment.
        probes_overtake: bool,
    }

    impl Link {
        fn new(rate: f64, round_trip: Duration) -> Self {
            Self { rate, round_trip, probes_overtake: false }
        }
    }

    /// Sends all that it may for a minute. Gives the share of the link that was used, and the longest queue.
    async fn saturate(pacer: &Pacer, link: Link) -> (f64, Duration) {
        const TIME: Duration = Duration::from_secs(60);
        let (began, mut probes) = (Instant::now(), VecDeque::new());
        let (mut busy_until, mut sent, mut longest) = (began, 0, Duration::ZERO);
        let mut before_burst = began;
        while began.elapsed() < TIME {
            let admitted = pacer.admit(256 * KIB);
            let (count, now) = (admitted.unwrap_or(0), Instant::now());
            busy_until = busy_until.max(now) + Duration::from_secs_f64(count as f64 / link.rate);
            sent += count;
            longest = longest.max(busy_until - now);
            let leaves_at = if link.probes_overtake { before_burst.max(now) } else { busy_until };
            probes.extend(pacer.due_probe().map(|probe| (probe, now, leaves_at + link.round_trip)));
            if admitted.is_none() {
                let (probe, sent_at, back_at) = probes.pop_front().unwrap();
                if back_at > now {
                    before_burst = busy_until;
                }
                sleep_until(back_at).await;
                pacer.probed(probe, Some(sent_at.elapsed()));
            }
        }
        sleep_until(busy_until + link.round_trip).await;
        probes.into_iter().for_each(|(probe, ..)| pacer.probed(probe, None));
        (sent as f64 / link.rate / began.elapsed().as_secs_f64(), longest)
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_is_kept_busy_with_a_short_queue() {
        for (rate, round_trip_ms) in
            [(1e5, 2), (1e5, 200), (1e6, 50), (1e7, 100), (1e5, 800), (1e8, 1)]
        {
            let round_trip = Duration::from_millis(round_trip_ms);
            let (used, queue) =
                saturate(&Pacer::new(round_trip), Link::new(rate, round_trip)).await;
            let is_short = queue < Duration::from_millis(500) + round_trip * 3 / 2;
            assert!(used > 0.8 && is_short, "{rate} B/s, {round_trip:?}: {used}, {queue:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn probes_that_overtake_their_data_do_not_flood_a_narrow_link() {
        let round_trip = Duration::from_millis(2);
        // Those are half of the silence that ends a connection, and a follower's patience.
        for (rate, longest_s) in [(2e4, 5.0), (1e5, 1.5)] {
            let link = Link { probes_overtake: true, ..Link::new(rate, round_trip) };
            let (used, queue) = saturate(&Pacer::new(round_trip), link).await;
            assert!(used > 0.8 && queue.as_secs_f64() < longest_s, "{rate} B/s: {used}, {queue:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_that_has_become_longer_is_still_used() {
        let link = Link::new(1e6, Duration::from_millis(600));
        assert!(saturate(&Pacer::new(Duration::from_millis(1)), link).await.0 > 0.8);
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_does_not_open_the_window() {
        let pacer = Pacer::new(Duration::from_millis(2));
        for _ in 0..1000 {
            sleep(Duration::from_millis(500)).await;
            pacer.admit(KIB).unwrap();
            pacer
                .due_probe()
                .into_iter()
                .for_each(|probe| pacer.probed(probe, Some(Duration::from_millis(2))));
        }
        assert_eq!(pacer.state.lock().window, FIRST_WINDOW_BYTES);
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_that_narrowed_during_a_pause_is_not_flooded() {
        let round_trip = Duration::from_millis(2);
        let pacer = Pacer::new(round_trip);
        saturate(&pacer, Link::new(1e7, round_trip)).await;
        sleep(FORGET_AFTER).await;
        let (_, queue) = saturate(&pacer, Link::new(1e5, round_trip)).await;
        assert!(queue < Duration::from_millis(500), "{queue:?}");
    }
}
