//! A large entry on disk: the object's bytes verbatim, a record of the put, and that record's length.
//!
//! Its name is its number, and then its state. A change of state is a rename.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use serde::{Deserialize, Serialize};
use strew_protocol::Digest;
use strew_protocol::calls::control::Put;
use strew_protocol::encoding::{decode_record, encode_record};
use strew_protocol::limits::MIB;

use crate::storage::{File, StoreError, StoreResult};
use crate::tasks::blocking;
use crate::transfer::ByteStream;

pub const FOLDER: &str = "outbox";

/// How far an entry has come. A large one's file name says so, and a small one's record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    /// It is still being written, and was never acknowledged.
    Draft,
    #[default]
    Queued,
    /// The cluster turned it down. It is tried again now and then.
    Refused,
    /// It was turned down, and its key has been written since. It is kept, and never sent.
    Replaced,
    /// Its file does not say what it is. Only the index has this state, so no file is named for it.
    Unreadable,
}

const SUFFIXES: [(State, &str); 4] = [
    (State::Draft, "draft"),
    (State::Queued, "queued"),
    (State::Refused, "refused"),
    (State::Replaced, "replaced"),
];

/// The put that an entry stands for.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    pub put: Put,
    pub size: u64,
    pub blake3: Digest,
    /// Random, so that a folder restored from a copy cannot pass a new entry off as an old one.
    pub ticket: u64,
    pub time_ms: u64,
}

pub fn path(number: u64, state: State) -> String {
    let suffix = SUFFIXES.get(state as usize).map_or("unreadable", |(_, suffix)| suffix);
    format!("{FOLDER}/{number}.{suffix}")
}

pub fn parse(name: &str) -> Option<(u64, State)> {
    let (number, suffix) = name.split_once('.')?;
    Some((number.parse().ok()?, SUFFIXES.iter().find(|(_, known)| *known == suffix)?.0))
}

/// Ends a file whose bytes are written, and syncs it.
pub fn seal(file: &dyn File, record: &Record) -> io::Result<()> {
    let mut bytes = encode_record(record);
    bytes.extend((bytes.len() as u32).to_be_bytes());
    file.write(record.size, &bytes)?;
    file.sync()
}

pub fn record(file: &dyn File) -> StoreResult<Record> {
    let cut = || StoreError::Damaged("the file is cut short".into());
    let (end, mut length) = (file.size()?.checked_sub(4).ok_or_else(cut)?, [0; 4]);
    file.read_into(end, &mut length)?;
    let length = (u32::from_be_bytes(length) as usize).min(MIB);
    Ok(decode_record(&file.read(end.checked_sub(length as u64).ok_or_else(cut)?, length)?)?)
}

pub fn is_whole(file: &dyn File, record: &Record) -> io::Result<bool> {
    let mut hasher = blake3::Hasher::new();
    for offset in (0..record.size).step_by(MIB) {
        hasher.update(&file.read(offset, (record.size - offset).min(MIB as u64) as usize)?);
    }
    Ok(Digest::from(hasher.finalize()) == record.blake3)
}

pub fn stream(file: Arc<dyn File>, range: std::ops::Range<u64>) -> ByteStream {
    let end = range.end;
    let piece = move |offset: u64| {
        let file = file.clone();
        blocking(move || {
            Ok(Bytes::from(file.read(offset, (end - offset).min(MIB as u64) as usize)?))
        })
    };
    futures::stream::iter(range.step_by(MIB)).then(piece).boxed()
}
