//! Connections to other members, and calls over them.
//!
//! `driver` owns the libp2p swarm. `admission` sets a connection up: TCP, then Noise, then the
//! `greeting`, which turns strangers away, then Yamux. [`Net::call`] sends a typed request on one of
//! the streams that `contact` keeps to each peer. On the other side, `serve` gives it to the handler
//! that was registered with the [`Router`]. A call to this peer itself goes straight to the handler,
//! and is not encoded.
//!
//! `dialler` finds the way to a member: its addresses, as `interfaces` ranked them there, or one of
//! the `circuits` through another member. `relays` keeps such members in reach. `sending` holds bulk
//! data to what the `pacer` finds that the link can carry, and to the cap on the `uplink`.
//! A simulator takes the swarm's place at `endpoint`, and everything else here runs unchanged.
//!
//! A [`CallError`] says whether the request may have been carried out. Callers name the time that
//! would do on a LAN, and `timing` stretches it by the measured round trips and syncs.

mod address;
mod admission;
mod announcements;
mod behaviour;
mod circuits;
mod contact;
mod dialler;
mod driver;
mod endpoint;
mod frames;
mod gossip;
mod greeting;
mod index;
mod interfaces;
mod muxer;
mod pacer;
mod relays;
mod router;
mod sending;
mod serve;
mod silence;
mod socket;
mod streams;
mod tcp;
mod timing;
mod uplink;

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use address::{Advertised, Proxy, check_free, listen_socket};
pub use admission::{Route, apply};
use bytes::Bytes;
use contact::Contact;
pub use driver::{Driver, Options};
pub use endpoint::{Duplex, Endpoint, Network, Order, Stream};
pub use frames::{FrameReader, FrameWriter};
use futures::future::BoxFuture;
pub use greeting::OnApplication;
pub use index::{PROVIDERS_PER_SUBJECT, Subject};
pub use interfaces::own_addresses;
use pacer::Pacer;
use parking_lot::Mutex;
pub use router::{Router, decode_reply, reply, request};
use strew_protocol::calls::extensions::{KnownRelays, ShowAddresses};
use strew_protocol::calls::holder::Read;
use strew_protocol::calls::leader::Lookup;
use strew_protocol::calls::peer::Ping;
use strew_protocol::calls::{Call, Fault, Lane};
use strew_protocol::frame::Frame;
use strew_protocol::limits::MAX_PAYLOAD_BYTES;
use strew_protocol::{Beat, PeerId, Reach, Registry};
use timing::RoundTrips;
use tokio::sync::{mpsc, oneshot};
pub use uplink::LOWEST_RATE as LOWEST_UPLINK_RATE;
use uplink::Uplink;

use crate::cluster::ClusterView;
use crate::storage::DiskMonitor;
use crate::tasks::Tasks;

/// A peer that owes an answer and stays silent this long is pinged.
const PING_AFTER_S: u32 = 2;
/// If it is still silent, its connection is taken for dead.
const HANG_UP_AFTER_S: u32 = 10;
/// On a LAN, how long a connection has to show that it outlived a change of this machine's addresses.
const CHECK_WITHIN: Duration = Duration::from_secs(2);
/// Kept streams close after this long without a call.
const IDLE_AFTER_S: u32 = 60;

