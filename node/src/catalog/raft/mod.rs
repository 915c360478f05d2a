//! Fits openraft to our disk, our network and our own formats.

mod convert;
mod log;
mod machine;
mod network;
mod runtime;
mod serve;
mod timers;
mod trim;

use std::sync::Arc;

pub use convert::{from_log_id, from_membership, from_vote, start_of_epoch};
pub use log::{BEHIND, LOG, Log, SEAT, SeatRecord, read_entries, start_log};
pub use machine::{STAGING, StateMachine};
pub use network::Network;
pub use serve::{Staging, serve};
use strew_protocol::SeatId;
use strew_protocol::command::Outcome;
use strew_protocol::log::AmendedBatch;
pub use timers::Timers;
pub use trim::trim_log;

openraft::declare_raft_types!(
    pub Types:
        D = Arc<AmendedBatch>,
        R = Vec<Outcome>,
        NodeId = SeatId,
        Node = openraft::EmptyNode,
        AsyncRuntime = runtime::Runtime
);

pub type Raft = openraft::Raft<Types, StateMachine>;

/// openraft's times are fixed when it starts, and it drops every answer that comes later than they
/// allow. So they are set beyond what any working link or disk needs, its own timers are off, and
/// [`Timers`] sends the heartbeats and calls the elections.
pub fn config() -> openraft::Config {
    openraft::Config {
        heartbeat_interval: 15_000,
        election_timeout_min: 30_000,
        election_timeout_max: 31_000,
        enable_heartbeat: false,
        enable_elect: false,
        // A restarted leader has lost what it had applied since its last sync, so it must be elected anew.
        enable_leader_restore: Some(false),
        // The leader must not panic over a follower's disk. The network layer unseats such a follower.
        allow_log_reversion: Some(true),
        max_payload_entries: 64,
        snapshot_policy: openraft::SnapshotPolicy::LogsSinceLast(256),
        max_in_snapshot_log_to_keep: 1024,
        replication_lag_threshold: 2048,
        api_channel_size: Some(256),
        notification_channel_size: Some(1024),
        state_machine_channel_size: Some(256),
        backoff: "50ms 100ms 200ms ...500ms".into(),
        ..Default::default()
    }
}
