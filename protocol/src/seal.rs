//! The shape of an encrypted object: segments of 64 KiB, the last shorter, each followed by its tag.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// What a reader needs besides the key. It says nothing about the plaintext.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal {
    /// Makes the object's key its own.
    #[serde(with = "serde_bytes")]
    pub salt: [u8; 32],
    /// Tells a wrong key from altered bytes.
    #[serde(with = "serde_bytes")]
    pub check: [u8; 16],
}

impl Seal {
    pub const SEGMENT_BYTES: u64 = 64 << 10;
    pub const TAG_BYTES: u64 = 16;
    pub const SEALED_SEGMENT_BYTES: u64 = Self::SEGMENT_BYTES + Self::TAG_BYTES;

    /// The segments that hold these bytes of plaintext. Even no bytes have one.
    pub fn segments(plain: &Range<u64>) -> Range<u64> {
        plain.start / Self::SEGMENT_BYTES..plain.end.div_ceil(Self::SEGMENT_BYTES).max(1)
    }

    pub fn sealed_size(plain: u64) -> u64 {
        plain.saturating_add(Self::segments(&(0..plain)).end * Self::TAG_BYTES)
    }

    pub fn plain_size(sealed: u64) -> u64 {
        sealed.saturating_sub(sealed.div_ceil(Self::SEALED_SEGMENT_BYTES) * Self::TAG_BYTES)
    }

    /// The stored bytes that hold these bytes of plaintext, in an object of `sealed` bytes.
    pub fn cover(plain: &Range<u64>, sealed: u64) -> Range<u64> {
        let Range { start, end } = Self::segments(plain);
        let offset = |segment: u64| segment.saturating_mul(Self::SEALED_SEGMENT_BYTES).min(sealed);
        offset(start)..offset(end)
    }
}
