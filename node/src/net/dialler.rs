//! Finds a way to each member that is called: to one of its addresses, or else through a relay.
//!
//! A peer reserves a place on every member that it is directly connected to, so any member that has
//! connections to two others can relay between them. A circuit lasts only until there is a direct
//! connection, by a punched hole or by one of the dials that go on in the meantime.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use libp2p::PeerId as SwarmId;
use libp2p::core::ConnectedPoint;
use libp2p::core::transport::ListenerId;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{ConnectionId, DialError};
use strew_protocol::{Paths, PeerId};
use tokio::time::Instant;

use super::Net;
use super::behaviour::Swarm;
use super::circuits::{self, dialable};
use super::endpoint::Opened;
use super::index;
use super::relays::is_beyond_nat;
use crate::cluster::LONGEST_ROUND_TRIP;
use crate::identity::to_libp2p;

/// After a failed dial, calls to that peer fail at once for this long.
const REDIAL_AFTER: Duration = Duration::from_millis(250);
/// How often the index is asked for the address of a peer that cannot be reached.
const RELOCATE_AFTER: Duration = Duration::from_secs(30);
/// On a LAN, how long one way is tried before the next is tried beside it.
const HEAD_START: Duration = Duration::from_secs(1);
/// On a LAN, how long callers wait for a circuit, once no address has answered.
const CIRCUIT_PATIENCE: Duration = Duration::from_secs(5);
const RELAYS_TRIED: usize = 4;
const CIRCUITS_AT_ONCE: usize = 2;
/// For this long after a search has failed, callers do not wait for the next one's circuits.
const HOPELESS_FOR: Duration = Duration::from_secs(10);
/// A peer that is down is not asked for at every relay again and again. The pause doubles up to this.
const LONGEST_RELAY_PAUSE: Duration = Duration::from_secs(4);
/// The pause between the direct dials of a peer that is relayed doubles between these.
const FIRST_UPGRADE_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_UPGRADE_PAUSE: Duration = Duration::from_secs(60);
/// libp2p tries to punch a hole only as a circuit opens, and that may fail by bad luck. So a spare
/// circuit is opened this many times more, each once the last one's tries are over.
const MORE_PUNCHES: u32 = 3;
const PUNCH_TAKES: Duration = Duration::from_secs(15);
/// How long a circuit stays beside a direct connection, for the calls that are under way on it.
/// A stripe on a narrow link may take two minutes.
const CIRCUIT_LINGERS: Duration = Duration::from_secs(150);

/// The connections to other members, and the dials that are under way.
pub struct Dialler {
    net: Arc<Net>,
    remotes: HashMap<PeerId, Remote>,
    /// Whether some member could not be reached since this was last taken.
    pub is_stuck: bool,
}

/// What is known of the ways to one member.
struct Remote {
    id: SwarmId,
    connections: Vec<Connection>,
    direct_dial: Option<ConnectionId>,
    /// Each with its relay.
    circuit_dials: Vec<(ConnectionId, PeerId)>,
    search: Option<Search>,
    failure: Option<(Instant, String)>,
    relocated_at: Option<Instant>,
    /// The relay that last led to it, until a direct connection does.
    relayed_by: Option<PeerId>,
    relay_pause: Backoff,
    upgrade_pause: Backoff,
    punches: u32,
    spare_circuit: Option<ConnectionId>,
    punched_at: Instant,
    offers_relay: bool,
    reservation: Option<ListenerId>,
    reserved_at: Option<Instant>,
}

/// One connection that is open.
struct Connection {
    id: ConnectionId,
    is_relayed: bool,
    opened_at: Instant,
}

/// The work on a connection that callers wait for.
struct Search {
    began: Instant,
    /// Why no address answered, once that is known.
    reason: Option<String>,
    may_relay: bool,
    is_hopeless: bool,
    tried: Vec<PeerId>,
    next_relay_at: Instant,
}

/// A pause that doubles.
#[derive(Default)]
struct Backoff {
    pause: Duration,
    until: Option<Instant>,
}

impl Backoff {
    fn is_over(&self) -> bool {
        self.until.is_none_or(|until| until <= Instant::now())
    }

    fn begin(&mut self, shortest: Duration, longest: Duration) {
        self.pause = (2 * self.pause).clamp(shortest, longest);
        self.until = Some(Instant::now() + self.pause);
    }
}

impl Remote {
    fn new(id: SwarmId) -> Self {
        Self {
            id,
            connections: Vec::new(),
            direct_dial: None,
            circuit_dials: Vec::new(),
            search: None,
            failure: None,
            relocated_at: None,
            relayed_by: None,
            relay_pause: Backoff::default(),
            upgrade_pause: Backoff::default(),
            punches: 0,
            spare_circuit: None,
            punched_at: Instant::now(),
            offers_relay: false,
            reservation: None,
            reserved_at: None,
        }
    }

