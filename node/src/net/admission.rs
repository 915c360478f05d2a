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
use strew_protocol::{Address, PublicKey, Result};
use tokio::time::Instant;

use super::address::host_and_port;
use super::greeting::present;
use super::muxer::Muxer;
use super::socket::Socket;
use super::tcp::connect;
use super::{Endpoint, Network, Proxy, Stream};
use crate::identity::{SecretKey, from_libp2p};

pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES_PER_ADDRESS: usize = 128;

/// Takes a new socket through Noise and the greeting.
pub(super) struct Gate {
    endpoint: Arc<Endpoint>,
    noise: noise::Config,
    handshakes: Mutex<HashMap<String, Arc<()>>>,
}

impl Gate {
    pub fn new(endpoint: Arc<Endpoint>, secret: &SecretKey) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { endpoint, noise: noise_config(secret)?, handshakes: Mutex::default() }))
    }

    pub async fn admit(
        self: Arc<Self>,
        socket: Socket,
        point: ConnectedPoint,
    ) -> io::Result<(libp2p::PeerId, StreamMuxerBox)> {
        let _place = match &point {
            ConnectedPoint::Listener { send_back_addr, .. } => {
                Some(self.place_for(send_back_addr)?)
            }
            ConnectedPoint::Dialer { .. } => None,
        };
        let noise = self.noise.clone();
        let began = Instant::now();
        let (peer, mut channel) = match point {
            ConnectedPoint::Dialer { .. } => noise.upgrade_outbound(socket, "").await,
            ConnectedPoint::Listener { .. } => noise.upgrade_inbound(socket, "").await,
        }
        .map_err(io::Error::other)?;
        let key = ed25519_key(&peer)?;
        let mode = match point {
            ConnectedPoint::Dialer { address, .. } => {
                // Failing here lets the dials to the peer's other addresses go on.
                if address
                    .iter()
                    .any(|part| matches!(part, Protocol::P2p(wanted) if wanted != peer))
                {
                    return Err(io::Error::other("another peer has its address"));
                }
                self.endpoint.introduce(&mut channel, key).await.map(|()| yamux::Mode::Client)
            }
            ConnectedPoint::Listener { .. } => {
                // The listener's side of Noise lasts one round trip.
                let receiving = self.endpoint.receive(&mut channel, key, began.elapsed());
                receiving.await.map(|()| yamux::Mode::Server)
            }
        }?;
        Ok((peer, StreamMuxerBox::new(Muxer::new(channel, mode))))
    }

    /// Keeps strangers at one address from taking every place in which a member could be let in.
    fn place_for(&self, from: &Multiaddr) -> io::Result<Arc<()>> {
        let (host, mut handshakes) =
            (host_and_port(from).unwrap_or_default().0, self.handshakes.lock());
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
    tokio::time::timeout(HANDSHAKE_TIMEOUT, exchange).await?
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
