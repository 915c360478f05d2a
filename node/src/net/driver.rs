//! The task that owns the libp2p swarm. It only passes things on: one wait here would stall them all.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::core::ConnectedPoint;
use libp2p::core::transport::PortUse;
use libp2p::core::transport::timeout::TransportTimeout;
use libp2p::swarm::{ConnectionId, SwarmEvent};
use libp2p::{Multiaddr, Transport, kad, relay};
use strew_protocol::{Address, Paths, PeerId};
use tokio::sync::mpsc;
use tokio::time::Instant;

use super::address::{host_and_port, to_multiaddr};
use super::admission::{Gate, HANDSHAKE_TIMEOUT};
use super::announcements::Announcements;
use super::behaviour::{Behaviour, BehaviourEvent, Swarm};
use super::circuits::{self, Circuits};
use super::dialler::Dialler;
use super::endpoint::OnHeartbeat;
use super::gossip::Heartbeats;
use super::index::{self, Queries};
use super::interfaces::own_addresses;
use super::relays::{RelayKeeper, is_outside};
use super::socket::Socket;
use super::tcp::Tcp;
use super::{Endpoint, Net, OnApplication, Order, Route, Stream};
use crate::identity::from_libp2p;

/// How often the dialler and the relays are seen to, and how often while callers wait.
const TICK: Duration = Duration::from_secs(1);
const QUICK_TICK: Duration = Duration::from_millis(100);

/// How the swarm is set up.
pub struct Options {
    pub listen: Vec<SocketAddr>,
    /// Where others reach this peer, besides the addresses that it listens on.
    pub advertise: Vec<Address>,
    pub mdns: bool,
    pub offers_relay: bool,
    pub serves_index: bool,
    pub route: Route,
    pub on_application: OnApplication,
    pub on_heartbeat: OnHeartbeat,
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

    /// Starts listening.
    pub fn start(self, options: Options) -> io::Result<()> {
        let Self { net, orders } = self;
        let Options { listen, advertise, mdns, offers_relay, serves_index, .. } = options;
        let endpoint = Endpoint::new(net.clone(), options.on_application, options.on_heartbeat);
        let proxy = match options.route {
            Route::Tcp(proxy) => proxy,
            Route::Other(network) => {
                network.start(endpoint, orders);
                return Ok(());
            }
        };
        let keypair = net.cluster.identity().secret.keypair();
        let me = keypair.public().to_peer_id();
        let gate = Gate::new(net.clone(), endpoint.clone(), offers_relay)?;
        let has_proxy = proxy.is_some();
        let (circuits, relay_client) = relay::client::new(me);
        let circuits = Circuits(circuits).map(|circuit, _| Box::new(circuit) as Stream);
        let sockets = Tcp::new(proxy).map(|socket, _| Box::new(Socket::from(socket)) as Stream);
        let admitting = gate.clone();
        let transport = circuits
            .or_transport(sockets)
            .and_then(move |either, point| admitting.admit(either.into_inner(), point));
        let config = libp2p::swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(Duration::from_secs(30));
        let mut swarm = Swarm::new(
            TransportTimeout::new(transport, HANDSHAKE_TIMEOUT).boxed(),
            Behaviour::new(&keypair, relay_client, mdns, offers_relay)?,
            me,
            config,
        );
        if !serves_index {
            swarm.behaviour_mut().index.set_mode(Some(kad::Mode::Client));
        }
        swarm.add_external_address(circuits::no_address());
        for &socket in &listen {
            swarm
                .listen_on(to_multiaddr(socket))
                .map_err(|error| io::Error::other(format!("{socket}: {error:?}")))?;
        }
        endpoint.set_addresses(own_addresses(&listen, &advertise));
        let running = Running {
            heartbeats: Heartbeats::new(net.cluster.zone()),
            dialler: Dialler::new(net.clone()),
            net: net.clone(),
            swarm,
            gate,
            endpoint,
            listen,
            advertise,
            has_proxy,
            relay_keeper: RelayKeeper::new(),
            queries: Queries::default(),
            announcements: Announcements::default(),
        };
        net.tasks.spawn_worker("swarm", running.run(orders));
        Ok(())
    }
}

/// The swarm, and the work on it that is under way.
struct Running {
    net: Arc<Net>,
    swarm: Swarm,
    gate: Arc<Gate>,
    endpoint: Arc<Endpoint>,
    listen: Vec<SocketAddr>,
    advertise: Vec<Address>,
    has_proxy: bool,
    dialler: Dialler,
    relay_keeper: RelayKeeper,
    heartbeats: Heartbeats,
    queries: Queries,
    announcements: Announcements,
}

