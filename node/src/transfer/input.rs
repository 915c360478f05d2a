use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use bytes::{Bytes, BytesMut};
use futures::TryStreamExt;
use strew_protocol::{Attributes, Result};

use super::ByteStream;

/// What a put is to store.
pub struct Payload {
    pub bytes: ByteStream,
    pub closing: Closing,
}

impl From<ByteStream> for Payload {
    fn from(bytes: ByteStream) -> Self {
        Self { bytes, closing: Closing::default() }
    }
}

/// Attributes, such as a checksum, that a stream sets before it ends.
#[derive(Clone, Default)]
pub struct Closing(pub Arc<OnceLock<Attributes>>);

impl Closing {
    pub fn add_to(&self, attributes: &Attributes) -> Result<Attributes> {
        attributes.and(self.0.get().into_iter().flat_map(|more| (**more).clone()))
    }
}

/// Cuts a stream into pieces of the sizes asked for, copying only across its chunks.
pub struct Input {
    /// `None` once it has ended.
    stream: Option<ByteStream>,
    chunks: VecDeque<Bytes>,
    buffered: usize,
}

impl Input {
    pub fn new(stream: ByteStream) -> Self {
        Self { stream: Some(stream), chunks: VecDeque::new(), buffered: 0 }
    }

    /// Reads ahead until `bytes` are at hand or the stream ends, and says how many of them there are.
    pub async fn peek(&mut self, bytes: usize) -> Result<usize> {
        while let Some(stream) = self.stream.as_mut().filter(|_| self.buffered < bytes) {
            match stream.try_next().await? {
                Some(chunk) if chunk.is_empty() => {}
                Some(chunk) => {
                    self.buffered += chunk.len();
                    self.chunks.push_back(chunk);
                }
                None => self.stream = None,
            }
        }
        Ok(self.buffered.min(bytes))
    }

    /// The next `bytes`, or all that is left.
    pub async fn take(&mut self, bytes: usize) -> Result<Bytes> {
        let bytes = self.peek(bytes).await?;
        self.buffered -= bytes;
        let first = self.take_from_front(bytes);
        if first.len() == bytes {
            return Ok(first);
        }
        let mut joined = BytesMut::with_capacity(bytes);
        joined.extend_from_slice(&first);
        while joined.len() < bytes {
            joined.extend_from_slice(&self.take_from_front(bytes - joined.len()));
        }
        Ok(joined.freeze())
    }

    /// The next bytes as they came, or `None` at the end.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        self.peek(1).await?;
        let chunk = self.chunks.pop_front();
        self.buffered -= chunk.as_ref().map_or(0, Bytes::len);
        Ok(chunk)
    }

    fn take_from_front(&mut self, most: usize) -> Bytes {
        match self.chunks.front_mut() {
            Some(front) if front.len() > most => front.split_to(most),
            _ => self.chunks.pop_front().unwrap_or_default(),
        }
    }
}
