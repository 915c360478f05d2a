//! Notices when a connection's streams have all gone silent.
//!
//! The swarm never finds a connection idle, since gossipsub keeps a stream open on each. Nor does
//! the socket, since Yamux pings whenever it is woken.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use tokio::time::{Instant, Sleep, sleep};

/// An alarm that goes off when nothing has been read for a time.
pub struct Silence {
    limit: Duration,
    since: Arc<Mutex<Instant>>,
    alarm: Pin<Box<Sleep>>,
}

/// A stream whose bytes, in either direction, break a [`Silence`].
pub struct Heard<S> {
    stream: S,
    since: Arc<Mutex<Instant>>,
}

impl Silence {
    pub fn new(limit: Duration) -> Self {
        Self { limit, since: Arc::new(Mutex::new(Instant::now())), alarm: Box::pin(sleep(limit)) }
    }

    pub fn listen_to<S>(&self, stream: S) -> Heard<S> {
        Heard { stream, since: self.since.clone() }
    }

    /// Ready once it has lasted for the limit.
    pub fn poll_lasted(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            ready!(self.alarm.as_mut().poll(cx));
            let due = *self.since.lock() + self.limit;
            if due <= self.alarm.deadline() {
                return Poll::Ready(());
            }
            self.alarm.as_mut().reset(due);
        }
    }
}

impl<S> Heard<S> {
    fn note(&self, moved: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if matches!(moved, Poll::Ready(Ok(1..))) {
            *self.since.lock() = Instant::now();
        }
        moved
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Heard<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let read = Pin::new(&mut self.stream).poll_read(cx, buffer);
        self.note(read)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Heard<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note(written)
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
    use futures::future::poll_fn;
    use futures::io::Cursor;
    use futures::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn a_byte_in_either_direction_begins_the_silence_anew() {
        let limit = Duration::from_millis(50);
        for writes in [false, true] {
            let mut silence = Silence::new(limit);
            let mut stream = silence.listen_to(Cursor::new(vec![0]));
            sleep(limit).await;
            let moved = Instant::now();
            match writes {
                true => stream.write_all(&[1]).await.unwrap(),
                false => stream.read_exact(&mut [0]).await.unwrap(),
            }
            poll_fn(|cx| silence.poll_lasted(cx)).await;
            assert!(moved.elapsed() >= limit);
        }
    }
}
