//! Yamux as a libp2p muxer. libp2p's own wrapper can set neither the window nor the frame size.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::{AsyncRead, AsyncWrite};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent};
use strew_protocol::limits::MIB;
use yamux::{Connection, ConnectionError, Mode, Stream};

use super::circuits::MAX_CIRCUITS_PER_PEER;
use super::silence::{Heard, Silence};

/// Lanes and gossip need about a dozen, and Kademlia may take 32 each way. A peer that opens more
/// loses its connection.
const MAX_STREAMS: usize = 96;
/// Each circuit is one more: those that a peer opens, and those that many others open to it.
const MAX_CIRCUIT_STREAMS: usize = 3 * MAX_CIRCUITS_PER_PEER;
/// How far the streams' windows may grow in all. Yamux's default is a gibibyte.
const WINDOW_GROWTH_BYTES: usize = 8 * MIB;
/// With its header, a frame fills one Noise message. The default quadruples the system calls.
const FRAME_BYTES: usize = 65_535 - 1024 - 12;
/// A connection closes after this much silence, by when its kept streams have closed.
const CLOSE_AFTER: Duration = Duration::from_secs(super::IDLE_AFTER_S as u64 + 15);

/// One Yamux connection.
pub struct Muxer<C> {
    connection: Connection<C>,
    /// Bounded by `MAX_STREAMS`.
    inbound: VecDeque<Stream>,
    acceptor: Option<Waker>,
    silence: Silence,
}

impl<C: AsyncRead + AsyncWrite + Unpin> Muxer<C> {
    pub fn new(socket: C, mode: Mode, carries_circuits: bool) -> Self {
        let streams = MAX_STREAMS + if carries_circuits { MAX_CIRCUIT_STREAMS } else { 0 };
        let mut config = yamux::Config::default();
        config
            .set_max_num_streams(streams)
            .set_max_connection_receive_window(Some(
                streams * yamux::DEFAULT_CREDIT as usize + WINDOW_GROWTH_BYTES,
            ))
            .set_split_send_size(FRAME_BYTES)
            .set_read_after_close(false);
        Self {
            connection: Connection::new(socket, config, mode),
            inbound: VecDeque::new(),
            acceptor: None,
            silence: Silence::new(CLOSE_AFTER),
        }
    }
}

impl<C: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<C> {
    type Substream = Heard<Stream>;
    type Error = ConnectionError;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Substream, Self::Error>> {
        self.acceptor = Some(cx.waker().clone());
        let Some(stream) = self.inbound.pop_front() else { return Poll::Pending };
        Poll::Ready(Ok(self.silence.listen_to(stream)))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Self::Substream, Self::Error>> {
        self.connection.poll_new_outbound(cx).map_ok(|stream| self.silence.listen_to(stream))
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.connection.poll_close(cx)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, Self::Error>> {
        if self.silence.poll_lasted(cx).is_ready() {
            return Poll::Ready(Err(ConnectionError::Closed));
        }
        // Waiting for an inbound stream is what moves every stream's bytes.
        loop {
            let stream =
                ready!(self.connection.poll_next_inbound(cx)).ok_or(ConnectionError::Closed)??;
            if self.inbound.len() >= MAX_STREAMS {
                return Poll::Ready(Err(ConnectionError::TooManyStreams));
            }
            self.inbound.push_back(stream);
            if let Some(acceptor) = self.acceptor.take() {
                acceptor.wake();
            }
        }
    }
}
