//! The write and read paths. Bytes go straight between this peer and the holders.

mod coding;
mod describe;
mod fetch;
mod herald;
mod input;
mod placer;
mod read;
mod upload;
mod waits;
mod write;

use bytes::Bytes;
pub use coding::{Coder, Kernel};
pub use describe::{describe, holders_of};
use futures::stream::BoxStream;
pub use read::{Reader, select};
use strew_protocol::Result;
pub use upload::Courier;
pub use waits::Waits;
pub use write::{Writer, copy_part, refused_write};

/// An object's bytes, in order.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;
