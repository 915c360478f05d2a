use std::fmt;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

/// An Ed25519 public key: the identity of a peer, a cluster or an invite.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(#[serde(with = "serde_bytes")] pub [u8; 32]);

impl PublicKey {
    /// The short form that stands for this key in manifests.
    pub fn id(&self) -> PeerId {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        PeerId(u64::from_be_bytes([a, b, c, d, e, f, g, h]))
    }
}

/// An Ed25519 signature.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "serde_bytes")] pub [u8; 64]);

/// The first eight bytes of a peer's key. The registry admits no two members that share them.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct PeerId(pub u64);

impl fmt::Display for PeerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// One start of a peer. Later runs are greater.
///
/// The low bits are random, so that a folder restored from a copy does not repeat a run.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Run(pub u64);

impl Run {
    /// A run that comes after this one.
    #[must_use]
    pub fn next(self, random: u32) -> Self {
        Self(((self.0 >> 32) + 1) << 32 | u64::from(random))
    }
}

/// Names one write. A retry with the same id is the same write.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(from = "(PeerId, Run, u64)", into = "(PeerId, Run, u64)")]
pub struct WriteId {
    pub peer: PeerId,
    pub run: Run,
    pub sequence: u64,
}

impl From<(PeerId, Run, u64)> for WriteId {
    fn from((peer, run, sequence): (PeerId, Run, u64)) -> Self {
        Self { peer, run, sequence }
    }
}

impl From<WriteId> for (PeerId, Run, u64) {
    fn from(id: WriteId) -> Self {
        (id.peer, id.run, id.sequence)
    }
}

/// Names one placed group: the write that made it and a serial within that write. Never reused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub WriteId, pub u32);

impl GroupId {
    /// The write that made this group.
    pub fn write(self) -> WriteId {
        self.0
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(WriteId { peer, run, sequence }, serial) = self;
        write!(f, "{peer}-{:x}-{sequence:x}-{serial:x}", run.0)
    }
}

/// A manager's identity in Raft. A peer that loses its catalog comes back under a new incarnation,
/// so it cannot vote with forgotten state.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(from = "(PeerId, u32)", into = "(PeerId, u32)")]
pub struct SeatId {
    pub peer: PeerId,
    pub incarnation: u32,
}

impl From<(PeerId, u32)> for SeatId {
    fn from((peer, incarnation): (PeerId, u32)) -> Self {
        Self { peer, incarnation }
    }
}

impl From<SeatId> for (PeerId, u32) {
    fn from(id: SeatId) -> Self {
        (id.peer, id.incarnation)
    }
}

impl fmt::Display for SeatId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{:x}", self.peer, self.incarnation)
    }
}

/// How many times a catalog has been recovered.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Epoch(pub u16);

impl Epoch {
    /// The epoch of the next recovery, or `None` if its versions would pass 2⁵³.
    pub fn next(self) -> Option<Self> {
        (self.0 < (1 << (53 - Version::COUNT_BITS)) - 1).then(|| Self(self.0 + 1))
    }

    /// The version that every change of this epoch comes after.
    pub fn start(self) -> Version {
        Version(u64::from(self.0) << Version::COUNT_BITS)
    }
}

/// A position in a catalog's history. A key's versions only rise, even across deletes and
/// recoveries, and stay below 2⁵³ so that JSON carries them exactly.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Version(pub u64);

impl Version {
    const COUNT_BITS: u32 = 44;

    /// The recovery epoch that gave out this version.
    pub fn epoch(self) -> Epoch {
        Epoch(u16::try_from(self.0 >> Self::COUNT_BITS).unwrap_or(u16::MAX))
    }

    /// The version after this one.
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<u64> for Version {
    fn from(version: u64) -> Self {
        Self(version)
    }
}

/// A BLAKE3 hash.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(#[serde(with = "serde_bytes")] pub [u8; Digest::BYTES]);

impl Digest {
    /// The length of a hash.
    pub const BYTES: usize = 32;

    /// Hashes `bytes`.
    pub fn of(bytes: &[u8]) -> Self {
        blake3::hash(bytes).into()
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER.encode_write(&self.0, f)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_of_the_last_epoch_still_fit_json() {
        let last = std::iter::successors(Some(Epoch(0)), |epoch| epoch.next()).last().unwrap();
        let highest = Version(last.start().0 + (1 << Version::COUNT_BITS) - 1);
        assert_eq!(highest.0, (1 << 53) - 1);
        assert_eq!(highest.epoch(), last);
    }

    #[test]
    fn a_later_run_is_greater_whatever_its_random_bits() {
        let first = Run::default().next(u32::MAX);
        assert!(first.next(0) > first);
    }
}
