//! An entry that has been opened, whichever way it is kept.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use strew_protocol::calls::control::{ByteRange, Opened};
use strew_protocol::report::ObjectInfo;
use strew_protocol::{Header, Reliability, Result, Version};

use super::file::{self, Record};
use super::record::Meta;
use crate::storage::{File, StoreError, StoreResult};
use crate::transfer::{ByteStream, select};

/// A queued put, and its bytes.
pub struct Entry {
    pub record: Record,
    body: Body,
}

/// Where an entry's bytes are.
enum Body {
    Read(Bytes),
    File(Arc<dyn File>),
}

impl Entry {
    pub fn small(meta: Meta, bytes: Bytes) -> Self {
        Self { record: meta.into_record(&bytes), body: Body::Read(bytes) }
    }

    /// With `verify` it reads the whole file, to check it.
    pub fn large(file: Arc<dyn File>, verify: bool) -> StoreResult<Self> {
        let record = file::record(&*file)?;
        if verify && !file::is_whole(&*file, &record)? {
            return Err(StoreError::Damaged("its bytes do not match their hash".into()));
        }
        Ok(Self { record, body: Body::File(file) })
    }

    /// Answers a get.
    pub fn open(&self, range: Option<ByteRange>) -> Result<(Opened, ByteStream)> {
        let info = describe(self.record.clone());
        let (opened, range) = select(range, info, self.record.put.seal, self.record.size)?;
        Ok((opened, self.stream(range)))
    }

    pub fn stream(&self, range: Range<u64>) -> ByteStream {
        match &self.body {
            Body::File(file) => file::stream(file.clone(), range),
            Body::Read(bytes) => {
                let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
                let piece = bytes.slice(within(range.start.min(range.end))..within(range.end));
                futures::stream::iter((!piece.is_empty()).then_some(Ok(piece))).boxed()
            }
        }
    }
}

pub fn describe(Record { put, size, blake3, time_ms, .. }: Record) -> ObjectInfo {
    let blake3 = put.seal.is_none().then_some(blake3);
    let header = Header {
        size,
        blake3,
        seal: put.seal,
        attributes: put.attributes.clone(),
        ..Header::default()
    };
    ObjectInfo {
        bucket: put.name.bucket,
        key: put.name.key,
        size: header.plain_size(),
        encrypted: put.seal.is_some(),
        blake3: blake3.map(|hash| hash.to_string()),
        version: Version::default(),
        meta_version: Version::default(),
        modified_ms: time_ms,
        meta: put.meta,
        etag: header.etag(),
        attributes: put.attributes,
        location: put.location,
        ttl_ms: put.ttl_ms,
        queued: true,
        policy: put.policy,
        strategy: put.strategy,
        target: put.policy.target(),
        reliability: Reliability::clamped(0.0),
        under_target: true,
        stored_bytes: 0,
        parts: Vec::new(),
        explanation: Vec::new(),
    }
}
