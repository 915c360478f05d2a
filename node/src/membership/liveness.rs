//! A manager's view of its zone, from heartbeats, and of other zones, from their leaders.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Availability, Fleet, Map, Peer, Zone};
use strew_protocol::calls::leader::{Conferred, Offer};
use strew_protocol::{BucketName, Heartbeat, Member, Name, PeerId, PeerState, Standing};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::atlas::Atlas;
use super::{Roster, view};
use crate::catalog::state::AGREE_WITHIN_MS;
use crate::tasks::clock_ms;

const SUSPECT_AFTER: Duration = Duration::from_secs(3);
const DOWN_AFTER: Duration = Duration::from_secs(8);
/// Silence is counted in ticks, so that a pause or a clock jump here is not blamed on others.
const TICK: Duration = Duration::from_millis(250);

pub struct Liveness {
    roster: Arc<Roster>,
    peers: Mutex<HashMap<PeerId, Sign>>,
    neighbours: Mutex<HashMap<Name, Neighbour>>,
    atlas: Atlas,
    /// Rung when a peer is first heard, or heard again after a silence.
    pub arrivals: Notify,
}

/// The last sign of life from a peer.
#[derive(Debug, Clone, Default)]
pub struct Sign {
    pub heartbeat: Option<Heartbeat>,
    pub silence: Duration,
    /// With this its clock can be read now, whatever this peer's own has done since.
    heard: Option<Instant>,
}

/// What another zone's leader last said, and how long ago.
#[derive(Default)]
struct Neighbour {
    said: Option<Conferred>,
    silence: Duration,
}

impl Neighbour {
    /// A peer that was not offered counts, but has no room for this zone.
    fn sign(&self, peer: PeerId) -> Sign {
        let Some(said) = &self.said else {
            return Sign { silence: self.silence, ..Sign::default() };
        };
        if let Some(&(_, silence)) = said.silent.iter().find(|&&(silent, _)| silent == peer) {
            return Sign { silence: silence.saturating_add(self.silence), ..Sign::default() };
        }
        let offer = said.offers.iter().find(|offer| offer.peer == peer);
        let heartbeat = offer.map(|&Offer { used, room, load, .. }| Heartbeat {
            used,
            room,
            load,
            ..Heartbeat::default()
        });
        Sign { heartbeat: Some(heartbeat.unwrap_or_default()), silence: self.silence, heard: None }
    }
}

impl Sign {
    /// Whether it is too early to say anything: it has not been heard, nor had time to be.
    pub fn is_awaited(&self) -> bool {
        self.heartbeat.is_none() && self.silence < SUSPECT_AFTER
    }

    /// The heartbeat, while it is fresh.
    pub fn fresh(&self) -> Option<&Heartbeat> {
        self.heartbeat.as_ref().filter(|_| self.silence < SUSPECT_AFTER)
    }

    pub fn state(&self, standing: Standing) -> PeerState {
        match standing {
            Standing::Removed => PeerState::Down,
            _ if self.silence >= DOWN_AFTER => PeerState::Down,
            _ if self.fresh().is_none() => PeerState::Suspect,
            Standing::Draining => PeerState::Draining,
            Standing::Active => PeerState::Up,
        }
    }

    /// The member as placement sees it.
    pub fn peer(&self, member: &Member) -> Peer {
        let availability = match self.state(member.standing) {
            PeerState::Up => Availability::Open,
            PeerState::Down => Availability::Lost,
            _ => Availability::Closed,
        };
        let Heartbeat { used, room, load, peak_traffic, .. } =
            self.heartbeat.clone().unwrap_or_default();
        // Sums of these must not overflow, whatever a peer says.
        let [used, room] = [used, room].map(|bytes| bytes.min(1 << 50));
        // What it has been seen to do is only a floor under what its link can.
        Peer {
            availability,
            used,
            room,
            load,
            bandwidth: (peak_traffic > 12_500_000).then_some(peak_traffic),
            ..Peer::of(member)
        }
    }
}

impl Liveness {
    pub fn new(roster: Arc<Roster>) -> Arc<Self> {
        Arc::new(Self {
            roster,
            peers: Mutex::default(),
            neighbours: Mutex::default(),
            atlas: Atlas::default(),
            arrivals: Notify::new(),
        })
    }

