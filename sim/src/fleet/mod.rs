//! The running fleet, and the faults that are in force on it.
//!
//! Each [`Peer`] has a task that restarts it as a service manager would. [`Fleet::impose`] puts a
//! fault in force until its guard is dropped. Faults overlap, so the state of every link, disk, clock
//! and process is worked out afresh from all of them, by netsim's rules.

mod losses;
mod peer;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use losses::{Losses, is_large_entry, value_of_entry};
pub use peer::{Peer, Session, Standing};
use strew_netsim::harness::{Fault, FaultKind, Shape, conditions};
use strew_node::{PeerState, Result, Status};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep};

use crate::machine::Machine;
use crate::network::{Internet, Line};
use crate::rule::{Rule, Violation};
use crate::trace;
use crate::world::World;

/// How long a fleet with no fault in force gets for anything.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// The first so many peers join one by one, and any more in batches of as many.
const JOINING_AT_ONCE: usize = 16;

/// A broken promise ends the step that found it.
pub type Verdict<T = ()> = Result<T, Violation>;

/// The peers of one world.
pub struct Fleet {
    pub world: World,
    pub peers: Vec<Rc<Peer>>,
    pub internet: Arc<Internet>,
    pub losses: Losses,
    /// How many times an operator has set out to recover a zone.
    pub recoveries: Cell<u32>,
    in_force: RefCell<BTreeMap<u64, Fault>>,
    faults_imposed: Cell<u64>,
}

/// Keeps a fault in force until it is dropped.
#[must_use]
pub struct Imposed<'a>(&'a Fleet, u64);

/// A fault with no size, on these peers.
pub fn fault(kind: FaultKind, peers: impl IntoIterator<Item = impl AsRef<str>>) -> Fault {
    let peers = peers.into_iter().map(|name| name.as_ref().into()).collect();
    Fault { kind, peers, from_s: 0.0, until_s: 0.0, delay_ms: None, step_s: None }
}

/// Tries until it works. If it never does, the last error says why `rule` is broken.
pub async fn insist<T>(
    rule: Rule,
    what: &str,
    mut attempt: impl AsyncFnMut() -> Result<T>,
) -> Verdict<T> {
    let began = Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return Ok(value),
            Err(error) if began.elapsed() > PATIENCE => {
                return Err(rule.broken(format!("waited in vain until {what}: {error:#}")));
            }
            Err(_) => sleep((began.elapsed() / 8).max(Duration::from_millis(250))).await,
        }
    }
}

/// Turns a condition that does not hold yet into an error for [`insist`].
pub fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(strew_node::Error::unavailable(otherwise())) }
}

impl Fleet {
    /// Founds the cluster, joins every peer that does not wait, and lets the seats fill.
    pub async fn start(world: World) -> Verdict<Rc<Self>> {
        let internet = Arc::<Internet>::default();
        let peer = |spec: &crate::world::PeerSpec| {
            let machine = Machine::new(&spec.name, spec.disk);
            let address = internet.assign_address(&machine);
            Rc::new(Peer::new(spec.clone(), machine, address))
        };
        let fleet = Rc::new(Self {
            peers: world.peers.iter().map(peer).collect(),
            world,
            internet,
            losses: Losses::default(),
            recoveries: 0.into(),
            in_force: RefCell::default(),
            faults_imposed: 0.into(),
        });
        fleet.connect_lines();
        fleet.apply_faults();
        let founders: Vec<_> = fleet.peers.iter().filter(|peer| !peer.spec.joins_late).collect();
        let (first, rest) = founders.split_at(founders.len().min(JOINING_AT_ONCE));
        for joiners in first.chunks(1).chain(rest.chunks(JOINING_AT_ONCE)) {
            joiners.iter().for_each(|peer| fleet.turn_on(peer));
            for peer in joiners {
                let joining = async || require(peer.has_joined(), || "it has not".into());
                insist(Rule::Liveness, &format!("{} joins", peer.name()), joining).await?;
            }
        }
        fleet.until_whole().await?;
        Ok(fleet)
    }

    pub fn turn_on(self: &Rc<Self>, peer: &Rc<Peer>) {
        peer.standing.set(Standing::Member);
        spawn_local(peer.clone().supervise(self.clone()));
    }

    /// # Panics
    ///
    /// If the world has no such peer.
    pub fn peer(&self, name: &str) -> &Rc<Peer> {
        self.peers.iter().find(|peer| peer.name() == name).expect("the world has that peer")
    }

    pub fn in_service(&self) -> impl Iterator<Item = &Rc<Peer>> + Clone {
        self.peers.iter().filter(|peer| peer.is_in_service())
    }

    /// The first peer of a zone, which is an admin and never leaves.
    pub fn admin_of(&self, zone: &str) -> &Rc<Peer> {
        self.peers.iter().find(|peer| peer.spec.zone == zone).unwrap_or(&self.peers[0])
    }

    /// Whether a peer is among the first three of its zone that may manage. Those never leave,
    /// so a zone that starts with a majority to spare keeps it.
    pub fn stays(&self, peer: &Peer) -> bool {
        self.staying_in(&peer.spec.zone).any(|other| other.name() == peer.name())
    }

