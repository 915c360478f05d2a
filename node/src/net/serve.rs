//! The answering side: runs the calls on a stream at once, within a budget of bytes.
//!
//! A stream whose budget is spent is not read, so its sender waits and no call is dropped.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use strew_protocol::PeerId;
use strew_protocol::calls::Lane;
use strew_protocol::frame::{Frame, Head};
use strew_protocol::limits::{KIB, MIB};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::compat::FuturesAsyncReadCompatExt;

use super::{FrameReader, FrameWriter, Net, reply};

/// Twice what a peer needs: one for each lane, and one to replace it.
const STREAMS_PER_PEER: usize = 16;
/// The bytes of calls and replies under way in one lane, for one peer and for all.
const LANE_BYTES_PER_PEER: usize = 4 * MIB;
const LANE_BYTES: usize = 16 * MIB;
/// A frame that takes longer than this to arrive or leave is holding its budget to no purpose.
const FRAME_TIMEOUT: Duration = Duration::from_secs(120);

/// What all peers together may have under way.
pub struct Budgets {
    total: [Arc<Semaphore>; 4],
    peers: HashMap<PeerId, Weak<PeerBudget>>,
}

struct PeerBudget {
    own: [Arc<Semaphore>; 4],
    total: [Arc<Semaphore>; 4],
}

impl Budgets {
    pub fn new() -> Self {
        Self { total: lanes(LANE_BYTES), peers: HashMap::new() }
    }

    /// Starts answering a stream, unless its peer has too many.
    pub fn serve(&mut self, net: &Arc<Net>, peer: PeerId, stream: libp2p::Stream) {
        self.peers.retain(|_, budget| budget.strong_count() > 0);
        let budget = self.peers.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            Arc::new(PeerBudget { own: lanes(LANE_BYTES_PER_PEER), total: self.total.clone() })
        });
        if Arc::strong_count(&budget) > STREAMS_PER_PEER {
            return tracing::debug!("{peer} has over {STREAMS_PER_PEER} streams open; dropped one");
        }
        self.peers.insert(peer, Arc::downgrade(&budget));
        let answering = answer(net.clone(), peer, stream, budget);
        net.tasks.spawn(async move {
            if let Err(error) = answering.await {
                tracing::debug!("a stream from {peer} ended: {error}");
            }
        });
    }
}

impl PeerBudget {
    async fn charge(&self, lane: Lane, head: Head) -> io::Result<[OwnedSemaphorePermit; 2]> {
        // What the reply may weigh is charged too. It also bounds how many calls run at once.
        let reply_bytes = if lane == Lane::Read { 256 * KIB } else { 16 * KIB };
        let bytes = (head.body_bytes() + reply_bytes).min(LANE_BYTES_PER_PEER) as u32;
        let take =
            |lanes: &[Arc<Semaphore>; 4]| lanes[lane as usize].clone().acquire_many_owned(bytes);
        let own = take(&self.own).await.map_err(io::Error::other)?;
        Ok([own, take(&self.total).await.map_err(io::Error::other)?])
    }
}

fn lanes(bytes: usize) -> [Arc<Semaphore>; 4] {
    std::array::from_fn(|_| Arc::new(Semaphore::new(bytes)))
}

async fn answer(
    net: Arc<Net>,
    peer: PeerId,
    stream: libp2p::Stream,
    budget: Arc<PeerBudget>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream.compat());
    let (mut reader, mut writer) = (FrameReader::new(reader), FrameWriter::new(writer));
    let (replies, mut finished) = mpsc::channel(64);
    let reading = async {
        while let Some(head) = reader.head().await? {
            let charge =
                budget.charge(net.router.lane(head.method).unwrap_or(Lane::Catalog), head).await?;
            let frame = timeout(FRAME_TIMEOUT, reader.body(head)).await??;
            let (handling, replies) = (net.router.dispatch(peer, frame), replies.clone());
            net.tasks.spawn(async move { drop(replies.send((handling.await, charge)).await) });
        }
        Ok(())
    };
    let writing = async {
        while let Some((frame, _charge)) = finished.recv().await {
            timeout(FRAME_TIMEOUT, writer.write(&frame, !finished.is_empty())).await??;
        }
        Ok(())
    };
    let ended: io::Result<()> = tokio::select! {
        ended = reading => ended,
        ended = writing => ended,
    };
    if let Err(error) = &ended
        && error.kind() == io::ErrorKind::InvalidData
    {
        let refusal: Frame = reply::<()>(Err(strew_protocol::Error::refused(error).into()));
        timeout(Duration::from_secs(1), writer.write(&refusal, false)).await??;
    }
    ended
}