    pub fn hear(&self, peer: PeerId, mut heartbeat: Heartbeat) {
        self.atlas.note(peer, &std::mem::take(&mut heartbeat.round_trips));
        let sign = Sign {
            heartbeat: Some(heartbeat),
            silence: Duration::ZERO,
            heard: Some(Instant::now()),
        };
        if self.peers.lock().insert(peer, sign).is_none_or(|before| before.fresh().is_none()) {
            self.arrivals.notify_waiters();
        }
    }

    pub fn forget_neighbours(&self) {
        self.neighbours.lock().clear();
    }

    /// Starts counting another zone's silence.
    pub fn expect_neighbour(&self, zone: &Name) {
        self.neighbours.lock().entry(zone.clone()).or_default();
    }

    pub fn hear_neighbour(&self, zone: &Name, said: Conferred, round_trip: Duration) {
        self.atlas.note_zone(zone, round_trip);
        self.neighbours
            .lock()
            .insert(zone.clone(), Neighbour { said: Some(said), silence: Duration::ZERO });
    }

    /// Of another zone's peers only the leader knows anything.
    pub fn sign(&self, peer: PeerId) -> Sign {
        match self.roster.registry().zone_of(peer).filter(|&zone| zone != self.roster.zone()) {
            Some(zone) => self.neighbours.lock().get(zone).map(|neighbour| neighbour.sign(peer)),
            None => self.peers.lock().get(&peer).cloned(),
        }
        .unwrap_or_default()
    }

    pub fn state(&self, peer: PeerId) -> Option<PeerState> {
        Some(self.sign(peer).state(self.roster.registry().members.get(&peer)?.standing))
    }

    /// The cluster's members, each as `describe` sees it.
    pub fn fleet_with(&self, describe: impl Fn(&Sign, &Member) -> Peer) -> Fleet {
        let fleet: Fleet = self
            .roster
            .registry()
            .current()
            .map(|(id, member)| describe(&self.sign(id), member))
            .collect();
        fleet
            .with_map(self.atlas.wide_map())
            .seen_from(Zone::of(self.roster.zone()), Some(self.map()))
    }

    /// The fleet as a bucket may use it.
    pub fn fleet_for(&self, bucket: &BucketName) -> Fleet {
        view(self.fleet(), &self.roster.registry(), bucket)
    }

    /// The zone's clock, and whether most clocks, and two at least, agree with it. It is the lower median
    /// of the live peers' that are not limited, so one clock cannot run it forward.
    pub fn time(&self) -> (u64, bool) {
        // Counted silence bounds the time since, so that a jump here cannot move every clock at once.
        let read = |sign: &Sign| {
            Some(sign.fresh()?.clock_ms.saturating_add(
                sign.heard?.elapsed().min(sign.silence + 2 * TICK).as_millis() as u64,
            ))
        };
        let registry = self.roster.registry();
        let counts = |peer: &PeerId| {
            *peer == self.roster.me()
                || registry.members.get(peer).is_some_and(|member| {
                    !member.rights.limited && member.standing != Standing::Removed
                })
        };
        let mut clocks: Vec<u64> = self
            .peers
            .lock()
            .iter()
            .filter(|(peer, _)| counts(peer))
            .filter_map(|(_, sign)| read(sign))
            .collect();
        clocks.sort_unstable();
        let median =
            clocks.get(clocks.len().saturating_sub(1) / 2).copied().unwrap_or_else(clock_ms);
        let agreeing =
            clocks.iter().filter(|clock| clock.abs_diff(median) <= AGREE_WITHIN_MS).count();
        (median, agreeing >= 2 && 2 * agreeing > clocks.len())
    }

    pub fn time_ms(&self) -> u64 {
        self.time().0
    }

    pub fn map(&self) -> Arc<Map> {
        self.atlas.map()
    }

    pub fn fleet(&self) -> Fleet {
        self.fleet_with(Sign::peer)
    }

    /// Counts silence from now on, and keeps the map. It runs while this peer has a seat.
    pub async fn listen(&self) {
        tokio::join!(self.count_silence(), self.atlas.keep_current(&self.roster));
    }

    async fn count_silence(&self) {
        self.peers.lock().retain(|&peer, _| peer == self.roster.me());
        loop {
            tokio::time::sleep(TICK).await;
            let registry = self.roster.registry();
            let mut peers = self.peers.lock();
            for (id, _) in registry.in_zone(self.roster.zone()) {
                peers.entry(id).or_default();
            }
            peers.values_mut().for_each(|sign| sign.silence += TICK);
            self.neighbours.lock().values_mut().for_each(|neighbour| neighbour.silence += TICK);
        }
    }
}
