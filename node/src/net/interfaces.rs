//! Chooses which of this machine's addresses to tell other peers, the most useful first.
//!
//! The list comes from the C library. libp2p's own has the far end of a point-to-point link.

use std::net::{IpAddr, SocketAddr};

use strew_protocol::Address;
use strew_protocol::limits::MAX_ADDRESSES;

use super::address::{is_global, to_address};

/// How the names begin of the interfaces that lead only to this machine's containers and guests.
const BRIDGES: [&str; 11] =
    ["br", "cali", "cni", "docker", "flannel", "incus", "lxc", "lxd", "podman", "veth", "virbr"];
/// IPv6 gives an interface a new temporary address every day, and keeps the old ones for a week.
const MOST_IPV6_PER_INTERFACE: usize = 2;

/// One address of one interface.
#[derive(Debug, Clone)]
pub(super) struct Interface {
    name: String,
    pub ip: IpAddr,
    prefix: u8,
    is_running: bool,
    has_default_route: bool,
}

impl Interface {
    /// Whether `other` is on the same link.
    pub fn covers(&self, other: IpAddr) -> bool {
        let shared_bits = match (self.ip, other) {
            (IpAddr::V4(own), IpAddr::V4(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            (IpAddr::V6(own), IpAddr::V6(other)) => {
                (own.to_bits() ^ other.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        shared_bits >= self.prefix.into()
    }

    /// Less for an address that more peers are likely to reach.
    fn rank(&self) -> impl Ord + use<> {
        let is_self_assigned = matches!(self.ip, IpAddr::V4(ip) if ip.is_link_local());
        // A gateway's own LAN may be a bridge too, but that one is seldom numbered as Docker's are.
        let is_dockers =
            matches!(self.ip, IpAddr::V4(ip) if matches!(ip.octets(), [172, 16..32, 0, 1]));
        let is_bridge = BRIDGES.iter().any(|start| self.name.starts_with(start));
        (
            !self.has_default_route,
            is_self_assigned,
            u8::from(is_bridge) + u8::from(is_dockers),
            !self.is_running,
            self.ip.is_ipv6(),
            !is_global(self.ip),
            self.ip,
        )
    }
}

/// This machine's addresses as they are now. It is empty if the system does not say.
pub(super) fn interfaces() -> Vec<Interface> {
    let routed = default_routes();
    let describe = |found: if_addrs::Interface| Interface {
        ip: found.ip(),
        prefix: match &found.addr {
            if_addrs::IfAddr::V4(address) => address.prefixlen,
            if_addrs::IfAddr::V6(address) => address.prefixlen,
        },
        is_running: found.is_oper_up(),
        has_default_route: routed.contains(&found.name),
        name: found.name,
    };
    if_addrs::get_if_addrs().unwrap_or_default().into_iter().map(describe).collect()
}

/// The interfaces that have a default route.
fn default_routes() -> Vec<String> {
    let mut names = Vec::new();
    // The table of a thread, since an app may have put its peer in a network namespace of its own.
    for table in ["route", "ipv6_route"] {
        let text = std::fs::read_to_string(format!("/proc/thread-self/net/{table}"));
        for row in text.unwrap_or_default().lines() {
            match row.split_whitespace().collect::<Vec<_>>()[..] {
                [name, "00000000", _, _, _, _, _, "00000000", ..] => names.push(name.into()),
                [_, "00", .., name] => names.push(name.into()),
                _ => {}
            }
        }
    }
    names
}

/// The addresses to tell others: those that are `advertised`, then those that the peer listens on.
pub fn own_addresses(listen: &[SocketAddr], advertised: &[Address]) -> Vec<Address> {
    let has_wildcard = listen.iter().any(|socket| socket.ip().is_unspecified());
    worth_sharing(listen, advertised, if has_wildcard { interfaces() } else { Vec::new() })
}

fn worth_sharing(
    listen: &[SocketAddr],
    advertised: &[Address],
    mut interfaces: Vec<Interface>,
) -> Vec<Address> {
    // Such an address means nothing without the name of the dialler's own interface.
    interfaces.retain(|found| !matches!(found.ip, IpAddr::V6(ip) if ip.is_unicast_link_local()));
    interfaces.sort_by_key(Interface::rank);
    let (wildcards, mut sockets): (Vec<SocketAddr>, Vec<_>) =
        listen.iter().partition(|socket| socket.ip().is_unspecified());
    for (at, interface) in interfaces.iter().enumerate() {
        let is_sibling = |other: &&Interface| other.name == interface.name && other.ip.is_ipv6();
        if interfaces[..at].iter().filter(is_sibling).count() < MOST_IPV6_PER_INTERFACE {
            let fitting = wildcards.iter().filter(|any| any.is_ipv4() == interface.ip.is_ipv4());
            sockets.extend(fitting.map(|any| SocketAddr::new(interface.ip, any.port())));
        }
    }
    // Loopback means another machine to other peers, so it is a last resort.
    if sockets.iter().any(|socket| !socket.ip().is_loopback()) {
        sockets.retain(|socket| !socket.ip().is_loopback());
    }
    let mut shared = Vec::new();
    for address in advertised.iter().cloned().chain(sockets.into_iter().filter_map(to_address)) {
        if !shared.contains(&address) {
            shared.push(address);
        }
    }
    shared.truncate(MAX_ADDRESSES);
    shared
}

#[cfg(test)]
mod tests {
    use super::*;

    fn interface(name: &str, ip: &str) -> Interface {
        let (name, ip) = (name.into(), ip.parse().unwrap());
        Interface { name, ip, prefix: 24, is_running: true, has_default_route: false }
    }

    fn shared(advertised: &[&str], interfaces: Vec<Interface>) -> Vec<String> {
        let listen = ["0.0.0.0:7", "[::]:7"].map(|socket| socket.parse().unwrap());
        let advertised: Vec<_> = advertised.iter().map(|text| text.parse().unwrap()).collect();
        worth_sharing(&listen, &advertised, interfaces).iter().map(ToString::to_string).collect()
    }

    #[test]
    fn bridges_do_not_crowd_a_real_interface_out() {
        let bridge = |number| interface(&format!("br-{number}"), &format!("172.{number}.0.1"));
        let mut all: Vec<_> = (17..27).map(bridge).collect();
        all.extend([interface("eth0", "fd00::7"), interface("eth0", "192.168.1.7")]);
        assert_eq!(shared(&[], all)[..2], ["/ip4/192.168.1.7/tcp/7", "/ip6/fd00::7/tcp/7"]);
    }

    #[test]
    fn a_bridge_with_the_default_route_comes_first() {
        let lan = Interface { has_default_route: true, ..interface("br0", "192.168.1.7") };
        assert_eq!(
            shared(&[], vec![interface("wg0", "10.0.0.2"), lan])[0],
            "/ip4/192.168.1.7/tcp/7"
        );
    }

    #[test]
    fn loopback_is_shared_only_if_there_is_nothing_else() {
        let useless = vec![interface("lo", "127.0.0.1"), interface("eth0", "fe80::1")];
        assert_eq!(shared(&[], useless.clone()), ["/ip4/127.0.0.1/tcp/7"]);
        let all = [useless, vec![interface("eth0", "10.0.0.2")]].concat();
        assert_eq!(shared(&[], all), ["/ip4/10.0.0.2/tcp/7"]);
    }

    #[test]
    fn an_advertised_address_comes_before_the_machines_own() {
        let name = "/dns/barn.example/tcp/7400";
        assert_eq!(
            shared(&[name], vec![interface("eth0", "10.0.0.2")]),
            [name, "/ip4/10.0.0.2/tcp/7"]
        );
    }

    #[test]
    fn temporary_addresses_leave_room_for_other_interfaces() {
        let mut all: Vec<_> =
            (1..9).map(|n| interface("eth0", &format!("2001:db8::{n}"))).collect();
        all.push(interface("wg0", "fd00::2"));
        assert_eq!(shared(&[], all)[2..], ["/ip6/fd00::2/tcp/7"]);
    }
}
