//! Checks and mends bytes whose loss would cost more than themselves, such as a block of an index.
//!
//! ```text
//! content | checksum (8) | parity
//! ```
//!
//! The content and its checksum are cut into 32 shards, and the parity is their exclusive or. Damage
//! within one shard is mended, by trying each shard until the checksum matches.

use std::borrow::Cow;

use xxhash_rust::xxh3::xxh3_64;

use crate::encoding::DecodeError;

const SHARDS: usize = 32;
const CHECKSUM_BYTES: usize = 8;
/// LZ4 can do no better than this.
const MAX_RATIO: usize = 255;

/// How long `content_bytes` become.
pub fn protected_size(content_bytes: usize) -> usize {
    let checked = content_bytes + CHECKSUM_BYTES;
    checked + checked.div_ceil(SHARDS)
}

/// Adds a checksum and parity.
pub fn protect(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(xxh3_64(&bytes).to_be_bytes());
    let mut parity = vec![0; bytes.len().div_ceil(SHARDS)];
    bytes.chunks(parity.len()).for_each(|shard| xor(&mut parity, shard));
    bytes.extend(parity);
    bytes
}

/// The content that [`protect`] was given. It is owned if it had to be mended.
pub fn recover(bytes: &[u8]) -> Result<Cow<'_, [u8]>, DecodeError> {
    let (checked, parity) = bytes.split_at(bytes.len() - bytes.len().div_ceil(SHARDS + 1));
    let content_bytes = checked.len().checked_sub(CHECKSUM_BYTES).ok_or(DecodeError::Damaged)?;
    let is_whole = |checked: &[u8]| {
        let (content, checksum) = checked.split_at(content_bytes);
        xxh3_64(content).to_be_bytes() == checksum
    };
    if is_whole(checked) {
        return Ok(checked[..content_bytes].into());
    }
    let mut difference = parity.to_vec();
    checked.chunks(parity.len()).for_each(|shard| xor(&mut difference, shard));
    let mut mended = checked.to_vec();
    for start in (0..checked.len()).step_by(parity.len()) {
        xor(&mut mended[start..], &difference);
        if is_whole(&mended) {
            mended.truncate(content_bytes);
            return Ok(mended.into());
        }
        xor(&mut mended[start..], &difference);
    }
    Err(DecodeError::Damaged)
}

/// Compresses with LZ4, after the length (4, little-endian).
pub fn compress(bytes: &[u8]) -> Vec<u8> {
    lz4_flex::block::compress_prepend_size(bytes)
}

/// Undoes [`compress`].
pub fn decompress(bytes: &[u8]) -> Result<Vec<u8>, DecodeError> {
    let size = bytes.first_chunk().map(|&size| u32::from_le_bytes(size) as usize);
    size.filter(|size| size / MAX_RATIO <= bytes.len()).ok_or(DecodeError::Damaged)?;
    lz4_flex::block::decompress_size_prepended(bytes).map_err(|_| DecodeError::Damaged)
}

fn xor(target: &mut [u8], source: &[u8]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target ^= source);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_one_damaged_byte_is_mended() {
        for size in (0..70).chain([1000]) {
            let content: Vec<u8> = (0..size).map(|at| at as u8).collect();
            let protected = protect(content.clone());
            assert_eq!(protected.len(), protected_size(size));
            for at in 0..protected.len() {
                let mut damaged = protected.clone();
                damaged[at] ^= 0x5A;
                assert_eq!(recover(&damaged).as_deref(), Ok(&content[..]), "{at} of {size}");
            }
        }
    }

    #[test]
    fn damage_in_two_shards_is_reported() {
        let mut damaged = protect(vec![1; 1000]);
        damaged[0] = 2;
        damaged[500] = 3;
        assert_eq!(recover(&damaged), Err(DecodeError::Damaged));
    }
}
