//! Sets libp2p's circuit relay up. A circuit carries a whole connection, with its own Noise and
//! greeting, so the relay can neither read it nor speak for either end.

use std::net::Ipv4Addr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::multiaddr::Protocol;
use libp2p::relay::{self, client};
use libp2p::{Multiaddr, PeerId, Transport};
use strew_protocol::Address;
use strew_protocol::limits::MAX_MEMBERS;

/// How many circuits a relay carries in all, and how many to or from one member, past which that
/// member may open no more.
const MAX_CIRCUITS: usize = 1024;
pub const MAX_CIRCUITS_PER_PEER: usize = 128;
/// The most that libp2p can announce, which is over a century.
const FOR_GOOD: Duration = Duration::from_secs(u32::MAX as u64);

/// The relay's side. Only members can connect to it at all, so it needs no limits on their rates.
pub fn server(me: PeerId) -> relay::Behaviour {
    let config = relay::Config {
        max_reservations: MAX_MEMBERS,
        // Its end is given by the relay's wall clock and judged by the client's, and the two may be
        // years apart. So a reservation lasts for as long as its connection.
        reservation_duration: FOR_GOOD,
        reservation_rate_limiters: Vec::new(),
        max_circuits: MAX_CIRCUITS,
        // libp2p refuses a circuit only once a peer has more than this.
        max_circuits_per_peer: MAX_CIRCUITS_PER_PEER - 1,
        max_circuit_duration: FOR_GOOD,
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: Vec::new(),
        ..relay::Config::default()
    };
    let mut server = relay::Behaviour::new(me, config);
    server.set_status(Some(relay::Status::Enable));
    server
}

/// Stands where libp2p insists on a relay's address. Circuits go only through connections that exist.
pub fn no_address() -> Multiaddr {
    Multiaddr::from(Ipv4Addr::UNSPECIFIED).with(Protocol::Tcp(0))
}

/// The address on which to listen through a relay, or to dial through it.
pub fn through(relay: PeerId) -> Multiaddr {
    // No release can dial this kind of address, so none takes a circuit's for the peer's own.
    Multiaddr::from(Protocol::Memory(0)).with(Protocol::P2p(relay)).with(Protocol::P2pCircuit)
}

pub fn is_circuit(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// The client's transport, with no word of its listeners' addresses, which mDNS and the index would spread.
pub struct Circuits(pub client::Transport);

impl Transport for Circuits {
    type Output = client::Connection;
    type Error = client::transport::Error;
    type ListenerUpgrade = <client::Transport as Transport>::ListenerUpgrade;
    type Dial = <client::Transport as Transport>::Dial;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<Self::Error>> {
        self.0.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.0.remove_listener(id)
    }

    fn dial(
        &mut self,
        address: Multiaddr,
        options: DialOpts,
    ) -> Result<Self::Dial, TransportError<Self::Error>> {
        self.0.dial(address, options)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, Self::Error>> {
        loop {
            let event = ready!(Pin::new(&mut self.0).poll(cx));
            if !matches!(event, TransportEvent::NewAddress { .. }) {
                return Poll::Ready(event);
            }
        }
    }
}

/// Those that lead straight to a peer.
pub fn dialable(addresses: Vec<Address>) -> Vec<Multiaddr> {
    let parsed = addresses.iter().filter_map(|address| address.as_str().parse().ok());
    parsed.filter(|address| !is_circuit(address)).collect()
}