    fn direct(&self) -> Option<&Connection> {
        self.connections.iter().find(|connection| !connection.is_relayed)
    }

    fn is_relayed(&self) -> bool {
        !self.connections.is_empty() && self.direct().is_none()
    }

    fn relays(&self) -> bool {
        self.offers_relay && self.direct().is_some()
    }

    fn reserve(&mut self, swarm: &mut Swarm) {
        let is_due = self.reserved_at.is_none_or(|at| at.elapsed() >= HEAD_START);
        if self.relays() && self.reservation.is_none() && is_due {
            self.reserved_at = Some(Instant::now());
            self.reservation = swarm.listen_on(circuits::through(self.id)).ok();
            // Pings must keep alive the connection that has the reservation, and not a later one.
            swarm.behaviour_mut().streams.settle_on_connection(self.id);
        }
    }

    /// Gives the dial, unless it failed at once.
    fn dial_circuit(&self, swarm: &mut Swarm, relay: SwarmId) -> Option<ConnectionId> {
        let dial = DialOpts::peer_id(self.id).condition(PeerCondition::Always);
        let dial = dial.addresses(vec![circuits::through(relay)]).build();
        let id = dial.connection_id();
        swarm.dial(dial).ok().map(|()| id)
    }

    fn close_spare_circuits(&mut self, swarm: &mut Swarm) {
        if self.punched_at.elapsed() > PUNCH_TAKES && self.connections.len() > 1 {
            self.spare_circuit.take().map(|spare| swarm.close_connection(spare));
        }
        let is_old = |one: &&Connection| one.opened_at.elapsed() > CIRCUIT_LINGERS;
        if self.direct().filter(is_old).is_some() {
            for circuit in self.connections.iter().filter(|one| one.is_relayed).filter(is_old) {
                swarm.close_connection(circuit.id);
            }
        }
    }

    /// Why callers need not wait, if the last dial makes that clear.
    fn known_failure(&self) -> Option<String> {
        match &self.search {
            Some(search) => search.reason.clone().filter(|_| search.is_hopeless),
            None => self
                .failure
                .clone()
                .filter(|(at, _)| at.elapsed() < REDIAL_AFTER)
                .map(|(_, reason)| reason),
        }
    }
}

impl Dialler {
    pub fn new(net: Arc<Net>) -> Self {
        Self { net, remotes: HashMap::new(), is_stuck: false }
    }

    /// Whether a member is connected directly, and would relay.
    pub fn relays(&self, member: PeerId) -> bool {
        self.remotes.get(&member).is_some_and(Remote::relays)
    }

    /// Whether callers wait, so that the next [`Self::tick`] should come soon.
    pub fn is_searching(&self) -> bool {
        self.remotes.values().any(|remote| remote.search.is_some())
    }

    pub fn open(&mut self, swarm: &mut Swarm, member: PeerId, opened: Opened) {
        let head_start = self.net.allow_peer(member, HEAD_START);
        let Some(remote) = self.remote(member) else {
            return drop(opened.send(Err("it is not a known member".into())));
        };
        let streams = &mut swarm.behaviour_mut().streams;
        if !remote.connections.is_empty() {
            return streams.open(remote.id, opened);
        }
        if let Some(reason) = remote.known_failure() {
            return drop(opened.send(Err(reason)));
        }
        streams.open_when_connected(remote.id, opened);
        if remote.search.is_none() {
            let wait = if remote.relayed_by.is_some() { Duration::ZERO } else { head_start };
            remote.search = Some(Search {
                began: Instant::now(),
                reason: None,
                may_relay: remote.relay_pause.is_over(),
                is_hopeless: remote
                    .failure
                    .as_ref()
                    .is_some_and(|(at, _)| at.elapsed() < HOPELESS_FOR),
                tried: Vec::new(),
                next_relay_at: Instant::now() + wait,
            });
            self.connect(swarm, member);
            self.advance(swarm, member);
        }
    }

    pub fn hang_up(&mut self, swarm: &mut Swarm, member: PeerId) {
        if let Some(remote) = self.remotes.get(&member) {
            let _ = swarm.disconnect_peer_id(remote.id);
        }
    }

    /// Dials a member's addresses, unless it has a direct connection.
    pub fn connect(&mut self, swarm: &mut Swarm, member: PeerId) {
        let net = self.net.clone();
        let is_wanted =
            |remote: &&mut Remote| remote.direct_dial.is_none() && remote.direct().is_none();
        let Some(remote) = self.remote(member).filter(is_wanted) else { return };
        let dial = DialOpts::peer_id(remote.id)
            .condition(PeerCondition::Always)
            .addresses(dialable(net.cluster.addresses(member)))
            .extend_addresses_through_behaviour();
        // A dial from the listening port shows where a NAT maps that port. Within one network it would
        // do harm: two peers that dialled each other at once would get one connection, and both lead.
        let dial = match is_beyond_nat(&net.cluster, member) {
            true => dial.build(),
            false => dial.allocate_new_port().build(),
        };
        let id = dial.connection_id();
        remote.direct_dial = Some(id);
        if let Err(error) = swarm.dial(dial) {
            self.dial_failed(swarm, member, id, &error);
        }
    }

