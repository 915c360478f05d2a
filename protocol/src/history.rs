//! How a catalog that was restored from a backup is told from the one that its holders knew.
//!
//! Comparing versions is not enough, since a restored catalog that goes on gives the same versions
//! out again. So the versions are divided into eras, each with a random id. A holder keeps the last
//! position that a leader signed for it. A catalog whose history lacks that position is behind.

use serde::{Deserialize, Serialize};

use crate::{Name, Version};

/// The versions that one run of one manager gave out in a row.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Version, u32)", into = "(Version, u32)")]
#[non_exhaustive]
pub struct Era {
    pub first: Version,
    pub id: u32,
}

impl From<(Version, u32)> for Era {
    fn from((first, id): (Version, u32)) -> Self {
        Self { first, id }
    }
}

impl From<Era> for (Version, u32) {
    fn from(era: Era) -> Self {
        (era.first, era.id)
    }
}

/// A point in a catalog's history.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Version, Option<u32>)", into = "(Version, Option<u32>)")]
#[non_exhaustive]
pub struct Position {
    pub version: Version,
    /// The id of the era that gave out the version. A catalog at the base level has no eras.
    pub era: Option<u32>,
}

impl From<(Version, Option<u32>)> for Position {
    fn from((version, era): (Version, Option<u32>)) -> Self {
        Self { version, era }
    }
}

impl From<Position> for (Version, Option<u32>) {
    fn from(position: Position) -> Self {
        (position.version, position.era)
    }
}

/// How far a zone's catalog has come, and by which eras.
///
/// It travels signed with the cluster key, so that a limited peer cannot stop a zone with a lie.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct History {
    pub zone: Name,
    pub version: Version,
    /// The latest eras, oldest first.
    pub eras: Vec<Era>,
}

impl History {
    pub fn new(zone: Name, version: Version, eras: Vec<Era>) -> Self {
        Self { zone, version, eras }
    }

    /// Where it ends.
    pub fn position(&self) -> Position {
        Position { version: self.version, era: self.era_at(self.version) }
    }

    /// The id of the era that gave out `version`, unless that was before the listed ones.
    pub fn era_at(&self, version: Version) -> Option<u32> {
        self.eras.iter().rev().find(|era| era.first <= version).map(|era| era.id)
    }
}
