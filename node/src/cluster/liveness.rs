//! A manager's view of its zone, from heartbeats, and of other zones, from their leaders.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Fleet, Map, Peer, SAME_MS, Zone, share_bytes};
use strew_protocol::calls::leader::{Conferred, Offer};
use strew_protocol::{
    Beat, Extended, Heartbeat, Layout, Member, Name, PeerId, PeerState, Position, Standing,
    Version, Vitals,
};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::bookings::Bookings;
use super::latency_map::LatencyMap;
use super::{ClusterView, LastSeen};
use crate::host::clock_ms;

/// How far apart clocks may be and still agree.
pub const AGREE_WITHIN_MS: u64 = 1000;
/// Silence is counted in ticks, so that a pause or a clock jump here is not blamed on others.
const TICK: Duration = Duration::from_millis(250);

/// What was last heard from each peer, and for how long each has been silent.
pub struct Liveness {
    cluster: Arc<ClusterView>,
    peers: Mutex<HashMap<PeerId, LastSeen>>,
    neighbours: Mutex<HashMap<Name, Neighbour>>,
    latency_map: LatencyMap,
    pub bookings: Bookings,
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
    fn last_seen(&self, peer: PeerId) -> LastSeen {
        let round_trip = self.round_trip;
        let Some(said) = &self.said else {
            return LastSeen { silence: self.silence, round_trip, ..LastSeen::default() };
        };
        if let Some(&(_, silence)) = said.silent.iter().find(|&&(silent, _)| silent == peer) {
            let silence = silence.saturating_add(self.silence);
            return LastSeen { silence, round_trip, ..LastSeen::default() };
        }
        let offer = said.offers.iter().find(|offer| offer.peer == peer);
        let heartbeat = offer.map(|&Offer { used, room, load, .. }| Heartbeat {
            used,
            room,
            load,
            ..Heartbeat::default()
        });
        let vitals = said.extension.iter().find(|&&(troubled, _)| troubled == peer);
        LastSeen {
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
    pub fn new(cluster: Arc<ClusterView>) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            peers: Mutex::default(),
            neighbours: Mutex::default(),
            latency_map: LatencyMap::default(),
            bookings: Bookings::default(),
            arrivals: Notify::new(),
        })
    }

    pub fn hear(&self, peer: PeerId, beat: Beat) {
        let Extended { base: mut heartbeat, extension: vitals, .. } = beat;
        self.latency_map.note(peer, &std::mem::take(&mut heartbeat.round_trips));
        let last_seen = LastSeen {
            heartbeat: Some(heartbeat),
            vitals,
            silence: Duration::ZERO,
            round_trip: Duration::from_millis(vitals.round_trip_ms.into()),
            heard: Some(Instant::now()),
        };
        if self.peers.lock().insert(peer, last_seen).is_none_or(|before| before.fresh().is_none()) {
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
        self.latency_map.note_zone(zone, round_trip);
        self.neighbours.lock().insert(
            zone.clone(),
            Neighbour { said: Some(said), silence: Duration::ZERO, round_trip },
        );
    }

    /// Of another zone's peers only the leader knows anything.
    pub fn last_seen(&self, peer: PeerId) -> LastSeen {
        match self.cluster.registry().zone_of(peer).filter(|&zone| zone != self.cluster.zone()) {
            Some(zone) => {
                self.neighbours.lock().get(zone).map(|neighbour| neighbour.last_seen(peer))
            }
            None => self.peers.lock().get(&peer).cloned(),
        }
        .unwrap_or_default()
    }

    /// A peer whose disk is in trouble is read last, or not at all.
    pub fn state_for_readers(&self, peer: PeerId) -> Option<PeerState> {
        let standing = self.cluster.registry().members.get(&peer)?.standing;
        let last_seen = self.last_seen(peer);
        Some(match last_seen.disk() {
            Some(trouble) if trouble.readable => PeerState::Suspect,
            Some(_) => PeerState::Down,
            None => last_seen.state(standing),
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
        let claim = |(&peer, last_seen): (&PeerId, &LastSeen)| {
            Some((peer, (last_seen.vitals.seen, last_seen.heartbeat.as_ref()?.registry)))
        };
        peers.iter().filter_map(claim).collect()
    }

    /// Notes that each holder of `layout` is about to get its share of `size` bytes.
    pub fn book(&self, layout: &Layout, size: u64) {
        for share in &layout.shares {
            let used = self.last_seen(share.holder).heartbeat.map_or(0, |heartbeat| heartbeat.used);
            self.bookings.book(share.holder, used, share_bytes(layout, share, size));
        }
    }

    /// The cluster's members, each as `describe` sees it.
    pub fn fleet_with(&self, describe: impl Fn(&LastSeen, &Member) -> Peer) -> Fleet {
        let registry = self.cluster.registry();
        let peers = registry.current().map(|(id, member)| describe(&self.last_seen(id), member));
        let is_limited = |id| registry.members.get(&id).is_some_and(|member| member.rights.limited);
        Fleet::doubting(peers.collect(), is_limited)
            .with_map(self.latency_map.wide_map())
            .seen_from(Zone::of(self.cluster.zone()), Some(self.map()))
    }

    /// The zone's clock, and whether most clocks, and two at least, agree with it. It is the lower median
    /// of the live peers' that are not limited, so one clock cannot run it forward.
    pub fn time(&self) -> (u64, bool) {
        // Counted silence bounds the time since, so that a jump here cannot move every clock at once.
        let read = |last_seen: &LastSeen| {
            Some(last_seen.fresh()?.clock_ms.saturating_add(
                last_seen.heard?.elapsed().min(last_seen.silence + 2 * TICK).as_millis() as u64,
            ))
        };
        let registry = self.cluster.registry();
        let counts = |peer: &PeerId| {
            *peer == self.cluster.me()
                || registry.members.get(peer).is_some_and(|member| {
                    !member.rights.limited && member.standing != Standing::Removed
                })
        };
        let mut clocks: Vec<u64> = self
            .peers
            .lock()
            .iter()
            .filter(|(peer, _)| counts(peer))
            .filter_map(|(_, last_seen)| read(last_seen))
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
        self.latency_map.map()
    }

    /// The milliseconds from a reader to each of the holders that are not on its own network.
    pub fn distances(&self, reader: PeerId, holders: &BTreeSet<PeerId>) -> Vec<(PeerId, u16)> {
        let map = self.latency_map.wide_map();
        let delays =
            holders.iter().filter_map(|&holder| Some((holder, map.delay(reader, holder)?)));
        delays.filter(|&(_, ms)| ms >= SAME_MS).map(|(holder, ms)| (holder, ms as u16)).collect()
    }

    pub fn fleet(&self) -> Fleet {
        self.fleet_with(LastSeen::peer)
    }

    /// The fleet in which the peers that count are those that can be read from now.
    pub fn sources(&self) -> Fleet {
        self.fleet_with(LastSeen::source)
    }

    /// Counts silence from now on, and keeps the map. It runs while this peer has a seat.
    pub async fn listen(&self, measured: &impl MeasuredLinks) {
        tokio::join!(self.count_silence(measured), self.latency_map.keep_current(&self.cluster));
    }

    async fn count_silence(&self, measured: &impl MeasuredLinks) {
        self.peers.lock().retain(|&peer, _| peer == self.cluster.me());
        loop {
            tokio::time::sleep(TICK).await;
            let registry = self.cluster.registry();
            let usual = measured.to_zone(self.cluster.zone());
            let mut peers = self.peers.lock();
            for (id, _) in registry.in_zone(self.cluster.zone()) {
                let last_seen = peers.entry(id).or_default();
                // Release 0.1 reports no round trip, and a peer that has not been heard reports nothing.
                if last_seen.heartbeat.is_none() {
                    last_seen.round_trip = measured.to_peer(id).max(usual);
                } else if last_seen.vitals.round_trip_ms == 0 && last_seen.silence.is_zero() {
                    last_seen.round_trip = measured.to_peer(id);
                }
            }
            peers.values_mut().for_each(|last_seen| last_seen.silence += TICK);
            self.neighbours.lock().values_mut().for_each(|neighbour| neighbour.silence += TICK);
        }
    }
}