    pub fn dial_failed(
        &mut self,
        swarm: &mut Swarm,
        member: PeerId,
        id: ConnectionId,
        error: &DialError,
    ) {
        let Some(remote) = self.remotes.get_mut(&member) else { return };
        let circuits = remote.circuit_dials.len();
        remote.circuit_dials.retain(|&(dial, _)| dial != id);
        let was_direct = remote.direct_dial.take_if(|dial| *dial == id).is_some();
        let Some(search) = &mut remote.search else { return };
        if was_direct {
            let reason = format!("it cannot be reached: {}", first_cause(error));
            if search.is_hopeless {
                swarm.behaviour_mut().streams.give_up(remote.id, &reason);
            }
            search.reason = Some(reason);
        }
        if remote.circuit_dials.is_empty() && (was_direct || circuits > 0) {
            search.next_relay_at = Instant::now();
        }
        self.advance(swarm, member);
    }

    pub fn connected(
        &mut self,
        swarm: &mut Swarm,
        (member, swarm_id): (PeerId, SwarmId),
        id: ConnectionId,
        point: &ConnectedPoint,
        paths: &Paths,
    ) {
        let remote = self.remotes.entry(member).or_insert_with(|| Remote::new(swarm_id));
        if paths.is_first {
            // One that is younger may have crossed that greeting.
            let is_dead = |old: &&Connection| old.opened_at.elapsed() > LONGEST_ROUND_TRIP;
            for dead in remote.connections.iter().filter(is_dead) {
                swarm.close_connection(dead.id);
            }
        }
        let is_relayed = point.is_relayed();
        remote.connections.push(Connection { id, is_relayed, opened_at: Instant::now() });
        remote.direct_dial.take_if(|dial| *dial == id);
        if let Some(at) = remote.circuit_dials.iter().position(|&(dial, _)| dial == id) {
            remote.relayed_by = Some(remote.circuit_dials.remove(at).1);
        }
        if remote.connections.len() == 1 {
            remote.punches = 0;
            remote.punched_at = Instant::now();
        }
        if !is_relayed {
            remote.relayed_by = None;
            remote.upgrade_pause = Backoff::default();
        }
        remote.search = None;
        remote.failure = None;
        remote.relay_pause = Backoff::default();
        // A relay's answers can make libp2p panic or spin, so a limited member is never asked.
        remote.offers_relay = paths.offers_relay && self.net.cluster.is_trusted(member);
        remote.reserve(swarm);
        self.net.set_relayed(member, remote.is_relayed());
        // The other could not dial this peer, but this one may well be able to dial it.
        if is_relayed && point.is_listener() {
            self.connect(swarm, member);
        }
    }

    pub fn disconnected(&mut self, member: PeerId, id: ConnectionId) {
        if let Some(remote) = self.remotes.get_mut(&member) {
            remote.connections.retain(|connection| connection.id != id);
            self.net.set_relayed(member, remote.is_relayed());
        }
    }

    pub fn reservation_ended(&mut self, swarm: &mut Swarm, listener: ListenerId) {
        let is_it = |remote: &&mut Remote| remote.reservation == Some(listener);
        if let Some(remote) = self.remotes.values_mut().find(is_it) {
            remote.reservation = None;
            remote.reserve(swarm);
        }
    }

    /// Does what has come due.
    pub fn tick(&mut self, swarm: &mut Swarm) {
        let (mut searched, mut relayed) = (Vec::new(), Vec::new());
        for (&member, remote) in &mut self.remotes {
            remote.reserve(swarm);
            searched.extend(remote.search.is_some().then_some(member));
            if remote.is_relayed() && remote.upgrade_pause.is_over() {
                remote.upgrade_pause.begin(FIRST_UPGRADE_PAUSE, LONGEST_UPGRADE_PAUSE);
                relayed.push(member);
            }
            remote.close_spare_circuits(swarm);
        }
        for member in relayed {
            self.connect(swarm, member);
            self.punch_again(swarm, member);
        }
        searched.into_iter().for_each(|member| self.advance(swarm, member));
    }

