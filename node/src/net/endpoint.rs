//! The seam between [`Net`] and whatever carries its bytes: libp2p, or a simulator's [`Network`].
//!
//! `Net` sends [`Order`]s down. The carrier reports up through the [`Endpoint`].

use std::fmt::Debug;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use strew_protocol::{Address, Beat, PeerId, PublicKey};
use tokio::sync::{mpsc, oneshot};

use super::greeting::Greeter;
use super::serve::Budgets;
use super::{Net, OnApplication, Subject};

/// Bytes in both directions, each in order.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

impl Debug for dyn Duplex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Stream")
    }
}

/// One of the streams of a connection.
pub type Stream = Box<dyn Duplex>;

/// Where an outbound stream, or the reason for its absence, is sent.
pub type Opened = oneshot::Sender<Result<Stream, String>>;

/// Is given each heartbeat and the peer that sent it. It must not wait.
pub type OnHeartbeat = Box<dyn Fn(PeerId, Beat) + Send + Sync>;

/// What the rest of the peer asks of the carrier.
pub enum Order {
    /// Opens a stream to a member, and connects first if need be.
    Open(PeerId, Opened),
    /// Closes every connection to a member.
    HangUp(PeerId),
    /// Sends a heartbeat to the subscribers. These managers should hear it.
    Publish(Beat, Vec<PeerId>),
    /// Starts or stops receiving the zone's heartbeats.
    Subscribe(bool),
    /// Lists this peer in the index, or takes it off.
    Announce(Subject, bool),
    /// Asks the index who is listed.
    LookUp(Subject, oneshot::Sender<Vec<PeerId>>),
}

/// Stands in for TCP and libp2p.
pub trait Network: Debug + Send + Sync {
    /// Begins to listen, and to carry out `orders`.
    fn start(self: Arc<Self>, endpoint: Arc<Endpoint>, orders: mpsc::Receiver<Order>);

    /// Connects a joiner that has `key`. Gives the key of whoever answers, and the channel to it.
    fn dial(
        &self,
        address: &Address,
        key: PublicKey,
    ) -> BoxFuture<'_, io::Result<(PublicKey, Stream)>>;
}

/// A peer, as its carrier sees it.
pub struct Endpoint {
    net: Arc<Net>,
    pub(super) greeter: Greeter,
    budgets: Mutex<Budgets>,
    on_heartbeat: OnHeartbeat,
}

impl Endpoint {
    pub(super) fn new(
        net: Arc<Net>,
        on_application: OnApplication,
        on_heartbeat: OnHeartbeat,
    ) -> Arc<Self> {
        let greeter = Greeter::new(net.clone(), on_application);
        Arc::new(Self { net, greeter, budgets: Mutex::new(Budgets::new()), on_heartbeat })
    }

    /// This peer's own key.
    pub fn key(&self) -> PublicKey {
        self.net.cluster.identity().pass.key
    }

    /// Runs a task until the peer stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.net.spawn(task);
    }

    /// Tells the peer where others can reach it.
    pub fn set_addresses(&self, addresses: Vec<Address>) {
        self.net.cluster.set_own_addresses(addresses);
    }

    /// Where to dial a peer, or `None` if it is not a known member.
    pub fn addresses_of(&self, peer: PeerId) -> Option<Vec<Address>> {
        self.net.cluster.pass(peer).map(|_| self.net.cluster.addresses(peer))
    }

    /// Passes on what the index says of a peer's address.
    pub fn hint(&self, peer: PeerId, address: Address) {
        self.net.cluster.hint(peer, std::iter::once(address));
    }

    /// Greets the peer with `key`, which this one has dialled. An error must end the connection.
    pub async fn introduce(&self, channel: &mut dyn Duplex, key: PublicKey) -> io::Result<()> {
        self.greeter.introduce(channel, key, None).await.map(drop)
    }

    /// Answers the greeting of the peer with `key`. An error must end the connection.
    pub async fn receive(
        &self,
        channel: &mut dyn Duplex,
        key: PublicKey,
        round_trip: Duration,
    ) -> io::Result<()> {
        self.greeter.receive(channel, key, round_trip, None).await.map(drop)
    }

    /// Notes a connection whose greeting is over, and says whether it may stay.
    #[must_use]
    pub fn connected(&self, peer: PeerId) -> bool {
        // It may have been removed while it was being let in.
        let is_member = !self.net.cluster.is_removed(peer);
        if is_member {
            self.net.connected.lock().insert(peer);
        }
        is_member
    }

    /// Notes that the last connection to a peer has closed.
    pub fn disconnected(&self, peer: PeerId) {
        self.net.connected.lock().remove(&peer);
        self.net.pacers.lock().remove(&peer);
    }

    /// Answers the calls on a stream that a peer has opened.
    pub fn serve(&self, peer: PeerId, stream: Stream) {
        self.budgets.lock().serve(&self.net, peer, stream);
    }

    /// Takes a heartbeat that a peer has published.
    pub fn hear(&self, peer: PeerId, heartbeat: Beat) {
        (self.on_heartbeat)(peer, heartbeat);
    }

    /// Sends a heartbeat as a call to each connected manager that publishing it would not reach.
    ///
    /// Gossipsub names its subscriptions only on a first connection, so a manager that still has a
    /// dead one to this peer never does.
    pub fn call_unsubscribed(&self, heartbeat: &Beat, managers: &[PeerId], subscribers: &[PeerId]) {
        let net = &self.net;
        for &manager in managers {
            if manager != net.me() && net.is_connected(manager) && !subscribers.contains(&manager) {
                net.tell(manager, heartbeat.clone());
            }
        }
    }
}