    pub fn staying_in(&self, zone: &str) -> impl Iterator<Item = &Rc<Peer>> {
        let may_manage = move |peer: &&Rc<Peer>| {
            peer.spec.zone == zone && peer.spec.rights.may_manage() && !peer.spec.joins_late
        };
        self.peers.iter().filter(may_manage).take(3)
    }

    /// The status, through the founder. It is an error unless every zone's leader answers.
    pub async fn status(&self) -> Result<Status> {
        let status = self.peers[0].call(async |client| client.status().await).await?;
        let silent = status.zones.iter().filter(|zone| !zone.reachable).map(|zone| &zone.name);
        let silent: Vec<_> = silent.map(ToString::to_string).collect();
        require(!status.stale, || format!("no leader answers in {}", silent.join(", ")))?;
        Ok(status)
    }

    /// Waits until every peer in service is up, and every seat that can be filled is.
    pub async fn until_whole(&self) -> Verdict<Status> {
        let check = async || {
            let status = self.status().await?;
            for peer in self.in_service().filter(|peer| !peer.may_be_removed.get()) {
                let listed = status.peers.iter().find(|listed| listed.name == peer.name());
                let state = listed.map(|listed| listed.state);
                let is_up = peer.running().is_some() && state == Some(PeerState::Up);
                require(is_up, || format!("{} is {state:?}", peer.name()))?;
            }
            for zone in &status.zones {
                let own = || status.peers.iter().filter(|peer| peer.zone == zone.name);
                let is_up = |peer: &&strew_node::PeerStatus| peer.state == PeerState::Up;
                let eligible = own().filter(is_up).filter(|peer| !peer.rights.limited).count();
                let seated = own().filter(is_up).filter(|peer| peer.manager).count();
                let is_filled = seated >= strew_placement::seats_for(eligible);
                require(is_filled, || format!("{} has {seated} managers up", zone.name))?;
            }
            Ok(status)
        };
        insist(Rule::Liveness, "every peer is up and every seat is filled", check).await
    }

    /// Puts a fault in force. Whatever it does once, such as a kill, is done by now.
    pub fn impose(&self, fault: Fault) -> Imposed<'_> {
        trace::note("fault", format!("{} begins on {}", fault.label(), fault.peers.join(", ")));
        for peer in self.peers.iter().filter(|peer| fault.strikes(peer.name())) {
            match fault.kind {
                FaultKind::PowerCut => peer.machine.cut_power(),
                FaultKind::Restart => {}
                kind if kind.keeps_down() => peer.machine.kill(),
                _ => {}
            }
        }
        let number = self.faults_imposed.replace(self.faults_imposed.get() + 1);
        self.in_force.borrow_mut().insert(number, fault);
        self.apply_faults();
        Imposed(self, number)
    }

    pub fn is_under(&self, peer: &str, kind: FaultKind) -> bool {
        self.in_force.borrow().values().any(|fault| fault.kind == kind && fault.strikes(peer))
    }

    fn connect_lines(&self) {
        let line = |rate: Option<u64>| rate.map(|rate| Arc::new(Line::new(rate)));
        let receiving: Vec<_> =
            self.peers.iter().map(|peer| line(peer.spec.tuning.receiving_rate)).collect();
        for from in &self.peers {
            let sending = line(from.spec.tuning.sending_rate);
            for (to, receiving) in self.peers.iter().zip(&receiving) {
                let link = self.internet.link(&from.machine, &to.machine);
                *link.lines.lock() = [sending.clone(), receiving.clone()];
            }
        }
    }

    fn apply_faults(&self) {
        let in_force = self.in_force.borrow();
        let active: Vec<_> = in_force.values().collect();
        for (from, peer) in self.peers.iter().enumerate() {
            let name = peer.name();
            let machine = &peer.machine;
            let is_held_down =
                active.iter().any(|fault| fault.kind.keeps_down() && fault.strikes(name));
            peer.is_held_down.send_replace(is_held_down);
            machine.set_paused(self.is_under(name, FaultKind::Pause));
            machine.disk_state.send_replace(conditions::disk(&active, name));
            machine.clock_offset_s.store(conditions::clock_offset_s(&active, name), Relaxed);
            machine.disk.lock().set_filled(self.is_under(name, FaultKind::FullDisk));
            for (to, other) in self.peers.iter().enumerate() {
                let link = self.internet.link(machine, &other.machine);
                let mut shape = self.shape(peer, other);
                shape.delay = self.world.delays.as_ref().map_or(shape.delay, |all| all[from][to]);
                shape.delay += conditions::added_delay(&active, name, other.name());
                *link.shape.lock() = shape;
                link.set(conditions::link(&active, name, other.name()));
            }
        }
    }

    fn shape(&self, from: &Peer, to: &Peer) -> Shape {
        let is_local = from.spec.zone == to.spec.zone;
        let mut shape = if is_local { self.world.within_zones } else { self.world.between_zones };
        shape.delay += from.spec.uplink_delay + to.spec.uplink_delay;
        shape.bandwidth = shape.bandwidth.into_iter().chain(from.spec.uplink_bandwidth).min();
        shape
    }
}

impl Drop for Imposed<'_> {
    fn drop(&mut self) {
        let Self(fleet, number) = self;
        let ended = fleet.in_force.borrow_mut().remove(number);
        if let Some(fault) = ended {
            trace::note("fault", format!("{} ends on {}", fault.label(), fault.peers.join(", ")));
        }
        fleet.apply_faults();
    }
}
