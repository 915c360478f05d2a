//! A segment: a file of records that is only appended to.
//!
//! ```text
//! record = head | key | value
//! head   = F5 5E | key length (4) | value length (4) | check of the head (2) | checksum (8)
//! ```
//!
//! Numbers are big-endian. The checksum covers the key and the value. Both checks also cover the
//! record's [`Position`], so a record that lies inside another's value is never taken for one. That
//! lets a reader search for the next record after a damaged one.

use std::fmt;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::encoding::{DecodeError, decode, encode};
use crate::limits::MAX_MESSAGE_BYTES;

/// The length of a record's head.
pub const HEAD_BYTES: usize = 20;
const MAGIC: [u8; 2] = [0xF5, 0x5E];
const CHECKSUM_AT: usize = 12;

/// What the labels of small groups have in common. It is part of the disk format.
const DICTIONARY: &[u8] = b"\xa1ferased\x82\x1b\xa1dmeta\xa1hlocation\x82fttl_ms\x1a\
    fpolicy\xa1hreplicas\xa1kreliability\xfb\xa1dcode\x82fticket\x1beepoch\
    jattributes\xa2lcontent-typex\x18application/octet-streamdetagx \
    \xa1fstored\x83\x82\x83\x1b\xa4dname\xa2fbucketckeyfheader\xa7ewrite\x83\x1b\
    gversion\x00lmeta_version\x00gtime_ms\x00dsize\x18eparts\x01fblake3X \
    eindex\x00dpart\xa2eshape\x83\x18\x01\x1a\x00\x10\x00\x00fgroups\x83\xa4bid\x82\x83\x1b\
    \x00fholder\x1bifragments\x82\x00\x01fdigestX ";

/// Names a segment. Later ones are greater, and the low bits are random, so that no writer of a
/// value can know the checks that a record there would need.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[non_exhaustive]
pub struct SegmentId(pub u64);

impl SegmentId {
    /// The segment with this number.
    pub fn new(number: u64) -> Self {
        Self(number)
    }

    /// A segment that comes after this one.
    #[must_use]
    pub fn next(self, random: u32) -> Self {
        Self(((self.0 >> 32) + 1) << 32 | u64::from(random))
    }

    /// The segment that a file's name or path stands for, as in `NAME.0000000a5f00c3d1.log`.
    pub fn of_file(path: &str) -> Option<Self> {
        let digits = path.strip_suffix(".log")?.rsplit(['.', '/']).next()?;
        let id = Self(u64::from_str_radix(digits, 16).ok()?);
        (id.to_string() == digits).then_some(id)
    }

    /// The position `offset` bytes into it.
    pub fn at(self, offset: u64) -> Position {
        Position { segment: self, offset }
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

/// A place in a segment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Position {
    pub segment: SegmentId,
    pub offset: u64,
}

impl Position {
    /// The position `bytes` further on.
    #[must_use]
    pub fn after(self, bytes: usize) -> Self {
        self.segment.at(self.offset.saturating_add(bytes as u64))
    }
}

/// A record that matches its checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record<'a> {
    pub position: Position,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Record<'_> {
    /// Its length, with its head.
    pub fn size(&self) -> usize {
        HEAD_BYTES + self.key.len() + self.value.len()
    }
}

/// Adds a record to `bytes`, whose first byte is to be written at `start`. The key and the value
/// must each be shorter than 4 GiB.
pub fn append(bytes: &mut Vec<u8>, start: Position, key: &[u8], value: &[u8]) {
    let at = bytes.len();
    bytes.extend(MAGIC);
    bytes.extend((key.len() as u32).to_be_bytes());
    bytes.extend((value.len() as u32).to_be_bytes());
    let seed = hash_head(&bytes[at..], start.after(at));
    bytes.extend((seed as u16).to_be_bytes());
    bytes.extend([0; 8]);
    bytes.extend_from_slice(key);
    bytes.extend_from_slice(value);
    let checksum = xxh3_64_with_seed(&bytes[at + HEAD_BYTES..], seed);
    bytes[at + CHECKSUM_AT..at + HEAD_BYTES].copy_from_slice(&checksum.to_be_bytes());
}

/// The record that `bytes` begin with, if it is whole. They were read at `position`.
pub fn read(bytes: &[u8], position: Position) -> Option<Record<'_>> {
    let head = bytes.first_chunk()?;
    let (seed, value) = read_head(head, position)?;
    let content = bytes.get(HEAD_BYTES..value.end)?;
    let is_whole = xxh3_64_with_seed(content, seed).to_be_bytes() == head[CHECKSUM_AT..];
    let (key, value) = content.split_at(value.start - HEAD_BYTES);
    is_whole.then_some(Record { position, key, value })
}

