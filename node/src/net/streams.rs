//! A libp2p behaviour that hands out plain streams, and drops none.

use std::collections::{HashMap, VecDeque};
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, SubstreamProtocol, ToSwarm,
};
use libp2p::{Multiaddr, PeerId, Stream, StreamProtocol};

use super::endpoint::Opened;

const PROTOCOL: ReadyUpgrade<StreamProtocol> =
    ReadyUpgrade::new(StreamProtocol::new("/strew/calls/1"));

/// Emits each inbound stream as an event. The swarm's bounded event queue is the back-pressure.
#[derive(Default)]
pub struct Streams {
    /// Requests that wait for a connection. Each lane has one at a time.
    waiting: HashMap<PeerId, Vec<Opened>>,
    connections: HashMap<PeerId, Connections>,
    events: VecDeque<ToSwarm<(PeerId, Stream), Opened>>,
}

/// All lanes to a peer share one connection, so that pings keep it open while a long call is quiet.
#[derive(Default)]
struct Connections {
    open: Vec<ConnectionId>,
    /// Those of them that are circuits.
    relayed: Vec<ConnectionId>,
    in_use: Option<ConnectionId>,
}

impl Connections {
    fn choose(&mut self) -> Option<ConnectionId> {
        // The newest is the least likely to have died unnoticed.
        self.in_use = self.in_use.filter(|id| self.open.contains(id)).or(self.open.last().copied());
        self.in_use
    }

    /// A circuit is tried after the direct connections, and gives way to a new one.
    fn add(&mut self, id: ConnectionId, is_relayed: bool) {
        self.open.push(id);
        self.relayed.extend(is_relayed.then_some(id));
        self.open.sort_by_key(|id| !self.relayed.contains(id));
        self.in_use.take_if(|in_use| !is_relayed && self.relayed.contains(in_use));
    }

    /// It may only be busy, so it stays open, and is tried again after the others.
    fn distrust(&mut self, failed: ConnectionId) {
        self.open.sort_by_key(|&id| id != failed);
        self.in_use.take_if(|&mut id| id == failed);
    }
}

impl Streams {
    /// Opens a stream on a connection that exists.
    pub fn open(&mut self, peer_id: PeerId, event: Opened) {
        if let Some(id) = self.connections.get_mut(&peer_id).and_then(Connections::choose) {
            let handler = NotifyHandler::One(id);
            self.events.push_back(ToSwarm::NotifyHandler { peer_id, handler, event });
        }
    }

    /// Chooses a peer's connection now, so that one which comes later is not taken in its place.
    pub fn settle_on_connection(&mut self, peer: PeerId) {
        self.connections.get_mut(&peer).and_then(Connections::choose);
    }

    /// Opens a stream once a dial has succeeded.
    pub fn open_when_connected(&mut self, peer: PeerId, opened: Opened) {
        let waiting = self.waiting.entry(peer).or_default();
        waiting.retain(|earlier| !earlier.is_closed());
        waiting.push(opened);
    }

    /// Fails the requests that wait for `peer`.
    pub fn give_up(&mut self, peer: PeerId, reason: &str) {
        let waiting = self.waiting.remove(&peer).unwrap_or_default();
        waiting.into_iter().for_each(|opened| drop(opened.send(Err(reason.into()))));
    }
}

