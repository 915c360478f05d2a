//! The peers and the objects that a plan is about.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use strew_node::{Error, Name, Reliability, Result, Spread, printable};
use strew_placement::{
    Delays, Fleet, Map, Peer, Refusal, Request, Zone, meets_policy, object_reliability,
    stored_bytes,
};
use strew_protocol::{Layout, PeerId, typed};

/// Delays between all pairs are kept in memory.
pub const MAX_PEERS: usize = 5000;

/// A fleet whose peers have names. A peer's id is its position.
pub struct Site {
    pub fleet: Fleet,
    pub members: Members,
    pub delays: Delays,
    /// Each zone's map of its own peers, as its leader would have it. Empty if there is one zone.
    zone_maps: BTreeMap<Zone, Arc<Map>>,
}

/// What a plan knows of a peer beyond what placement does.
#[derive(Clone)]
pub struct Member {
    pub name: String,
    pub zone: Name,
    pub is_manager: bool,
    /// Whether it may hold only some buckets.
    pub is_confined: bool,
}

/// The members, in order and by name.
pub struct Members {
    pub all: Vec<Member>,
    positions: HashMap<String, usize>,
}

/// An object, as its writer asks for it.
pub struct Wanted {
    pub key: String,
    pub popularity: Option<f64>,
    /// Its bucket's home zone, and spread.
    pub home: Zone,
    pub spread: Spread,
    pub request: Request,
}

pub struct Object {
    pub wanted: Wanted,
    /// Its distinct layouts, each with the bytes that have it.
    pub kept: Result<Vec<(Layout, u64)>, Refusal>,
}

impl Site {
    pub fn new(members: Members, peers: Vec<Peer>, delays: Delays) -> Self {
        let mut zones = BTreeMap::<Zone, Vec<PeerId>>::new();
        peers.iter().for_each(|peer| zones.entry(peer.zone).or_default().push(peer.id));
        let map_of = |(&zone, ids): (&Zone, &Vec<PeerId>)| {
            let positions: Vec<_> = ids.iter().map(|id| id.0 as usize).collect();
            (zone, Arc::new(Map::new(ids.clone(), delays.among(&positions), None)))
        };
        let zone_maps = zones.iter().filter(|_| zones.len() > 1).map(map_of).collect();
        let map = Map::new(peers.iter().map(|peer| peer.id).collect(), delays.clone(), None);
        let first = zones.into_keys().next().unwrap_or_default();
        let fleet = Fleet::from_iter(peers).with_map(Arc::new(map)).seen_from(first, None);
        Self { fleet, members, delays, zone_maps }
    }

    pub fn name(&self, peer: PeerId) -> &str {
        &self.members.all[peer.0 as usize].name
    }

    /// A layout without the shares of the peers that are lost.
    pub fn left_of(&self, layout: &Layout) -> Layout {
        let left = layout.shares.iter().filter(|share| self.fleet.counted(share.holder).is_some());
        Layout { need: layout.need, shares: left.copied().collect() }
    }

    /// See [`Fleet::expecting`].
    pub fn expect<'a>(&mut self, requests: impl IntoIterator<Item = &'a Request>) {
        self.fleet = std::mem::take(&mut self.fleet).expecting(requests);
    }

    /// Changes the peers' state.
    pub fn update(&mut self, change: impl FnOnce(&mut [Peer])) {
        let mut peers = self.fleet.peers().to_vec();
        change(&mut peers);
        let first = peers.first().map(|peer| peer.zone).unwrap_or_default();
        self.fleet = self.fleet.with_peers(peers).seen_from(first, None);
    }

    /// The fleet as the leader of an object's zone may use it.
    pub fn view(&self, wanted: &Wanted) -> Cow<'_, Fleet> {
        if self.zone_maps.is_empty() && wanted.spread != Spread::Survive {
            return Cow::Borrowed(&self.fleet);
        }
        let map = self.zone_maps.get(&wanted.home).cloned();
        Cow::Owned(self.fleet.clone().seen_from(wanted.home, map).spreading(wanted.spread))
    }
}

impl Members {
    pub fn of(all: Vec<Member>) -> Result<Self> {
        if !(1..=MAX_PEERS).contains(&all.len()) {
            return Err(Error::invalid(format!("it has {} peers", all.len()))
                .note(format!("a plan takes 1 to {MAX_PEERS}")));
        }
        let mut positions = HashMap::new();
        for (position, Member { name, .. }) in all.iter().enumerate() {
            if let Some(earlier) = positions.insert(name.clone(), position) {
                return Err(Error::invalid(format!(
                    "peers[{earlier}] and peers[{position}] are both named \"{}\"",
                    printable(name)
                )));
            }
        }
        Ok(Self { all, positions })
    }

    pub fn id(&self, name: &str) -> Result<PeerId> {
        let names = || self.all.iter().map(|member| member.name.as_str());
        let position = self.positions.get(name);
        Ok(PeerId(*position.ok_or_else(|| typed::unknown("peer", name, names()))? as u64))
    }

    /// Each with its id.
    pub fn iter(&self) -> impl Iterator<Item = (PeerId, &Member)> {
        (0..).map(PeerId).zip(&self.all)
    }
}

impl Object {
    /// None, if it was refused.
    pub fn layouts(&self) -> Vec<Layout> {
        self.kept.iter().flatten().map(|(layout, _)| layout.clone()).collect()
    }

    pub fn first_layout(&self) -> Result<&Layout, &Refusal> {
        static NONE: Layout = Layout { need: 1, shares: Vec::new() };
        Ok(self.kept.as_ref()?.first().map_or(&NONE, |(layout, _)| layout))
    }

    /// On the peers that are not lost.
    pub fn stored_bytes(&self, site: &Site) -> u64 {
        let bytes = |(layout, size): &(Layout, u64)| stored_bytes(&site.left_of(layout), *size);
        self.kept.iter().flatten().map(bytes).sum()
    }

    pub fn reliability(&self, site: &Site) -> Reliability {
        object_reliability(&self.layouts(), &site.fleet)
    }

    pub fn is_under_target(&self, site: &Site) -> bool {
        let policy = self.wanted.request.policy;
        self.kept.is_ok() && !meets_policy(&self.layouts(), policy, &site.view(&self.wanted))
    }

    pub fn is_unreadable(&self, site: &Site) -> bool {
        self.kept.iter().flatten().any(|(layout, _)| !site.fleet.can_read(layout))
    }
}
