//! Many clients on a few keys, each of which must behave as one register.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use strew_netsim::harness::{Action, Answer, Operation};
use strew_node::{
    Ack, Bucket, Client, Code, ErrorKind, Policy, PutRequest, Reliability, Result, Strategy,
    UploadId, Version,
};
use tokio::time::Instant;

use super::{Workload, answer_of, create_bucket, history, put};
use crate::fleet::{Fleet, Losses, Peer, Session, Verdict};
use crate::rule::{Rule, Violation};
use crate::trace;
use crate::world::{Rights, pick};

const CHURNED_BUCKET: &str = "churn";
/// Longer than all of a run's outages, and shorter than many of its clocks' steps.
const LONG_LIFE: Duration = Duration::from_secs(1000 * 86_400);

/// The keys, and every operation on them.
pub struct Registers {
    /// Each key's bucket. Key `n` is named `kn`.
    buckets: Vec<String>,
    history: RefCell<Vec<Operation>>,
    /// The write that each key had at each version.
    versions: RefCell<BTreeMap<(usize, Version), u64>>,
    last_us: Cell<i64>,
}

/// A key's value and version, if it had any.
type Seen = Option<(u64, Version)>;

/// How a put asks for its object to be kept.
#[derive(Debug, Clone, Copy)]
struct Layout {
    policy: Policy,
    strategy: Strategy,
    ack: Ack,
    fragments_per_holder: Option<u8>,
    ttl: Option<Duration>,
}

impl Layout {
    fn draw(peers: usize, rng: &mut StdRng) -> Self {
        let most = peers.min(6) as u8;
        let mut fragments_per_holder = None;
        let policy = match rng.random_range(0..10) {
            0 => Reliability::new(pick(rng, &[0.9, 0.99, 0.999])).map(Policy::Reliability),
            1 | 2 => Policy::replicas(rng.random_range(1..=most.min(4))),
            3 | 4 if most >= 3 => {
                let total = rng.random_range(3..=most);
                let data = rng.random_range(2..total);
                Code::new(data, total - data).map(Policy::Code)
            }
            5 if most >= 3 => {
                fragments_per_holder = Some(2);
                Code::new(3, 3).map(Policy::Code)
            }
            _ => Ok(Policy::Default),
        };
        Self {
            policy: policy.unwrap_or_default(),
            strategy: if rng.random_bool(0.7) { Strategy::Auto } else { pick(rng, Strategy::ALL) },
            ack: if rng.random_bool(0.8) { Ack::Target } else { Ack::Quorum },
            fragments_per_holder,
            ttl: rng.random_bool(0.2).then_some(LONG_LIFE),
        }
    }

    fn apply(self, put: PutRequest) -> PutRequest {
        let put = put.policy(self.policy).strategy(self.strategy).ack(self.ack);
        let put = self.fragments_per_holder.into_iter().fold(put, PutRequest::group);
        self.ttl.into_iter().fold(put, PutRequest::ttl)
    }
}

impl Registers {
    pub async fn set_up(fleet: &Fleet) -> Verdict<Self> {
        let load = &fleet.world.load;
        let mut names = Vec::new();
        for (number, (zone, spread)) in load.buckets.iter().enumerate() {
            names.push(format!("data{}", number + 1));
            create_bucket(fleet, &names[number], zone, *spread, None).await?;
        }
        let mut buckets: Vec<_> = names.into_iter().cycle().take(load.keys).collect();
        // It has one key, so that it is often empty and can be removed.
        buckets.extend(load.has_bucket_churn.then(|| CHURNED_BUCKET.into()));
        Ok(Self {
            buckets,
            history: RefCell::default(),
            versions: RefCell::default(),
            last_us: 0.into(),
        })
    }

    pub fn check(&self, losses: &Losses) -> Vec<Violation> {
        let history = self.history.borrow();
        let check_key = |(key, bucket): (usize, &String)| {
            let own = history.iter().filter(|operation| operation.key == key).cloned().collect();
            history::check(own, &losses.kept_unconfirmed(&format!("{bucket}/k{key}")))
        };
        self.buckets.iter().enumerate().flat_map(check_key).collect()
    }

    /// An object that cannot be read is judged elsewhere, by what the faults destroyed.
    pub async fn read_all(&self, workload: &Workload) -> Verdict {
        let peer = &workload.fleet.peers[0];
        let session = peer.running().ok_or_else(|| Rule::Liveness.broken("the founder is down"))?;
        let reads = (0..self.buckets.len()).map(|key| self.get(workload, peer, &session, key));
        futures::future::join_all(reads).await;
        Ok(())
    }

    /// Many things happen in one simulated instant, and this keeps them in order.
    fn now_us(&self) -> i64 {
        self.last_us.set((self.last_us.get() + 1).max(trace::elapsed().as_micros() as i64));
        self.last_us.get()
    }

