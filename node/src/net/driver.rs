//! The task that owns the libp2p swarm. It only passes things on: one wait here would stall them all.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::gossipsub::{self, IdentTopic, MessageAcceptance};
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{DialError, NetworkBehaviour, SwarmEvent};
use libp2p::{Multiaddr, Swarm, Transport, kad, mdns};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::limits::{KIB, MAX_MEMBERS};
use strew_protocol::{Beat, Digest, PeerId};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::address::{to_multiaddr, worth_sharing};
use super::admission::{Gate, HANDSHAKE_TIMEOUT};
use super::announcements::Announcements;
use super::endpoint::{OnHeartbeat, Opened};
use super::index::{self, Kademlia, Queries};
use super::streams::Streams;
use super::tcp::Tcp;
use super::{Endpoint, Net, Order, Relay, Route};
use crate::identity::{from_libp2p, to_libp2p};

/// After a failed dial, calls to that peer fail at once for this long.
const REDIAL_AFTER: Duration = Duration::from_millis(250);
/// How often the index is asked for the address of a peer that cannot be reached.
const RELOCATE_AFTER: Duration = Duration::from_secs(30);
const MAX_HANDSHAKES: u32 = 512;
const MAX_CONNECTIONS_PER_PEER: u32 = 4;

/// How the swarm is set up.
pub struct Options {
    pub listen: Vec<SocketAddr>,
    pub mdns: bool,
    pub route: Route,
    pub relay: Relay,
    pub on_heartbeat: OnHeartbeat,
}

/// The libp2p behaviours that a peer runs.
#[derive(NetworkBehaviour)]
struct Behaviour {
    // First, so that no other behaviour keeps state for a connection that is then denied.
    limits: connection_limits::Behaviour,
    streams: Streams,
    gossip: gossipsub::Behaviour,
    index: Kademlia,
    mdns: Toggle<mdns::tokio::Behaviour>,
}

/// A swarm that has not started yet.
pub struct Driver {
    net: Arc<Net>,
    orders: mpsc::Receiver<Order>,
}

impl Driver {
    pub(super) fn new(net: Arc<Net>, orders: mpsc::Receiver<Order>) -> Self {
        Self { net, orders }
    }

    /// Starts listening, and returns once this peer knows an address of its own.
    pub async fn start(self, options: Options) -> io::Result<()> {
        let Self { net, mut orders } = self;
        let endpoint = Endpoint::new(net.clone(), options.relay, options.on_heartbeat);
        let proxy = match options.route {
            Route::Tcp(proxy) => proxy,
            Route::Other(network) => {
                network.start(endpoint, orders);
                return Ok(());
            }
        };
        let identity = net.cluster.identity();
        let keypair = identity.secret.keypair();
        let gate = Gate::new(endpoint.clone(), &identity.secret)?;
        let transport =
            Tcp::new(proxy).and_then(move |socket, point| gate.admit(socket.into(), point));
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(Duration::from_secs(30));
        let mut swarm = Swarm::new(
            TransportTimeout::new(transport, HANDSHAKE_TIMEOUT).boxed(),
            Behaviour::new(&keypair, options.mdns)?,
            keypair.public().to_peer_id(),
            config,
        );
        for socket in options.listen {
            swarm
                .listen_on(to_multiaddr(socket))
                .map_err(|error| io::Error::other(format!("{socket}: {error:?}")))?;
        }
        let mut running = Running {
            topic: IdentTopic::new(format!("beat/{}", identity.pass.zone.as_str())),
            net: net.clone(),
            swarm,
            endpoint,
            last_heartbeat: None,
            queries: Queries::default(),
            announcements: Announcements::default(),
            failed_dials: HashMap::new(),
            relocated: HashMap::new(),
        };
        // Interfaces report one by one, so the first quiet moment means that all have.
        while let Ok(event) =
            tokio::time::timeout(Duration::from_millis(20), running.swarm.select_next_some()).await
        {
            let listening = matches!(event, SwarmEvent::NewListenAddr { .. });
            running.handle(event);
            if !listening {
                break;
            }
        }
        net.tasks.spawn_worker("swarm", async move {
            loop {
                tokio::select! {
                    event = running.swarm.select_next_some() => running.handle(event),
                    Some(order) = orders.recv() => running.obey(order),
                    subject = running.announcements.next() => {
                        drop(running.swarm.behaviour_mut().index.start_providing(subject.key()));
                    }
                }
            }
        });
        Ok(())
    }
}

