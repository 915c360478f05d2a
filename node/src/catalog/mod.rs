//! A zone's replicated table of manifests: how it is kept, served and reached.

mod admitting;
mod bare;
mod client;
mod following;
mod ledger;
mod manager;
mod permission;
mod placing;
mod proposing;
mod raft;
mod search;
mod seat;
mod service;
pub mod state;
mod store;
mod subscribers;
mod witness;

pub use bare::BareCatalog;
pub use client::{Catalogs, last_admin, no_bucket, rejected, too_many_buckets};
pub use following::{MAX_WAITING, check_prefix};
pub use ledger::{Ledger, OpenWrite};
pub use manager::Manager;
pub use seat::Seat;
pub use service::Service;
pub use subscribers::{MAX_CONSUMERS, Subscribers};
