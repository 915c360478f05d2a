//! Builds the world of a case, and gives its workloads what they share.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use strew_netsim::study::case::{Case, Method, Object, Site, Workload};
use strew_node::{Ack, Bucket, Bytes, ObjectInfo, Result, Role};
use tokio::time::{Instant, sleep, sleep_until};

use crate::fleet::{Peer, insist};
use crate::world::{PeerSpec, Rights, Tuning};
use crate::{Fleet, Rule, Verdict, World, trace};

const BUCKET: &str = "study";
/// By then every peer has timed its links and reported them.
const SETTLE: Duration = Duration::from_secs(30);
/// So that a put or a get that queues is timed, and not given up on.
const PATIENCE: Duration = Duration::from_secs(100);

/// A running fleet. Peers go by their numbers in the site.
pub struct Stage<'a> {
    pub fleet: Rc<Fleet>,
    pub site: &'a Site,
    method: Method,
    peers: Vec<Rc<Peer>>,
    pub failures: Cell<u32>,
}

fn name(peer: usize) -> String {
    format!("p{peer}")
}

/// A peer's number, from its name.
pub fn number(name: &str) -> usize {
    name.trim_start_matches('p').parse().expect("the site has named every peer")
}

/// The managers join first, and the others are terminals, which do not unseat them.
pub fn world(Case { site, workload, .. }: &Case, method: Method) -> World {
    let others = (0..site.fleet.peers().len()).filter(|at| !site.managers.contains(at));
    let order: Vec<usize> = site.managers.iter().copied().chain(others).collect();
    let spec = |&at: &usize| {
        let peer = &site.fleet.peers()[at];
        let mut spec = PeerSpec::plain(&name(at), "z1");
        if !site.managers.contains(&at) {
            spec.rights = Rights::Member;
            spec.role = if peer.role == Role::Cloud { Role::Cloud } else { Role::Terminal };
        }
        spec.capacity = Some(peer.room);
        spec.disk.size += 2 * peer.room;
        spec.tuning = Tuning {
            reliability: Some(peer.reliability),
            location: site.locations.get(at).copied().flatten(),
            limits: peer.limits,
            read_policy: method.read_policy,
            sending_rate: peer.bandwidth,
            receiving_rate: peer.bandwidth.filter(|_| site.limits_receiving),
        };
        spec
    };
    let delay = |from, to| Duration::from_secs_f64(site.one_way_ms(from, to) / 1000.0);
    let row = |&from: &usize| order.iter().map(|&to| delay(from, to)).collect();
    let mut world = World::plain(0);
    world.peers = order.iter().map(spec).collect();
    world.delays = Some(Arc::new(order.iter().map(row).collect()));
    world.repair_after = Duration::from_secs(600);
    if let Workload::Reading(reading) = workload {
        world.heat_window = Duration::from_secs_f64(reading.heat_window);
        if reading.failure.is_some() {
            world.repair_after = Duration::from_secs(3);
        }
    }
    world
}

impl<'a> Stage<'a> {
    pub async fn set_up(fleet: Rc<Fleet>, case: &'a Case, method: Method) -> Verdict<Self> {
        let peers = (0..fleet.peers.len()).map(|at| fleet.peer(&name(at)).clone()).collect();
        let stage = Self { fleet, site: &case.site, method, peers, failures: 0.into() };
        let founder = &stage.fleet.peers[0];
        let create =
            async || founder.call(async |client| client.bucket(BUCKET)?.create().await).await;
        insist(Rule::Liveness, "the bucket is made", create).await?;
        sleep(SETTLE).await;
        trace::note("study", "the workload begins");
        Ok(stage)
    }

    pub fn peer(&self, number: usize) -> &Peer {
        &self.peers[number]
    }

    /// Does some work on the bucket, in a peer's process.
    pub async fn on<T>(
        &self,
        peer: usize,
        work: impl AsyncFnOnce(Bucket) -> Result<T>,
    ) -> Result<T> {
        let session = self.peers[peer].session().await;
        session.run(async |client| work(client.with_timeout(PATIENCE).bucket(BUCKET)?).await).await
    }

    /// Counts a failure, and puts it on the timeline.
    pub fn check<T>(&self, result: Result<T>) -> Option<T> {
        let note = |error: &_| {
            trace::note("study", error);
            self.failures.update(|failures| failures + 1);
        };
        result.inspect_err(note).ok()
    }

    /// Zeroes take the simulated disks next to no memory.
    pub async fn put(&self, key: usize, object: &Object, ack: Ack) -> Result<ObjectInfo> {
        let &Object { producer, size, policy, group, .. } = object;
        let bytes = Bytes::from(vec![0; size as usize]);
        self.on(producer, async |bucket| {
            let put = bucket.put(key.to_string(), bytes).policy(policy).ack(ack);
            put.strategy(self.method.strategy).group(group).await
        })
        .await
    }

    pub fn strategy(&self) -> strew_node::Strategy {
        self.method.strategy
    }

    /// The bytes that each peer holds, as the leader has them. A peer that is down holds none.
    pub async fn used(&self) -> Option<Vec<u64>> {
        let mut used = vec![0; self.peers.len()];
        for peer in self.fleet.status().await.ok()?.peers {
            if peer.state != strew_node::PeerState::Down {
                used[number(&peer.name)] = peer.used_bytes;
            }
        }
        Some(used)
    }
}

/// Waits until so many seconds after `began`.
pub async fn until(began: Instant, seconds: f64) {
    sleep_until(began + Duration::from_secs_f64(seconds)).await;
}

pub fn millis_since(began: Instant) -> f64 {
    began.elapsed().as_secs_f64() * 1000.0
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}
