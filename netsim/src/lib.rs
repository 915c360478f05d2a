//! Runs fleets of real Strew peers on one machine.

mod launcher;

pub use launcher::{Cluster, Peer, eventually};
