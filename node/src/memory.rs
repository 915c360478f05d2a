//! Gives the memory that a load has freed back to the system. glibc's allocator would keep it.

#![allow(unsafe_code, reason = "glibc kept 15 MiB of freed memory after a load")]

use std::time::Duration;

use strew_protocol::limits::{KIB, MIB};

const LOOK_EVERY: Duration = Duration::from_secs(4);
/// What a load took is freed only as the peer falls quiet, so trimming goes on for a while.
const TRIMS_AFTER_GROWTH: u32 = 8;
const LEAST_GROWTH_BYTES: usize = 512 * KIB;
/// A trim stops the whole process from allocating. A program this large would notice that, and not the gain.
const LARGEST_PROCESS_BYTES: usize = 256 * MIB;

/// Trims the heap whenever the process has lately grown. It never returns.
pub async fn keep_trimmed() {
    let mut settled = 0;
    let mut trims_left = 0;
    loop {
        tokio::time::sleep(LOOK_EVERY).await;
        let Some(resident) = resident_bytes() else { continue };
        if resident > settled + LEAST_GROWTH_BYTES {
            trims_left = TRIMS_AFTER_GROWTH;
        }
        if trims_left > 0 && resident < LARGEST_PROCESS_BYTES {
            trims_left -= 1;
            glibc::trim();
            settled = resident_bytes().unwrap_or(resident);
        }
    }
}

/// Has all threads share one heap, the only kind that glibc trims in full. Call it before any starts.
pub fn use_one_heap() {
    glibc::use_one_arena();
}

fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<usize>().ok()? * KIB)
}

#[cfg(all(target_os = "linux", target_env = "gnu"))]
mod glibc {
    use std::ffi::c_int;

    const M_ARENA_MAX: c_int = -8;

    // SAFETY: these are the signatures in `malloc.h`. Neither takes a pointer, and both lock the heap.
    unsafe extern "C" {
        safe fn malloc_trim(pad: usize) -> c_int;
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }

    pub fn trim() {
        malloc_trim(0);
    }

    pub fn use_one_arena() {
        mallopt(M_ARENA_MAX, 1);
    }
}

/// Other allocators have neither call.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
mod glibc {
    pub fn trim() {}

    pub fn use_one_arena() {}
}
