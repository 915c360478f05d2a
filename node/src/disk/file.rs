//! A group's file: its content, then a trailer that lets the file stand alone.
//!
//! ```text
//! content | record of (group id, label) | record length (4, big-endian) | "strewgrp"
//! ```

use strew_protocol::encoding::{DecodeError, decode_record, encode_record};
use strew_protocol::limits::MAX_MESSAGE_BYTES;
use strew_protocol::{GroupId, Label};

use crate::storage::{File, StoreResult};

pub const FOLDER: &str = "groups";
const MAGIC: &[u8; 8] = b"strewgrp";
const END_BYTES: usize = 4 + MAGIC.len();

pub fn path(id: GroupId) -> String {
    format!("{FOLDER}/{id}")
}

pub fn trailer(id: GroupId, label: &Label) -> Vec<u8> {
    let mut bytes = encode_record(&(id, label));
    bytes.extend((bytes.len() as u32).to_be_bytes());
    bytes.extend(MAGIC);
    bytes
}

/// The id and the label as they were when the group was stored.
pub fn read_trailer(file: &dyn File) -> StoreResult<(GroupId, Label)> {
    let end_at = file.size()?.checked_sub(END_BYTES as u64).ok_or(DecodeError::Damaged)?;
    let end = file.read(end_at, END_BYTES)?;
    let length =
        end.strip_suffix(MAGIC).and_then(|length| length.try_into().ok()).map(u32::from_be_bytes);
    let length = length
        .filter(|&length| length as usize <= MAX_MESSAGE_BYTES)
        .ok_or(DecodeError::Damaged)?;
    let record_at = end_at.checked_sub(length.into()).ok_or(DecodeError::Damaged)?;
    Ok(decode_record(&file.read(record_at, length as usize)?)?)
}
