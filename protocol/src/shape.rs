//! The arithmetic of stripes and fragments.
//!
//! A group's content is its *slices* in stripe order, a slice being its fragments of one stripe.
//! If there are several, their hashes follow. The group's digest is the hash of those hashes.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::limits::{KIB, MAX_FRAGMENTS, MAX_PART_BYTES, MAX_STRIPE_BYTES};
use crate::{Digest, Error, Result};

const FRAGMENT_BYTES: Range<usize> = 4 * KIB..256 * KIB;

/// How a part is cut into stripes and fragments.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(u64, u8, u32)", into = "(u64, u8, u32)")]
pub struct Shape {
    size: u64,
    need: u8,
    fragment_bytes: u32,
}

impl Shape {
    /// The shape in which this release writes `size` bytes, when `need` fragments rebuild a stripe.
    pub fn new(size: u64, need: u8) -> Self {
        let need = need.clamp(1, MAX_FRAGMENTS);
        let fragment_bytes =
            (MAX_STRIPE_BYTES / usize::from(need).next_power_of_two()).min(FRAGMENT_BYTES.end);
        Self { size: size.min(MAX_PART_BYTES), need, fragment_bytes: fragment_bytes as u32 }
    }

    /// The object bytes in the part.
    pub fn size(self) -> u64 {
        self.size
    }

    /// How many fragments rebuild a stripe.
    pub fn need(self) -> u8 {
        self.need
    }

    /// The object bytes in every stripe but the last.
    pub fn full_stripe_bytes(self) -> u64 {
        u64::from(self.fragment_bytes) * u64::from(self.need)
    }

    /// How many stripes there are. An empty part has one, so that it has groups like any other.
    pub fn stripes(self) -> u64 {
        self.size.div_ceil(self.full_stripe_bytes()).max(1)
    }

    /// The bytes of the part that `stripe` covers.
    pub fn stripe_range(self, stripe: u64) -> Range<u64> {
        let full = self.full_stripe_bytes();
        (stripe * full).min(self.size)..((stripe + 1) * full).min(self.size)
    }

    /// Where `stripe`'s slice lies in a group of `count` fragments a stripe.
    pub fn slice_range(self, stripe: u64, count: u8) -> Range<u64> {
        let covered = self.stripe_range(stripe);
        let fragment = (covered.end - covered.start).div_ceil(self.need.into());
        let start = stripe * u64::from(self.fragment_bytes) * u64::from(count);
        start..start + fragment * u64::from(count)
    }

    /// The fragment bytes in such a group.
    pub fn group_bytes(self, count: u8) -> u64 {
        self.slice_range(self.stripes() - 1, count).end
    }

    /// Where the slices' hashes lie in such a group. A single slice needs none.
    pub fn hashes_range(self, count: u8) -> Range<u64> {
        let start = self.group_bytes(count);
        let listed = if self.stripes() == 1 { 0 } else { self.stripes() };
        start..start + listed * Digest::BYTES as u64
    }
}

impl TryFrom<(u64, u8, u32)> for Shape {
    type Error = Error;

    fn try_from((size, need, fragment_bytes): (u64, u8, u32)) -> Result<Self> {
        let shape = Self { size, need, fragment_bytes };
        let sound = size <= MAX_PART_BYTES
            && (1..=MAX_FRAGMENTS).contains(&need)
            && fragment_bytes as usize >= FRAGMENT_BYTES.start
            && shape.full_stripe_bytes() <= MAX_STRIPE_BYTES as u64;
        sound.then_some(shape).ok_or_else(|| Error::invalid("a part's shape is out of range"))
    }
}

impl From<Shape> for (u64, u8, u32) {
    fn from(shape: Shape) -> Self {
        (shape.size, shape.need, shape.fragment_bytes)
    }
}

/// Which fragments of each stripe a group holds. Every replica holds fragment 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "(u8, u8)", into = "(u8, u8)")]
pub struct Fragments {
    first: u8,
    count: u8,
}

impl Fragments {
    /// `count` fragments from `first` on, if a stripe can have them.
    pub fn new(first: u8, count: u8) -> Option<Self> {
        (count >= 1 && first.saturating_add(count) <= MAX_FRAGMENTS)
            .then_some(Self { first, count })
    }

    /// All the data fragments: a whole replica.
    pub fn whole(need: u8) -> Self {
        Self { first: 0, count: need.clamp(1, MAX_FRAGMENTS) }
    }

    /// How many fragments these are.
    pub fn count(self) -> u8 {
        self.count
    }

    /// Their positions in a stripe.
    pub fn indexes(self) -> Range<usize> {
        self.first.into()..(self.first + self.count).into()
    }

    /// Their positions as a set of bits.
    pub fn bits(self) -> u128 {
        u128::MAX >> (u128::BITS - u32::from(self.count)) << self.first
    }
}

impl TryFrom<(u8, u8)> for Fragments {
    type Error = Error;

    fn try_from((first, count): (u8, u8)) -> Result<Self> {
        Self::new(first, count)
            .ok_or_else(|| Error::invalid("a group's fragments are out of range"))
    }
}

impl From<Fragments> for (u8, u8) {
    fn from(fragments: Fragments) -> Self {
        (fragments.first, fragments.count)
    }
}
