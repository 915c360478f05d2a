//! TCP that dials by name or through a proxy, and otherwise dials and listens as libp2p does.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::{DialOpts, ListenerId, PortUse, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport, tcp};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio_socks::tcp::Socks5Stream;

use super::address::{Proxy, host_and_port, to_socket};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// The other peer names the addresses to punch to, and each takes a socket at once.
const MAX_PUNCHES: usize = 256;

/// The libp2p transport.
pub struct Tcp {
    listeners: tcp::tokio::Transport,
    proxy: Option<Proxy>,
    punches: Arc<Semaphore>,
}

impl Tcp {
    pub fn new(proxy: Option<Proxy>) -> Self {
        Self {
            listeners: tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)),
            proxy,
            punches: Arc::new(Semaphore::new(MAX_PUNCHES)),
        }
    }
}

pub async fn connect(
    address: Multiaddr,
    proxy: Option<Proxy>,
) -> io::Result<tcp::tokio::TcpStream> {
    let (host, port) =
        host_and_port(&address).ok_or_else(|| io::Error::other("it is not a TCP address"))?;
    let connecting = async {
        let Some(proxy) = proxy else { return TcpStream::connect((host, port)).await };
        let tunnel = Socks5Stream::connect((&*proxy.host, proxy.port), (&*host, port)).await;
        tunnel
            .map(Socks5Stream::into_inner)
            .map_err(|error| io::Error::other(format!("the proxy says: {error}")))
    };
    let stream = in_time(connecting).await?;
    stream.set_nodelay(true)?;
    Ok(tcp::tokio::TcpStream(stream))
}

async fn in_time<T>(connecting: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let cause =
        "nothing answered, as when a firewall or a NAT is in the way, or the machine is off";
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, cause);
    tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.map_err(late)?
}

impl Transport for Tcp {
    type Output = tcp::tokio::TcpStream;
    type Error = io::Error;
    type ListenerUpgrade = <tcp::tokio::Transport as Transport>::ListenerUpgrade;
    type Dial = BoxFuture<'static, io::Result<tcp::tokio::TcpStream>>;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        self.listeners.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.listeners.remove_listener(id)
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        // Only a dial from the listening port can punch a hole for it.
        let may_punch = to_socket(&address).is_some_and(|socket| !socket.ip().is_loopback());
        if options.port_use == PortUse::Reuse && may_punch && self.proxy.is_none() {
            let place = self.punches.clone().try_acquire_owned();
            let place = place.map_err(|full| TransportError::Other(io::Error::other(full)))?;
            let dialling = in_time(self.listeners.dial(address, options)?);
            return Ok(dialling.inspect(|_| drop(place)).boxed());
        }
        Ok(connect(address, self.proxy.clone()).boxed())
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.listeners).poll(cx)
    }
}
