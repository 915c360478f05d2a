//! Draws the faults, and carries each one out.
//!
//! Most are in force for a while and overlap freely. `damage` has those that destroy bytes. They may
//! strike any group, since the checks know what was destroyed, but only one manager's catalog in a
//! zone, since no store outlives the loss of its majority unaided. `procedures` has those that an
//! operator takes part in. They end the other faults first, and hold new ones off.

mod damage;
mod procedures;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use strew_netsim::harness::FaultKind;
use tokio::sync::{RwLock, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use crate::fleet::{Fleet, Peer, Standing, Verdict, fault};
use crate::trace;
use crate::workload::Workload;
use crate::world::Kind;

/// Each takes a while, so a run has no more than this many, and most have fewer.
const MOST_PROCEDURES: usize = 3;

/// How long a fault waits for its peer's disk to be at work.
const AIMS_WITHIN: Duration = Duration::from_secs(2);

/// What the faults of one run share.
pub struct Director {
    fleet: Rc<Fleet>,
    workload: Rc<Workload>,
    /// Each fault in force holds it for reading, and a procedure for writing.
    stage: RwLock<()>,
    /// How many procedures are waiting for the faults in force to end.
    waiting: watch::Sender<usize>,
    /// For each zone, the one manager whose catalog may be damaged.
    victims: Vec<Rc<Peer>>,
    /// The one peer whose address may change. Two that moved at once would need mDNS.
    mover: Rc<Peer>,
    /// As the last status had them.
    leaders: RefCell<Vec<String>>,
}

/// Brings the world's faults on, and returns when all have ended.
pub async fn direct(fleet: &Rc<Fleet>, workload: &Rc<Workload>, rng: &mut StdRng) -> Verdict {
    let world = &fleet.world;
    let director = Rc::new(Director {
        fleet: fleet.clone(),
        workload: workload.clone(),
        stage: RwLock::new(()),
        waiting: watch::Sender::new(0),
        victims: damage::choose_victims(fleet, rng),
        mover: crate::world::pick(rng, &fleet.peers),
        leaders: RefCell::default(),
    });
    let mut faults = JoinSet::new();
    let mut procedures_left =
        rng.random_range(0..=MOST_PROCEDURES).min(rng.random_range(1..=MOST_PROCEDURES));
    let mut time_left = world.duration;
    while !time_left.is_zero() {
        let pause = world.fault_every.mul_f64(rng.random_range(0.05..1.95)).min(time_left);
        time_left -= pause;
        tokio::join!(sleep(pause), timeout(pause, director.find_leaders())).1.unwrap_or_default();
        drop(director.stage.read().await);
        while let Some(ended) = faults.try_join_next() {
            ended.unwrap_or(Ok(()))?;
        }
        let Some(&kind) = world.fault_kinds.choose(rng) else { continue };
        if procedures::includes(kind) {
            let Some(left) = procedures_left.checked_sub(1) else { continue };
            procedures_left = left;
        }
        faults.spawn_local(director.clone().inject(kind, StdRng::from_rng(rng)));
    }
    while let Some(ended) = faults.join_next().await {
        ended.unwrap_or(Ok(()))?;
    }
    Ok(())
}

impl Director {
    async fn inject(self: Rc<Self>, kind: Kind, mut rng: StdRng) -> Verdict {
        use FaultKind::*;
        let rng = &mut rng;
        if procedures::includes(kind) {
            return self.carry_out_procedure(kind, rng).await;
        }
        let _in_force = self.stage.read().await;
        match kind {
            Kind::Netsim(PowerCut) => self.cut_power(rng).await,
            Kind::Netsim(Join) => self.add_peer(),
            Kind::Netsim(Leave) => self.retire_peer(rng),
            Kind::Netsim(LoseDisk | TearDatabase | FlipBytes | Destroy | FailingDisk)
            | Kind::BitRot
            | Kind::FailedSync => self.damage(kind, rng).await,
            Kind::Netsim(kind) => self.impose_for_a_while(kind, rng).await,
            Kind::Outage | Kind::LoseManagers | Kind::Audit => unreachable!("it is a procedure"),
        }
        Ok(())
    }

    fn add_peer(&self) {
        let is_unused = |peer: &&Rc<Peer>| peer.standing.get() == Standing::Unused;
        if let Some(peer) = self.fleet.peers.iter().find(is_unused) {
            trace::note("operator", format!("adds {}", peer.name()));
            self.fleet.turn_on(peer);
        }
    }

    fn retire_peer(&self, rng: &mut StdRng) {
        if let Some(peer) = self.dispensable().choose(rng) {
            trace::note("operator", format!("drains {}, to remove it", peer.name()));
            peer.may_be_removed.set(true);
            peer.standing.set(Standing::Leaving);
        }
    }

    async fn impose_for_a_while(&self, kind: FaultKind, rng: &mut StdRng) {
        use FaultKind::*;
        let fleet = &self.fleet;
        let peers = match kind {
            Drain => names(self.drainable().choose(rng)),
            NewAddress if self.mover.has_joined() && self.mover.is_in_service() => {
                // An invite has the founder's address, and a joiner has no other.
                if fleet.in_service().all(|peer| peer.has_joined()) {
                    self.mover.address.replace(fleet.internet.assign_address(&self.mover.machine));
                }
                names([&self.mover])
            }
            Partition | Stall | SlowLink => self.some_peers(rng),
            // A fleet shares its time source, and its batch of cards.
            ClockStep | SlowDisk | FullDisk if rng.random() => {
                if rng.random() {
                    names(fleet.in_service())
                } else {
                    self.some_peers(rng)
                }
            }
            _ => vec![self.one_peer(rng)],
        };
        let Some(first) = peers.first() else { return };
        // A moment that is drawn blindly seldom falls within a write.
        if kind != NewAddress && rng.random() {
            drop(timeout(AIMS_WITHIN, fleet.peer(first).machine.until_busy()).await);
        }
        let _imposed = fleet.impose(fault(kind, peers).with_drawn_size(rng));
        self.last(rng).await;
    }

    /// The power goes in the midst of some disk's work if there is any, for one peer or for all.
    async fn cut_power(&self, rng: &mut StdRng) {
        let first = self.fleet.peer(&self.one_peer(rng));
        let struck = if rng.random() { self.fleet.in_service().collect() } else { vec![first] };
        let machines = struck.iter().map(|peer| peer.machine.clone()).collect();
        first.machine.cut_power_after(rng.random_range(1..40), machines);
        drop(timeout(AIMS_WITHIN, first.machine.until_powered(false)).await);
        let _imposed = self.fleet.impose(fault(FaultKind::PowerCut, names(struck.clone())));
        self.last(rng).await;
        lose_clocks(struck, rng);
    }

    /// Waits for a fault's time, or until a procedure ends it.
    async fn last(&self, rng: &mut StdRng) {
        let length = self.fleet.world.fault_lasting.mul_f64(rng.random_range(0.05..1.95));
        drop(timeout(length, self.waiting.subscribe().wait_for(|&count| count > 0)).await);
    }

    async fn find_leaders(&self) {
        let Some(session) = self.fleet.peers.iter().find_map(|peer| peer.running()) else { return };
        if let Ok(status) = session.call(async |client| client.status().await).await {
            let leaders = status.peers.into_iter().filter(|peer| peer.leader);
            self.leaders.replace(leaders.map(|peer| peer.name).collect());
        }
    }

    /// Any peer, and a leader more often than by chance.
    fn one_peer(&self, rng: &mut StdRng) -> String {
        let leader = self.leaders.borrow().choose(rng).filter(|_| rng.random_bool(0.35)).cloned();
        let any = self.fleet.in_service().choose(rng).unwrap_or(&self.fleet.peers[0]);
        leader.unwrap_or_else(|| any.name().into())
    }

    /// One peer, a whole zone, or up to half of the fleet.
    fn some_peers(&self, rng: &mut StdRng) -> Vec<String> {
        let one = self.fleet.peer(&self.one_peer(rng));
        let present = self.fleet.in_service();
        let count = rng.random_range(1..=present.clone().count().div_ceil(2).max(1));
        match rng.random_range(0..4) {
            0 => names([one]),
            1 if present.clone().any(|peer| peer.spec.zone != one.spec.zone) => {
                names(present.filter(|peer| peer.spec.zone == one.spec.zone))
            }
            _ => names(present.sample(rng, count)),
        }
    }

    /// A manager that is drained leaves its seat, so it is spared where another may lose its catalog.
    fn drainable(&self) -> impl Iterator<Item = &Rc<Peer>> {
        let spares_managers =
            self.fleet.world.fault_kinds.iter().any(|kind| kind.may_cost_a_catalog());
        let members = self.fleet.in_service().filter(|peer| peer.has_joined());
        members.filter(move |peer| !spares_managers || !self.fleet.stays(peer))
    }

    /// The members that the fleet can do without.
    fn dispensable(&self) -> impl Iterator<Item = &Rc<Peer>> {
        self.fleet.in_service().filter(|peer| peer.has_joined() && !self.fleet.stays(peer))
    }
}

fn names<'a>(peers: impl IntoIterator<Item = &'a Rc<Peer>>) -> Vec<String> {
    peers.into_iter().map(|peer| peer.name().into()).collect()
}

/// Boards with no clock battery come back in 1970, unless the time server that they share answers.
fn lose_clocks<'a>(peers: impl IntoIterator<Item = &'a Rc<Peer>>, rng: &mut StdRng) {
    let lost_at = rng.random::<bool>().then(Instant::now);
    for peer in peers.into_iter().filter(|peer| !peer.spec.has_clock_battery) {
        *peer.machine.clock_lost_at.lock() = lost_at;
    }
}
