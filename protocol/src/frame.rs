//! The frame that carries every call and reply: a fixed head, a CBOR message, a raw payload.
//!
//! ```text
//! call id (4) | method (2) | message length (4) | payload length (4) | message | payload
//! ```
//! Numbers are big-endian. Object bytes travel as the payload, so they are never copied into CBOR.

use bytes::Bytes;

use crate::limits::{MAX_MESSAGE_BYTES, MAX_PAYLOAD_BYTES};

/// One call or reply.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Frame {
    /// Pairs a reply with its call, since replies come in any order.
    pub id: u32,
    pub method: u16,
    pub message: Vec<u8>,
    pub payload: Bytes,
}

impl Frame {
    /// The head that announces this frame, if it is within the limits.
    pub fn head(&self) -> Result<Head, Oversized> {
        Head::checked(self.id, self.method, self.message.len(), self.payload.len())
    }
}

/// The start of a frame. Its lengths are within the limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Head {
    pub id: u32,
    pub method: u16,
    pub message_bytes: usize,
    pub payload_bytes: usize,
}

/// A frame is larger than any that a peer sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a frame's {what} has {bytes} bytes, over the limit of {limit}")]
pub struct Oversized {
    what: &'static str,
    bytes: usize,
    limit: usize,
}

impl Head {
    /// The length of an encoded head.
    pub const BYTES: usize = 14;

    /// Reads a head, and refuses an oversized frame before any of it is buffered.
    pub fn decode(bytes: [u8; Self::BYTES]) -> Result<Self, Oversized> {
        let number = |at: usize| {
            u32::from_be_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
        };
        let method = u16::from_be_bytes([bytes[4], bytes[5]]);
        Self::checked(number(0), method, number(6) as usize, number(10) as usize)
    }

    /// The bytes that go on the wire.
    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..4].copy_from_slice(&self.id.to_be_bytes());
        bytes[4..6].copy_from_slice(&self.method.to_be_bytes());
        bytes[6..10].copy_from_slice(&(self.message_bytes as u32).to_be_bytes());
        bytes[10..].copy_from_slice(&(self.payload_bytes as u32).to_be_bytes());
        bytes
    }

    /// Refuses one whose message is longer than this sender's may be.
    pub fn within(self, limit: usize) -> Result<Self, Oversized> {
        let bytes = self.message_bytes;
        if bytes > limit { Err(Oversized { what: "message", bytes, limit }) } else { Ok(self) }
    }

    /// The bytes that follow the head.
    pub fn body_bytes(self) -> usize {
        self.message_bytes + self.payload_bytes
    }

    fn checked(
        id: u32,
        method: u16,
        message_bytes: usize,
        payload_bytes: usize,
    ) -> Result<Self, Oversized> {
        for (what, bytes, limit) in [
            ("message", message_bytes, MAX_MESSAGE_BYTES),
            ("payload", payload_bytes, MAX_PAYLOAD_BYTES),
        ] {
            if bytes > limit {
                return Err(Oversized { what, bytes, limit });
            }
        }
        Ok(Self { id, method, message_bytes, payload_bytes })
    }
}
