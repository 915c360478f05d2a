//! What the harness reads from the peers' logs.

use crate::{Cluster, Peer};

/// Whether a peer has said that it is running, since its log had this length.
pub fn came_up_since(peer: &Peer, length: usize) -> bool {
    peer.log_text().get(length..).is_some_and(|since| since.contains("is running"))
}

/// How often any peer has become a leader. A sample of `status` would miss a short term.
pub fn elections(cluster: &Cluster) -> usize {
    let own = |peer: &Peer| peer.log_text().matches("this peer now leads zone").count();
    cluster.peers.iter().map(own).sum()
}
