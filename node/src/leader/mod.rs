//! What only a zone's leader does. These workers start when a manager wins an election, and are
//! dropped when it stops leading. Whatever must outlast that is in the catalog.
//!
//! For the zone's members, `election` keeps the managers' seats filled, `registry_push` brings each
//! peer's cache up to date, and `zone_sync` exchanges the same with other zones.
//!
//! For its objects, `triage` finds those that are under target, `backlog` orders them and `repair`
//! plans each change. `rebalance` evens out disks, `recode` saves room, and `adapt` puts replicas where
//! `heat` shows demand. All four hand their changes to `mover`, which copies first and commits after.
//!
//! Space comes back through `expiry`, `lifecycles`, `upkeep` and `buckets`, which delete, and `notices`,
//! which tells the holders. No worker that changes the catalog runs while it is behind its holders.

mod adapt;
mod backlog;
mod buckets;
mod dependents;
mod downtime;
mod election;
mod expiry;
mod heat;
mod lifecycles;
mod mover;
mod notices;
mod rebalance;
mod recode;
mod registry_push;
mod repair;
mod setbacks;
mod triage;
mod upkeep;
mod zone_report;
mod zone_sync;

pub use adapt::Adapter;
pub use buckets::tidy_buckets;
pub use dependents::DependenceCounter;
pub use downtime::observe_downtime;
pub use election::{SETTLE_IN, fill_seats};
pub use expiry::{expire_objects, expire_versions};
pub use heat::HeatTracker;
pub use lifecycles::apply_lifecycles;
pub use mover::Mover;
pub use notices::deliver_notices;
pub use recode::Recoder;
pub use registry_push::push_registry;
pub use repair::Repairer;
pub use upkeep::keep_accounts;
pub use zone_report::ZoneReporter;
pub use zone_sync::sync_zones;
