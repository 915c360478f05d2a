//! Carries heartbeats to a zone's managers, by gossipsub.
//!
//! Every peer reaches each manager itself, so passing heartbeats on would only multiply them. A peer
//! that gets no answer from some manager names another in its heartbeat, and only that one passes it on.

use std::io;
use std::time::Duration;

use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance};
use libp2p::identity::Keypair;
use strew_protocol::encoding::{decode, encode};
use strew_protocol::limits::KIB;
use strew_protocol::{Beat, Digest, Name, PeerId};

use super::Endpoint;
use crate::cluster::ClusterView;
use crate::identity::from_libp2p;

pub fn behaviour(keypair: &Keypair) -> io::Result<gossipsub::Behaviour> {
    let config = gossipsub::ConfigBuilder::default()
        .validate_messages()
        .max_transmit_size(16 * KIB)
        .connection_handler_queue_len(16)
        .max_control_messages_sent(100)
        .duplicate_cache_time(Duration::from_secs(10))
        .message_id_fn(|message| Digest::of(&message.data).0[..8].into())
        .build()
        .map_err(io::Error::other)?;
    let signer = gossipsub::MessageAuthenticity::Signed(keypair.clone());
    gossipsub::Behaviour::new(signer, config).map_err(io::Error::other)
}

/// The topic of one zone's heartbeats.
pub struct Heartbeats {
    pub topic: IdentTopic,
    last: Option<Beat>,
}

impl Heartbeats {
    pub fn new(zone: &Name) -> Self {
        Self { topic: IdentTopic::new(format!("beat/{}", zone.as_str())), last: None }
    }

    pub fn publish(&mut self, gossip: &mut gossipsub::Behaviour, mut heartbeat: Beat) {
        // A message's id is the hash of its bytes, so no two may be alike.
        heartbeat.base.nonce = rand::random();
        // With no manager in reach there is nobody to tell.
        let _ = gossip.publish(self.topic.clone(), encode(&heartbeat));
        self.last = Some(heartbeat);
    }

    /// The peers that a published heartbeat would reach.
    pub fn subscribers(&self, gossip: &gossipsub::Behaviour) -> Vec<PeerId> {
        let peers = gossip.all_peers().filter(|(_, topics)| topics.contains(&&self.topic.hash()));
        peers.filter_map(|(peer, _)| Some(from_libp2p(peer)?.id())).collect()
    }

    pub fn handle(
        &mut self,
        gossip: &mut gossipsub::Behaviour,
        event: gossipsub::Event,
        endpoint: &Endpoint,
        cluster: &ClusterView,
    ) {
        match event {
            gossipsub::Event::Message { propagation_source: sender, message_id, message } => {
                let mut verdict = MessageAcceptance::Ignore;
                if let Some((signer, heartbeat)) = credible(&sender, &message, cluster) {
                    if heartbeat.extension.passed_on_by == Some(cluster.me()) {
                        verdict = MessageAcceptance::Accept;
                    }
                    endpoint.hear(signer, heartbeat);
                }
                gossip.report_message_validation_result(&message_id, &sender, verdict);
            }
            // A new manager need not wait for the next beat.
            gossipsub::Event::Subscribed { topic, .. } if topic == self.topic.hash() => {
                if let Some(heartbeat) = self.last.take() {
                    self.publish(gossip, heartbeat);
                }
            }
            _ => {}
        }
    }
}

/// A heartbeat, with the peer that signed it. A limited peer speaks only for itself, since it could
/// keep a dead peer alive with old ones.
fn credible(
    sender: &libp2p::PeerId,
    message: &gossipsub::Message,
    cluster: &ClusterView,
) -> Option<(PeerId, Beat)> {
    let sender = from_libp2p(sender)?.id();
    let signer = from_libp2p(message.source.as_ref()?)?.id();
    let heartbeat: Beat = decode(&message.data).ok()?;
    let is_passed_on = || {
        heartbeat.extension.passed_on_by == Some(sender)
            && cluster.is_trusted(sender)
            && cluster.pass(signer).is_some()
    };
    (signer == sender || is_passed_on()).then_some((signer, heartbeat))
}
