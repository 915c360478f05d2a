//! The simulated network, which takes the place of TCP and libp2p.
//!
//! The [`Internet`] has a [`Link`] for each direction between two machines. A `connection` carries
//! packets over a pair of them in order, and its `stream`s share it, as Yamux's share a socket. Each
//! process has a `swarm`, which dials, publishes heartbeats and answers look-ups as libp2p would.
//! The greeting, the frames, the lanes and the budgets above that are the peer's own.

#![allow(clippy::disallowed_methods, reason = "the streams' windows bound these queues")]

mod connection;
mod line;
mod stream;
mod swarm;
mod tap;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use connection::End;
pub use line::Line;
use parking_lot::Mutex;
use strew_netsim::harness::{Condition, Shape};
use strew_protocol::{Address, PeerId, PublicKey};
pub use swarm::Interface;
use swarm::{Event, Events};
pub use tap::Tap;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::machine::{Machine, Process};

/// Every address and link.
#[derive(Debug, Default)]
pub struct Internet {
    machines: Mutex<BTreeMap<Address, Arc<Machine>>>,
    listeners: Mutex<BTreeMap<Arc<str>, Listener>>,
    links: Mutex<BTreeMap<[Arc<str>; 2], Arc<Link>>>,
    /// What Kademlia would list under each subject.
    index: Mutex<BTreeMap<String, BTreeSet<PeerId>>>,
    addresses_given: AtomicU64,
    tap: Arc<OnceLock<Tap>>,
}

/// One end's part in a connection.
#[derive(Debug, Clone)]
struct Listener {
    process: Arc<Process>,
    key: PublicKey,
    address: Address,
    events: Events,
}

/// One direction between two machines.
#[derive(Debug)]
pub struct Link {
    pub shape: Mutex<Shape>,
    condition: watch::Sender<Condition>,
    /// When the bytes that it has accepted will all have left.
    busy_until: Mutex<Instant>,
    bytes: AtomicU64,
    /// The sender's line and the receiver's, where those have rates.
    pub lines: Mutex<[Option<Arc<Line>>; 2]>,
    ends: [Arc<str>; 2],
    tap: Arc<OnceLock<Tap>>,
}

impl Internet {
    /// Gives a machine a new address. Nothing answers at its old one.
    pub fn assign_address(&self, machine: &Arc<Machine>) -> Address {
        let [.., high, low] = self.addresses_given.fetch_add(1, Relaxed).to_be_bytes();
        let address = format!("/ip4/10.{high}.{low}.1/tcp/7400");
        let address: Address = address.parse().expect("that is an address");
        let mut machines = self.machines.lock();
        machines.retain(|_, other| other.name != machine.name);
        machines.insert(address.clone(), machine.clone());
        address
    }

    pub fn link(&self, from: &Machine, to: &Machine) -> Arc<Link> {
        let ends = [from.name.clone(), to.name.clone()];
        let new = || Link {
            shape: Mutex::default(),
            condition: watch::Sender::default(),
            busy_until: Instant::now().into(),
            bytes: 0.into(),
            lines: Mutex::default(),
            ends: ends.clone(),
            tap: self.tap.clone(),
        };
        self.links.lock().entry(ends.clone()).or_insert_with(|| Arc::new(new())).clone()
    }

    /// The bytes that all links have carried.
    pub fn traffic(&self) -> u64 {
        self.links.lock().values().map(|link| link.bytes.load(Relaxed)).sum()
    }

    /// The bytes that one machine has sent.
    pub fn sent_by(&self, machine: &Machine) -> u64 {
        let links = self.links.lock();
        let own = links.values().filter(|link| link.ends[0] == machine.name);
        own.map(|link| link.bytes.load(Relaxed)).sum()
    }

    /// Has every packet inspected from now on.
    pub fn tap(&self) -> &Tap {
        self.tap.get_or_init(Tap::default)
    }

    /// Goes through TCP's and Noise's handshakes. Gives the caller's end, and its first stream.
    /// It never ends while nothing answers.
    async fn connect(
        &self,
        caller: Listener,
        address: &Address,
    ) -> io::Result<(Arc<End>, stream::Stream)> {
        let machine = self.machines.lock().get(address).cloned();
        let Some(machine) = machine else { return std::future::pending().await };
        let there = self.link(&caller.process.machine, &machine);
        let back = self.link(&machine, &caller.process.machine);
        let answered = async {
            machine.until_powered(true).await;
            there.until(Condition::Open).await;
            back.until(Condition::Open).await;
        };
        tokio::select! {
            () = answered => {}
            () = severed(&there, &back) => return Err(io::ErrorKind::HostUnreachable.into()),
        }
        let round_trip = there.shape.lock().delay + back.shape.lock().delay;
        sleep(round_trip).await;
        let listener = self.listeners.lock().get(&machine.name).cloned();
        let listener = listener.filter(|listener| !listener.process.has_ended());
        let listener = listener.ok_or(io::ErrorKind::ConnectionRefused)?;
        sleep(round_trip).await;
        let [near, far] = connection::open([caller, listener], [there, back]);
        let [ours, theirs] = stream::pair(&near, &far);
        far.tell(Event::Incoming(far.clone(), theirs, round_trip));
        Ok((near, ours))
    }
}

impl Link {
    pub fn set(&self, condition: Condition) {
        self.condition.send_if_modified(|old| std::mem::replace(old, condition) != condition);
    }

    fn is(&self, condition: Condition) -> bool {
        *self.condition.borrow() == condition
    }

    async fn until(&self, wanted: Condition) {
        drop(self.condition.subscribe().wait_for(|&condition| condition == wanted).await);
    }

    /// Accepts some bytes, and says when they will arrive.
    fn admit(&self, packet: &[u8]) -> Instant {
        let bytes = packet.len();
        self.bytes.fetch_add(bytes as u64, Relaxed);
        self.tap.get().inspect(|tap| tap.inspect(&self.ends, packet));
        let shape = *self.shape.lock();
        let seconds = shape.bandwidth.map_or(0.0, |rate| bytes as f64 / rate as f64);
        let mut busy_until = self.busy_until.lock();
        *busy_until = Instant::now().max(*busy_until) + Duration::from_secs_f64(seconds);
        let sent = self.lines.lock()[0].as_ref().map_or(*busy_until, |line| line.admit(bytes));
        sent.max(*busy_until) + shape.delay + shape.jitter.mul_f64(rand::random())
    }

    /// Waits until bytes that have arrived are through the receiver's line.
    async fn take_in(&self, bytes: usize) {
        let through = self.lines.lock()[1].as_ref().map(|line| line.admit(bytes));
        if let Some(through) = through.filter(|&through| through > Instant::now()) {
            tokio::time::sleep_until(through).await;
        }
    }
}

/// Ends once both directions are cut. A router then resets and refuses connections.
async fn severed(there: &Link, back: &Link) {
    while !(there.is(Condition::Cut) && back.is(Condition::Cut)) {
        there.until(Condition::Cut).await;
        back.until(Condition::Cut).await;
    }
}
