use std::f64::consts::FRAC_PI_2;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::quoted;
use crate::{Error, Result};

const EARTH_RADIUS_KM: f64 = 6371.0;
/// For each of three axes, which makes the smallest cell six metres wide.
const CELL_BITS: u32 = 21;

/// A place on the globe. In JSON it is `[latitude, longitude]`, in degrees.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "(f64, f64)", into = "(f64, f64)")]
pub struct Location {
    latitude: f64,
    longitude: f64,
}

impl Location {
    /// Checks that both are in range.
    pub fn new(latitude: f64, longitude: f64) -> Result<Self> {
        if latitude.abs() <= 90.0 && longitude.abs() <= 180.0 {
            return Ok(Self { latitude, longitude });
        }
        Err(Error::invalid(format!("{latitude},{longitude} is not a location"))
            .note("give the latitude first, from -90 to 90, then the longitude, from -180 to 180"))
    }

    /// Its point on the unit sphere, where the poles and the date line are no edge.
    pub fn on_sphere(self) -> [f64; 3] {
        let ((sin_lat, cos_lat), (sin_lon, cos_lon)) =
            (self.latitude.to_radians().sin_cos(), self.longitude.to_radians().sin_cos());
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat]
    }

    /// The distance over the ground.
    pub fn km_to(self, other: Self) -> f64 {
        let chord = self
            .on_sphere()
            .iter()
            .zip(other.on_sphere())
            .map(|(a, b)| (a - b).powi(2))
            .sum::<f64>()
            .sqrt();
        2.0 * EARTH_RADIUS_KM * (chord / 2.0).min(1.0).asin()
    }

    /// Its cell in the cube round the globe, numbered so that near places mostly have near numbers
    /// (Morton's order).
    pub fn cell(self) -> u64 {
        interleave(self.on_sphere().map(step))
    }

    /// At most 27 runs of cells, which together hold every place within `km`.
    pub fn cells_within(self, km: f64) -> Vec<Range<u64>> {
        let chord = 2.0 * (km / (2.0 * EARTH_RADIUS_KM)).min(FRAC_PI_2).sin() + 1e-9;
        let spans = self.on_sphere().map(|centre| (step(centre - chord), step(centre + chord)));
        let is_coarse =
            |shift: &u32| spans.iter().all(|(low, high)| (high >> shift) <= (low >> shift) + 2);
        let shift = (0..CELL_BITS).find(is_coarse).unwrap_or(CELL_BITS);
        let [xs, ys, zs] = spans.map(|(low, high)| low >> shift..=high >> shift);
        let mut runs = Vec::new();
        for (x, y) in xs.flat_map(|x| ys.clone().map(move |y| (x, y))) {
            let firsts = zs.clone().map(|z| interleave([x, y, z]) << (3 * shift));
            runs.extend(firsts.map(|first| first..first + (1 << (3 * shift))));
        }
        runs
    }

    /// The middle of some places, if there are any.
    pub fn centroid(places: impl Iterator<Item = Self>) -> Option<Self> {
        let [x, y, z] =
            places.map(Self::on_sphere).reduce(|a, b| [a[0] + b[0], a[1] + b[1], a[2] + b[2]])?;
        Some(Self {
            latitude: z.atan2(x.hypot(y)).to_degrees(),
            longitude: y.atan2(x).to_degrees(),
        })
    }
}

impl TryFrom<(f64, f64)> for Location {
    type Error = Error;

    fn try_from((latitude, longitude): (f64, f64)) -> Result<Self> {
        Self::new(latitude, longitude)
    }
}

impl From<Location> for (f64, f64) {
    fn from(location: Location) -> Self {
        (location.latitude, location.longitude)
    }
}

/// Reads `52.5,-1.9`, and what maps give, such as `52.5° N, 1.9° W`.
impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let degrees = |text: &str, ahead: char, behind: char| {
            let text = text.trim().to_uppercase().replace('−', "-");
            let sign = if text.ends_with(behind) { -1.0 } else { 1.0 };
            text.trim_end_matches([ahead, behind])
                .trim_end_matches(['°', ' '])
                .parse::<f64>()
                .ok()
                .map(|degrees| sign * degrees)
        };
        let bare = text.trim().trim_matches(['(', ')', '[', ']']);
        let pair = bare.split_once([',', ';']).or(bare.split_once(' '));
        let parsed = pair.and_then(|(latitude, longitude)| {
            degrees(latitude, 'N', 'S').zip(degrees(longitude, 'E', 'W'))
        });
        let malformed = || {
            Error::invalid(format!("{} is not a location", quoted(text)))
                .note("write LAT,LON in degrees, with dots for decimals, as in 52.48,-1.89")
        };
        parsed.ok_or_else(malformed)?.try_into()
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{},{}", self.latitude, self.longitude)
    }
}

fn step(coordinate: f64) -> u64 {
    (((coordinate + 1.0) * f64::from(1 << (CELL_BITS - 1))) as u64).min((1 << CELL_BITS) - 1)
}

fn interleave(steps: [u64; 3]) -> u64 {
    let bits = (0..CELL_BITS).rev().flat_map(|bit| steps.map(|step| step >> bit & 1));
    bits.fold(0, |cell, bit| cell << 1 | bit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations_are_read_as_typed() {
        for text in ["52.5,-1.9", " 52.5, -1.9 ", "(52.5 -1.9)", "52.5° N, 1.9° w"] {
            assert_eq!(
                text.parse::<Location>().unwrap(),
                Location::new(52.5, -1.9).unwrap(),
                "{text}"
            );
        }
        for text in ["91,0", "0,181", "52.5", "52,5, 1,9", "NaN,0"] {
            assert!(text.parse::<Location>().is_err(), "{text}");
        }
    }

    #[test]
    fn the_date_line_is_no_edge() {
        let [east, west, line] =
            [179.0, -179.0, 180.0].map(|longitude| Location::new(0.0, longitude).unwrap());
        assert!((east.km_to(west) - 222.4).abs() < 0.1);
        assert!(Location::centroid([east, west].into_iter()).unwrap().km_to(line) < 1e-6);
    }

    #[test]
    fn the_cells_round_a_place_hold_all_that_is_near_even_at_the_poles_and_the_date_line() {
        let latitudes = [-90.0, -89.999, -45.0, -0.0001, 0.0, 52.48, 52.4801, 89.9, 90.0];
        let longitudes = [-180.0, -179.9999, -90.0, -1.89, 0.0, 0.0001, 120.0, 179.9999, 180.0];
        let places: Vec<_> = latitudes
            .iter()
            .flat_map(|&latitude| {
                longitudes.map(|longitude| Location::new(latitude, longitude).unwrap())
            })
            .collect();
        for (centre, other) in
            places.iter().flat_map(|centre| places.iter().map(move |other| (centre, other)))
        {
            let runs = centre.cells_within(centre.km_to(*other));
            assert!(
                runs.len() <= 27 && runs.iter().any(|run| run.contains(&other.cell())),
                "{centre} {other}"
            );
        }
        let near_pole = Location::new(89.9, 0.0).unwrap();
        assert!(places[80].cells_within(1.0).iter().all(|run| !run.contains(&near_pole.cell())));
    }
}