/// Every whole record in `bytes`, which were read at `start`. It passes over whatever lies between.
pub fn scan(bytes: &[u8], start: Position) -> impl Iterator<Item = Record<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            at += memchr::memchr(MAGIC[0], bytes.get(at..)?)?;
            let found = read(&bytes[at..], start.after(at));
            at += found.map_or(1, |record| record.size());
            if found.is_some() {
                return found;
            }
        }
    })
}

/// Where the value of a damaged record may lie in `bytes`: where its head says, or where that would
/// say with one bit flipped back. It is for values that can check and mend themselves.
pub fn guess_values(bytes: &[u8], position: Position) -> Vec<Range<usize>> {
    let Some(&head) = bytes.first_chunk::<HEAD_BYTES>() else { return Vec::new() };
    let flipped = (0..8 * CHECKSUM_AT).map(|bit| {
        let mut head = head;
        head[bit / 8] ^= 1 << (bit % 8);
        head
    });
    let heads = std::iter::once(head).chain(flipped);
    let values = heads.filter_map(|head| Some(read_head(&head, position)?.1));
    values.filter(|value| value.end <= bytes.len()).collect()
}

/// Encodes a record's key: CBOR, compressed with LZ4 against the names of the usual fields.
pub fn encode_key<T: Serialize + ?Sized>(key: &T) -> Vec<u8> {
    lz4_flex::block::compress_prepend_size_with_dict(&encode(key), DICTIONARY)
}

/// Decodes what [`encode_key`] wrote.
pub fn decode_key<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let size = bytes.first_chunk().map(|&size| u32::from_le_bytes(size) as usize);
    size.filter(|&size| size <= MAX_MESSAGE_BYTES).ok_or(DecodeError::Damaged)?;
    let cbor = lz4_flex::block::decompress_size_prepended_with_dict(bytes, DICTIONARY);
    decode(&cbor.map_err(|_| DecodeError::Damaged)?)
}

/// The seed of the record's checksum, and where its value lies, counted from its head.
fn read_head(head: &[u8; HEAD_BYTES], position: Position) -> Option<(u64, Range<usize>)> {
    let length = |at: usize| Some(u32::from_be_bytes(*head[at..].first_chunk()?) as usize);
    if head[..2] != MAGIC {
        return None;
    }
    let seed = hash_head(&head[..10], position);
    let start = HEAD_BYTES.checked_add(length(2)?)?;
    let end = start.checked_add(length(6)?)?;
    (head[10..CHECKSUM_AT] == (seed as u16).to_be_bytes()).then_some((seed, start..end))
}

fn hash_head(lengths: &[u8], Position { segment, offset }: Position) -> u64 {
    xxh3_64_with_seed(lengths, xxh3_64_with_seed(&offset.to_be_bytes(), segment.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Position = Position { segment: SegmentId(7), offset: 100 };

    fn values(bytes: &[u8]) -> Vec<&[u8]> {
        scan(bytes, START).map(|record| record.value).collect()
    }

    #[test]
    fn a_flipped_bit_costs_only_the_record_that_it_is_in() {
        let all: [&[u8]; 3] = [b"one", b"two", b"six"];
        let mut bytes = Vec::new();
        all.iter().for_each(|value| append(&mut bytes, START, b"key", value));
        for bit in 0..8 * bytes.len() {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let mut left = all.to_vec();
            left.remove(bit / 8 / (bytes.len() / 3));
            assert_eq!(values(&damaged), left, "bit {bit}");
        }
    }

    #[test]
    fn a_record_inside_a_damaged_one_is_not_taken_for_a_record() {
        let mut inner = Vec::new();
        append(&mut inner, START, b"key", b"inner");
        let mut bytes = Vec::new();
        append(&mut bytes, START, b"", &inner);
        bytes[0] = 0;
        assert_eq!(values(&bytes), [] as [&[u8]; 0]);
    }

    #[test]
    fn a_value_is_found_whichever_bit_of_its_head_has_flipped() {
        let mut bytes = Vec::new();
        append(&mut bytes, START, b"", b"value");
        for bit in 0..8 * HEAD_BYTES {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(guess_values(&damaged, START).contains(&(HEAD_BYTES..bytes.len())));
        }
    }
}
