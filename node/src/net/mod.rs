//! Connections to other members, and calls over them.
//!
//! `driver` owns the libp2p swarm. `admission` sets a connection up: TCP, then Noise, then the
//! `greeting`, which turns strangers away, then Yamux. [`Net::call`] sends a typed request on one of
//! the streams that `contact` keeps to each peer. On the other side, `serve` gives it to the handler
//! that was registered with the [`Router`]. A call to this peer itself goes straight to the handler,
//! and is not encoded.
//! A simulator takes the swarm's place at `endpoint`, and everything else here runs unchanged.
//!
//! A [`CallError`] says whether the request may have been carried out. Callers name the time that
//! would do on a LAN, and `timing` stretches it by the measured round trips and syncs.

mod address;
mod admission;
mod announcements;
mod contact;
mod driver;
mod endpoint;
mod frames;
mod greeting;
mod index;
mod muxer;
mod router;
mod serve;
mod silence;
mod socket;
mod streams;
mod tcp;
mod timing;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

pub use address::{Proxy, check_free, first_addresses, listen_socket};
pub use admission::{Route, apply};
use bytes::Bytes;
use contact::Contact;
pub use driver::{Driver, Options};
pub use endpoint::{Duplex, Endpoint, Network, Order, Stream};
pub use frames::{FrameReader, FrameWriter};
use futures::future::BoxFuture;
pub use greeting::Relay;
pub use index::Subject;
use parking_lot::Mutex;
pub use router::{Router, decode_reply, reply, request};
use strew_protocol::calls::holder::Read;
use strew_protocol::calls::leader::Lookup;
use strew_protocol::calls::peer::Ping;
use strew_protocol::calls::{Call, Fault, Lane};
use strew_protocol::frame::Frame;
use strew_protocol::limits::MAX_PAYLOAD_BYTES;
use strew_protocol::{Beat, PeerId, Registry};
use timing::RoundTrips;
use tokio::sync::{mpsc, oneshot};

use crate::cluster::ClusterView;
use crate::storage::DiskMonitor;
use crate::tasks::Tasks;

/// A peer that owes an answer and stays silent this long is pinged.
const PING_AFTER_S: u32 = 2;
/// If it is still silent, its connection is taken for dead.
const HANG_UP_AFTER_S: u32 = 10;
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
    cluster: Arc<ClusterView>,
    router: Router,
    tasks: Tasks,
    orders: mpsc::Sender<Order>,
    contacts: Mutex<HashMap<PeerId, Arc<Contact>>>,
    connected: Mutex<HashSet<PeerId>>,
    round_trips: RoundTrips,
    pub disk: Arc<DiskMonitor>,
}

impl Net {
    /// Makes the handle. Calls to other peers wait until the [`Driver`] runs.
    pub fn new(
        cluster: Arc<ClusterView>,
        disk: Arc<DiskMonitor>,
        tasks: Tasks,
    ) -> (Arc<Self>, Driver) {
        let (orders, queue) = mpsc::channel(256);
        let net = Arc::new(Self {
            cluster,
            router: Router::default(),
            tasks,
            orders,
            contacts: Mutex::default(),
            connected: Mutex::default(),
            round_trips: RoundTrips::default(),
            disk,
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
        let frame = self.send(peer, C::LANE, request(call, payload), timeout).await?;
        match decode_reply::<C>(&frame) {
            Ok(reply) => Ok((reply?, frame.payload)),
            Err(error) => Err(CallError::NoReply(format!("its reply was {error}"))),
        }
    }

    /// Makes a call whose fate does not matter.
    pub fn tell<C: Call>(self: &Arc<Self>, peer: PeerId, call: C) {
        let net = self.clone();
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

    /// Closes every connection to a peer, and fails the calls that wait on them.
    pub async fn hang_up(&self, peer: PeerId) {
        if let Some(contact) = self.contacts.lock().remove(&peer) {
            contact.close();
        }
        self.order(Order::HangUp(peer)).await;
    }

    /// Sends a heartbeat to the zone's managers.
    pub async fn publish(&self, heartbeat: Beat) {
        let seats = self.cluster.seats(self.cluster.zone());
        self.order(Order::Publish(heartbeat, seats.map_or(Vec::new(), |seats| seats.managers)))
            .await;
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
