//! A machine's own line, whose rate all its links share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A packet no larger goes ahead of the queue, as under fair queueing.
const SMALL_PACKET: usize = 1500;

/// One direction of a line.
#[derive(Debug)]
pub struct Line {
    bytes_per_second: u64,
    busy_until: Mutex<Instant>,
}

impl Line {
    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second, busy_until: Instant::now().into() }
    }

    /// Accepts a packet, and says when it will have passed.
    pub fn admit(&self, bytes: usize) -> Instant {
        let takes = Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        let mut busy_until = self.busy_until.lock();
        *busy_until = Instant::now().max(*busy_until) + takes;
        if bytes <= SMALL_PACKET { Instant::now() } else { *busy_until }
    }
}
