//! The work that keeps the store in order while nobody is asking for anything.

mod adapt;
mod audit;
mod backlog;
mod buckets;
mod dependents;
mod drift;
mod expiry;
mod heat;
mod mend;
mod mover;
mod notices;
mod pace;
mod popularity;
mod repair;
mod scrub;
mod settle;
mod survey;
mod sweep;
mod triage;

pub use adapt::Adapter;
pub use buckets::tidy_buckets;
pub use dependents::DependenceCounter;
pub use expiry::expire_objects;
pub use heat::{Thermometer, report_reads};
pub use mend::Mender;
pub use mover::Mover;
pub use notices::deliver_notices;
pub use pace::Pace;
pub use popularity::Popularity;
pub use repair::Repairer;
pub use scrub::Scrubber;
pub use settle::Settler;
pub use survey::Surveyor;
pub use sweep::sweep;