    /// Only the peer with the lower id does, since two punches at once would spoil each other.
    fn punch_again(&mut self, swarm: &mut Swarm, member: PeerId) {
        let relay = self.best_relay(member, &[]).filter(|_| self.net.me() < member);
        let (Some((_, relay)), Some(remote)) = (relay, self.remotes.get_mut(&member)) else {
            return;
        };
        if remote.punches < MORE_PUNCHES && remote.punched_at.elapsed() > PUNCH_TAKES {
            remote.punches += 1;
            remote.punched_at = Instant::now();
            remote.spare_circuit = remote.dial_circuit(swarm, relay);
        }
    }

    /// Takes a search's next step, if that is due.
    fn advance(&mut self, swarm: &mut Swarm, member: PeerId) {
        let relay = self.next_relay(member);
        let [head_start, patience] =
            [HEAD_START, CIRCUIT_PATIENCE].map(|on_a_lan| self.net.allow_peer(member, on_a_lan));
        let Some(remote) = self.remotes.get_mut(&member) else { return };
        let Some(search) = &mut remote.search else { return };
        let is_late = search.reason.is_some() && search.began.elapsed() >= patience;
        if let Some((relay, relay_id)) = relay.filter(|_| !is_late) {
            search.tried.push(relay);
            search.next_relay_at = Instant::now() + head_start;
            let dial = remote.dial_circuit(swarm, relay_id);
            remote.circuit_dials.extend(dial.map(|id| (id, relay)));
        } else if search.reason.is_some() && (remote.circuit_dials.is_empty() || is_late) {
            self.give_up(swarm, member);
        } else if remote.circuit_dials.is_empty() && search.next_relay_at <= Instant::now() {
            // A dial into a NAT takes seconds to fail, and by then the peer may have found a relay.
            search.tried.clear();
            search.next_relay_at = Instant::now() + head_start;
            search.may_relay = remote.relay_pause.is_over();
            self.is_stuck = true;
        }
    }

    fn give_up(&mut self, swarm: &mut Swarm, member: PeerId) {
        let Some(remote) = self.remotes.get_mut(&member) else { return };
        let Some(Search { reason: Some(reason), tried, .. }) = remote.search.take() else { return };
        let behaviour = swarm.behaviour_mut();
        behaviour.streams.give_up(remote.id, &reason);
        remote.failure = Some((Instant::now(), reason));
        // They go on, but no later search waits for them.
        remote.circuit_dials.clear();
        if !tried.is_empty() {
            remote.relay_pause.begin(REDIAL_AFTER, LONGEST_RELAY_PAUSE);
        }
        if remote.relocated_at.is_none_or(|at| at.elapsed() >= RELOCATE_AFTER) {
            remote.relocated_at = Some(Instant::now());
            index::seeded(&mut behaviour.index, &self.net.cluster).get_closest_peers(remote.id);
        }
        self.is_stuck = true;
    }

    /// The relay to try now, if one is due.
    fn next_relay(&self, member: PeerId) -> Option<(PeerId, SwarmId)> {
        let remote = self.remotes.get(&member)?;
        let search = remote.search.as_ref()?;
        let is_due = search.may_relay
            && search.tried.len() < RELAYS_TRIED
            && remote.circuit_dials.len() < CIRCUITS_AT_ONCE
            && search.next_relay_at <= Instant::now();
        is_due.then(|| self.best_relay(member, &search.tried))?
    }

    /// The relay that is likeliest to have a connection to a member.
    fn best_relay(&self, member: PeerId, tried: &[PeerId]) -> Option<(PeerId, SwarmId)> {
        let remote = self.remotes.get(&member)?;
        let cluster = &self.net.cluster;
        let known = self.net.relays.lock().all();
        let managers = cluster.managers(&cluster.pass(member)?.zone);
        let candidates = self.remotes.iter().filter(|&(&relay, other)| {
            relay != member
                && other.relays()
                && !tried.contains(&relay)
                && self.net.is_answering(relay)
        });
        let best = candidates.min_by_key(|&(&relay, _)| {
            (
                remote.relayed_by != Some(relay),
                !known.contains(&relay),
                !managers.contains(&relay),
                // Ids are random, so this shares the pairs of peers out among the relays.
                (relay.0 ^ member.0 ^ cluster.me().0).wrapping_mul(0x9e37_79b9_7f4a_7c15),
            )
        });
        best.map(|(&relay, other)| (relay, other.id))
    }

    fn remote(&mut self, member: PeerId) -> Option<&mut Remote> {
        let id = to_libp2p(&self.net.cluster.pass(member)?.key)?;
        Some(self.remotes.entry(member).or_insert_with(|| Remote::new(id)))
    }
}

fn first_cause(error: &DialError) -> String {
    fn root_cause(error: &dyn std::error::Error) -> String {
        error.source().map_or_else(|| error.to_string(), root_cause)
    }
    match error {
        DialError::Transport(attempts) if !attempts.is_empty() => root_cause(&attempts[0].1),
        other => other.to_string(),
    }
}
