//! A socket that reads in large pieces. Noise asks for 8 KiB at a time, each a system call.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use futures::{AsyncRead, AsyncWrite};
use libp2p::tcp::tokio::TcpStream;

const READ_BYTES: usize = 96 << 10;

/// A TCP stream, and the bytes that were read ahead from it.
pub struct Socket {
    stream: TcpStream,
    /// It has memory only while bytes are coming fast, so that a quiet connection costs none.
    ahead: BytesMut,
    is_busy: bool,
}

impl From<TcpStream> for Socket {
    fn from(stream: TcpStream) -> Self {
        Self { stream, ahead: BytesMut::new(), is_busy: false }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, ahead, is_busy } = self.get_mut();
        if ahead.is_empty() {
            if !*is_busy {
                let count = ready!(Pin::new(stream).poll_read(cx, buffer))?;
                *is_busy = count == buffer.len();
                return Poll::Ready(Ok(count));
            }
            ahead.reserve(READ_BYTES);
            let polled = tokio_util::io::poll_read_buf(Pin::new(&mut stream.0), cx, ahead);
            if ahead.is_empty() {
                (*ahead, *is_busy) = Default::default();
            }
            ready!(polled)?;
        }
        let count = buffer.len().min(ahead.len());
        ahead.copy_to_slice(&mut buffer[..count]);
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}
