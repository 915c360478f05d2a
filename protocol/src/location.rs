use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::names::quoted;
use crate::{Error, Result};

const EARTH_RADIUS_KM: f64 = 6371.0;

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
}
