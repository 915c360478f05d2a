//! What every peer does.

mod audit;
mod commit_resolver;
mod heartbeat;
mod load;
mod read_reports;
mod rebuild;
mod registry_push;
mod removal;
mod rtt_probes;
mod scrub;
mod service;
mod sweep;
mod vitals;

pub use commit_resolver::CommitResolver;
pub use heartbeat::{HeartbeatSender, keep_described, serve_heartbeats};
pub use read_reports::report_reads;
pub use rebuild::Rebuilder;
pub use registry_push::serve_registry_pushes;
pub use removal::heed_removals;
pub use scrub::Scrubber;
pub use service::serve;
pub use sweep::sweep;
pub use vitals::VitalsReporter;
