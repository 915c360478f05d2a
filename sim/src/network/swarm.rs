//! Does for one peer what libp2p does: dials, opens streams, gossips, and keeps the index.
//!
//! Gossip goes only to connected subscribers, as the peer sets gossipsub up. The index is simpler
//! than Kademlia: any peer with a connection can read all of it.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::{BoxFuture, select_ok};
use futures::{AsyncReadExt, AsyncWriteExt, FutureExt};
use strew_node::internals::{self, Endpoint, Network, Order};
use strew_protocol::{Address, Beat, PeerId, PublicKey};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::connection::{End, Packet};
use super::stream::Stream;
use super::{Internet, Listener};
use crate::machine::Process;

/// For a connection, and for a stream. These three are as in the peer's own swarm.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const REDIAL_AFTER: Duration = Duration::from_millis(250);
const RELOCATE_AFTER: Duration = Duration::from_secs(30);

type Opened = oneshot::Sender<Result<internals::Stream, String>>;
pub type Events = mpsc::UnboundedSender<Event>;

/// What a swarm hears from its connections and its own tasks.
pub enum Event {
    /// A connection, its first stream, and the round trip that its handshake measured.
    Incoming(Arc<End>, Stream, Duration),
    Greeted(Arc<End>),
    DialFailed(PeerId, String),
    Closed(PeerId),
    OpenedNothing(Arc<End>),
    Stream(PeerId, Stream),
    Heartbeat(PeerId, Box<Beat>),
    Subscribed(bool),
}

/// A process's way onto the network.
#[derive(Debug)]
pub struct Interface {
    pub internet: Arc<Internet>,
    pub process: Arc<Process>,
    pub address: Address,
}

impl Interface {
    fn listener(&self, key: PublicKey, events: Events) -> Listener {
        Listener { process: self.process.clone(), key, address: self.address.clone(), events }
    }
}

impl Network for Interface {
    fn start(self: Arc<Self>, endpoint: Arc<Endpoint>, mut orders: mpsc::Receiver<Order>) {
        let (events, mut heard) = mpsc::unbounded_channel();
        let own = self.listener(endpoint.key(), events);
        self.internet.listeners.lock().insert(self.process.machine.name.clone(), own.clone());
        endpoint.set_addresses(vec![self.address.clone()]);
        let mut swarm = Swarm {
            internet: self.internet.clone(),
            endpoint: endpoint.clone(),
            own,
            peers: BTreeMap::new(),
            is_subscribed: false,
            last_heartbeat: None,
        };
        endpoint.spawn(async move {
            loop {
                tokio::select! {
                    Some(order) = orders.recv() => swarm.obey(order),
                    Some(event) = heard.recv() => swarm.handle(event),
                }
            }
        });
    }

    fn dial(
        &self,
        address: &Address,
        key: PublicKey,
    ) -> BoxFuture<'_, io::Result<(PublicKey, internals::Stream)>> {
        let joiner = self.listener(key, mpsc::unbounded_channel().0);
        let address = address.clone();
        async move {
            let (end, channel) = self.internet.connect(joiner, &address).await?;
            Ok((end.far_key, Box::new(channel) as internals::Stream))
        }
        .boxed()
    }
}

/// One peer's connections.
struct Swarm {
    internet: Arc<Internet>,
    endpoint: Arc<Endpoint>,
    own: Listener,
    peers: BTreeMap<PeerId, Remote>,
    is_subscribed: bool,
    last_heartbeat: Option<Beat>,
}

/// What a swarm has of one other peer.
#[derive(Default)]
struct Remote {
    /// Streams are opened on the last.
    connections: Vec<Arc<End>>,
    is_dialling: bool,
    waiting: Vec<Opened>,
    failed_dial: Option<(Instant, String)>,
    relocated_at: Option<Instant>,
}

