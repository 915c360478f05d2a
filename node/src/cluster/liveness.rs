//! A manager's view of its zone, from heartbeats, and of other zones, from their leaders.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Fleet, Map, Peer, Zone};
use strew_protocol::calls::leader::{Conferred, Offer};
use strew_protocol::{
    Beat, BucketName, Extended, Heartbeat, Member, Name, PeerId, PeerState, Position, Standing,
    Version, Vitals,
};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::atlas::Atlas;
use super::{Roster, Sign, view};
use crate::tasks::clock_ms;

/// How far apart clocks may be and still agree.
pub const AGREE_WITHIN_MS: u64 = 1000;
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

/// What another zone's leader last said, and how long ago.
#[derive(Default)]
struct Neighbour {
    said: Option<Extended<Conferred, Vec<(PeerId, Vitals)>>>,
    silence: Duration,
    round_trip: Duration,
}

impl Neighbour {
    /// A peer that was not offered counts, but has no room for this zone.
    fn sign(&self, peer: PeerId) -> Sign {
        let round_trip = self.round_trip;
        let Some(said) = &self.said else {
            return Sign { silence: self.silence, round_trip, ..Sign::default() };
        };
        if let Some(&(_, silence)) = said.silent.iter().find(|&&(silent, _)| silent == peer) {
            let silence = silence.saturating_add(self.silence);
            return Sign { silence, round_trip, ..Sign::default() };
        }
        let offer = said.offers.iter().find(|offer| offer.peer == peer);
        let heartbeat = offer.map(|&Offer { used, room, load, .. }| Heartbeat {
            used,
            room,
            load,
            ..Heartbeat::default()
        });
        let vitals = said.extension.iter().find(|&&(troubled, _)| troubled == peer);
        Sign {
            heartbeat: Some(heartbeat.unwrap_or_default()),
            vitals: vitals.map(|&(_, vitals)| vitals).unwrap_or_default(),
            silence: self.silence,
            round_trip,
            heard: None,
        }
    }
}

/// The round trips that this peer has measured. The network, a layer above, provides them.
pub trait MeasuredLinks: Sync {
    fn to_peer(&self, peer: PeerId) -> Duration;
    /// The longest to one of the zone's managers.
    fn to_zone(&self, zone: &Name) -> Duration;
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

    pub fn hear(&self, peer: PeerId, beat: Beat) {
        let Extended { base: mut heartbeat, extension: vitals, .. } = beat;
        self.atlas.note(peer, &std::mem::take(&mut heartbeat.round_trips));
        let sign = Sign {
            heartbeat: Some(heartbeat),
            vitals,
            silence: Duration::ZERO,
            round_trip: Duration::from_millis(vitals.round_trip_ms.into()),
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

    pub fn hear_neighbour(
        &self,
        zone: &Name,
        said: Extended<Conferred, Vec<(PeerId, Vitals)>>,
        round_trip: Duration,
    ) {
        self.atlas.note_zone(zone, round_trip);
        self.neighbours.lock().insert(
            zone.clone(),
            Neighbour { said: Some(said), silence: Duration::ZERO, round_trip },
        );
    }

    /// Of another zone's peers only the leader knows anything.
    pub fn sign(&self, peer: PeerId) -> Sign {
        match self.roster.registry().zone_of(peer).filter(|&zone| zone != self.roster.zone()) {
            Some(zone) => self.neighbours.lock().get(zone).map(|neighbour| neighbour.sign(peer)),
            None => self.peers.lock().get(&peer).cloned(),
        }
        .unwrap_or_default()
    }

    /// A peer whose disk is in trouble is read last, or not at all.
    pub fn state_for_readers(&self, peer: PeerId) -> Option<PeerState> {
        let standing = self.roster.registry().members.get(&peer)?.standing;
        let sign = self.sign(peer);
        Some(match sign.disk() {
            Some(trouble) if trouble.readable => PeerState::Suspect,
            Some(_) => PeerState::Down,
            None => sign.state(standing),
        })
    }

    /// Whether a peer is up, is staying, and has a disk that works.
    pub fn is_well(&self, peer: PeerId) -> bool {
        self.state_for_readers(peer) == Some(PeerState::Up)
    }

    /// How far each peer that was heard says that it has seen the catalog, and the registry, come.
    /// A catalog that is behind may not know that some of them are members.
    pub fn claims(&self) -> Vec<(PeerId, (Option<Position>, Version))> {
        let peers = self.peers.lock();
        let claim = |(&peer, sign): (&PeerId, &Sign)| {
            Some((peer, (sign.vitals.seen, sign.heartbeat.as_ref()?.registry)))
        };
        peers.iter().filter_map(claim).collect()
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

    /// The fleet in which the peers that count are those that can be read from now.
    pub fn sources(&self) -> Fleet {
        self.fleet_with(Sign::source)
    }

    /// Counts silence from now on, and keeps the map. It runs while this peer has a seat.
    pub async fn listen(&self, measured: &impl MeasuredLinks) {
        tokio::join!(self.count_silence(measured), self.atlas.keep_current(&self.roster));
    }

    async fn count_silence(&self, measured: &impl MeasuredLinks) {
        self.peers.lock().retain(|&peer, _| peer == self.roster.me());
        loop {
            tokio::time::sleep(TICK).await;
            let registry = self.roster.registry();
            let usual = measured.to_zone(self.roster.zone());
            let mut peers = self.peers.lock();
            for (id, _) in registry.in_zone(self.roster.zone()) {
                let sign = peers.entry(id).or_default();
                // Release 0.1 reports no round trip, and a peer that has not been heard reports nothing.
                if sign.heartbeat.is_none() {
                    sign.round_trip = measured.to_peer(id).max(usual);
                } else if sign.vitals.round_trip_ms == 0 && sign.silence.is_zero() {
                    sign.round_trip = measured.to_peer(id);
                }
            }
            peers.values_mut().for_each(|sign| sign.silence += TICK);
            self.neighbours.lock().values_mut().for_each(|neighbour| neighbour.silence += TICK);
        }
    }
}
