//! Where the peers are: their delays, their M-position coordinates, and an R-tree for each kind of
//! nearness. It is costly to make, and many snapshots of the fleet share one.

use std::collections::BTreeMap;

use rstar::primitives::GeomWithData;
use rstar::{RStarInsertionStrategy, RTree, RTreeNode, RTreeParams};
use strew_protocol::{Digest, Location, PeerId};

use crate::Delays;
use crate::heights::fit;
use crate::m_position::{Point, distance, m_position};

/// How many of its nearest peers each peer is listed with.
const NEIGHBOURS: usize = 6;
/// A peer's remoteness is judged from at most this many others.
const WITNESSES: usize = 512;

/// 20 to 40 entries a node, as in Sreekumar et al.
#[derive(Debug, Clone)]
struct Nodes;

impl RTreeParams for Nodes {
    const MIN_SIZE: usize = 20;
    const MAX_SIZE: usize = 40;
    const REINSERTION_COUNT: usize = 10;
    type DefaultInsertionStrategy = RStarInsertionStrategy;
}

type Tree<P> = RTree<GeomWithData<P, PeerId>, Nodes>;

#[derive(Debug, Clone)]
pub struct Map {
    ids: Vec<PeerId>,
    sites: BTreeMap<PeerId, usize>,
    delays: Delays,
    points: Vec<Point>,
    /// How far the farthest peer is from the plane's centre.
    radius: f64,
    remoteness: Vec<f32>,
    most_central: Vec<PeerId>,
    neighbours: Vec<Vec<PeerId>>,
    /// Points on the unit sphere, where the poles and the date line are no edge.
    by_location: Tree<[f64; 3]>,
    by_point: Tree<Point>,
}

impl Default for Map {
    fn default() -> Self {
        Self::new(Vec::new(), Delays::from_locations(Vec::new()), None)
    }
}

impl Map {
    /// `ids` names the peers of `delays`. The plane is kept as near to `earlier`'s as it can be.
    pub fn new(mut ids: Vec<PeerId>, mut delays: Delays, earlier: Option<&Map>) -> Self {
        ids.resize(delays.peers(), PeerId::default());
        // With no earlier plane, each id stands for a fixed point, so that every manager finds the same one.
        let reference = |&id: &PeerId| {
            let [x, y, ..] = Digest::of(&id.0.to_be_bytes()).0;
            earlier
                .and_then(|earlier| earlier.point(id))
                .unwrap_or([x, y].map(|byte| (f64::from(byte) - 127.5) / 1e4))
        };
        let points = m_position(&delays, &ids.iter().map(reference).collect::<Vec<_>>());
        if let Some(positions) = delays.sample().map(|links| fit(&points, links)) {
            delays.fill_in(|from, to| positions[from].delay_to(positions[to]) as f32);
        }
        let witnesses: Vec<usize> =
            (0..ids.len()).step_by(ids.len().div_ceil(WITNESSES).max(1)).collect();
        let mean_delay = |site| {
            let others = witnesses.iter().filter(|&&other| other != site);
            others.clone().map(|&other| delays.between(other, site)).sum::<f32>()
                / others.count().max(1) as f32
        };
        let remoteness: Vec<f32> = (0..ids.len()).map(mean_delay).collect();
        let mut order: Vec<usize> = (0..ids.len()).collect();
        order.sort_by(|&a, &b| remoteness[a].total_cmp(&remoteness[b]));
        let located = ids.iter().enumerate().filter_map(|(site, &id)| {
            Some(GeomWithData::new(delays.location(site)?.on_sphere(), id))
        });
        Self {
            sites: ids.iter().copied().zip(0..).collect(),
            radius: points.iter().map(|&point| distance(point, [0.0; 2])).fold(0.0, f64::max),
            most_central: order.into_iter().map(|site| ids[site]).collect(),
            neighbours: (0..ids.len())
                .filter(|_| delays.is_measured())
                .map(|site| nearest_by_delay(&delays, site, &ids))
                .collect(),
            by_location: Tree::bulk_load_with_params(located.collect()),
            by_point: Tree::bulk_load_with_params(
                points.iter().zip(&ids).map(|(&point, &id)| GeomWithData::new(point, id)).collect(),
            ),
            ids,
            delays,
            points,
            remoteness,
        }
    }

    /// A peer's M-position coordinates, in milliseconds.
    pub fn point(&self, peer: PeerId) -> Option<Point> {
        Some(self.points[self.site(peer)?])
    }

