//! The calling side: kept streams to one peer, with many calls under way on each.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use parking_lot::Mutex;
use strew_protocol::PeerId;
use strew_protocol::calls::Lane;
use strew_protocol::frame::Frame;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::compat::FuturesAsyncReadCompatExt;
use tokio_util::sync::CancellationToken;

use super::{FrameReader, FrameWriter, Net, Stream};

/// Calls that wait to be written. Past this, callers wait.
const QUEUED_CALLS: usize = 32;
/// Calls that wait for replies. Past this, the peer is not keeping up its end.
const AWAITED_CALLS: usize = 4096;

type Outgoing = (Frame, oneshot::Sender<Frame>);

/// The streams that are kept to one peer, one for each lane.
#[derive(Default)]
pub struct Contact {
    lanes: [tokio::sync::Mutex<Option<Kept>>; 4],
    /// Counts the times that a better connection has come.
    route: AtomicU32,
    activity: Arc<Mutex<Activity>>,
    closed: CancellationToken,
}

/// The queue of one lane's stream, and the route that it was opened on.
struct Kept {
    queue: mpsc::Sender<Outgoing>,
    route: u32,
}

/// How many answers a contact owes, and for how long it has been silent or idle.
#[derive(Default)]
struct Activity {
    awaited: usize,
    silent_s: u32,
    idle_s: u32,
}

impl Contact {
    /// Queues a call, and opens the lane's stream first if need be.
    pub async fn send(
        &self,
        net: &Net,
        peer: PeerId,
        lane: Lane,
        frame: Frame,
        reply: oneshot::Sender<Frame>,
    ) -> Result<(), String> {
        self.activity.lock().idle_s = 0;
        let mut kept = self.lanes[lane as usize].lock().await;
        let route = self.route.load(Ordering::Relaxed);
        let queue = match kept
            .as_ref()
            .filter(|kept| kept.route == route && !kept.queue.is_closed())
        {
            Some(kept) => kept.queue.clone(),
            None => {
                let stream = Box::pin(net.open_stream(peer)).await?;
                let owner = net.this.upgrade().ok_or("this peer is stopping")?;
                let (queue, calls) = mpsc::channel(QUEUED_CALLS);
                let carrying =
                    carry(owner, stream, (peer, lane), calls, Awaited::new(self.activity.clone()));
                let closed = self.closed.clone();
                net.tasks.spawn(async move { drop(closed.run_until_cancelled(carrying).await) });
                kept.insert(Kept { queue, route }).queue.clone()
            }
        };
        drop(kept);
        queue.send((frame, reply)).await.map_err(|_| "the connection was lost".into())
    }

    /// Counts a second. Gives how long the peer has owed an answer, and how long it has not been called.
    pub fn tick(&self) -> (u32, u32) {
        let mut activity = self.activity.lock();
        if activity.awaited > 0 {
            activity.silent_s += 1;
        } else {
            (activity.silent_s, activity.idle_s) = (0, activity.idle_s + 1);
        }
        (activity.silent_s, activity.idle_s)
    }

    /// For how long the peer has owed an answer and said nothing.
    pub fn silent_s(&self) -> u32 {
        self.activity.lock().silent_s
    }

    /// Has later calls go on new streams. Those under way end on the old ones.
    pub fn reroute(&self) {
        self.route.fetch_add(1, Ordering::Relaxed);
    }

    pub fn close(&self) {
        self.closed.cancel();
    }
}

/// The calls on one stream that have no reply yet.
struct Awaited {
    replies: Mutex<HashMap<u32, oneshot::Sender<Frame>>>,
    answered: Notify,
    activity: Arc<Mutex<Activity>>,
}

impl Awaited {
    fn new(activity: Arc<Mutex<Activity>>) -> Self {
        Self { replies: Mutex::default(), answered: Notify::new(), activity }
    }

    fn expect(&self, id: u32, reply: oneshot::Sender<Frame>) -> io::Result<()> {
        let mut replies = self.replies.lock();
        if replies.len() >= AWAITED_CALLS || replies.contains_key(&id) {
            return Err(io::Error::other("too many calls are unanswered"));
        }
        replies.insert(id, reply);
        self.activity.lock().awaited += 1;
        Ok(())
    }

    fn deliver(&self, frame: Frame) {
        let Some(reply) = self.replies.lock().remove(&frame.id) else { return };
        let mut activity = self.activity.lock();
        (activity.awaited, activity.silent_s) = (activity.awaited - 1, 0);
        drop(activity);
        // The caller may have given up.
        drop(reply.send(frame));
        self.answered.notify_one();
    }

    async fn until_all_are_answered(&self) {
        while !self.replies.lock().is_empty() {
            self.answered.notified().await;
        }
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.activity.lock().awaited -= self.replies.get_mut().len();
    }
}

async fn carry(
    net: Arc<Net>,
    stream: Stream,
    (peer, lane): (PeerId, Lane),
    mut calls: mpsc::Receiver<Outgoing>,
    awaited: Awaited,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream.compat());
    let (mut reader, mut writer) = (FrameReader::new(reader), FrameWriter::new(writer));
    let writing = async {
        let mut id = 0_u32;
        while let Some((frame, reply)) = calls.recv().await {
            if !reply.is_closed() {
                id = id.wrapping_add(1);
                awaited.expect(id, reply)?;
                net.write_frame(&mut writer, (peer, lane), &Frame { id, ..frame }).await?;
            }
            // A packet costs more than a small call, so those that are nearly here may join it.
            if calls.is_empty() && lane != Lane::Urgent {
                tokio::task::yield_now().await;
            }
            if calls.is_empty() {
                writer.flush().await?;
            }
        }
        awaited.until_all_are_answered().await;
        Ok(())
    };
    let reading = async {
        loop {
            awaited.deliver(reader.frame().await?);
        }
    };
    tokio::select! {
        ended = writing => ended,
        ended = reading => ended,
    }
}
