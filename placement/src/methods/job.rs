//! What every method is given, and what it gives back.

use std::cell::RefCell;

use rand::Rng;
use strew_protocol::{PeerId, Role};

use crate::codes::{Cut, cheapest};
use crate::{Fleet, Peer, Request};

/// A way of choosing holders.
pub trait Method {
    /// Whether it codes large objects when the policy leaves the layout open.
    fn codes(&self) -> bool {
        false
    }

    /// How to cut the object, and which peers it would have. `None` if it sees no way.
    fn propose<'a>(&self, job: &Job<'a>, rng: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)>;
}

/// A method's choice.
#[derive(Default)]
pub struct Proposal<'a> {
    /// The peers that it wants.
    pub holders: Vec<&'a Peer>,
    /// More, in order of preference, for as long as the policy is not met.
    pub spares: Vec<&'a Peer>,
    /// Whether a spare is passed over when it would take more replicas than the cut has.
    pub exact: bool,
}

impl<'a> Proposal<'a> {
    pub(super) fn in_order(spares: Vec<&'a Peer>) -> Self {
        Self { spares, ..Self::default() }
    }
}

/// One attempt to place one object.
pub struct Job<'a> {
    pub request: &'a Request,
    pub fleet: &'a Fleet,
    pub producer: Option<&'a Peer>,
    pub consumers: Vec<&'a Peer>,
    /// The bytes that these holders must have room for.
    pub size: u64,
    codes: bool,
    /// The first attempt failed, so a method that looks at only a few peers should look at all.
    pub widened: bool,
    searches: RefCell<Vec<Search>>,
}

/// A search of an R-tree, kept so that its cost can be worked out if that is asked for.
struct Search {
    around: Vec<PeerId>,
    is_on_plane: bool,
    found: usize,
}

impl<'a> Job<'a> {
    pub fn new(
        request: &'a Request,
        fleet: &'a Fleet,
        size: u64,
        codes: bool,
        widened: bool,
    ) -> Self {
        let consumers = request.consumers.iter().filter_map(|&id| fleet.get(id)).collect();
        Self {
            request,
            fleet,
            producer: request.producer.and_then(|id| fleet.get(id)),
            consumers,
            size,
            codes,
            widened,
            searches: RefCell::default(),
        }
    }

    /// Whether a peer may hold its share of a cut at all.
    pub fn accepts(&self, peer: &Peer, cut: Cut) -> bool {
        peer.takes(cut.holder_bytes(self.size)) && !self.request.avoid.contains(&peer.id)
    }

    /// The cut that the policy fixes, if it does.
    pub fn fixed_cut(&self) -> Option<Cut> {
        Some(Cut::of_code(self.request.policy.code()?, self.request.group.into()))
    }

    /// The fixed cut, or else the cheapest that those of `peers` which `fit` it carry to the target.
    pub(super) fn cut_among(
        &self,
        peers: &[&Peer],
        fits: impl Fn(&Peer, Cut) -> bool,
    ) -> Option<Cut> {
        let size = if self.codes { self.size } else { 0 };
        self.fixed_cut().or_else(|| {
            cheapest(self.request.policy.target()?, size, self.request.group.into(), peers, fits)
        })
    }

    /// The cut for a method that keeps replicas: it begins with one, and `place` adds to them.
    pub(super) fn replica_cut(&self) -> Cut {
        self.fixed_cut().unwrap_or(Cut::replicas(1))
    }

    /// Whether a peer is one to think of yet. Cloud is the last resort, unless consumers are named,
    /// when it may lie between them.
    pub(super) fn considers(&self, peer: &Peer) -> bool {
        self.widened || peer.role != Role::Cloud || !self.consumers.is_empty()
    }

    /// Every peer that could hold a share of a cut.
    pub(super) fn everyone(&self, cut: Cut) -> Vec<&'a Peer> {
        self.fleet
            .peers()
            .iter()
            .filter(|peer| self.considers(peer) && self.accepts(peer, cut))
            .collect()
    }

    /// Every peer that could hold anything.
    pub(super) fn anyone(&self) -> Vec<&'a Peer> {
        let is_usable = |peer: &&Peer| {
            self.considers(peer) && peer.takes(0) && !self.request.avoid.contains(&peer.id)
        };
        self.fleet.peers().iter().filter(is_usable).collect()
    }

    /// The producer, then the consumers.
    pub(super) fn parties(&self) -> Vec<PeerId> {
        self.producer.iter().chain(&self.consumers).map(|peer| peer.id).collect()
    }

    /// Peers outward from the middle of some others, by location if those have any.
    pub(super) fn search_ground(&self, around: &[PeerId]) -> impl Iterator<Item = PeerId> {
        self.record(around, false, self.fleet.map().around(around))
    }

    /// The same on the plane of delays.
    pub(super) fn search_plane(&self, around: &[PeerId]) -> impl Iterator<Item = PeerId> {
        let map = self.fleet.map();
        self.record(around, true, map.near_point(map.midpoint(around)))
    }

    fn record(
        &self,
        around: &[PeerId],
        is_on_plane: bool,
        found: impl Iterator<Item = PeerId>,
    ) -> impl Iterator<Item = PeerId> {
        let at = self.searches.borrow().len();
        self.searches.borrow_mut().push(Search { around: around.to_vec(), is_on_plane, found: 0 });
        found.inspect(move |_| self.searches.borrow_mut()[at].found += 1)
    }

    /// How many entries of the R-trees its searches have looked at.
    pub fn entries_searched(&self) -> usize {
        let map = self.fleet.map();
        let cost = |search: &Search| match search.is_on_plane {
            true => map.cost_on_plane(&search.around, search.found),
            false => map.cost_around(&search.around, search.found),
        };
        self.searches.borrow().iter().map(cost).sum()
    }

    pub(super) fn delay_from_producer(&self, peer: &Peer) -> f32 {
        self.producer.map_or(0.0, |producer| self.fleet.delay(producer, peer))
    }

    /// From the producer through `peer` to a consumer, on average. With neither, to anywhere.
    pub(super) fn delay_through(&self, peer: &Peer) -> f32 {
        match (self.producer, self.consumers.len()) {
            (None, 0) => self.fleet.remoteness(peer),
            (_, consumers) => {
                let onward: f32 =
                    self.consumers.iter().map(|consumer| self.fleet.delay(peer, consumer)).sum();
                self.delay_from_producer(peer) + onward / consumers.max(1) as f32
            }
        }
    }
}

/// Sorts by a score, the least first, and keeps the order of equals.
pub(super) fn sorted_by<'a>(
    peers: impl IntoIterator<Item = &'a Peer>,
    mut score: impl FnMut(&Peer) -> f64,
) -> Vec<&'a Peer> {
    let mut scored: Vec<_> = peers.into_iter().map(|peer| (score(peer), peer)).collect();
    scored.sort_by(|a, b| a.0.total_cmp(&b.0));
    scored.into_iter().map(|(_, peer)| peer).collect()
}
