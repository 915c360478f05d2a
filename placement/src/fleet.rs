use std::collections::BTreeMap;

use strew_protocol::{Member, Name, PeerId, Reliability, Role};

/// A snapshot of the peers that a decision may use.
#[derive(Debug, Clone, Default)]
pub struct Fleet {
    peers: Vec<Peer>,
    positions: BTreeMap<PeerId, usize>,
}

impl Fleet {
    /// Every peer, in the order given.
    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    /// The peer with this id.
    pub fn get(&self, id: PeerId) -> Option<&Peer> {
        self.positions.get(&id).map(|&position| &self.peers[position])
    }

    /// The peer with this id, if its groups count towards reliability.
    pub fn counted(&self, id: PeerId) -> Option<&Peer> {
        self.get(id).filter(|peer| peer.availability != Availability::Lost)
    }
}

impl FromIterator<Peer> for Fleet {
    fn from_iter<I: IntoIterator<Item = Peer>>(peers: I) -> Self {
        let peers: Vec<Peer> = peers.into_iter().collect();
        let positions =
            peers.iter().enumerate().map(|(position, peer)| (peer.id, position)).collect();
        Self { peers, positions }
    }
}

/// One peer of a [`Fleet`].
#[derive(Debug, Clone)]
pub struct Peer {
    pub id: PeerId,
    pub domain: Domain,
    pub role: Role,
    pub reliability: Reliability,
    pub availability: Availability,
    /// False if it never holds data.
    pub holds: bool,
    pub used: u64,
    pub room: u64,
}

impl Peer {
    /// An empty edge peer with the default reliability, in a domain of its own.
    pub fn new(id: PeerId, room: u64) -> Self {
        Self {
            id,
            domain: Domain::Alone(id),
            role: Role::Edge,
            reliability: Reliability::DEFAULT_PEER,
            availability: Availability::Open,
            holds: true,
            used: 0,
            room,
        }
    }

    /// A member as the registry describes it, with no room until a heartbeat says otherwise.
    pub fn of(member: &Member) -> Self {
        let (id, profile) = (member.key.id(), &member.profile);
        Self {
            domain: Domain::of(id, profile.domain.as_ref()),
            role: profile.role,
            reliability: member.reliability(),
            holds: profile.holds,
            ..Self::new(id, 0)
        }
    }

    /// Changes when the reliability of the objects that it holds may have.
    pub fn fingerprint(&self) -> u64 {
        let (Domain::Alone(PeerId(domain)) | Domain::Shared(domain)) = self.domain;
        domain ^ self.reliability.get().to_bits()
    }

    /// Whether it can take a new group of `bytes`.
    pub fn takes(&self, bytes: u64) -> bool {
        self.availability == Availability::Open && self.holds && self.room >= bytes.max(1)
    }
}

/// What a decision may expect of a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Availability {
    /// It takes new groups.
    Open,
    /// Its groups count, but it takes no more.
    Closed,
    /// Its groups count for nothing.
    Lost,
}

/// Peers that fail together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Domain {
    Alone(PeerId),
    /// A hash of the domain's name.
    Shared(u64),
}

impl Domain {
    /// The domain that a peer named, or else its own. Letter case does not split a domain.
    pub fn of(peer: PeerId, name: Option<&Name>) -> Self {
        name.map_or(Self::Alone(peer), |name| {
            let [a, b, c, d, e, f, g, h, ..] =
                strew_protocol::Digest::of(name.as_str().to_lowercase().as_bytes()).0;
            Self::Shared(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
        })
    }
}
