//! Fits openraft to our disk, our network and our own formats.

mod convert;
mod log;
mod machine;
mod network;
mod serve;

use std::sync::Arc;

pub use convert::{from_log_id, from_membership, start_of_epoch};
pub use log::{LOG, Log, SEAT, SeatRecord, read_entries, start_log};
pub use machine::{STAGING, StateMachine};
pub use network::Network;
pub use serve::{Staging, serve};
use strew_protocol::SeatId;
use strew_protocol::command::{Batch, Outcome};

openraft::declare_raft_types!(
    pub Types: D = Arc<Batch>, R = Vec<Outcome>, NodeId = SeatId, Node = openraft::EmptyNode
);

pub type Raft = openraft::Raft<Types, StateMachine>;

/// A lost leader is replaced after its lease and one election timeout: 1.5 to 1.8 s.
pub fn config() -> openraft::Config {
    openraft::Config {
        heartbeat_interval: 200,
        election_timeout_min: 600,
        election_timeout_max: 900,
        enable_pre_vote: Some(true),
        // A restarted leader has lost what it had applied since its last sync, so it must be elected anew.
        enable_leader_restore: Some(false),
        // The leader must not panic over a follower's disk. The network layer unseats such a follower.
        allow_log_reversion: Some(true),
        // A leader that cannot hear its followers falls silent, so that they can elect another.
        quorum_loss_probe_interval: Some(3000),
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
