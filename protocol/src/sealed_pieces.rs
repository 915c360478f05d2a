//! The shape of an encrypted object that was uploaded in pieces.
//!
//! Pieces come in any order and may be sent again, so each is a stream with a key of its own. Every
//! segment begins with the salt of that key, so that a range can be read without the piece's start.

use std::fmt;
use std::ops::Range;

use crate::Seal;
use crate::limits::{MAX_OBJECT_BYTES, MAX_PIECES};

/// How much plaintext each piece has. Its text has runs of equal sizes: `8388608x12,70x1`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct SealedPieces(Vec<u64>);

/// One segment of one piece.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PieceSegment {
    /// Counted from its piece's start.
    pub position: u64,
    pub is_last: bool,
    /// Where its bytes are in the whole object: as plaintext, and as they are stored.
    pub plain: Range<u64>,
    pub stored: Range<u64>,
}

impl SealedPieces {
    /// The attribute of the object that has its text.
    pub const ATTRIBUTE: &str = "sealed-pieces";
    pub const SALT_BYTES: u64 = 16;
    const OVERHEAD_BYTES: u64 = Self::SALT_BYTES + Seal::TAG_BYTES;
    const STORED_SEGMENT_BYTES: u64 = Seal::SEGMENT_BYTES + Self::OVERHEAD_BYTES;

    /// From the size of each piece as it is stored.
    pub fn of_stored(sizes: impl IntoIterator<Item = u64>) -> Self {
        Self(sizes.into_iter().map(Self::plain_size).collect())
    }

    /// `None` unless the text describes an object of exactly `stored` bytes.
    pub fn parse(text: &str, stored: u64) -> Option<Self> {
        let mut sizes = Vec::new();
        for run in text.split(',') {
            let (size, count) = run.split_once('x')?;
            let (size, count): (u64, u16) = (size.parse().ok()?, count.parse().ok()?);
            if size > MAX_OBJECT_BYTES || sizes.len() + usize::from(count) > MAX_PIECES.into() {
                return None;
            }
            sizes.extend(std::iter::repeat_n(size, count.into()));
        }
        Some(Self(sizes)).filter(|pieces| pieces.stored() == stored)
    }

    /// The bytes that one piece takes.
    pub fn stored_size(plain: u64) -> u64 {
        plain.saturating_add(Seal::segments(&(0..plain)).end * Self::OVERHEAD_BYTES)
    }

    /// The plaintext in one piece.
    pub fn plain_size(stored: u64) -> u64 {
        stored.saturating_sub(stored.div_ceil(Self::STORED_SEGMENT_BYTES) * Self::OVERHEAD_BYTES)
    }

    /// The plaintext in all.
    pub fn size(&self) -> u64 {
        self.0.iter().sum()
    }

    fn stored(&self) -> u64 {
        self.0.iter().copied().map(Self::stored_size).sum()
    }

    /// The stored bytes that hold these bytes of plaintext.
    pub fn cover(self, wanted: Range<u64>) -> Range<u64> {
        let stored = self.segments(wanted).map(|segment| segment.stored);
        stored.reduce(|all, next| all.start..next.end).unwrap_or_default()
    }

    /// The segments that hold these bytes of plaintext, with those of any empty pieces that touch them.
    pub fn segments(self, wanted: Range<u64>) -> impl Iterator<Item = PieceSegment> + Send {
        let placed = self.0.into_iter().scan((0, 0), |(plain, stored), size| {
            let start = (*plain, *stored);
            (*plain, *stored) = (*plain + size, *stored + Self::stored_size(size));
            Some((start, size))
        });
        placed.flat_map(move |((plain_start, stored_start), size)| {
            let within = |offset: u64| offset.saturating_sub(plain_start).min(size);
            let own = within(wanted.start)..within(wanted.end);
            let is_wanted = match size {
                0 => (wanted.start..=wanted.end).contains(&plain_start),
                _ => !own.is_empty(),
            };
            let positions = if is_wanted { Seal::segments(&own) } else { 0..0 };
            positions.map(move |position| {
                let offset = position * Seal::SEGMENT_BYTES;
                let length = (size - offset).min(Seal::SEGMENT_BYTES);
                let stored = stored_start + position * Self::STORED_SEGMENT_BYTES;
                PieceSegment {
                    position,
                    is_last: offset + length == size,
                    plain: plain_start + offset..plain_start + offset + length,
                    stored: stored..stored + length + Self::OVERHEAD_BYTES,
                }
            })
        })
    }
}

impl fmt::Display for SealedPieces {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let runs = self.0.chunk_by(|a, b| a == b).map(|run| format!("{}x{}", run[0], run.len()));
        f.write_str(&runs.collect::<Vec<_>>().join(","))
    }
}