    /// A peer's mean delay to the others, in milliseconds.
    pub fn remoteness(&self, peer: PeerId) -> Option<f32> {
        Some(self.remoteness[self.site(peer)?])
    }

    /// The milliseconds between two peers, measured or estimated.
    pub fn delay(&self, from: PeerId, to: PeerId) -> Option<f32> {
        Some(self.delays.between(self.site(from)?, self.site(to)?))
    }

    pub(crate) fn site(&self, peer: PeerId) -> Option<usize> {
        self.sites.get(&peer).copied()
    }

    pub(crate) fn delays(&self) -> &Delays {
        &self.delays
    }

    pub(crate) fn remoteness_of(&self, site: Option<usize>) -> f32 {
        // A peer that is not on the map yet is taken to be an ordinary one.
        let median = || self.remoteness(*self.most_central.get(self.ids.len() / 2)?);
        site.map(|site| self.remoteness[site]).or_else(median).unwrap_or(0.0)
    }

    pub(crate) fn radius(&self) -> f64 {
        self.radius
    }

    pub(crate) fn most_central(&self) -> &[PeerId] {
        &self.most_central
    }

    /// The few peers with the least delay to `peer`.
    pub(crate) fn neighbours(&self, peer: PeerId) -> Vec<PeerId> {
        let listed = self.site(peer).and_then(|site| self.neighbours.get(site).cloned());
        listed.unwrap_or_else(|| self.around(&[peer]).take(NEIGHBOURS).collect())
    }

    pub(crate) fn near_point(&self, point: Point) -> impl Iterator<Item = PeerId> {
        self.by_point.nearest_neighbor_iter(point).map(|found| found.data)
    }

    /// The middle of some peers on the globe, if any of them has a location.
    pub(crate) fn centroid(&self, peers: &[PeerId]) -> Option<Location> {
        Location::centroid(peers.iter().filter_map(|&peer| self.delays.location(self.site(peer)?)))
    }

    /// The middle of some peers on the plane.
    pub(crate) fn midpoint(&self, peers: &[PeerId]) -> Point {
        let points: Vec<Point> = peers.iter().filter_map(|&peer| self.point(peer)).collect();
        [0, 1].map(|axis| {
            points.iter().map(|point| point[axis]).sum::<f64>() / points.len().max(1) as f64
        })
    }

    /// Peers outward from the middle of `peers`: on the globe, or with no locations on the plane.
    pub(crate) fn around(&self, peers: &[PeerId]) -> Box<dyn Iterator<Item = PeerId> + '_> {
        match self.centroid(peers) {
            Some(centroid) => Box::new(
                self.by_location
                    .nearest_neighbor_iter(centroid.on_sphere())
                    .map(|found| found.data),
            ),
            None => Box::new(self.near_point(self.midpoint(peers))),
        }
    }

    /// How many entries of the tree [`Self::around`] looks at to give its first `found` peers.
    pub(crate) fn cost_around(&self, peers: &[PeerId], found: usize) -> usize {
        match self.centroid(peers) {
            Some(centroid) => search_cost(&self.by_location, centroid.on_sphere(), found),
            None => self.cost_on_plane(peers, found),
        }
    }

    pub(crate) fn cost_on_plane(&self, peers: &[PeerId], found: usize) -> usize {
        search_cost(&self.by_point, self.midpoint(peers), found)
    }
}

/// A best-first search opens every node that comes as near as the last peer that it gives.
fn search_cost<const N: usize>(tree: &Tree<[f64; N]>, from: [f64; N], found: usize) -> usize {
    let last = tree.nearest_neighbor_iter_with_distance_2(from).take(found).last();
    let Some((_, reach)) = last else { return 0 };
    let (mut open, mut entries) = (vec![tree.root()], 0);
    while let Some(node) = open.pop() {
        entries += node.children().len();
        open.extend(node.children().iter().filter_map(|child| match child {
            RTreeNode::Parent(child) if child.envelope().distance_2(&from) <= reach => Some(child),
            _ => None,
        }));
    }
    entries
}

fn nearest_by_delay(delays: &Delays, site: usize, ids: &[PeerId]) -> Vec<PeerId> {
    let mut others: Vec<(u32, usize)> = (0..ids.len())
        .filter(|&other| other != site)
        .map(|other| (delays.between(other, site).to_bits(), other))
        .collect();
    if others.len() > NEIGHBOURS {
        others.select_nth_unstable(NEIGHBOURS);
        others.truncate(NEIGHBOURS);
    }
    others.sort_unstable();
    others.into_iter().map(|(_, other)| ids[other]).collect()
}
