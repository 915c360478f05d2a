//! What every peer does.

mod audit;
mod briefing;
mod heartbeat;
mod load;
mod mend;
mod read_reports;
mod removal;
mod scrub;
mod service;
mod settle;
mod sounding;
mod sweep;
mod vitals;

pub use briefing::serve_briefings;
pub use heartbeat::{Pulse, keep_described, serve_heartbeats};
pub use mend::Mender;
pub use read_reports::report_reads;
pub use removal::heed_removals;
pub use scrub::Scrubber;
pub use service::serve;
pub use settle::Settler;
pub use sweep::sweep;
pub use vitals::VitalsReporter;