impl Behaviour {
    fn new(keypair: &libp2p::identity::Keypair, mdns: bool) -> io::Result<Self> {
        let me = keypair.public().to_peer_id();
        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some(MAX_HANDSHAKES))
            .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_PEER))
            .with_max_established(Some(MAX_MEMBERS as u32));
        let gossip = gossipsub::ConfigBuilder::default()
            .validate_messages()
            .max_transmit_size(16 * KIB)
            .connection_handler_queue_len(16)
            .max_control_messages_sent(100)
            .duplicate_cache_time(Duration::from_secs(10))
            .message_id_fn(|message| Digest::of(&message.data).0[..8].into())
            .build()
            .map_err(io::Error::other)?;
        let signer = gossipsub::MessageAuthenticity::Signed(keypair.clone());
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
            gossip: gossipsub::Behaviour::new(signer, gossip).map_err(io::Error::other)?,
            index: index::behaviour(me),
            mdns: mdns.into(),
        })
    }
}

/// The swarm, and the work on it that is under way.
struct Running {
    net: Arc<Net>,
    swarm: Swarm<Behaviour>,
    topic: IdentTopic,
    endpoint: Arc<Endpoint>,
    last_heartbeat: Option<Beat>,
    queries: Queries,
    announcements: Announcements,
    failed_dials: HashMap<libp2p::PeerId, (Instant, String)>,
    relocated: HashMap<libp2p::PeerId, Instant>,
}

impl Running {
    fn obey(&mut self, order: Order) {
        let behaviour = self.swarm.behaviour_mut();
        match order {
            Order::Open(peer, opened) => self.open(peer, opened),
            Order::HangUp(member) => {
                let is_it = |peer: &&libp2p::PeerId| {
                    from_libp2p(peer).is_some_and(|key| key.id() == member)
                };
                let connected = self.swarm.connected_peers().find(is_it).copied();
                if let Some(peer) = connected {
                    let _ = self.swarm.disconnect_peer_id(peer);
                }
            }
            Order::Publish(heartbeat, managers) => {
                self.endpoint.call_unsubscribed(&heartbeat, &managers, &self.subscribers());
                self.publish(heartbeat);
            }
            Order::Subscribe(true) => drop(behaviour.gossip.subscribe(&self.topic)),
            Order::Subscribe(false) => drop(behaviour.gossip.unsubscribe(&self.topic)),
            Order::Announce(subject, true) => self.announcements.add(subject),
            Order::Announce(subject, false) => {
                self.announcements.withdraw(&mut behaviour.index, &subject)
            }
            Order::LookUp(subject, answer) => {
                self.queries.look_up(&mut behaviour.index, &subject, answer)
            }
        }
    }

    fn open(&mut self, member: PeerId, opened: Opened) {
        let Some(peer) = self.libp2p_id(member) else {
            return drop(opened.send(Err("it is not a known member".into())));
        };
        if self.swarm.is_connected(&peer) {
            return self.swarm.behaviour_mut().streams.open(peer, opened);
        }
        if let Some((_, reason)) =
            self.failed_dials.get(&peer).filter(|(at, _)| at.elapsed() < REDIAL_AFTER)
        {
            return drop(opened.send(Err(reason.clone())));
        }
        self.swarm.behaviour_mut().streams.open_when_connected(peer, opened);
        let dial = DialOpts::peer_id(peer)
            .addresses(self.addresses(member))
            .extend_addresses_through_behaviour();
        match self.swarm.dial(dial.build()) {
            Ok(()) | Err(DialError::DialPeerConditionFalse(_)) => {}
            Err(error) => self.dial_failed(peer, &error),
        }
    }

