//! A connection: two ends, each of which learns of the other's fate only by what reaches it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use strew_netsim::harness::Condition;
use strew_node::Bytes;
use strew_protocol::encoding::encode;
use strew_protocol::{Beat, PublicKey};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::stream::{self, Pipe, Stream};
use super::{Event, Link, Listener, severed};
use crate::trace;

/// As in the peer's own multiplexer.
const CLOSE_AFTER_SILENCE: Duration = Duration::from_secs(75);

/// What travels on a connection.
pub enum Packet {
    /// The far half of a new stream.
    Open(Stream),
    Data(Arc<Pipe>, Bytes),
    /// A stream was dropped: the pipe that it wrote to, and the one that it read.
    Dropped([Arc<Pipe>; 2]),
    Heartbeat(Box<Beat>),
    Subscribed(bool),
    Close,
}

/// One end of a connection.
pub struct End {
    pub far_key: PublicKey,
    pub far_is_subscribed: AtomicBool,
    far: OnceLock<Weak<End>>,
    owner: Listener,
    link: Arc<Link>,
    outgoing: mpsc::UnboundedSender<(Instant, Packet)>,
    closed: CancellationToken,
    pipes: Mutex<Vec<Weak<Pipe>>>,
    last_used: Mutex<Instant>,
}

/// Joins two processes, over the links from the first to the second and back.
pub fn open(owners: [Listener; 2], links: [Arc<Link>; 2]) -> [Arc<End>; 2] {
    let [(near, from_near), (far, from_far)] = [0, 1].map(|at| {
        let (outgoing, packets) = mpsc::unbounded_channel();
        let end = End {
            far_key: owners[1 - at].key,
            far_is_subscribed: false.into(),
            far: OnceLock::new(),
            owner: owners[at].clone(),
            link: links[at].clone(),
            outgoing,
            closed: CancellationToken::new(),
            pipes: Mutex::default(),
            last_used: Instant::now().into(),
        };
        (Arc::new(end), packets)
    });
    for (from, to, packets) in [(&near, &far, from_near), (&far, &near, from_far)] {
        from.far.get_or_init(|| Arc::downgrade(to));
        tokio::spawn(carry(from.clone(), to.clone(), packets));
        tokio::spawn(from.clone().close_when_due(to.link.clone()));
    }
    [near, far]
}

impl End {
    /// Opens a stream. `None` if nothing is left of the other end.
    pub fn open_stream(self: &Arc<Self>) -> Option<Stream> {
        let [ours, theirs] = stream::pair(self, &self.far.get()?.upgrade()?);
        self.send(Packet::Open(theirs));
        Some(ours)
    }

    pub fn send(&self, packet: Packet) {
        if self.is_closed() || self.owner.process.has_ended() {
            return;
        }
        let bytes = match &packet {
            Packet::Data(_, bytes) => bytes.clone(),
            Packet::Heartbeat(heartbeat) => encode(heartbeat).into(),
            _ => Bytes::new(),
        };
        trace::absorb(&self.owner.process.machine.name, &bytes);
        *self.last_used.lock() = Instant::now();
        drop(self.outgoing.send((self.link.admit(&bytes), packet)));
    }

    /// Tells the swarm at this end.
    pub fn tell(&self, event: Event) {
        drop(self.owner.events.send(event));
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    /// Has a pipe's tasks woken when this end closes.
    pub fn attach(&self, pipe: &Arc<Pipe>) {
        let mut pipes = self.pipes.lock();
        pipes.retain(|pipe| pipe.strong_count() > 0);
        pipes.push(Arc::downgrade(pipe));
    }

    /// Fails this end's streams. The other end is told, unless the power has gone.
    pub fn close(&self) {
        if self.is_closed() {
            return;
        }
        self.closed.cancel();
        if !self.owner.process.lost_power() {
            drop(self.outgoing.send((self.link.admit(&[]), Packet::Close)));
        }
        self.pipes.lock().iter().filter_map(Weak::upgrade).for_each(|pipe| pipe.wake());
        self.tell(Event::Closed(self.far_key.id()));
    }

    async fn close_when_due(self: Arc<Self>, back: Arc<Link>) {
        let silence = async {
            loop {
                let due = *self.last_used.lock() + CLOSE_AFTER_SILENCE;
                if due <= Instant::now() {
                    break;
                }
                sleep_until(due).await;
            }
        };
        tokio::select! {
            () = self.closed.cancelled() => {}
            () = self.owner.process.ended() => {}
            () = severed(&self.link, &back) => {}
            () = silence => {}
        }
        self.close();
    }

    fn receive(&self, packet: Packet) {
        *self.last_used.lock() = Instant::now();
        let peer = self.far_key.id();
        match packet {
            Packet::Open(stream) => self.tell(Event::Stream(peer, stream)),
            Packet::Data(pipe, bytes) => pipe.deliver(bytes),
            Packet::Dropped(pipes) => pipes.iter().for_each(|pipe| pipe.finish()),
            Packet::Heartbeat(heartbeat) => self.tell(Event::Heartbeat(peer, heartbeat)),
            Packet::Subscribed(is_subscribed) => {
                self.far_is_subscribed.store(is_subscribed, Relaxed);
                self.tell(Event::Subscribed(is_subscribed));
            }
            Packet::Close => self.close(),
        }
    }
}

/// Carries one direction's packets in order, until the connection is over.
async fn carry(
    from: Arc<End>,
    to: Arc<End>,
    mut packets: mpsc::UnboundedReceiver<(Instant, Packet)>,
) {
    while let Some((arrival, packet)) = packets.recv().await {
        if arrival > Instant::now() {
            sleep_until(arrival).await;
        }
        if let Packet::Data(_, bytes) = &packet {
            from.link.take_in(bytes.len()).await;
        }
        if !from.link.is(Condition::Open) {
            let was_lost = from.link.is(Condition::Cut);
            from.link.until(Condition::Open).await;
            // What was lost would be sent again, but not by a machine that has since lost its power.
            if from.owner.process.lost_power() {
                return;
            } else if was_lost {
                to.close();
            }
        }
        if to.is_closed() || to.owner.process.has_ended() {
            // The answer is a reset, from whichever kernel is there to give it.
            to.owner.process.machine.until_powered(true).await;
            to.link.until(Condition::Open).await;
            return from.close();
        }
        let is_last = matches!(packet, Packet::Close);
        to.receive(packet);
        if is_last {
            return;
        }
    }
}