/// Why a call gave no reply.
#[derive(Debug, Clone, thiserror::Error)]
pub enum CallError {
    /// The peer certainly did not get the call.
    #[error("{0}")]
    NotSent(String),
    /// The peer may have carried it out.
    #[error("{0}")]
    NoReply(String),
    #[error(transparent)]
    Fault(#[from] Fault),
}

/// The handle through which the rest of the peer reaches other members.
pub struct Net {
    this: Weak<Self>,
    cluster: Arc<ClusterView>,
    router: Router,
    tasks: Tasks,
    orders: mpsc::Sender<Order>,
    contacts: Mutex<HashMap<PeerId, Arc<Contact>>>,
    connected: Mutex<HashSet<PeerId>>,
    /// The connected peers that only a circuit leads to.
    relayed: Mutex<HashSet<PeerId>>,
    relays: Mutex<relays::Known>,
    pacers: Mutex<HashMap<PeerId, Arc<Pacer>>>,
    uplink: Option<Uplink>,
    round_trips: RoundTrips,
    pub disk: Arc<DiskMonitor>,
}

impl Net {
    /// Makes the handle. Calls to other peers wait until the [`Driver`] runs.
    pub fn new(
        cluster: Arc<ClusterView>,
        disk: Arc<DiskMonitor>,
        uplink_rate: Option<u64>,
        tasks: Tasks,
    ) -> (Arc<Self>, Driver) {
        let (orders, queue) = mpsc::channel(256);
        let net = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            cluster,
            router: Router::default(),
            tasks,
            orders,
            contacts: Mutex::default(),
            connected: Mutex::default(),
            relayed: Mutex::default(),
            relays: Mutex::default(),
            pacers: Mutex::default(),
            uplink: uplink_rate.map(Uplink::new),
            round_trips: RoundTrips::default(),
            disk,
        });
        net.router.on(&net, |net, caller, call: KnownRelays| async move {
            net.hear_of_relays(caller, &call.relays);
            Ok(())
        });
        net.router.on(&net, |net, _, call: ShowAddresses| async move {
            Ok(net.cluster.declared_addresses(call.of))
        });
        net.tasks.spawn_worker("contacts", net.clone().watch_contacts());
        (net.clone(), Driver::new(net, queue))
    }

    /// Where the handlers of incoming calls are registered.
    pub fn router(&self) -> &Router {
        &self.router
    }

    pub fn cluster(&self) -> &ClusterView {
        &self.cluster
    }

    pub fn me(&self) -> PeerId {
        self.cluster.me()
    }

    /// The cached registry, for peers' names.
    pub fn registry(&self) -> Arc<Registry> {
        self.cluster.registry()
    }

    pub async fn call<C: Call>(
        &self,
        peer: PeerId,
        call: &C,
        timeout: Duration,
    ) -> Result<C::Reply, CallError> {
        Ok(self.exchange(peer, call, Bytes::new(), timeout).await?.0)
    }

    /// A call with a payload, whose reply may have one too.
    pub async fn exchange<C: Call>(
        &self,
        peer: PeerId,
        call: &C,
        payload: Bytes,
        timeout: Duration,
    ) -> Result<(C::Reply, Bytes), CallError> {
        // A frame refuses an oversized payload, and says why. A ping is timed on that way too.
        if peer == self.me()
            && C::METHOD != Ping::METHOD
            && payload.len() <= MAX_PAYLOAD_BYTES
            && let Some(handling) = self.router.dispatch_typed(peer, call, &payload)
        {
            return self.run_here(C::METHOD, handling, timeout).await;
        }
        let frame = Box::pin(self.send(peer, C::LANE, request(call, payload), timeout)).await?;
        match decode_reply::<C>(&frame) {
            Ok(reply) => Ok((reply?, frame.payload)),
            Err(error) => Err(CallError::NoReply(format!("its reply was {error}"))),
        }
    }

    /// Makes a call whose fate does not matter.
    pub fn tell<C: Call>(&self, peer: PeerId, call: C) {
        let Some(net) = self.this.upgrade() else { return };
        self.spawn(async move {
            drop(net.call(peer, &call, Duration::from_secs(HANG_UP_AFTER_S.into())).await)
        });
    }

    /// Runs a task for as long as the network is up.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(task);
    }

    pub fn is_connected(&self, peer: PeerId) -> bool {
        peer == self.me() || self.connected.lock().contains(&peer)
    }

    /// Whether a peer was lately called, and there is no connection to it.
    pub fn is_missed(&self, peer: PeerId) -> bool {
        let was_called = self.contacts.lock().contains_key(&peer);
        was_called && !self.is_connected(peer)
    }

    /// Whether a peer is connected, and has not owed an answer in silence for long.
    pub fn is_answering(&self, peer: PeerId) -> bool {
        let silent_s = self.contacts.lock().get(&peer).map_or(0, |contact| contact.silent_s());
        self.is_connected(peer) && silent_s < PING_AFTER_S
    }

    /// Whether this peer talks to any other only through a relay.
    pub fn reach(&self) -> Reach {
        if self.relayed.lock().is_empty() { Reach::Direct } else { Reach::Relayed }
    }

    /// The members that peers behind a NAT can dial, as far as this one knows, the best first.
    pub fn relays(&self) -> Vec<PeerId> {
        let mut relays = self.relays.lock().all();
        relays.retain(|&peer| peer != self.me() && self.cluster.pass(peer).is_some());
        relays.sort_by_cached_key(|&peer| relays::rank(&self.cluster, peer));
        relays
    }

    /// Closes every connection to a peer, and fails the calls that wait on them.
    pub async fn hang_up(&self, peer: PeerId) {
        if let Some(contact) = self.contacts.lock().remove(&peer) {
            contact.close();
        }
        self.order(Order::HangUp(peer)).await;
    }

    /// Sends a heartbeat to the zone's managers.
    pub async fn publish(&self, heartbeat: Beat) {
        self.order(Order::Publish(heartbeat, self.cluster.managers(self.cluster.zone()))).await;
    }

    /// Starts or stops receiving the zone's heartbeats.
    pub async fn subscribe(&self, subscribed: bool) {
        self.order(Order::Subscribe(subscribed)).await;
    }

    /// Lists this peer in the index under `subject`, or takes it off.
    pub async fn announce(&self, subject: Subject, listed: bool) {
        self.order(Order::Announce(subject, listed)).await;
    }

    /// The peers that the index lists under `subject`. A hint, never the authority.
    pub async fn look_up(&self, subject: Subject) -> Vec<PeerId> {
        let (found, answer) = oneshot::channel();
        self.order(Order::LookUp(subject, found)).await;
        answer.await.unwrap_or_default()
    }

    fn hear_of_relays(&self, teller: PeerId, relays: &[PeerId]) {
        if self.cluster.is_trusted(teller) {
            self.relays.lock().hear(&self.cluster, relays);
        }
    }

    /// Notes whether only a circuit leads to a peer. Calls leave a circuit once there is a better way.
    fn set_relayed(&self, peer: PeerId, is_relayed: bool) {
        if is_relayed {
            self.relayed.lock().insert(peer);
        } else if self.relayed.lock().remove(&peer) {
            self.contacts.lock().get(&peer).inspect(|contact| contact.reroute());
            self.pacers.lock().remove(&peer);
        }
    }

    /// Hangs up on the peers that no longer answer. A connection from an address that this machine
    /// has lost gives no error, and would otherwise be found only by its silence.
    fn check_connections(&self) {
        let Some(net) = self.this.upgrade() else { return };
        for peer in self.connected.lock().iter().copied() {
            let net = net.clone();
            self.spawn(async move {
                if net.call(peer, &Ping {}, net.allow_peer(peer, CHECK_WITHIN)).await.is_err() {
                    net.hang_up(peer).await;
                }
            });
        }
    }

    async fn order(&self, order: Order) {
        // The driver is gone only when the peer is stopping.
        let _ = self.orders.send(order).await;
    }

    /// Waits for a handler of this peer's own.
    async fn run_here<R: Send + 'static>(
        &self,
        method: u16,
        handling: BoxFuture<'static, Result<R, Fault>>,
        timeout: Duration,
    ) -> Result<R, CallError> {
        let late = |_| CallError::NoReply("it did not answer in time".into());
        // These change nothing. Any other gets a task, so that it finishes if its caller is dropped.
        if matches!(method, Read::METHOD | Lookup::METHOD) {
            return Ok(tokio::time::timeout(timeout, handling).await.map_err(late)??);
        }
        let (reply, answer) = oneshot::channel();
        self.tasks.spawn(async { drop(reply.send(handling.await)) });
        let answer = tokio::time::timeout(timeout, answer).await.map_err(late)?;
        Ok(answer.map_err(|_| CallError::NoReply("the connection was lost".into()))??)
    }

    async fn send(
        &self,
        peer: PeerId,
        lane: Lane,
        frame: Frame,
        timeout: Duration,
    ) -> Result<Frame, CallError> {
        frame.head().map_err(|oversized| CallError::NotSent(oversized.to_string()))?;
        let deadline = tokio::time::Instant::now() + timeout;
        let is_ping = frame.method == Ping::METHOD;
        let (reply, answer) = oneshot::channel();
        if peer == self.me() {
            let handling = self.router.dispatch(peer, frame);
            self.tasks.spawn(async { drop(reply.send(handling.await)) });
        } else {
            let contact = self.contacts.lock().entry(peer).or_default().clone();
            let sent =
                tokio::time::timeout_at(deadline, contact.send(self, peer, lane, frame, reply))
                    .await;
            sent.unwrap_or_else(|_| Err("it could not be reached in time".into()))
                .map_err(CallError::NotSent)?;
        }
        let sent_at = tokio::time::Instant::now();
        let frame = match tokio::time::timeout_at(deadline, answer).await {
            Ok(answer) => answer.map_err(|_| CallError::NoReply("the connection was lost".into())),
            Err(_) => Err(CallError::NoReply("it did not answer in time".into())),
        }?;
        // A ping is answered from memory, so its time is the link's.
        if is_ping {
            self.round_trips.note(peer, sent_at.elapsed());
        }
        Ok(frame)
    }

    async fn open_stream(&self, peer: PeerId) -> Result<Stream, String> {
        let (opened, stream) = oneshot::channel();
        self.order(Order::Open(peer, opened)).await;
        stream.await.unwrap_or_else(|_| Err("the connection was lost".into()))
    }

    /// TCP does not notice a link that goes quiet, so silence is counted here.
    async fn watch_contacts(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let contacts: Vec<_> = self
                .contacts
                .lock()
                .iter()
                .map(|(&peer, contact)| (peer, contact.tick()))
                .collect();
            for (peer, (silent_s, idle_s)) in contacts {
                if silent_s >= HANG_UP_AFTER_S {
                    self.hang_up(peer).await;
                } else if silent_s == PING_AFTER_S {
                    self.tell(peer, Ping {});
                } else if idle_s >= IDLE_AFTER_S {
                    self.contacts.lock().remove(&peer);
                }
            }
        }
    }
}
