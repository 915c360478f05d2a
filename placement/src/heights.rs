//! Fits the M-position plane to the delays that were measured, so that it can estimate the others.
//!
//! A plane alone cannot hold a slow access link, which takes a peer away from all the others at once.
//! So each peer also gets a height above it, as in Dabek, Cox, Kaashoek and Morris, "Vivaldi: A
//! Decentralized Network Coordinate System".

use crate::m_position::{Point, distance};

const ROUNDS: usize = 64;
/// A peer is fitted to no more of its links than this, so that a nearly full table takes no longer.
const LINKS: usize = 48;

/// A peer's place, in milliseconds.
#[derive(Debug, Clone, Copy)]
pub struct Position {
    point: Point,
    height: f64,
}

impl Position {
    pub fn delay_to(self, other: Self) -> f64 {
        self.height + distance(self.point, other.point) + other.height
    }
}

/// Moves each peer in turn to where its measured `links` would have it, starting from `plane`.
pub fn fit(plane: &[Point], links: &[Vec<(u32, f32)>]) -> Vec<Position> {
    let mut positions: Vec<_> =
        plane.iter().map(|&point| Position { point, height: 0.0 }).collect();
    for _ in 0..ROUNDS {
        for (peer, links) in links.iter().enumerate().filter(|(_, links)| !links.is_empty()) {
            let sampled = links.iter().step_by(links.len().div_ceil(LINKS));
            let others = sampled.map(|&(other, ms)| (positions[other as usize], f64::from(ms)));
            let mut moved = positions[peer];
            let [x, y, _] = pull(moved, others.clone());
            moved.point = [moved.point[0] + x, moved.point[1] + y];
            let [.., up] = pull(moved, others);
            moved.height = (moved.height + up).max(0.0);
            positions[peer] = moved;
        }
    }
    positions
}

/// The mean of the steps that would each make one link right: along both axes, and upward.
fn pull(own: Position, others: impl Iterator<Item = (Position, f64)>) -> [f64; 3] {
    let (mut sum, mut weights) = ([0.0; 3], 0.0);
    for (other, ms) in others {
        let error = ms - own.delay_to(other);
        // A link that fits badly counts for less, or one detour would drag a peer far off.
        let weight = 1.0 / (error.abs() + 0.05 * ms + 0.5);
        let apart = distance(own.point, other.point).max(f64::MIN_POSITIVE);
        let [x, y] = [0, 1].map(|axis| (own.point[axis] - other.point[axis]) / apart);
        for (sum, direction) in sum.iter_mut().zip([x, y, 1.0]) {
            *sum += weight * error * direction;
        }
        weights += weight;
    }
    sum.map(|sum| sum / weights)
}
