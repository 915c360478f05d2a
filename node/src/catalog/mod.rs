//! A zone's replicated table of manifests: how it is kept, served and reached.

mod client;
mod ledger;
mod manager;
mod placing;
mod raft;
mod seat;
mod service;
pub mod state;

pub use client::{Catalogs, rejected};
pub use ledger::{Ledger, OpenWrite};
pub use manager::Manager;
pub use seat::Seat;
pub use service::Service;
