//! The libp2p behaviours that a peer runs.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::identity::Keypair;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::{ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, ToSwarm, dummy};
use libp2p::{Multiaddr, PeerId, dcutr, gossipsub, mdns, relay};
use strew_protocol::limits::MAX_MEMBERS;

use super::index::{self, Kademlia};
use super::streams::Streams;
use super::{circuits, gossip};

const MAX_HANDSHAKES: u32 = 512;
/// Each end may have dialled two circuits, and there must still be room for a direct connection.
const MAX_CONNECTIONS_PER_PEER: u32 = 6;

pub type Swarm = libp2p::Swarm<Behaviour>;

/// All of them, as one.
#[derive(NetworkBehaviour)]
pub struct Behaviour {
    // First, so that no other behaviour keeps state for a connection that is then denied.
    limits: connection_limits::Behaviour,
    pub streams: Streams,
    pub gossip: gossipsub::Behaviour,
    pub index: Kademlia,
    mdns: Toggle<mdns::tokio::Behaviour>,
    relay_server: Toggle<relay::Behaviour>,
    relay_client: relay::client::Behaviour,
    hole_punching: dcutr::Behaviour,
    pub mappings: Mappings,
}

impl Behaviour {
    pub fn new(
        keypair: &Keypair,
        relay_client: relay::client::Behaviour,
        mdns: bool,
        offers_relay: bool,
    ) -> io::Result<Self> {
        let me = keypair.public().to_peer_id();
        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some(MAX_HANDSHAKES))
            .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_PEER))
            .with_max_established(Some(MAX_MEMBERS as u32));
        let discovery =
            mdns::Config { query_interval: Duration::from_secs(20), ..Default::default() };
        let mdns = mdns.then(|| mdns::tokio::Behaviour::new(discovery, me)).and_then(|started| {
            started
                .inspect_err(|error| {
                    tracing::warn!("mDNS is off, since it could not start: {error}")
                })
                .ok()
        });
        Ok(Self {
            limits: connection_limits::Behaviour::new(limits),
            streams: Streams::default(),
            gossip: gossip::behaviour(keypair)?,
            index: index::behaviour(me),
            mdns: mdns.into(),
            relay_server: offers_relay.then(|| circuits::server(me)).into(),
            relay_client,
            hole_punching: dcutr::Behaviour::new(me),
            mappings: Mappings::default(),
        })
    }
}

/// Tells hole punching where this peer's port appears outside its NAT. Only a behaviour can.
#[derive(Default)]
pub struct Mappings(VecDeque<Multiaddr>);

impl Mappings {
    pub fn add(&mut self, address: Multiaddr) {
        self.0.push_back(address);
    }
}

impl NetworkBehaviour for Mappings {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        Ok(dummy::ConnectionHandler)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        Ok(dummy::ConnectionHandler)
    }

    fn on_swarm_event(&mut self, _: FromSwarm) {}

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, never: Infallible) {
        match never {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        self.0.pop_front().map(ToSwarm::NewExternalAddrCandidate).map_or(Poll::Pending, Poll::Ready)
    }
}
