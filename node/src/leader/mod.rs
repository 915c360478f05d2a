//! What only a leader does.

mod adapt;
mod backlog;
mod briefing;
mod buckets;
mod dependents;
mod downtime;
mod drift;
mod election;
mod expiry;
mod heat;
mod mover;
mod neighbours;
mod notices;
mod repair;
mod survey;
mod triage;

pub use adapt::Adapter;
pub use briefing::brief_the_zone;
pub use buckets::tidy_buckets;
pub use dependents::DependenceCounter;
pub use downtime::observe_downtime;
pub use election::{SETTLE_IN, fill_seats};
pub use expiry::expire_objects;
pub use heat::Thermometer;
pub use mover::Mover;
pub use neighbours::confer;
pub use notices::deliver_notices;
pub use repair::Repairer;
pub use survey::Surveyor;