impl Swarm {
    fn obey(&mut self, order: Order) {
        match order {
            Order::Open(peer, opened) => self.open(peer, opened),
            Order::HangUp(peer) => self.remote(peer).connections.iter().for_each(|end| end.close()),
            Order::Publish(heartbeat, managers) => {
                let subscribers: Vec<_> = self.subscribers().map(|end| end.far_key.id()).collect();
                self.endpoint.call_unsubscribed(&heartbeat, &managers, &subscribers);
                self.last_heartbeat = Some(heartbeat);
                self.publish();
            }
            Order::Subscribe(is_subscribed) => {
                self.is_subscribed = is_subscribed;
                self.connections().for_each(|end| end.send(Packet::Subscribed(is_subscribed)));
            }
            Order::Announce(subject, is_listed) => {
                let mut index = self.internet.index.lock();
                let listed = index.entry(format!("{subject:?}")).or_default();
                // Other peers keep their records after a withdrawal, so the index has stale ones too.
                if is_listed {
                    listed.insert(self.own.key.id());
                }
            }
            Order::LookUp(subject, answer) => {
                let listed = self.internet.index.lock().get(&format!("{subject:?}")).cloned();
                let found = listed.filter(|_| self.connections().next().is_some());
                drop(answer.send(found.into_iter().flatten().collect()));
            }
        }
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Incoming(end, channel, round_trip) => self.answer(end, channel, round_trip),
            Event::Greeted(end) => self.establish(end),
            Event::DialFailed(peer, reason) => self.dial_failed(peer, reason),
            Event::Closed(peer) => {
                let connections = &mut self.remote(peer).connections;
                connections.retain(|end| !end.is_closed());
                if connections.is_empty() {
                    self.endpoint.disconnected(peer);
                }
            }
            Event::OpenedNothing(failed) => {
                let connections = &mut self.remote(failed.far_key.id()).connections;
                connections.sort_by_key(|end| !Arc::ptr_eq(end, &failed));
            }
            Event::Stream(peer, mut stream) => {
                // Stands for the agreement on a protocol, which takes a round trip.
                drop(stream.write(&[0]).now_or_never());
                self.endpoint.serve(peer, Box::new(stream));
            }
            Event::Heartbeat(peer, heartbeat) if self.is_subscribed => {
                self.endpoint.hear(peer, *heartbeat);
            }
            Event::Subscribed(true) => self.publish(),
            Event::Heartbeat(..) | Event::Subscribed(false) => {}
        }
    }

    fn remote(&mut self, peer: PeerId) -> &mut Remote {
        self.peers.entry(peer).or_default()
    }

    fn connections(&self) -> impl Iterator<Item = &Arc<End>> {
        self.peers.values().flat_map(|remote| &remote.connections)
    }

    fn subscribers(&self) -> impl Iterator<Item = &Arc<End>> {
        self.connections().filter(|end| end.far_is_subscribed.load(Relaxed))
    }

    fn publish(&self) {
        for (heartbeat, end) in self.last_heartbeat.iter().cycle().zip(self.subscribers()) {
            end.send(Packet::Heartbeat(Box::new(heartbeat.clone())));
        }
    }

    fn open(&mut self, peer: PeerId, opened: Opened) {
        let Some(addresses) = self.endpoint.addresses_of(peer) else {
            return drop(opened.send(Err("it is not a known member".into())));
        };
        let remote = self.peers.entry(peer).or_default();
        if let Some(end) = remote.connections.last() {
            return self.endpoint.spawn(open_stream(end.clone(), opened));
        } else if let Some((_, reason)) =
            remote.failed_dial.as_ref().filter(|(at, _)| at.elapsed() < REDIAL_AFTER)
        {
            return drop(opened.send(Err(reason.clone())));
        }
        remote.waiting.push(opened);
        if !std::mem::replace(&mut remote.is_dialling, true) {
            self.dial(peer, addresses);
        }
    }

    fn dial(&self, peer: PeerId, addresses: Vec<Address>) {
        let attempt = |address| {
            let internet = self.internet.clone();
            let endpoint = self.endpoint.clone();
            let own = self.own.clone();
            async move {
                let (end, mut channel) = internet.connect(own, &address).await?;
                let greeting = async {
                    if end.far_key.id() != peer {
                        return Err(io::Error::other("another peer has its address"));
                    }
                    endpoint.introduce(&mut channel, end.far_key).await
                };
                greeting.await.inspect_err(|_| end.close()).map(|()| end)
            }
            .boxed()
        };
        let attempts: Vec<_> = addresses.into_iter().map(attempt).collect();
        let events = self.own.events.clone();
        self.endpoint.spawn(async move {
            let dialling = async {
                if attempts.is_empty() {
                    return Err(io::Error::other("it has no address"));
                }
                timeout(HANDSHAKE_TIMEOUT, select_ok(attempts)).await?
            };
            drop(events.send(match dialling.await {
                Ok((end, _)) => Event::Greeted(end),
                Err(error) => Event::DialFailed(peer, format!("it cannot be reached: {error}")),
            }));
        });
    }

    fn answer(&self, end: Arc<End>, mut channel: Stream, round_trip: Duration) {
        let endpoint = self.endpoint.clone();
        self.endpoint.spawn(async move {
            let greeting = endpoint.receive(&mut channel, end.far_key, round_trip);
            match timeout(HANDSHAKE_TIMEOUT, greeting).await {
                Ok(Ok(())) => end.tell(Event::Greeted(end.clone())),
                _ => end.close(),
            }
        });
    }

    fn establish(&mut self, end: Arc<End>) {
        let peer = end.far_key.id();
        if end.is_closed() || !self.endpoint.connected(peer) {
            end.close();
            return self.dial_failed(peer, "the connection was lost".into());
        }
        let remote = self.peers.entry(peer).or_default();
        // Gossipsub names its subscriptions only on a first connection.
        if remote.connections.is_empty() && self.is_subscribed {
            end.send(Packet::Subscribed(true));
        }
        remote.is_dialling = false;
        remote.failed_dial = None;
        remote.connections.push(end.clone());
        for opened in remote.waiting.drain(..) {
            self.endpoint.spawn(open_stream(end.clone(), opened));
        }
    }

    fn dial_failed(&mut self, peer: PeerId, reason: String) {
        let can_ask = self.connections().next().is_some();
        let remote = self.peers.entry(peer).or_default();
        remote.is_dialling = false;
        remote.waiting.drain(..).for_each(|opened| drop(opened.send(Err(reason.clone()))));
        remote.failed_dial = Some((Instant::now(), reason));
        if can_ask && remote.relocated_at.is_none_or(|at| at.elapsed() >= RELOCATE_AFTER) {
            remote.relocated_at = Some(Instant::now());
            let listeners = self.internet.listeners.lock();
            if let Some(found) = listeners.values().find(|listener| listener.key.id() == peer) {
                self.endpoint.hint(peer, found.address.clone());
            }
        }
    }
}

async fn open_stream(end: Arc<End>, opened: Opened) {
    let opening = async {
        let mut stream = end.open_stream()?;
        stream.read_exact(&mut [0]).await.ok().map(|()| stream)
    };
    let stream = timeout(HANDSHAKE_TIMEOUT, opening).await.ok().flatten();
    if stream.is_none() {
        end.tell(Event::OpenedNothing(end.clone()));
    }
    let stream = stream.map(|stream| Box::new(stream) as internals::Stream);
    drop(opened.send(stream.ok_or_else(|| "it opened no stream".into())));
}
