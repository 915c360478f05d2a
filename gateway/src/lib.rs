//! S3, a dashboard and metrics for a Strew peer. It uses only the peer's public interface, so it can
//! run beside an embedded [`Node`](strew_node::Node), or attach to one that runs elsewhere on the machine.
//!
//! ```no_run
//! # async fn serve(node: strew_node::Node) -> strew_node::Result<()> {
//! use strew_gateway::{Listener, S3Gateway, Traffic};
//!
//! let listener = Listener::bind("127.0.0.1:9000").await?;
//! S3Gateway::new(node.client(), Traffic::default()).serve(listener).await;
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod dashboard;
mod health;
mod listener;
mod metrics;
mod query;
mod s3;
mod tls;
mod traffic;

pub use dashboard::Dashboard;
pub use health::health_json;
pub use listener::Listener;
pub use s3::{S3Domain, S3Gateway, presigned_url};
pub use traffic::Traffic;
