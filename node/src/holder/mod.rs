//! What every peer does, whether or not it is a manager.
//!
//! It answers calls: `service` stores and reads groups, and `rebuild` makes a share again from the
//! others when the leader orders that.
//!
//! It reports: `heartbeat` tells the managers that it is up, with its `load`, its `vitals` and the
//! round trips from `rtt_probes`. `read_reports` tells leaders what is popular.
//!
//! It keeps its disk true to the catalog. `commit_resolver` asks what became of each new group, and
//! `sweep` erases those that were let go. `scrub` checks the bytes, and `audit` looks for groups
//! that only one of the two sides knows of.

mod audit;
mod commit_resolver;
mod heartbeat;
mod load;
mod read_reports;
mod rebuild;
mod registry_push;
mod removal;
mod renewal;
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
pub use renewal::{keep_renewed, serve_renewals};
pub use scrub::Scrubber;
pub use service::serve;
pub use sweep::sweep;
pub use vitals::VitalsReporter;
