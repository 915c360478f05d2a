//! The write and read paths. Bytes go straight between this peer and the holders.

mod coding;
mod commit_notifier;
mod describe;
mod draft;
mod fetch;
mod input;
mod pieces;
mod placer;
mod read;
mod upload;
mod waits;
mod window;
mod write;

use bytes::Bytes;
pub use coding::{Coder, Kernel};
pub use describe::{describe, holders_of};
pub use draft::copy_part;
use futures::stream::BoxStream;
pub use input::{Closing, Input, Payload};
pub use read::{Reader, select};
use strew_protocol::Result;
pub use upload::PartUploader;
pub use waits::Waits;
pub use write::{Writer, refused_write};

/// An object's bytes, in order.
pub type ByteStream = BoxStream<'static, Result<Bytes>>;
