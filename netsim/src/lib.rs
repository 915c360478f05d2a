//! Runs fleets of real Strew peers on one machine, under faults, and checks what they did.

#[cfg(feature = "harness")]
pub mod harness;
#[cfg(feature = "harness")]
mod html;
#[cfg(feature = "harness")]
mod input;
mod launcher;
mod machine;
#[cfg(feature = "harness")]
pub mod study;

mod usage;

pub use launcher::{Cluster, Peer, eventually};
pub use machine::{Disk, Machine};
pub use usage::Usage;
