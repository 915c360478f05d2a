//! What a process has cost so far, from Linux's `/proc`.

use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub resident_bytes: u64,
    pub peak_bytes: u64,
    /// The bytes that it has caused to be written to disks.
    pub written_bytes: u64,
    pub processor_time: Duration,
}

impl Usage {
    pub fn of(pid: u32) -> Option<Self> {
        let read =
            |file: &str| std::fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        let field = |text: &str, name: &str| {
            text.lines()
                .find_map(|line| line.strip_prefix(name))?
                .split_whitespace()
                .next()?
                .parse::<u64>()
                .ok()
        };
        let (status, stat) = (read("status"), read("stat"));
        // The program's name may have spaces. User and system time follow it, in hundredths of a second.
        let times = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
        Some(Self {
            resident_bytes: field(&status, "VmRSS:")? * 1024,
            peak_bytes: field(&status, "VmHWM:")? * 1024,
            written_bytes: field(&read("io"), "write_bytes:").unwrap_or(0),
            processor_time: Duration::from_millis(
                10 * times.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<u64>>()?,
            ),
        })
    }
}
