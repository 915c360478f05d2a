//! A zone's replicated table of manifests: how it is kept, served and reached.

mod admitting;
mod bare;
mod client;
mod closing;
mod fences;
mod following;
mod handover;
mod ledger;
mod manager;
mod news;
mod permission;
mod placing;
mod proposing;
mod raft;
mod search;
mod seat;
mod service;
mod settling;
pub mod state;
mod stopwatch;
mod store;
mod subscribers;
mod verification;
mod witness;

pub use bare::BareCatalog;
pub use client::{Catalogs, last_admin, no_bucket, rejected, too_many_buckets};
pub use fences::{FENCED_FOR, Fence};
pub use following::{MAX_WAITING, check_prefix};
pub use ledger::{Ledger, OpenWrite};
pub use manager::Manager;
pub use seat::Seat;
pub use service::Service;
pub use subscribers::{MAX_CONSUMERS, Subscribers};
pub use verification::behind;
