//! Runs fleets of real Strew peers on one machine, under faults, and checks what they did.

#[cfg(feature = "harness")]
pub mod harness;
mod launcher;

pub use launcher::{Cluster, Peer, eventually};
