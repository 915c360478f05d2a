//! One peer as a decision sees it, with its domain and its zone.

use strew_protocol::{Digest, Limits, Load, Member, Name, PeerId, Reliability, Role};

/// One peer of a [`Fleet`](crate::Fleet).
#[derive(Debug, Clone)]
pub struct Peer {
    pub id: PeerId,
    pub zone: Zone,
    pub domain: Domain,
    pub role: Role,
    pub reliability: Reliability,
    pub availability: Availability,
    /// False if it never holds data.
    pub holds: bool,
    pub used: u64,
    pub room: u64,
    pub load: Load,
    /// Bytes a second, if known.
    pub bandwidth: Option<u64>,
    /// The producers and the consumers that it serves.
    pub writers: Vec<PeerId>,
    pub readers: Vec<PeerId>,
    pub limits: Limits,
    /// Its place on the fleet's map, which the fleet fills in.
    pub site: Option<usize>,
}

impl Peer {
    /// An empty, idle edge peer with the default reliability, in a domain of its own.
    pub fn new(id: PeerId, room: u64) -> Self {
        Self {
            id,
            zone: Zone::default(),
            domain: Domain::Alone(id),
            role: Role::Edge,
            reliability: Reliability::DEFAULT_PEER,
            availability: Availability::Open,
            holds: true,
            used: 0,
            room,
            load: Load::default(),
            bandwidth: None,
            writers: Vec::new(),
            readers: Vec::new(),
            limits: Limits::default(),
            site: None,
        }
    }

    /// A member as the registry describes it, with no room until a heartbeat says otherwise.
    pub fn of(member: &Member) -> Self {
        let (id, profile) = (member.key.id(), &member.profile);
        Self {
            domain: Domain::of(id, profile.domain.as_ref()),
            role: profile.role,
            reliability: member.reliability(),
            holds: profile.holds && !member.rights.grant.read_only,
            zone: Zone::of(&member.zone),
            limits: profile.limits,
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

    pub fn capacity(&self) -> f64 {
        self.used as f64 + self.room as f64
    }

    /// The share of its capacity that is used.
    pub fn fill(&self) -> f64 {
        self.used as f64 / self.capacity().max(1.0)
    }

    /// Used compute, storage and bandwidth, in equal parts, from 0 to 1.
    pub fn strain(&self) -> f64 {
        // With no figure for its link, it is taken for fast Ethernet.
        let traffic = self.load.traffic as f64 / self.bandwidth.unwrap_or(12_500_000).max(1) as f64;
        (f64::from(self.load.cpu.max(self.load.memory)) / 100.0 + self.fill() + traffic.min(1.0))
            / 3.0
    }

    /// A third of its connections are for producers, and two thirds for consumers, as in Sreekumar et al.
    fn usual_writers(&self) -> u32 {
        match self.role {
            Role::Terminal => 14,
            Role::Edge => 26,
            Role::Cloud => 1000,
        }
    }

    pub(crate) fn writer_limit(&self) -> usize {
        self.limits.writers.unwrap_or(self.usual_writers()) as usize
    }

    pub(crate) fn spare_readers(&self) -> usize {
        (self.limits.readers.unwrap_or(2 * self.usual_writers()) as usize)
            .saturating_sub(self.readers.len())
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
        name.map_or(Self::Alone(peer), |name| Self::Shared(hash(&name.as_str().to_lowercase())))
    }
}

/// A hash of a zone's name.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Zone(pub u64);

impl Zone {
    pub fn of(name: &Name) -> Self {
        Self(hash(name.as_str()))
    }
}

/// A uniform hash that never changes between releases.
pub fn hash(text: &str) -> u64 {
    let [a, b, c, d, e, f, g, h, ..] = Digest::of(text.as_bytes()).0;
    u64::from_be_bytes([a, b, c, d, e, f, g, h])
}
