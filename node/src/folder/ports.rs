//! Chooses the ports that a peer listens on, and keeps them across restarts.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use strew_protocol::{Error, Result};

use super::Settings;
use crate::net::check_free;

/// Below the ports that the kernel hands to outgoing connections, so none is taken between runs.
const OWN_PORTS: std::ops::Range<u16> = 20_000..32_000;
const DEFAULT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// Gives each address that asks for any port the one that it had last time, or else a free one.
pub fn claim_ports(mut asked: Vec<SocketAddr>, settings: &mut Settings) -> Result<Vec<SocketAddr>> {
    settings.is_listen_given |= !asked.is_empty();
    let mut earlier: Vec<_> = settings.listen_sockets().collect();
    if asked.is_empty() {
        asked = earlier.iter().map(|&(asked, _)| asked).collect();
    }
    if asked.is_empty() {
        asked.push(DEFAULT);
    }
    let mut claimed = Vec::new();
    for &socket in &asked {
        let kept = earlier
            .iter()
            .position(|(before, _)| before.ip() == socket.ip())
            .or((!earlier.is_empty()).then_some(0));
        let kept = kept.map(|at| earlier.remove(at).1);
        let spares = std::iter::repeat_with(|| rand::random_range(OWN_PORTS)).take(20);
        let ports: Vec<u16> = if socket.port() == 0 {
            kept.into_iter().chain(spares).collect()
        } else {
            vec![socket.port()]
        };
        let found = first_free(socket, &ports)?;
        if socket.port() == 0 && kept.is_some_and(|kept| kept != found.port()) {
            tracing::warn!("this peer's port is in use, so it moves to {}", found.port());
        }
        claimed.push(found);
    }
    settings.listen = asked
        .iter()
        .zip(&claimed)
        .map(|(asked, claimed)| (asked.to_string(), claimed.port()))
        .collect();
    if !settings.is_listen_given && asked == [DEFAULT] {
        claimed.extend(same_port_on_ipv6(claimed[0].port()));
    }
    Ok(claimed)
}

/// `None` on a machine that has no IPv6, or where another program has that port.
fn same_port_on_ipv6(port: u16) -> Option<SocketAddr> {
    let socket = SocketAddr::from((Ipv6Addr::UNSPECIFIED, port));
    let checked = check_free(socket);
    if checked.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
        tracing::warn!("this peer listens on IPv4 alone, since {socket} is in use");
    }
    checked.ok().map(|()| socket)
}

fn first_free(socket: SocketAddr, ports: &[u16]) -> Result<SocketAddr> {
    for &port in ports {
        let socket = SocketAddr::new(socket.ip(), port);
        match check_free(socket) {
            Ok(()) => return Ok(socket),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            Err(error) => {
                let error = Error::other_from(error).context(format!("cannot listen on {socket}"));
                return Err(error.note("give --listen an address of this machine, or /ip4/0.0.0.0/tcp/0 for all of them"));
            }
        }
    }
    Err(Error::other(format!("cannot listen on {socket}: the port is in use"))
        .note("stop what is using it, or choose another with --listen"))
}
