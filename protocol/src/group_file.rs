//! A group's file: its content, then a trailer that lets the file stand alone.
//!
//! ```text
//! content | record of (group id, label) | record length (4, big-endian) | "strewgrp"
//! ```

use crate::encoding::{DecodeError, decode_record, encode_record};
use crate::limits::MAX_MESSAGE_BYTES;
use crate::{GroupId, Label};

const MAGIC: &[u8; 8] = b"strewgrp";
const END_BYTES: usize = 4 + MAGIC.len();

pub fn trailer(id: GroupId, label: &Label) -> Vec<u8> {
    let mut bytes = encode_record(&(id, label));
    bytes.extend((bytes.len() as u32).to_be_bytes());
    bytes.extend(MAGIC);
    bytes
}

/// The id and the label in a file of `size` bytes. `read` is given an offset and a length within it.
pub fn read_trailer<E: From<DecodeError>>(
    size: u64,
    read: impl Fn(u64, usize) -> Result<Vec<u8>, E>,
) -> Result<(GroupId, Label), E> {
    let end_at = size.checked_sub(END_BYTES as u64).ok_or(DecodeError::Damaged)?;
    let end = read(end_at, END_BYTES)?;
    let length =
        end.strip_suffix(MAGIC).and_then(|length| length.try_into().ok()).map(u32::from_be_bytes);
    let length = length
        .filter(|&length| length as usize <= MAX_MESSAGE_BYTES)
        .ok_or(DecodeError::Damaged)?;
    let record_at = end_at.checked_sub(length.into()).ok_or(DecodeError::Damaged)?;
    Ok(decode_record(&read(record_at, length as usize)?)?)
}
