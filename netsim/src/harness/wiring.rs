//! Lets a scenario run on a network that its caller has built, such as one of namespaces.

use strew_node::Result;

use super::Condition;
use crate::Peer;

/// Takes the proxies' place. The scenario's `links` then shape nothing, and no traffic is counted.
pub trait Wiring: Sync {
    /// Gives a peer the program and the options that put it on the network.
    fn attach(&self, peer: &mut Peer) -> Result<()>;

    /// Puts one direction of a link into a condition, which it may be in already.
    fn set(&self, from: &str, to: &str, condition: Condition) -> Result<()>;
}
