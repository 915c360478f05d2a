//! The answering side: runs the calls on a stream at once, within a budget of bytes.
//!
//! A stream whose budget is spent is not read, so its sender waits and no call is dropped.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use strew_protocol::calls::{Fault, Lane};
use strew_protocol::frame::{Frame, Head};
use strew_protocol::limits::{KIB, MAX_LIMITED_MESSAGE_BYTES, MAX_MESSAGE_BYTES, MIB};
use strew_protocol::{Error, PeerId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::compat::FuturesAsyncReadCompatExt;

use super::{FrameReader, FrameWriter, Net, Stream, reply};

/// Twice what a peer needs: one for each lane, and one to replace it.
const STREAMS_PER_PEER: usize = 16;
/// The bytes of calls and replies under way in one lane, for one peer and for all.
const LANE_BYTES_PER_PEER: usize = 4 * MIB;
const LANE_BYTES: usize = 16 * MIB;
/// Limited peers have less each, and a total of their own, so that they cannot keep managers waiting.
const LIMITED_LANE_BYTES_PER_PEER: usize = 2 * MIB;
const LIMITED_LANE_BYTES: usize = 12 * MIB;
/// Replies that turned out larger than they were charged, and that one peer has not taken yet.
const LARGE_REPLY_BYTES_PER_PEER: usize = 16 * MIB;
/// A frame that takes longer than this to arrive or leave is holding its budget to no purpose.
const FRAME_TIMEOUT: Duration = Duration::from_secs(120);

/// What all peers together may have under way.
pub struct Budgets {
    total: [Arc<Semaphore>; 4],
    limited: [Arc<Semaphore>; 4],
    peers: HashMap<PeerId, Weak<PeerBudget>>,
}

/// How many calls, and how many bytes, one peer may have under way here.
struct PeerBudget {
    own: [Arc<Semaphore>; 4],
    own_bytes: usize,
    message_bytes: usize,
    large_replies: Arc<Semaphore>,
    total: [Arc<Semaphore>; 4],
}

impl Budgets {
    pub fn new() -> Self {
        Self { total: lanes(LANE_BYTES), limited: lanes(LIMITED_LANE_BYTES), peers: HashMap::new() }
    }

    /// Starts answering a stream, unless its peer has too many.
    pub fn serve(&mut self, net: &Arc<Net>, peer: PeerId, stream: Stream) {
        self.peers.retain(|_, budget| budget.strong_count() > 0);
        let budget = self.peers.get(&peer).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (own_bytes, message_bytes, total) = match net.cluster.is_trusted(peer) {
                true => (LANE_BYTES_PER_PEER, MAX_MESSAGE_BYTES, self.total.clone()),
                false => {
                    (LIMITED_LANE_BYTES_PER_PEER, MAX_LIMITED_MESSAGE_BYTES, self.limited.clone())
                }
            };
            let large_replies = Arc::new(Semaphore::new(LARGE_REPLY_BYTES_PER_PEER));
            Arc::new(PeerBudget {
                own: lanes(own_bytes),
                own_bytes,
                message_bytes,
                large_replies,
                total,
            })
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
        let bytes = (head.body_bytes() + usual_reply_bytes(lane)).min(self.own_bytes) as u32;
        let take =
            |lanes: &[Arc<Semaphore>; 4]| lanes[lane as usize].clone().acquire_many_owned(bytes);
        let own = take(&self.own).await.map_err(io::Error::other)?;
        Ok([own, take(&self.total).await.map_err(io::Error::other)?])
    }
}

fn usual_reply_bytes(lane: Lane) -> usize {
    if lane == Lane::Read { 256 * KIB } else { 16 * KIB }
}

/// Only calls that change nothing have large replies, so one that is dropped can be asked for again.
fn weigh(
    frame: Frame,
    lane: Lane,
    budget: Arc<Semaphore>,
) -> (Frame, Option<OwnedSemaphorePermit>) {
    let excess =
        (frame.message.len() + frame.payload.len()).saturating_sub(usual_reply_bytes(lane));
    match budget.try_acquire_many_owned(excess as u32) {
        Ok(charge) => (frame, Some(charge)),
        Err(_) => {
            let refusal = Fault::NotYet(Error::unavailable(
                "too many large replies wait for this peer to take them",
            ));
            (Frame { id: frame.id, method: frame.method, ..reply::<()>(Err(refusal)) }, None)
        }
    }
}

fn lanes(bytes: usize) -> [Arc<Semaphore>; 4] {
    std::array::from_fn(|_| Arc::new(Semaphore::new(bytes)))
}

async fn answer(
    net: Arc<Net>,
    peer: PeerId,
    stream: Stream,
    budget: Arc<PeerBudget>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream.compat());
    let (mut reader, mut writer) = (FrameReader::new(reader), FrameWriter::new(writer));
    let (replies, mut finished) = mpsc::channel(64);
    let reading = async {
        while let Some(head) = reader.head().await? {
            let head = head
                .within(budget.message_bytes)
                .map_err(|oversized| io::Error::new(io::ErrorKind::InvalidData, oversized))?;
            let lane = net.router.lane(head.method).unwrap_or(Lane::Catalog);
            let charge = budget.charge(lane, head).await?;
            let frame = timeout(FRAME_TIMEOUT, reader.body(head)).await??;
            if net.cluster.is_removed(peer) {
                break;
            }
            let (handling, replies, large) =
                (net.router.dispatch(peer, frame), replies.clone(), budget.large_replies.clone());
            net.tasks.spawn(async move {
                let (frame, excess) = weigh(handling.await, lane, large);
                drop(replies.send((frame, lane, (charge, excess))).await);
            });
        }
        Ok(())
    };
    let writing = async {
        while let Some((frame, lane, _charge)) = finished.recv().await {
            // Calls that waited for one sync finish together, and their replies can share a packet.
            if finished.is_empty() && finished.sender_strong_count() > 1 {
                tokio::task::yield_now().await;
            }
            let sending = async {
                net.write_frame(&mut writer, (peer, lane), &frame).await?;
                if finished.is_empty() { writer.flush().await } else { Ok(()) }
            };
            timeout(FRAME_TIMEOUT, sending).await??;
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
        let refusal: Frame = reply::<()>(Err(Error::refused(error).into()));
        timeout(Duration::from_secs(1), writer.write(&refusal, false)).await??;
    }
    ended
}
