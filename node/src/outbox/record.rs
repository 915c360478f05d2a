//! A small entry on disk: a record in a segment, whose id is its number and whose body is its bytes.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use strew_protocol::calls::control::Put;
use strew_protocol::encoding::{encode, is_default};
use strew_protocol::limits::KIB;
use strew_protocol::{
    Ack, Attributes, BucketName, Digest, Key, Location, Metadata, ObjectName, Policy, Seal,
    Strategy,
};

use super::file::{Record, State};

/// A larger entry has a file to itself.
pub const MAX_SMALL_BYTES: usize = 64 * KIB;
/// About what a record's frame and its rows in the index take.
const FRAME_AND_ROWS_BYTES: u64 = 96;

/// What a record says of its put. It is written beside each reading, so its names are one letter
/// long and its defaults are left out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Meta {
    #[serde(rename = "b")]
    bucket: BucketName,
    #[serde(rename = "k")]
    key: Key,
    #[serde(rename = "n")]
    pub size: u64,
    #[serde(rename = "t")]
    pub ticket: u64,
    #[serde(rename = "w")]
    time_ms: u64,
    #[serde(rename = "s", default, skip_serializing_if = "is_default")]
    pub state: State,
    /// Rises with each change of state, so that an older copy of the record never wins.
    #[serde(rename = "r", default, skip_serializing_if = "is_default")]
    pub revision: u64,
    #[serde(rename = "p", default, skip_serializing_if = "is_default")]
    policy: Policy,
    #[serde(rename = "y", default, skip_serializing_if = "is_default")]
    strategy: Strategy,
    #[serde(rename = "g", default, skip_serializing_if = "is_default")]
    group: Option<u8>,
    #[serde(rename = "m", default, skip_serializing_if = "is_default")]
    meta: Metadata,
    #[serde(rename = "a", default, skip_serializing_if = "is_default")]
    attributes: Attributes,
    #[serde(rename = "l", default, skip_serializing_if = "is_default")]
    location: Option<Location>,
    #[serde(rename = "x", default, skip_serializing_if = "is_default")]
    ttl_ms: Option<u64>,
    #[serde(rename = "e", default, skip_serializing_if = "is_default")]
    seal: Option<Seal>,
    #[serde(rename = "o", default, skip_serializing_if = "is_default")]
    needs_bucket: bool,
}

impl Meta {
    /// For a put that is queued now, with a new ticket.
    pub fn new(put: Put, size: u64, time_ms: u64) -> Self {
        Self {
            bucket: put.name.bucket,
            key: put.name.key,
            size,
            ticket: rand::random(),
            time_ms,
            state: State::Queued,
            revision: 0,
            policy: put.policy,
            strategy: put.strategy,
            group: (put.group != 1).then_some(put.group),
            meta: put.meta,
            attributes: put.attributes,
            location: put.location,
            ttl_ms: put.ttl_ms,
            seal: put.seal,
            needs_bucket: put.needs_bucket,
        }
    }

    pub fn name(&self) -> ObjectName {
        ObjectName { bucket: self.bucket.clone(), key: self.key.clone() }
    }

    /// What the entry takes on disk beside its bytes.
    pub fn overhead(&self) -> u64 {
        encode(self).len() as u64 + FRAME_AND_ROWS_BYTES
    }

    /// The same facts as a large entry's file has.
    pub fn into_record(self, body: &Bytes) -> Record {
        let name = self.name();
        let put = Put {
            size: Some(self.size),
            policy: self.policy,
            strategy: self.strategy,
            group: self.group.unwrap_or(1),
            ack: Ack::Local,
            meta: self.meta,
            location: self.location,
            ttl_ms: self.ttl_ms,
            attributes: self.attributes,
            needs_bucket: self.needs_bucket,
            seal: self.seal,
            ..Put::of(name)
        };
        let blake3 = Digest::of(body);
        Record { put, size: self.size, blake3, ticket: self.ticket, time_ms: self.time_ms }
    }
}
