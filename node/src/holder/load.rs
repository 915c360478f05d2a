//! How hard this machine is working.

use strew_protocol::Load;
use tokio::time::Instant;

use crate::host;

/// Turns counters into rates. Where there is no `/proc`, processor and memory read as idle.
pub struct LoadMeter {
    /// Busy and total processor time, bytes served, and when they were read.
    last: (u64, u64, u64, Instant),
    peak_traffic: u64,
}

impl LoadMeter {
    pub fn new() -> Self {
        let (busy, total) = processor_ticks().unwrap_or_default();
        Self { last: (busy, total, 0, Instant::now()), peak_traffic: 0 }
    }

    /// The load since the last reading. `moved` counts every byte stored or served so far.
    pub fn read(&mut self, moved: u64, queue: u32) -> Load {
        let (busy, total) = processor_ticks().unwrap_or_default();
        let (was_busy, was_total, had_moved, then) =
            std::mem::replace(&mut self.last, (busy, total, moved, Instant::now()));
        let traffic =
            (moved.saturating_sub(had_moved) as f64 / then.elapsed().as_secs_f64().max(0.5)) as u64;
        self.peak_traffic = self.peak_traffic.max(traffic);
        let (available, memory) = memory_kib().unwrap_or_default();
        Load {
            cpu: percent(busy.saturating_sub(was_busy), total.saturating_sub(was_total)),
            memory: percent(memory.saturating_sub(available), memory),
            traffic,
            queue,
        }
    }

    /// The most bytes a second that it has been seen to move.
    pub fn peak_traffic(&self) -> u64 {
        self.peak_traffic
    }
}

fn percent(part: u64, whole: u64) -> u8 {
    part.saturating_mul(100).checked_div(whole).unwrap_or(0).min(100) as u8
}

fn read_counters(path: &str) -> Option<String> {
    host::is_real().then(|| std::fs::read_to_string(path).ok())?
}

fn processor_ticks() -> Option<(u64, u64)> {
    let stat = read_counters("/proc/stat")?;
    let ticks: Vec<u64> = stat
        .lines()
        .next()?
        .split_whitespace()
        .skip(1)
        .take(8)
        .filter_map(|ticks| ticks.parse().ok())
        .collect();
    let (total, idle) = (ticks.iter().sum::<u64>(), ticks.get(3)? + ticks.get(4)?);
    Some((total - idle, total))
}

fn memory_kib() -> Option<(u64, u64)> {
    let info = read_counters("/proc/meminfo")?;
    let field = |name: &str| {
        info.lines()
            .find_map(|line| line.strip_prefix(name))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    field("MemAvailable:").zip(field("MemTotal:"))
}
