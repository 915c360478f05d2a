//! `virtual-space`: groups go to points of the M-position plane, popular objects near its centre.
//!
//! Anglano et al., "Popularity-based data placement in erasure-coded Edge Storage Systems". Group j
//! of G has radius 1 − p/p_max and angle 2π·H(key) + 2πj/G, and goes to the nearest unused peer
//! with room.

use std::f64::consts::TAU;

use rand::Rng;
use strew_protocol::Layout;

use super::job::{Job, Method, Proposal, sorted_by};
use crate::codes::Cut;
use crate::m_position::{Point, distance};
use crate::{Fleet, Peer, Request};

pub struct VirtualSpace;

impl Method for VirtualSpace {
    fn codes(&self) -> bool {
        true
    }

    fn propose<'a>(&self, job: &Job<'a>, _: &mut dyn Rng) -> Option<(Cut, Proposal<'a>)> {
        let (peers, map) = (job.anyone(), job.fleet.map());
        let cut = job.cut_among(&peers, |peer, cut| job.accepts(peer, cut))?;
        let mut holders: Vec<&Peer> = Vec::new();
        for point in points(job.request, cut.width, job.fleet) {
            let is_free = |peer: &&Peer| {
                job.considers(peer)
                    && job.accepts(peer, cut)
                    && holders.iter().all(|held| held.domain != peer.domain)
            };
            let nearest = map.near_point(point).filter_map(|id| job.fleet.get(id)).find(is_free);
            holders.extend(nearest);
        }
        let to_a_point = |peer: &Peer| {
            map.point(peer.id)
                .map_or(f64::INFINITY, |at| nearest(at, points(job.request, cut.width, job.fleet)))
        };
        Some((cut, Proposal { holders, spares: sorted_by(peers, to_a_point), exact: false }))
    }
}

/// How far a layout's holders are from the object's points, on average, in radii of the plane.
pub fn misplacement(request: &Request, layout: &Layout, fleet: &Fleet) -> f64 {
    let holders = || layout.holders().filter_map(|holder| fleet.map().point(holder));
    let count = layout.shares.len();
    points(request, count, fleet).map(|point| nearest(point, holders())).sum::<f64>()
        / count as f64
        / fleet.map().radius().max(f64::MIN_POSITIVE)
}

fn points(request: &Request, groups: usize, fleet: &Fleet) -> impl Iterator<Item = Point> + use<> {
    let radius = (1.0 - request.popularity.map_or(0.0, |popularity| popularity.relative))
        * fleet.map().radius();
    let turn = request.key as f64 / u64::MAX as f64;
    (1..=groups).map(move |group| {
        let (sin, cos) = (TAU * (turn + group as f64 / groups as f64)).sin_cos();
        [radius * cos, radius * sin]
    })
}

fn nearest(from: Point, to: impl Iterator<Item = Point>) -> f64 {
    to.map(|point| distance(from, point)).fold(f64::INFINITY, f64::min)
}
