//! M-position: a plane in which distance stands for delay.
//!
//! It is classical multidimensional scaling of the shortest-path delays, as in Anglano et al.,
//! "Popularity-based data placement in erasure-coded Edge Storage Systems". A large fleet is scaled
//! through landmarks (de Silva and Tenenbaum's method), which a small one is all of.

use nalgebra::{DMatrix, SymmetricEigen};

use crate::Delays;

const MAX_LANDMARKS: usize = 64;

pub type Point = [f64; 2];

/// Each peer's point, in milliseconds, turned and mirrored to lie as near to `reference` as it can.
///
/// Scaling leaves the plane's sign and rotation open, and data would move whenever they changed.
pub fn m_position(delays: &Delays, reference: &[Point]) -> Vec<Point> {
    let (landmarks, rows) = choose_landmarks(delays);
    let count = landmarks.len();
    if count == 0 {
        return Vec::new();
    }
    let squared = DMatrix::from_fn(count, count, |a, b| f64::from(rows[a][landmarks[b]]).powi(2));
    let (means, overall) = (squared.column_mean(), squared.mean());
    let centred = DMatrix::from_fn(count, count, |a, b| {
        -0.5 * (squared[(a, b)] - means[a] - means[b] + overall)
    });
    let Some(eigen) = SymmetricEigen::try_new(centred, 1e-12, 10_000) else {
        return vec![[0.0; 2]; delays.peers()];
    };
    let mut axes: Vec<usize> =
        (0..count).filter(|&axis| eigen.eigenvalues[axis] > 1e-9 * overall.max(1e-9)).collect();
    axes.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));

    let along = |axis: usize, peer: usize| {
        let offsets = (0..count).map(|at| {
            eigen.eigenvectors[(at, axis)] * (f64::from(rows[at][peer]).powi(2) - means[at])
        });
        -0.5 * offsets.sum::<f64>() / eigen.eigenvalues[axis].sqrt()
    };
    let points = (0..delays.peers())
        .map(|peer| [0, 1].map(|which| axes.get(which).map_or(0.0, |&axis| along(axis, peer))));
    align(centre(points.collect()), &centre(reference.to_vec()))
}

/// Evenly through the list: the farthest-first rule would pick the outliers.
fn choose_landmarks(delays: &Delays) -> (Vec<usize>, Vec<Vec<f32>>) {
    let count = delays.peers().min(MAX_LANDMARKS);
    (0..count)
        .map(|at| at * delays.peers() / count)
        .map(|peer| (peer, delays.metric_from(peer)))
        .unzip()
}

fn centre(mut points: Vec<Point>) -> Vec<Point> {
    let mean = [0, 1]
        .map(|axis| points.iter().map(|point| point[axis]).sum::<f64>() / points.len() as f64);
    points.iter_mut().for_each(|point| *point = [point[0] - mean[0], point[1] - mean[1]]);
    points
}

/// Procrustes' problem, which in a plane has a closed form.
fn align(points: Vec<Point>, reference: &[Point]) -> Vec<Point> {
    let fit = |mirror: f64| {
        let pairs = points
            .iter()
            .zip(reference)
            .map(|(&[x, y], &[u, v])| (x * u + mirror * y * v, x * v - mirror * y * u));
        let (dot, cross) = pairs.fold((0.0, 0.0), |sum, pair| (sum.0 + pair.0, sum.1 + pair.1));
        (f64::hypot(dot, cross), mirror, f64::atan2(cross, dot))
    };
    let (_, mirror, angle) = if fit(1.0).0 >= fit(-1.0).0 { fit(1.0) } else { fit(-1.0) };
    let (sin, cos) = angle.sin_cos();
    points.iter().map(|&[x, y]| [x * cos - mirror * y * sin, x * sin + mirror * y * cos]).collect()
}

pub fn distance(a: Point, b: Point) -> f64 {
    let [x, y] = [a[0] - b[0], a[1] - b[1]];
    (x * x + y * y).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn delays_of(points: &[Point]) -> Delays {
        let pairs = (0..points.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
        Delays::from_measurements(
            vec![None; points.len()],
            pairs.map(|(a, b)| (a, b, distance(points[a], points[b]) as f32)),
        )
    }

    #[test]
    fn a_flat_fleet_is_recovered_exactly_with_and_without_landmarks() {
        for count in [1, 2, 5, 150] {
            let truth = centre(
                (0..count).map(|at| [f64::from(at * 37 % 101), f64::from(at * at % 53)]).collect(),
            );
            for (found, truth) in m_position(&delays_of(&truth), &truth).into_iter().zip(truth) {
                assert!(distance(found, truth) < 0.05, "{found:?} is not {truth:?}, among {count}");
            }
        }
    }

    #[test]
    fn peers_all_at_one_point_stay_there() {
        assert_eq!(m_position(&delays_of(&[[0.0; 2]; 4]), &[]), [[0.0; 2]; 4]);
    }
}