    fn bucket(&self, client: &Client, key: usize) -> Result<Bucket> {
        client.bucket(&self.buckets[key])
    }

    /// Makes one operation and records it. `work` gives the value read, if any, and the version.
    async fn perform(
        &self,
        workload: &Workload,
        (peer, session): (&Peer, &Session),
        key: usize,
        action: Action,
        work: impl AsyncFnOnce(Bucket, String) -> Result<(Answer, Version)>,
    ) -> Option<Seen> {
        let called_us = self.now_us();
        let name = format!("k{key}");
        let result =
            session.call(async |client| work(self.bucket(&client, key)?, name).await).await;
        let mut answer = result.as_ref().map_or_else(answer_of, |(answer, _)| answer.clone());
        if answer == Answer::NotFound && !matches!(action, Action::Get | Action::Delete) {
            answer = Answer::Failed("its bucket or its upload is gone".into());
        }
        let operation = Operation {
            workload: Some(0),
            peer: peer.name().into(),
            key,
            action,
            answer: answer.clone(),
            called_us,
            returned_us: self.now_us(),
        };
        let value =
            if let Answer::Read(value) = answer { Some(value) } else { operation.written() };
        let version = result.ok().map(|(_, version)| version);
        let began = called_us as f64 / 1e6;
        let name = format!("{}/k{key}", self.buckets[key]);
        trace::detail(
            peer.name(),
            format!("{name} {action:?} at {began:.3}: {answer:?} {version:?}"),
        );
        workload.count(&answer);
        self.history.borrow_mut().push(operation);
        let seen = value.zip(version);
        if let Some((value, version)) = seen {
            let first = *self.versions.borrow_mut().entry((key, version)).or_insert(value);
            if first != value {
                let detail =
                    format!("writes {first} and {value} of {name} share version {version}");
                trace::violate(Rule::Linearizability.broken(detail));
            }
        }
        matches!(answer, Answer::Done | Answer::Read(_) | Answer::NotFound).then_some(seen)
    }

    async fn get(
        &self,
        workload: &Workload,
        peer: &Peer,
        session: &Session,
        key: usize,
    ) -> Option<Seen> {
        let reading = async |bucket: Bucket, name| {
            let object = bucket.get(name).await?;
            let version = object.info().version;
            let value = workload.recognise(&object.bytes().await?);
            Ok((value.map_or(Answer::Garbled, Answer::Read), version))
        };
        self.perform(workload, (peer, session), key, Action::Get, reading).await
    }
}

/// Gets, puts, conditional puts and deletes through one peer.
pub async fn client(workload: Rc<Workload>, peer: Rc<Peer>, mut rng: StdRng) {
    let registers = &workload.registers;
    let world = &workload.fleet.world;
    let rights = peer.spec.rights;
    let is_allowed =
        |key: &usize| rights != Rights::OneBucket || registers.buckets[*key] == crate::FIRST_BUCKET;
    let keys: Vec<usize> = (0..registers.buckets.len()).rev().filter(is_allowed).collect();
    let mut last_seen = BTreeMap::<usize, Seen>::new();
    while let Some((session, _turn)) = workload.next_turn(&peer, world.load.pause, &mut rng).await {
        // A few keys are contended, and the rest stay as they are through many faults.
        let key = keys[(rng.random::<f64>().powi(3) * keys.len() as f64) as usize];
        let door = (&*peer, &session);
        let kind = if rights == Rights::ReadOnly { 0 } else { rng.random_range(0..10) };
        let seen = match kind {
            0..5 => registers.get(&workload, &peer, &session, key).await,
            5..9 => {
                let (value, bytes) = workload.new_write(pick(&mut rng, &world.load.sizes));
                let layout = Layout::draw(world.peers.len(), &mut rng);
                let condition = (kind >= 7).then(|| last_seen.get(&key).copied().flatten());
                let action = condition.map_or(Action::Put(value), |seen| Action::Swap {
                    expected: seen.map(|(value, _)| value),
                    value,
                });
                let writing = async |bucket: Bucket, name: String| {
                    let put = layout.apply(put(&bucket, &name, value, bytes));
                    let put = match condition {
                        Some(Some((_, version))) => put.if_version(version),
                        Some(None) => put.if_absent(),
                        None => put,
                    };
                    Ok((Answer::Done, put.await?.version))
                };
                registers.perform(&workload, door, key, action, writing).await
            }
            _ if rng.random() => {
                // The other key never has an object, so a result in the wrong place shows in the history.
                let deleting = async |bucket: Bucket, name: String| {
                    let deleted = bucket.delete_many(["never-written", &name]).await.remove(1);
                    Ok((Answer::Done, deleted?))
                };
                registers.perform(&workload, door, key, Action::Delete, deleting).await
            }
            _ => {
                let deleting =
                    async |bucket: Bucket, name| Ok((Answer::Done, bucket.delete(name).await?));
                registers.perform(&workload, door, key, Action::Delete, deleting).await
            }
        };
        last_seen.extend(seen.map(|seen| (key, seen)));
    }
}

