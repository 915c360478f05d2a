//! Reading and checking addresses.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::str::FromStr;

use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;
use serde::{Deserialize, Serialize};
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
    let from_multiaddr = || to_socket(&text.trim().parse().ok()?);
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
        (Protocol::Tcp(port), None | Some(Protocol::P2p(_))) if parts.next().is_none() => {
            Some((host, port))
        }
        _ => None,
    }
}

pub(super) fn to_address(socket: SocketAddr) -> Option<Address> {
    to_multiaddr(socket).to_string().parse().ok()
}

pub(super) fn to_socket(address: &Multiaddr) -> Option<SocketAddr> {
    let (host, port) = host_and_port(address)?;
    Some(SocketAddr::new(host.parse().ok()?, port))
}

pub(super) fn host_of(address: &Address) -> Option<String> {
    Some(host_and_port(&address.as_str().parse().ok()?)?.0)
}

/// Whether an address is outside the ranges that are kept for private use and for carriers' NATs.
pub(super) fn is_global(ip: IpAddr) -> bool {
    let is_private = match ip {
        IpAddr::V4(ip) => {
            ip.is_private() || ip.is_link_local() || matches!(ip.octets(), [100, 64..128, ..])
        }
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
    };
    !is_private && !ip.is_loopback()
}

/// Where other peers reach this one, by its operator's word.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Advertised {
    /// A multiaddress's first part.
    host: String,
    /// `None` for the port that the peer listens on.
    port: Option<u16>,
}

impl Advertised {
    pub fn address(&self, own_port: u16) -> Option<Address> {
        format!("{}/tcp/{}", self.host, self.port.unwrap_or(own_port)).parse().ok()
    }
}

/// Takes `HOST`, `HOST:PORT` or a TCP multiaddress.
impl FromStr for Advertised {
    type Err = Error;

    fn from_str(given: &str) -> Result<Self> {
        let wrong = |cause: &str| {
            Error::invalid(format!("cannot advertise \"{}\": {cause}", printable(given)))
                .note("write it as barn.example.org:7400, 192.0.2.7:7400 or [2001:db8::7]:7400")
        };
        let text = given.trim().to_ascii_lowercase();
        let (host, port) = if text.starts_with('/') {
            let parts = text.parse().ok().as_ref().and_then(host_and_port);
            let (host, port) = parts.ok_or_else(|| wrong("it is not a host with a TCP port"))?;
            (host, Some(port))
        } else if text.contains("://") {
            return Err(wrong("it is a URL, and peers speak no HTTP to each other"));
        } else if let Some((host, port)) =
            text.rsplit_once(':').filter(|_| parse_ip(&text).is_none())
        {
            (
                host.into(),
                Some(port.parse().map_err(|_| wrong("its port is not a number up to 65535"))?),
            )
        } else {
            (text.clone(), None)
        };
        let host = match parse_ip(&host) {
            Some(ip) if ip.is_unspecified() || ip.is_multicast() => {
                return Err(wrong("no peer could dial that address"));
            }
            Some(ip) => Multiaddr::from(ip).to_string(),
            None if is_host_name(&host) => format!("/dns/{host}"),
            None => return Err(wrong("it is neither an IP address nor a host name")),
        };
        if port == Some(0) {
            Err(wrong("no peer could dial port 0"))
        } else {
            Ok(Self { host, port })
        }
    }
}

fn parse_ip(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host).parse().ok()
}

fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        (1..=63).contains(&label.len()) && label.bytes().all(is_allowed)
    };
    let name = host.strip_suffix('.').unwrap_or(host);
    // One that ends in a number is a mistyped address, or a port alone.
    let is_numeric =
        name.rsplit('.').next().is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit()));
    name.len() <= 253 && name.split('.').all(is_label) && !is_numeric
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertised_address_is_read_as_people_write_it() {
        for (given, address) in [
            (" Barn.Example.org:7400\r\n", "/dns/barn.example.org/tcp/7400"),
            ("strew_1", "/dns/strew_1/tcp/9"),
            ("192.0.2.7", "/ip4/192.0.2.7/tcp/9"),
            ("192.0.2.7:80", "/ip4/192.0.2.7/tcp/80"),
            ("2001:db8::7", "/ip6/2001:db8::7/tcp/9"),
            ("[2001:db8::7]", "/ip6/2001:db8::7/tcp/9"),
            ("[2001:db8::7]:80", "/ip6/2001:db8::7/tcp/80"),
            ("/ip4/192.0.2.7/tcp/80", "/ip4/192.0.2.7/tcp/80"),
            ("/dns4/barn.example.org/tcp/80", "/dns/barn.example.org/tcp/80"),
        ] {
            assert_eq!(given.parse::<Advertised>().unwrap().address(9).unwrap().as_str(), address);
        }
    }

    #[test]
    fn an_address_that_nobody_could_dial_is_refused_with_the_cause() {
        for (given, cause) in [
            ("0.0.0.0:7400", "could dial that"),
            ("barn:0", "port 0"),
            ("barn:70000", "its port"),
            ("https://barn:7400", "URL"),
            ("/ip4/192.0.2.7/udp/80", "TCP port"),
            ("192.0.2.777", "neither"),
            ("7400", "neither"),
            ("barn/x", "neither"),
            ("", "neither"),
        ] {
            let error = given.parse::<Advertised>().unwrap_err().to_string();
            assert!(error.contains(cause), "{given}: {error}");
        }
    }
}