    fn publish(&mut self, mut heartbeat: Beat) {
        // A message's id is the hash of its bytes, so no two may be alike.
        heartbeat.base.nonce = rand::random();
        // With no manager in reach there is nobody to tell.
        let _ = self.swarm.behaviour_mut().gossip.publish(self.topic.clone(), encode(&heartbeat));
        self.last_heartbeat = Some(heartbeat);
    }

    /// The peers that a published heartbeat would reach.
    fn subscribers(&self) -> Vec<PeerId> {
        let peers = self.swarm.behaviour().gossip.all_peers();
        peers
            .filter(|(_, topics)| topics.contains(&&self.topic.hash()))
            .filter_map(|(peer, _)| Some(from_libp2p(peer)?.id()))
            .collect()
    }

    fn handle(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Streams((peer, stream))) => {
                if let Some(key) = from_libp2p(&peer) {
                    self.endpoint.serve(key.id(), Box::new(stream));
                }
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(event)) => self.gossip(event),
            SwarmEvent::Behaviour(BehaviourEvent::Index(kad::Event::InboundRequest {
                request,
            })) => {
                index::consider(&mut self.swarm.behaviour_mut().index, request, &self.net.cluster)
            }
            SwarmEvent::Behaviour(BehaviourEvent::Index(event)) => {
                self.queries.progress(event, &self.net.cluster)
            }
            SwarmEvent::ConnectionEstablished { peer_id, .. } => {
                let Some(key) = from_libp2p(&peer_id) else { return };
                if !self.endpoint.connected(key.id()) {
                    return self.obey(Order::HangUp(key.id()));
                }
                self.failed_dials.remove(&peer_id);
                for address in self.addresses(key.id()) {
                    self.swarm.behaviour_mut().index.add_address(&peer_id, address);
                }
            }
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                if let Some(key) = from_libp2p(&peer_id) {
                    self.endpoint.disconnected(key.id());
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), error, .. } => {
                self.dial_failed(peer, &error)
            }
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => {
                self.endpoint.set_addresses(worth_sharing(self.swarm.listeners()));
            }
            _ => {}
        }
    }

    fn gossip(&mut self, event: gossipsub::Event) {
        match event {
            gossipsub::Event::Message { propagation_source, message_id, message } => {
                // Every peer reaches each manager itself, so passing heartbeats on would only multiply them.
                let gossip = &mut self.swarm.behaviour_mut().gossip;
                gossip.report_message_validation_result(
                    &message_id,
                    &propagation_source,
                    MessageAcceptance::Ignore,
                );
                let signer = message.source.filter(|&signer| signer == propagation_source);
                if let (Some(key), Ok(heartbeat)) =
                    (signer.as_ref().and_then(from_libp2p), decode(&message.data))
                {
                    self.endpoint.hear(key.id(), heartbeat);
                }
            }
            // A new manager need not wait for the next beat.
            gossipsub::Event::Subscribed { topic, .. } if topic == self.topic.hash() => {
                if let Some(heartbeat) = self.last_heartbeat.take() {
                    self.publish(heartbeat);
                }
            }
            _ => {}
        }
    }

    fn dial_failed(&mut self, peer: libp2p::PeerId, error: &DialError) {
        let reason = match error {
            DialError::Transport(attempts) => attempts.first().map(|(_, error)| root_cause(error)),
            _ => None,
        };
        let reason =
            format!("it cannot be reached: {}", reason.unwrap_or_else(|| error.to_string()));
        let behaviour = self.swarm.behaviour_mut();
        if behaviour.streams.give_up(peer, &reason) {
            self.failed_dials.insert(peer, (Instant::now(), reason));
            if self.relocated.get(&peer).is_none_or(|at| at.elapsed() >= RELOCATE_AFTER) {
                self.relocated.insert(peer, Instant::now());
                behaviour.index.get_closest_peers(peer);
            }
        }
    }

    fn libp2p_id(&self, peer: PeerId) -> Option<libp2p::PeerId> {
        to_libp2p(&self.net.cluster.pass(peer)?.key)
    }

    fn addresses(&self, peer: PeerId) -> Vec<Multiaddr> {
        self.net
            .cluster
            .addresses(peer)
            .iter()
            .filter_map(|address| address.as_str().parse().ok())
            .collect()
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