fn any_writer<'a>(fleet: &'a Fleet, rng: &mut StdRng) -> &'a Peer {
    let writes = |peer: &&Rc<Peer>| peer.spec.rights.writes_every_bucket() && fleet.stays(peer);
    fleet.peers.iter().filter(writes).choose(rng).unwrap_or(&fleet.peers[0])
}

/// Writes keys in pieces, slowly, so that uploads are open through the faults.
pub async fn uploader(workload: Rc<Workload>, mut rng: StdRng) {
    while upload(&workload, &mut rng).await.is_some() {}
}

/// `None` once the run is over.
async fn upload(workload: &Workload, rng: &mut StdRng) -> Option<()> {
    const PIECES: u16 = 3;
    const PAUSE: Duration = Duration::from_secs(2);
    let registers = &workload.registers;
    let fleet = &workload.fleet;
    let key = rng.random_range(..fleet.world.load.keys);
    let name = &format!("k{key}");
    let piece_bytes = pick(rng, &[1000, 80_000]);
    let (value, bytes) = workload.new_write(u64::from(PIECES) * piece_bytes as u64);
    let layout = Layout::draw(fleet.world.peers.len(), rng);

    let (session, turn) = workload.next_turn(any_writer(fleet, rng), PAUSE, rng).await?;
    let (began, recoveries) = (Instant::now(), fleet.recoveries.get());
    let beginning = async |client: Client| {
        let put = put(&registers.bucket(&client, key)?, name, value, "".into());
        Layout { ack: Ack::Target, ..layout }.apply(put).in_pieces(LONG_LIFE).await
    };
    let Ok(id) = session.call(beginning).await.map(|info| info.id) else { return Some(()) };
    drop(turn);
    let open = |client: &Client, id: UploadId| registers.bucket(client, key)?.upload(name, id);
    // No upload outlives a recovery.
    let check_loss = |error: &strew_node::Error| {
        if error.kind() == ErrorKind::NotFound && fleet.recoveries.get() == recoveries {
            let detail = format!("the upload of {name} is gone after {:?}", began.elapsed());
            trace::violate(Rule::ExpiredEarly.broken(error.clone().context(detail)));
        }
    };
    for number in 1..=PIECES {
        let (session, _turn) = workload.next_turn(any_writer(fleet, rng), PAUSE, rng).await?;
        let end = usize::from(number) * piece_bytes;
        let piece = bytes.slice(end - piece_bytes..end);
        let sent = session.call(async |client| open(&client, id)?.put(number, piece).await).await;
        workload.count(&sent.as_ref().map_or_else(answer_of, |_| Answer::Done));
        if sent.inspect_err(check_loss).is_err() {
            return Some(());
        }
    }

    let peer = any_writer(fleet, rng);
    let (session, _turn) = workload.next_turn(peer, PAUSE, rng).await?;
    let listing = session.call(async |client| open(&client, id)?.pieces(0, PIECES).await);
    let Ok(page) = listing.await.inspect_err(check_loss) else { return Some(()) };
    let finishing = async |bucket: Bucket, name: String| {
        let finished = bucket.upload(name, id)?.finish(&page.pieces).await;
        Ok((Answer::Done, finished.inspect_err(check_loss)?.version))
    };
    registers.perform(workload, (peer, &session), key, Action::Put(value), finishing).await;
    Some(())
}

/// Removes and makes a bucket that others write to. That must never change what its key holds.
pub async fn churn_bucket(workload: Rc<Workload>, mut rng: StdRng) {
    let fleet = &workload.fleet;
    let rng = &mut rng;
    loop {
        let admin = fleet.admin_of(&pick(rng, &fleet.world.peers).zone);
        let turn = workload.next_turn(admin, Duration::from_secs(1), rng).await;
        let Some((session, _turn)) = turn else { return };
        let removes = rng.random_bool(0.7);
        let changing = async |client: Client| {
            let bucket = client.bucket(CHURNED_BUCKET)?;
            if removes { bucket.remove().await } else { bucket.create().await.map(drop) }
        };
        let answer = session.call(changing).await.map_or_else(|e| answer_of(&e), |()| Answer::Done);
        let verb = if removes { "remove" } else { "create" };
        trace::detail(admin.name(), format!("{verb} bucket {CHURNED_BUCKET}: {answer:?}"));
        workload.count(&answer);
    }
}
