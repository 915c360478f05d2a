//! The public interface.

mod body;
mod bucket;
mod builder;
mod client;
mod node;
mod object;
mod requests;

pub use body::Body;
pub use bucket::Bucket;
pub use builder::Builder;
pub use client::Client;
pub use node::Node;
pub use object::Object;
pub use requests::{
    DeleteRequest, GetRequest, InviteRequest, MetaRequest, PutRequest, RemoveRequest,
};
