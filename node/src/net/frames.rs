//! Reads and writes frames on any byte stream.

use std::io;

use strew_protocol::frame::{Frame, Head};
use tokio::io::{
    AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter,
};

/// Small frames share a buffer of this size, and larger payloads bypass it.
const BUFFER_BYTES: usize = 8 * 1024;

/// The reading half of a stream of frames.
pub struct FrameReader<R>(BufReader<R>);

impl<R: AsyncRead + Unpin> FrameReader<R> {
    pub fn new(stream: R) -> Self {
        Self(BufReader::with_capacity(BUFFER_BYTES, stream))
    }

    pub fn get_ref(&self) -> &R {
        self.0.get_ref()
    }

    /// The next frame's head, or `None` if the stream ended between frames.
    pub async fn head(&mut self) -> io::Result<Option<Head>> {
        if self.0.fill_buf().await?.is_empty() {
            return Ok(None);
        }
        let mut bytes = [0; Head::BYTES];
        self.0.read_exact(&mut bytes).await?;
        Head::decode(bytes)
            .map(Some)
            .map_err(|oversized| io::Error::new(io::ErrorKind::InvalidData, oversized))
    }

    /// The rest of the frame that `head` announced.
    pub async fn body(&mut self, head: Head) -> io::Result<Frame> {
        let (mut message, mut payload) = (vec![0; head.message_bytes], vec![0; head.payload_bytes]);
        self.0.read_exact(&mut message).await?;
        self.0.read_exact(&mut payload).await?;
        Ok(Frame { id: head.id, method: head.method, message, payload: payload.into() })
    }

    /// A frame that must come.
    pub async fn frame(&mut self) -> io::Result<Frame> {
        let head = self.head().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
        self.body(head).await
    }
}

/// The writing half of a stream of frames.
pub struct FrameWriter<W>(BufWriter<W>);

impl<W: AsyncWrite + Unpin> FrameWriter<W> {
    pub fn new(stream: W) -> Self {
        Self(BufWriter::with_capacity(BUFFER_BYTES, stream))
    }

    /// Writes a frame. With `more` to follow at once, they leave together.
    pub async fn write(&mut self, frame: &Frame, more: bool) -> io::Result<()> {
        self.0.write_all(&head_of(frame)?).await?;
        self.0.write_all(&frame.message).await?;
        self.0.write_all(&frame.payload).await?;
        if more { Ok(()) } else { self.flush().await }
    }

    /// Writes a piece of a frame.
    pub(super) async fn write_bytes(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes).await
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        self.0.flush().await
    }
}

pub(super) fn head_of(frame: &Frame) -> io::Result<[u8; Head::BYTES]> {
    let head = frame.head().map(|head| head.encode());
    head.map_err(|oversized| io::Error::new(io::ErrorKind::InvalidInput, oversized))
}
