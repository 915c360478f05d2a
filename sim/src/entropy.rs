//! Makes every random number in the process follow from the seed.
//!
//! Chance enters through `rand`, through the order of each `HashMap`, through tokio's `select!`, and
//! through the same three inside openraft and redb. All of them are seeded by the C library's
//! `getrandom`, so this module defines that function. No crate needs a seam, and new code cannot
//! forget one. Each thread seeds them once, so a simulation gets a thread of its own.

#![allow(unsafe_code, reason = "with real entropy, three runs of one seed gave three traces")]

use std::cell::RefCell;
use std::ffi::{c_uint, c_void};
use std::hash::{BuildHasher, RandomState};
use std::thread;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// Unoptimised futures are large.
const STACK_BYTES: usize = 64 << 20;

thread_local! {
    static SOURCE: RefCell<SmallRng> = RefCell::new(SmallRng::seed_from_u64(0));
}

/// Takes the place of the C library's function.
///
/// # Safety
///
/// `buffer` must be valid for writing `length` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, length: usize, _flags: c_uint) -> isize {
    if length > 0 {
        let mut bytes = vec![0; length];
        SOURCE.with_borrow_mut(|source| source.fill_bytes(&mut bytes));
        // SAFETY: the caller gave room for `length` bytes, and `bytes` is a new allocation.
        unsafe { buffer.cast::<u8>().copy_from_nonoverlapping(bytes.as_ptr(), length) };
    }
    length as isize
}

/// Runs `work` on a new thread whose random numbers follow from `seed`.
pub fn seeded<T: Send>(seed: u64, work: impl FnOnce() -> T + Send) -> thread::Result<T> {
    thread::scope(|scope| {
        let spawning = thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || {
            SOURCE.set(SmallRng::seed_from_u64(seed));
            work()
        });
        spawning.expect("the system can start a thread").join()
    })
}

/// Whether the libraries really draw from [`getrandom`]. That depends on how the program is linked.
pub fn is_in_effect() -> bool {
    let draw = |seed| seeded(seed, || (rand::random::<u64>(), RandomState::new().hash_one(0))).ok();
    draw(1) == draw(1) && draw(1).zip(draw(2)).is_some_and(|(a, b)| a.0 != b.0 && a.1 != b.1)
}
