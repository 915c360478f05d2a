//! The write and read paths. Bytes go straight between this peer and the holders.
//!
//! A put starts in `write`. For each part, `placer` gets a layout from the leader, and `upload`
//! codes the stripes and streams each group to its holder. `delivery` makes those calls, and `resume`
//! says whether to repeat them after a cut. Once enough holders have synced, `write` commits the
//! manifest. Until that commit, the groups are no object. `chain` does the same for many entries of
//! an outbox at once.
//!
//! A get starts in `read`, which looks the manifest up. For each stripe, `fetch` asks the holders
//! that `waits` expects to be quickest, asks another if one is late, and checks each slice against
//! its hash.
//!
//! A future is as large as its largest branch, and is copied whenever it is moved. So the branches
//! that a small put or get does not take are boxed, here and in what these paths call.

mod chain;
mod coding;
mod commit_notifier;
mod delivery;
mod describe;
mod draft;
mod fetch;
mod input;
mod pieces;
mod placer;
mod read;
mod resume;
mod upload;
mod waits;
mod window;
mod write;

use bytes::Bytes;
pub use chain::{Chain, Link};
pub use coding::{Coder, Kernel};
pub use delivery::PartUploader;
pub use describe::{describe, holders_of};
pub use draft::copy_part;
use futures::stream::BoxStream;
pub use input::{Closing, Input, Payload};
pub use read::{Reader, select};
use strew_protocol::Result;
pub use waits::Waits;
pub use write::{Writer, refused_write};

/// An object's bytes, in order.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;
