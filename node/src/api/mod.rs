//! The public interface.
//!
//! [`Builder`] starts a peer and gives a [`Node`]. A [`Client`] talks to one peer, in this process
//! or through its local socket, and everything else hangs from it. A request is a builder that is
//! sent when it is awaited. Nothing here decides anything about the cluster: each request becomes a
//! call to `control`. What must not leave the program, such as encryption and its keys, is done
//! here.

// Objects are larger than a 32-bit `usize`.
#![deny(clippy::cast_possible_truncation)]

/// Makes a request awaitable, through its `send` method.
macro_rules! awaitable {
    ($request:ty => $output:ty) => {
        impl IntoFuture for $request {
            type Output = Result<$output>;
            type IntoFuture = BoxFuture<'static, Self::Output>;

            fn into_future(self) -> Self::IntoFuture {
                self.send().boxed()
            }
        }
    };
}

mod access;
mod body;
mod bucket;
mod builder;
mod cipher;
mod client;
mod copy;
mod file;
mod fleet;
mod node;
mod object;
mod offline_outbox;
mod piece_cipher;
mod requests;
mod restore;
mod search;
mod stale;
mod upload;
mod versions;
mod watch;

pub use access::{InviteRequest, KeyRequest};
pub use body::Body;
pub use bucket::Bucket;
pub use builder::Builder;
pub use cipher::EncryptionKey;
pub use client::Client;
pub use fleet::{BucketRequest, RecoverRequest};
pub use node::Node;
pub use object::Object;
pub use offline_outbox::OfflineOutbox;
pub use requests::{DeleteRequest, GetRequest, MetaRequest, PutRequest, RemoveRequest};
pub use restore::{RestoreOutcome, RestoreRequest, Restored};
pub use search::Search;
pub use stale::StaleListing;
pub use upload::{FinishRequest, Upload};
pub use versions::ObjectVersion;
pub use watch::{Watch, WatchRequest};
