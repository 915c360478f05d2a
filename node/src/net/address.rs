//! Reading and checking addresses.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::str::FromStr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use strew_protocol::{Address, Error, Result, printable};

/// A SOCKS5 proxy that every outgoing connection goes through.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Proxy {
    pub(super) host: String,
    pub(super) port: u16,
}

impl FromStr for Proxy {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parse = || {
            let (scheme, rest) = text.trim().trim_end_matches('/').split_once("://")?;
            let (host, port) = rest.rsplit_once(':')?;
            let host = host.trim_start_matches('[').trim_end_matches(']');
            let plain = !host.is_empty() && !host.contains(['@', '/']);
            let socks = matches!(&*scheme.to_ascii_lowercase(), "socks5" | "socks5h");
            (socks && plain).then_some(Self { host: host.into(), port: port.parse().ok()? })
        };
        // The text is left out, in case it holds a password.
        parse().ok_or_else(|| Error::invalid("the proxy is not of the form socks5://HOST:PORT"))
    }
}

/// Reads an address to listen on: a TCP multiaddress, or plain `IP:PORT`.
pub fn listen_socket(text: &str) -> Result<SocketAddr> {
    let from_multiaddr = || {
        let (host, port) = host_and_port(&text.trim().parse().ok()?)?;
        Some(SocketAddr::new(host.parse().ok()?, port))
    };
    text.trim().parse().ok().or_else(from_multiaddr).ok_or_else(|| {
        Error::invalid(format!(
            "cannot listen on \"{}\": it is not an IP address with a TCP port",
            printable(text)
        ))
        .note("write it as /ip4/0.0.0.0/tcp/7400")
    })
}

/// libp2p's listeners share a port without complaint, so a plain one tries it first.
pub fn check_free(socket: SocketAddr) -> io::Result<()> {
    TcpListener::bind(socket).map(drop)
}

pub(super) fn to_multiaddr(socket: SocketAddr) -> Multiaddr {
    Multiaddr::from(socket.ip()).with(Protocol::Tcp(socket.port()))
}

pub(super) fn host_and_port(address: &Multiaddr) -> Option<(String, u16)> {
    let mut parts = address.iter();
    let host = match parts.next()? {
        Protocol::Ip4(ip) => ip.to_string(),
        Protocol::Ip6(ip) => ip.to_string(),
        Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => name.into_owned(),
        _ => return None,
    };
    match (parts.next()?, parts.next()) {
        (Protocol::Tcp(port), None | Some(Protocol::P2p(_))) => Some((host, port)),
        _ => None,
    }
}

/// The addresses to tell others. Loopback means another machine to them, so it is a last resort.
pub(super) fn worth_sharing<'a>(listening: impl Iterator<Item = &'a Multiaddr>) -> Vec<Address> {
    let is_loopback = |address: &&Multiaddr| {
        host_and_port(address)
            .is_some_and(|(host, _)| host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback()))
    };
    let (loopback, outward): (Vec<_>, Vec<_>) = listening.partition(is_loopback);
    let chosen = if outward.is_empty() { loopback } else { outward };
    let mut shared: Vec<_> =
        chosen.iter().filter_map(|address| address.to_string().parse().ok()).collect();
    shared.sort();
    shared.truncate(strew_protocol::limits::MAX_ADDRESSES);
    shared
}

/// What a peer can say of its addresses before it listens. A wildcard says nothing.
pub fn first_addresses(listen: &[SocketAddr]) -> Vec<Address> {
    let exact = listen.iter().filter(|socket| !socket.ip().is_unspecified());
    worth_sharing(exact.map(|&socket| to_multiaddr(socket)).collect::<Vec<_>>().iter())
}
