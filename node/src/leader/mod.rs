//! What only a leader does.

mod adapt;
mod backlog;
mod buckets;
mod dependents;
mod downtime;
mod election;
mod expiry;
mod heat;
mod mover;
mod notices;
mod rebalance;
mod registry_push;
mod repair;
mod triage;
mod zone_report;
mod zone_sync;

pub use adapt::Adapter;
pub use buckets::tidy_buckets;
pub use dependents::DependenceCounter;
pub use downtime::observe_downtime;
pub use election::{SETTLE_IN, fill_seats};
pub use expiry::expire_objects;
pub use heat::HeatTracker;
pub use mover::Mover;
pub use notices::deliver_notices;
pub use registry_push::push_registry;
pub use repair::Repairer;
pub use zone_report::ZoneReporter;
pub use zone_sync::sync_zones;
