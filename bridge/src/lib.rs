//! Moves data between a Strew peer and what surrounds it: [a folder](FolderSync), [an MQTT
//! broker](MqttIngest) and [an S3 store](Mirror). It uses only the peer's public interface, so it can run
//! beside an embedded [`Node`](strew_node::Node), or attach to one that runs elsewhere on the machine.
//!
//! Each of the three is a struct of options, which is run as a [`Job`]. The job has the peer, keeps the
//! little state that there is, and shows its progress in the peer's `status`.
//!
//! ```no_run
//! # async fn record(node: strew_node::Node) -> strew_node::Result<()> {
//! use strew_bridge::{FolderSync, Job};
//!
//! let mut sync = FolderSync::new("/var/spool/clips", node.bucket("gate-cam")?, "clips/");
//! sync.watch = true;
//! sync.moves = true;
//! let job = Job::new(node.client(), "clips", "/var/lib/camera");
//! job.reporting(sync.run(&job)).await?;
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

pub mod files;
mod job;
mod mirror;
mod mqtt;
mod state;
mod sync;
mod tls;

pub use job::{Action, Event, Job, Persistence, Tally};
pub use mirror::{Mirror, S3Credentials, S3Target};
pub use mqtt::{Broker, MqttIngest};
pub use sync::{Filter, FolderSync};