impl Running {
    async fn run(mut self, mut orders: mpsc::Receiver<Order>) {
        let mut tick = std::pin::pin!(tokio::time::sleep(QUICK_TICK));
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.handle(event),
                Some(order) = orders.recv() => self.obey(order),
                subject = self.announcements.next() => {
                    let index = index::seeded(&mut self.swarm.behaviour_mut().index, &self.net.cluster);
                    drop(index.start_providing(subject.key()));
                }
                () = &mut tick => {
                    self.tick();
                    let pause = if self.dialler.is_searching() { QUICK_TICK } else { TICK };
                    tick.as_mut().reset(Instant::now() + pause);
                }
            }
        }
    }

    fn tick(&mut self) {
        self.dialler.tick(&mut self.swarm);
        let is_stuck = std::mem::take(&mut self.dialler.is_stuck);
        let relays = |member| self.dialler.relays(member);
        for member in self.relay_keeper.tick(&self.net, relays, is_stuck) {
            self.dialler.connect(&mut self.swarm, member);
        }
    }

    fn obey(&mut self, order: Order) {
        let Behaviour { gossip, index, .. } = self.swarm.behaviour_mut();
        match order {
            Order::Open(member, opened) => self.dialler.open(&mut self.swarm, member, opened),
            Order::HangUp(member) => self.dialler.hang_up(&mut self.swarm, member),
            Order::Publish(heartbeat, managers) => {
                let subscribers = self.heartbeats.subscribers(gossip);
                self.endpoint.call_unsubscribed(&heartbeat, &managers, &subscribers);
                self.heartbeats.publish(gossip, heartbeat);
            }
            Order::Subscribe(true) => drop(gossip.subscribe(&self.heartbeats.topic)),
            Order::Subscribe(false) => drop(gossip.unsubscribe(&self.heartbeats.topic)),
            Order::Announce(subject, true) => self.announcements.add(subject),
            Order::Announce(subject, false) => self.announcements.withdraw(index, &subject),
            Order::LookUp(subject, answer) => {
                self.queries.look_up(index::seeded(index, &self.net.cluster), &subject, answer)
            }
        }
    }

    fn handle(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(event) => self.handle_behaviour(event),
            SwarmEvent::ConnectionEstablished { peer_id, connection_id, endpoint, .. } => {
                self.connected(peer_id, connection_id, &endpoint)
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, num_established, .. } => {
                let Some(key) = from_libp2p(&peer_id) else { return };
                self.dialler.disconnected(key.id(), connection_id);
                if num_established == 0 {
                    self.endpoint.disconnected(key.id());
                }
            }
            SwarmEvent::OutgoingConnectionError { peer_id: Some(peer), connection_id, error } => {
                let Some(key) = from_libp2p(&peer) else { return };
                self.dialler.dial_failed(&mut self.swarm, key.id(), connection_id, &error)
            }
            SwarmEvent::ListenerClosed { listener_id, .. } => {
                self.dialler.reservation_ended(&mut self.swarm, listener_id)
            }
            // Each reservation brings one, which the index would spread.
            SwarmEvent::ExternalAddrConfirmed { address } => {
                self.swarm.remove_external_address(&address)
            }
            SwarmEvent::NewListenAddr { .. } => self.readdress(),
            SwarmEvent::ExpiredListenAddr { .. } => {
                self.readdress();
                self.net.check_connections();
            }
            _ => {}
        }
    }

    fn handle_behaviour(&mut self, event: BehaviourEvent) {
        let Behaviour { gossip, index, .. } = self.swarm.behaviour_mut();
        let cluster = &self.net.cluster;
        match event {
            BehaviourEvent::Streams((peer, stream)) => {
                if let Some(key) = from_libp2p(&peer) {
                    self.endpoint.serve(key.id(), Box::new(stream));
                }
            }
            BehaviourEvent::Gossip(event) => {
                self.heartbeats.handle(gossip, event, &self.endpoint, cluster)
            }
            BehaviourEvent::Index(kad::Event::InboundRequest { request }) => {
                index::consider(index, request, cluster)
            }
            // Kademlia notes every address that was dialled, and would give circuits to other peers.
            BehaviourEvent::Index(kad::Event::RoutingUpdated { peer, addresses, .. }) => {
                for circuit in addresses.iter().filter(|address| circuits::is_circuit(address)) {
                    index.remove_address(&peer, circuit);
                }
            }
            BehaviourEvent::Index(event) => self.queries.progress(event, &self.net),
            _ => {}
        }
    }

    fn connected(&mut self, peer: libp2p::PeerId, id: ConnectionId, point: &ConnectedPoint) {
        let Some(member) = from_libp2p(&peer).map(|key| key.id()) else { return };
        if !self.endpoint.connected(member) {
            let _ = self.swarm.disconnect_peer_id(peer);
            return;
        }
        let paths = self.gate.paths_of(member);
        self.dialler.connected(&mut self.swarm, (member, peer), id, point, &paths);
        let listed = circuits::dialable(self.net.cluster.declared_addresses(member));
        self.learn_of_nat(member, point, &paths, &listed);
        for address in listed {
            self.swarm.behaviour_mut().index.add_address(&peer, address);
        }
    }

    /// A member that answers at an address of its own, from outside this peer's NAT, is a relay. It
    /// also shows where other peers can punch a hole.
    fn learn_of_nat(
        &mut self,
        member: PeerId,
        point: &ConnectedPoint,
        paths: &Paths,
        listed: &[Multiaddr],
    ) {
        let (ConnectedPoint::Dialer { address, port_use, .. }, Some(seen_as)) =
            (point, paths.seen_as)
        else {
            return;
        };
        let dialled = host_and_port(address);
        let is_listed = dialled.is_some() && listed.iter().any(|one| host_and_port(one) == dialled);
        let remote = dialled.and_then(|(host, _)| host.parse().ok());
        let is_credible = is_listed && !self.has_proxy && self.net.cluster.is_trusted(member);
        if !is_credible || !is_outside(remote, seen_as.ip()) {
            return;
        }
        if paths.offers_relay {
            self.net.relays.lock().found(&self.net.cluster, member);
        }
        let Some(own) = self.listen.iter().find(|own| own.is_ipv4() == seen_as.is_ipv4()) else {
            return;
        };
        // Most routers keep a port's number. Only a dial from that port shows what the others do.
        let mappings = &mut self.swarm.behaviour_mut().mappings;
        mappings.add(to_multiaddr(SocketAddr::new(seen_as.ip(), own.port())));
        if *port_use == PortUse::Reuse {
            mappings.add(to_multiaddr(seen_as));
        }
    }

    fn readdress(&mut self) {
        self.endpoint.set_addresses(own_addresses(&self.listen, &self.advertise));
        self.relay_keeper.hurry();
    }
}
