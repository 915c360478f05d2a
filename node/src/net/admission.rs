//! Checks membership while a connection is being set up, so that no behaviour sees a stranger.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use libp2p::core::ConnectedPoint;
use libp2p::core::muxing::StreamMuxerBox;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, noise};
use parking_lot::Mutex;
use strew_protocol::admission::{Admitted, Application};
use strew_protocol::{Address, Paths, PeerId, PublicKey, Result};
use tokio::time::Instant;

use super::address::{host_and_port, to_socket};
use super::greeting::present;
use super::muxer::Muxer;
use super::socket::Socket;
use super::tcp::connect;
use super::{Endpoint, Net, Network, Proxy, Stream};
use crate::identity::{SecretKey, from_libp2p};

pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES_PER_ADDRESS: usize = 128;

/// Takes a new socket or circuit through Noise and the greeting.
pub(super) struct Gate {
    net: Arc<Net>,
    endpoint: Arc<Endpoint>,
    noise: noise::Config,
    offers_relay: bool,
    /// What each member said in its last greeting.
    paths: Mutex<HashMap<PeerId, Paths>>,
    handshakes: Mutex<HashMap<String, Arc<()>>>,
}

impl Gate {
    pub fn new(
        net: Arc<Net>,
        endpoint: Arc<Endpoint>,
        offers_relay: bool,
    ) -> io::Result<Arc<Self>> {
        let noise = noise_config(&net.cluster.identity().secret)?;
        let (paths, handshakes) = (Mutex::default(), Mutex::default());
        Ok(Arc::new(Self { net, endpoint, noise, offers_relay, paths, handshakes }))
    }

    pub fn paths_of(&self, member: PeerId) -> Paths {
        self.paths.lock().get(&member).cloned().unwrap_or_default()
    }

    pub async fn admit(
        self: Arc<Self>,
        socket: Stream,
        point: ConnectedPoint,
    ) -> io::Result<(libp2p::PeerId, StreamMuxerBox)> {
        // Both ends of a punched hole have dialled, and one of them is told to act as the listener.
        let (leads, remote, _place) = match &point {
            ConnectedPoint::Dialer { address, role_override, .. } => {
                (role_override.is_dialer(), address, None)
            }
            ConnectedPoint::Listener { send_back_addr, .. } => {
                (false, send_back_addr, Some(self.place_for(send_back_addr)?))
            }
        };
        let noise = self.noise.clone();
        let began = Instant::now();
        let (peer, mut channel) = match leads {
            true => noise.upgrade_outbound(socket, "").await,
            false => noise.upgrade_inbound(socket, "").await,
        }
        .map_err(io::Error::other)?;
        let key = ed25519_key(&peer)?;
        // Failing here lets the dials to the peer's other addresses go on. A circuit names its relay first.
        if matches!(remote.iter().last(), Some(Protocol::P2p(wanted)) if wanted != peer) {
            return Err(io::Error::other("another peer has its address"));
        }
        let mut own = Paths::default();
        own.offers_relay = self.offers_relay;
        own.relays = self.net.relays.lock().all();
        let greeter = &self.endpoint.greeter;
        let (paths, mode) = if leads {
            own.is_first = !self.net.is_connected(key.id());
            (greeter.introduce(&mut channel, key, Some(own)).await?, yamux::Mode::Client)
        } else {
            own.seen_as = to_socket(remote);
            // The listener's side of Noise lasts one round trip.
            let receiving = greeter.receive(&mut channel, key, began.elapsed(), Some(own));
            (receiving.await?, yamux::Mode::Server)
        };
        let carries_circuits = paths.is_some() && !point.is_relayed();
        let mut paths = paths.unwrap_or_default();
        self.net.hear_of_relays(key.id(), &std::mem::take(&mut paths.relays));
        self.paths.lock().insert(key.id(), paths);
        Ok((peer, StreamMuxerBox::new(Muxer::new(channel, mode, carries_circuits))))
    }

    /// Keeps strangers at one address from taking every place in which a member could be let in.
    fn place_for(&self, from: &Multiaddr) -> io::Result<Arc<()>> {
        // A circuit comes from a member's id, and not from a host.
        let host = host_and_port(from).map_or_else(|| from.to_string(), |(host, _)| host);
        let mut handshakes = self.handshakes.lock();
        handshakes.retain(|_, places| Arc::strong_count(places) > 1);
        let places = handshakes.entry(host).or_default();
        let has_room = Arc::strong_count(places) <= MAX_HANDSHAKES_PER_ADDRESS;
        has_room
            .then(|| places.clone())
            .ok_or_else(|| io::Error::other("its address has too many handshakes under way"))
    }
}

/// How a peer's connections are made.
#[derive(Debug, Clone)]
pub enum Route {
    Tcp(Option<Proxy>),
    Other(Arc<dyn Network>),
}

/// Takes an application to the member at `address`. An outer error means that it gave no answer.
pub async fn apply(
    address: &Address,
    route: &Route,
    secret: &SecretKey,
    cluster: PublicKey,
    application: &Application,
) -> io::Result<Result<Admitted>> {
    let exchange = async {
        let (key, mut channel) = match route {
            Route::Tcp(proxy) => dial(address, proxy.clone(), secret).await,
            Route::Other(network) => network.dial(address, secret.public()).await,
        }?;
        present(&mut channel, key, cluster, application).await
    };
    let late = |_| io::Error::other("it took the connection, but did not answer in time");
    tokio::time::timeout(HANDSHAKE_TIMEOUT, exchange).await.map_err(late)?
}

async fn dial(
    address: &Address,
    proxy: Option<Proxy>,
    secret: &SecretKey,
) -> io::Result<(PublicKey, Stream)> {
    let address: Multiaddr = address.as_str().parse().map_err(io::Error::other)?;
    let socket = Socket::from(connect(address, proxy).await?);
    let (peer, channel) =
        noise_config(secret)?.upgrade_outbound(socket, "").await.map_err(io::Error::other)?;
    Ok((ed25519_key(&peer)?, Box::new(channel)))
}

fn ed25519_key(peer: &libp2p::PeerId) -> io::Result<PublicKey> {
    from_libp2p(peer).ok_or_else(|| io::Error::other("its key is not Ed25519"))
}

fn noise_config(secret: &SecretKey) -> io::Result<noise::Config> {
    Ok(noise::Config::new(&secret.keypair())
        .map_err(io::Error::other)?
        .with_prologue(b"strew".to_vec()))
}
