//! The programs that use the fleet, and the record of what they were told.
//!
//! Each runs inside a peer's process, on the public interface, and dies with it. `registers` reads
//! and writes a few keys from many peers, and `history` judges them. `streams` has a
//! producer and a follower of its feed. `ttls` watches for objects that go too soon, and `quotas`
//! fills a bucket that has one. `versions` tries to erase what must be kept, and `rotations` turns the key.
//!
//! Every write has a number of its own, from which its bytes follow.

mod history;
mod quotas;
mod registers;
mod rotations;
mod streams;
mod ttls;
mod versions;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use quotas::Quotas;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use registers::Registers;
use streams::Stream;
use strew_netsim::harness::{Answer, content};
use strew_node::{Bucket, Bytes, Error, ErrorKind, ObjectInfo, PutRequest, Spread};
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use ttls::Ttls;
use versions::Kept;

use crate::fleet::{Fleet, Peer, Session, Verdict, insist};
use crate::rule::Rule;
use crate::trace;

/// The name under which an object's metadata has its write's number.
const VALUE: &str = "value";

/// The clients, and all that they have seen.
pub struct Workload {
    fleet: Rc<Fleet>,
    /// When each write began, and its size.
    writes: RefCell<BTreeMap<u64, (Instant, u64)>>,
    /// Clients hold it during an operation, so that the operator can wait until none is under way.
    turns: RwLock<()>,
    is_over: tokio_util::sync::CancellationToken,
    answered: Cell<u64>,
    registers: Registers,
    streams: Vec<Stream>,
    ttls: Ttls,
    quotas: Quotas,
    kept: Kept,
}

/// What an error says about an operation's effect.
fn answer_of(error: &Error) -> Answer {
    match error.kind() {
        ErrorKind::NotFound => Answer::NotFound,
        ErrorKind::ConditionFailed => Answer::ConditionFailed,
        ErrorKind::Unavailable | ErrorKind::Refused => Answer::Failed(format!("{error:#}")),
        _ => Answer::Unknown(format!("{error:#}")),
    }
}

/// The number of the write that made an object.
pub fn value_of(object: &ObjectInfo) -> Option<u64> {
    object.meta.get(VALUE)?.parse().ok()
}

impl Workload {
    /// Makes the buckets.
    pub async fn set_up(fleet: &Rc<Fleet>, rng: &mut StdRng) -> Verdict<Rc<Self>> {
        let load = &fleet.world.load;
        let mut streams = Vec::new();
        for (number, &is_queued) in load.streams.iter().enumerate() {
            streams.push(Stream::set_up(fleet, number, is_queued, rng).await?);
        }
        Ok(Rc::new(Self {
            fleet: fleet.clone(),
            writes: RefCell::default(),
            turns: RwLock::new(()),
            is_over: Default::default(),
            answered: 0.into(),
            registers: Registers::set_up(fleet).await?,
            streams,
            ttls: Ttls::set_up(fleet, rng).await?,
            quotas: Quotas::set_up(fleet, rng).await?,
            kept: Kept::set_up(fleet, rng).await?,
        }))
    }

    /// Runs the clients until [`Self::end`]. The followers go on after that.
    pub fn start(self: &Rc<Self>, rng: &mut StdRng) -> JoinSet<()> {
        let load = &self.fleet.world.load;
        let mut clients = JoinSet::new();
        let mut fork = || StdRng::from_rng(rng);
        let first = fork().random_range(..self.fleet.peers.len());
        for peer in self.fleet.peers.iter().cycle().skip(first).take(load.clients) {
            clients.spawn_local(registers::client(self.clone(), peer.clone(), fork()));
        }
        if load.has_uploads {
            clients.spawn_local(registers::uploader(self.clone(), fork()));
        }
        if load.has_bucket_churn {
            clients.spawn_local(registers::churn_bucket(self.clone(), fork()));
        }
        if load.has_ttls {
            clients.spawn_local(ttls::client(self.clone(), fork()));
        }
        if load.quota.is_some() {
            clients.spawn_local(quotas::client(self.clone(), fork()));
        }
        if load.versions.is_some() {
            clients.spawn_local(versions::client(self.clone(), fork()));
        }
        if load.has_rotations {
            clients.spawn_local(rotations::client(self.clone(), fork()));
        }
        for number in 0..self.streams.len() {
            clients.spawn_local(streams::producer(self.clone(), number, fork()));
            tokio::task::spawn_local(streams::follower(self.clone(), number));
        }
        clients
    }

    pub fn end(&self) {
        self.is_over.cancel();
    }

    /// Waits for the operations under way, and lets none begin until the result is dropped.
    pub async fn hold(&self) -> RwLockWriteGuard<'_, ()> {
        self.turns.write().await
    }

    /// How many operations have had an answer: a result, or a verdict such as "not found".
    pub fn answered(&self) -> u64 {
        self.answered.get()
    }

    /// When the write that made an object began.
    pub fn began(&self, object: &ObjectInfo) -> Option<Instant> {
        Some(self.writes.borrow().get(&value_of(object)?)?.0)
    }

    /// The write whose bytes these are, all of them.
    pub fn recognise(&self, bytes: &Bytes) -> Option<u64> {
        let value = u64::from_be_bytes(*bytes.first_chunk()?);
        let (_, size) = *self.writes.borrow().get(&value)?;
        (content(value, size) == bytes).then_some(value)
    }

    /// Checks what needs a fleet that has healed. It reads every key one last time.
    pub async fn check_outcome(&self) -> Verdict {
        self.registers.read_all(self).await?;
        for stream in &self.streams {
            stream.check(self).await?;
        }
        self.quotas.check(self).await?;
        self.kept.check(self).await?;
        rotations::check(&self.fleet).await?;
        self.ttls.check(self).await
    }

    /// Judges the history.
    pub fn check_history(&self) {
        self.registers.check(&self.fleet.losses).into_iter().for_each(trace::violate);
    }

    fn new_write(&self, size: u64) -> (u64, Bytes) {
        let mut writes = self.writes.borrow_mut();
        let value = writes.len() as u64 + 1;
        writes.insert(value, (Instant::now(), size));
        (value, content(value, size))
    }

    fn count(&self, answer: &Answer) {
        let is_answered = !matches!(answer, Answer::Failed(_) | Answer::Unknown(_));
        self.answered.set(self.answered.get() + u64::from(is_answered));
    }

    /// Pauses for about `mean`, and waits until `peer` runs and clients may go. `None` at the end.
    async fn next_turn(
        &self,
        peer: &Peer,
        mean: Duration,
        rng: &mut StdRng,
    ) -> Option<(Session, RwLockReadGuard<'_, ()>)> {
        let waiting = async {
            sleep(mean.mul_f64(rng.random_range(0.0..2.0))).await;
            loop {
                peer.session().await;
                let turn = self.turns.read().await;
                if let Some(session) = peer.running() {
                    return (session, turn);
                }
            }
        };
        self.is_over.run_until_cancelled(waiting).await
    }
}

fn put(bucket: &Bucket, key: &str, value: u64, bytes: Bytes) -> PutRequest {
    bucket.put(key, bytes).meta(VALUE, value.to_string())
}

async fn create_bucket(
    fleet: &Fleet,
    name: &str,
    zone: &str,
    spread: Spread,
    ttl: Option<Duration>,
) -> Verdict {
    let creating = async |client: strew_node::Client| {
        client.bucket(name)?.create().zone(zone).spread(spread).ttl(ttl).await.map(drop)
    };
    let attempt = async || fleet.peers[0].call(&creating).await;
    insist(Rule::Liveness, &format!("bucket {name} is made"), attempt).await
}
