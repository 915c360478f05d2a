//! A socket that reads in large pieces, and ends once it has been silent both ways.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures::{AsyncRead, AsyncWrite};
use libp2p::tcp::tokio::TcpStream;
use tokio::time::{Instant, Sleep, sleep};

/// Noise asks for 8 KiB at a time, each a system call.
const READ_BYTES: usize = 96 << 10;
/// Gossipsub keeps a stream open on every connection, so the swarm never finds one idle.
const LAPSE_AFTER: Duration = Duration::from_secs(super::IDLE_AFTER_S as u64 + 15);

pub struct Socket {
    stream: TcpStream,
    /// It has memory only while bytes are coming fast, so that a quiet connection costs none.
    ahead: BytesMut,
    is_busy: bool,
    lapse_after: Duration,
    last_used: Instant,
    alarm: Pin<Box<Sleep>>,
}

impl From<TcpStream> for Socket {
    fn from(stream: TcpStream) -> Self {
        Self::new(stream, LAPSE_AFTER)
    }
}

impl Socket {
    fn new(stream: TcpStream, lapse_after: Duration) -> Self {
        Self {
            stream,
            ahead: BytesMut::new(),
            is_busy: false,
            lapse_after,
            last_used: Instant::now(),
            alarm: Box::pin(sleep(lapse_after)),
        }
    }

    fn poll_lapsed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.alarm.as_mut().poll(cx));
            let due = self.last_used + self.lapse_after;
            if due <= self.alarm.deadline() {
                return Poll::Ready(());
            }
            self.alarm.as_mut().reset(due);
        }
    }

    fn poll_bytes(&mut self, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let Self { stream, ahead, is_busy, .. } = self;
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

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Poll::Ready(read) = self.poll_bytes(cx, buffer) else {
            return self.poll_lapsed(cx).map(|()| Ok(0));
        };
        self.last_used = Instant::now();
        Poll::Ready(read)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.last_used = Instant::now();
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_close(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_connection_ends_only_after_a_whole_spell_of_silence() {
        let spell = Duration::from_millis(100);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let _far = listener.accept().await.unwrap();
        let mut socket = Socket::new(TcpStream(near), spell);

        sleep(spell).await;
        let wrote = Instant::now();
        socket.write_all(b"still here").await.unwrap();
        let ended = tokio::time::timeout(Duration::from_secs(60), socket.read(&mut [0])).await;
        assert_eq!(ended.unwrap().unwrap(), 0);
        assert!(wrote.elapsed() >= spell);
    }
}
