//! A manager's view of its zone, from heartbeats.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::{Availability, Fleet, Map, Peer};
use strew_protocol::{Heartbeat, Member, PeerId, PeerState, Standing};
use tokio::sync::Notify;

use super::Roster;
use super::atlas::Atlas;
use crate::tasks::clock_ms;

const SUSPECT_AFTER: Duration = Duration::from_secs(3);
const DOWN_AFTER: Duration = Duration::from_secs(8);
/// Silence is counted in ticks, so that a pause or a clock jump here is not blamed on others.
const TICK: Duration = Duration::from_millis(250);

pub struct Liveness {
    roster: Arc<Roster>,
    peers: Mutex<HashMap<PeerId, Sign>>,
    atlas: Atlas,
    /// Rung when a peer is first heard, or heard again after a silence.
    pub arrivals: Notify,
}

/// The last sign of life from a peer.
#[derive(Debug, Clone, Default)]
pub struct Sign {
    pub heartbeat: Option<Heartbeat>,
    pub silence: Duration,
    /// How far its clock is ahead of this peer's.
    clock_lead_ms: i64,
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
            atlas: Atlas::default(),
            arrivals: Notify::new(),
        })
    }

    pub fn hear(&self, peer: PeerId, heartbeat: Heartbeat) {
        self.atlas.note(peer, &heartbeat.round_trips);
        let clock_lead_ms = heartbeat.clock_ms.wrapping_sub(clock_ms()) as i64;
        let sign = Sign { heartbeat: Some(heartbeat), silence: Duration::ZERO, clock_lead_ms };
        if self.peers.lock().insert(peer, sign).is_none_or(|before| before.fresh().is_none()) {
            self.arrivals.notify_waiters();
        }
    }

    pub fn sign(&self, peer: PeerId) -> Sign {
        self.peers.lock().get(&peer).cloned().unwrap_or_default()
    }

    /// `None` for a peer of another zone, whose heartbeats do not come here.
    pub fn state(&self, peer: PeerId) -> Option<PeerState> {
        let registry = self.roster.registry();
        let member =
            registry.members.get(&peer).filter(|member| member.zone == *self.roster.zone())?;
        Some(self.sign(peer).state(member.standing))
    }

    /// The zone's members, each as `describe` sees it.
    pub fn fleet_with(&self, describe: impl Fn(&Sign, &Member) -> Peer) -> Fleet {
        let (registry, peers, unheard) =
            (self.roster.registry(), self.peers.lock(), Sign::default());
        let members = registry.in_zone(self.roster.zone());
        members
            .map(|(id, member)| describe(peers.get(&id).unwrap_or(&unheard), member))
            .collect::<Fleet>()
            .with_map(self.map())
    }

    pub fn map(&self) -> Arc<Map> {
        self.atlas.map()
    }

    pub fn fleet(&self) -> Fleet {
        self.fleet_with(Sign::peer)
    }

    /// The zone's clock: the lower median of its live peers', so one clock cannot run it forward.
    pub fn time_ms(&self) -> u64 {
        let peers = self.peers.lock();
        let mut leads: Vec<i64> = peers
            .values()
            .filter(|sign| sign.fresh().is_some())
            .map(|sign| sign.clock_lead_ms)
            .collect();
        leads.sort_unstable();
        let median = leads.get(leads.len().saturating_sub(1) / 2).copied().unwrap_or(0);
        clock_ms().saturating_add_signed(median)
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
        }
    }
}