impl NetworkBehaviour for Streams {
    type ConnectionHandler = Handler;
    type ToSwarm = (PeerId, Stream);

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Handler, ConnectionDenied> {
        Ok(Handler::default())
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(new) => {
                self.connections
                    .entry(new.peer_id)
                    .or_default()
                    .add(new.connection_id, new.endpoint.is_relayed());
                for opened in self.waiting.remove(&new.peer_id).unwrap_or_default() {
                    self.open(new.peer_id, opened);
                }
            }
            FromSwarm::ConnectionClosed(closed) if closed.remaining_established == 0 => {
                self.connections.remove(&closed.peer_id);
            }
            FromSwarm::ConnectionClosed(closed) => {
                if let Some(connections) = self.connections.get_mut(&closed.peer_id) {
                    connections.open.retain(|&id| id != closed.connection_id);
                    connections.relayed.retain(|&id| id != closed.connection_id);
                }
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: HandlerEvent) {
        match (event, self.connections.get_mut(&peer)) {
            (HandlerEvent::Inbound(stream), _) => {
                self.events.push_back(ToSwarm::GenerateEvent((peer, stream)))
            }
            (HandlerEvent::OpenedNothing, Some(connections)) => connections.distrust(id),
            (HandlerEvent::OpenedNothing, None) => {}
        }
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Self::ToSwarm, Opened>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

/// What a connection tells the behaviour.
#[derive(Debug)]
pub enum HandlerEvent {
    Inbound(Stream),
    OpenedNothing,
}

/// Opens and accepts the streams of one connection.
#[derive(Default)]
pub struct Handler {
    events: VecDeque<ConnectionHandlerEvent<ReadyUpgrade<StreamProtocol>, Opened, HandlerEvent>>,
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Opened;
    type ToBehaviour = HandlerEvent;
    type InboundProtocol = ReadyUpgrade<StreamProtocol>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Opened;

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(PROTOCOL, ())
    }

    fn on_behaviour_event(&mut self, opened: Opened) {
        let protocol = SubstreamProtocol::new(PROTOCOL, opened);
        self.events.push_back(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<Self::InboundProtocol, Self::OutboundProtocol, (), Opened>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(inbound) => {
                let event = HandlerEvent::Inbound(inbound.protocol);
                self.events.push_back(ConnectionHandlerEvent::NotifyBehaviour(event));
            }
            ConnectionEvent::FullyNegotiatedOutbound(outbound) => {
                drop(outbound.info.send(Ok(Box::new(outbound.protocol))))
            }
            ConnectionEvent::DialUpgradeError(failed) => {
                self.events.push_back(ConnectionHandlerEvent::NotifyBehaviour(
                    HandlerEvent::OpenedNothing,
                ));
                drop(failed.info.send(Err("it opened no stream".into())))
            }
            _ => {}
        }
    }

    fn poll(
        &mut self,
        _: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Opened, HandlerEvent>> {
        self.events.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

#[test]
fn streams_keep_to_one_connection_for_as_long_as_it_lasts() {
    let [first, second, third] = [1, 2, 3].map(ConnectionId::new_unchecked);
    let mut connections = Connections { open: vec![first], ..Connections::default() };
    assert_eq!(connections.choose(), Some(first));
    connections.open.extend([second, third]);
    assert_eq!(connections.choose(), Some(first));
    connections.open.remove(0);
    assert_eq!(connections.choose(), Some(third));
}

#[test]
fn a_connection_that_opens_no_stream_gives_way_to_the_others_in_turn() {
    let (peer, [older, newer]) = (PeerId::random(), [1, 2].map(ConnectionId::new_unchecked));
    let mut streams = Streams::default();
    streams.connections.insert(
        peer,
        Connections { open: vec![older, newer], in_use: Some(older), relayed: Vec::new() },
    );
    for (failed, next) in [(older, newer), (older, newer), (newer, older)] {
        streams.on_connection_handler_event(peer, failed, HandlerEvent::OpenedNothing);
        assert_eq!(streams.connections.get_mut(&peer).unwrap().choose(), Some(next));
    }
}

#[test]
fn streams_leave_a_circuit_for_a_direct_connection_and_do_not_go_back() {
    let [circuit, direct, later_circuit] = [1, 2, 3].map(ConnectionId::new_unchecked);
    let mut connections = Connections::default();
    for (id, chosen) in [(circuit, circuit), (direct, direct), (later_circuit, direct)] {
        connections.add(id, id != direct);
        assert_eq!(connections.choose(), Some(chosen));
    }
}
