//! Releases, and the levels by which a fleet of mixed releases agrees on what it may use.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A set of features that every manager of a zone must know before any is used.
///
/// Each peer reports the highest level that it knows. A catalog logs its own, and raises it once
/// every voter and learner reports more. From then on a peer that knows less gets no seat.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[non_exhaustive]
pub struct Level(pub u16);

impl Level {
    /// Release 0.1, which reports no level.
    pub const BASE: Self = Self(0);
    /// The catalog records its [eras](crate::Era), and an admin can be claimed while it runs.
    pub const ERAS: Self = Self(1);
    /// An entry of the log may be a [chain](crate::log::Amendment::Chain).
    pub const CHAINS: Self = Self(2);
    /// The catalog counts each bucket's [usage](crate::Usage), and keeps it to its quota.
    pub const QUOTAS: Self = Self(3);
    /// The catalog keeps old versions and the registry's [safeguards](crate::Safeguards), and an
    /// entry of the log may be an [action](crate::Action).
    pub const VERSIONS: Self = Self(4);
    /// The highest that this release knows.
    pub const CURRENT: Self = Self::VERSIONS;
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a peer runs. The default is release 0.1, which says nothing about itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Release {
    /// Major, minor and patch.
    #[serde(rename = "v")]
    pub number: (u16, u16, u16),
    #[serde(rename = "l")]
    pub level: Level,
}

impl Release {
    /// This one.
    pub const CURRENT: Self = Self {
        number: (
            number(env!("CARGO_PKG_VERSION_MAJOR")),
            number(env!("CARGO_PKG_VERSION_MINOR")),
            number(env!("CARGO_PKG_VERSION_PATCH")),
        ),
        level: Level::CURRENT,
    };
}

impl Default for Release {
    fn default() -> Self {
        Self { number: (0, 1, 0), level: Level::BASE }
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (major, minor, patch) = self.number;
        write!(f, "{major}.{minor}.{patch}")
    }
}

const fn number(digits: &str) -> u16 {
    match u16::from_str_radix(digits, 10) {
        Ok(number) => number,
        Err(_) => panic!("a part of the crate's version is too large"),
    }
}
