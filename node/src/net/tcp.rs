//! TCP that dials from a fresh port, by name or through a proxy, and listens as libp2p does.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport, tcp};
use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

use super::address::{Proxy, host_and_port};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);

/// The libp2p transport.
pub struct Tcp {
    listeners: tcp::tokio::Transport,
    proxy: Option<Proxy>,
}

impl Tcp {
    pub fn new(proxy: Option<Proxy>) -> Self {
        Self { listeners: tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)), proxy }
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
    let stream = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await??;
    stream.set_nodelay(true)?;
    Ok(tcp::tokio::TcpStream(stream))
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
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        Ok(connect(address, self.proxy.clone()).boxed())
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.listeners).poll(cx)
    }
}
