//! One stream of a connection.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::task::AtomicWaker;
use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use strew_node::Bytes;

use super::connection::{End, Packet};

/// How far a writer may be ahead of its reader.
const WINDOW_BYTES: usize = 256 << 10;
const PACKET_BYTES: usize = 64 << 10;

/// One direction of a stream.
#[derive(Default)]
pub struct Pipe {
    state: Mutex<State>,
    reader: AtomicWaker,
    writer: AtomicWaker,
}

#[derive(Default)]
struct State {
    arrived: VecDeque<Bytes>,
    /// Written and not yet read, whether it has arrived or not.
    unread_bytes: usize,
    is_finished: bool,
}

/// One half of a stream.
pub struct Stream {
    end: Arc<End>,
    incoming: Arc<Pipe>,
    outgoing: Arc<Pipe>,
}

/// The two halves of a new stream.
pub fn pair(near: &Arc<End>, far: &Arc<End>) -> [Stream; 2] {
    let there = Arc::<Pipe>::default();
    let back = Arc::<Pipe>::default();
    [(near, &back, &there), (far, &there, &back)].map(|(end, incoming, outgoing)| {
        end.attach(incoming);
        end.attach(outgoing);
        Stream { end: end.clone(), incoming: incoming.clone(), outgoing: outgoing.clone() }
    })
}

impl Pipe {
    pub fn deliver(&self, bytes: Bytes) {
        self.state.lock().arrived.push_back(bytes);
        self.reader.wake();
    }

    pub fn finish(&self) {
        self.state.lock().is_finished = true;
        self.wake();
    }

    pub fn wake(&self) {
        self.reader.wake();
        self.writer.wake();
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.incoming.state.lock();
        if let Some(first) = state.arrived.front_mut() {
            let bytes = first.split_to(first.len().min(buffer.len()));
            buffer[..bytes.len()].copy_from_slice(&bytes);
            state.arrived.pop_front_if(|first| first.is_empty());
            state.unread_bytes -= bytes.len();
            self.incoming.writer.wake();
            return Poll::Ready(Ok(bytes.len()));
        } else if state.is_finished || self.end.is_closed() {
            return Poll::Ready(Ok(0));
        }
        self.incoming.reader.register(cx.waker());
        Poll::Pending
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.outgoing.state.lock();
        if state.is_finished || self.end.is_closed() {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        } else if state.unread_bytes == WINDOW_BYTES {
            self.outgoing.writer.register(cx.waker());
            return Poll::Pending;
        }
        let count = bytes.len().min(PACKET_BYTES).min(WINDOW_BYTES - state.unread_bytes);
        if count > 0 {
            state.unread_bytes += count;
            let bytes = Bytes::copy_from_slice(&bytes[..count]);
            self.end.send(Packet::Data(self.outgoing.clone(), bytes));
        }
        Poll::Ready(Ok(count))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.end.send(Packet::Dropped([self.outgoing.clone(), self.incoming.clone()]));
    }
}
