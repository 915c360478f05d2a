//! What a manager makes of the last that it heard from a peer.

use std::time::Duration;

use strew_placement::{Availability, Peer};
use strew_protocol::{DiskTrouble, Heartbeat, Member, PeerState, Standing, Vitals};
use tokio::time::Instant;

/// Anything slower is a fault, and not a link or a disk to wait for.
pub const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(3);
pub const LONGEST_SYNC: Duration = Duration::from_secs(3);
/// On a LAN. A slow link is also an uneven one, so each silence is allowed a few round trips more.
const SUSPECT_AFTER: Duration = Duration::from_secs(3);
const DOWN_AFTER: Duration = Duration::from_secs(8);
const ROUND_TRIPS_ALLOWED: u32 = 4;

/// The last sign of life from a peer.
#[derive(Debug, Clone, Default)]
pub struct LastSeen {
    pub heartbeat: Option<Heartbeat>,
    pub vitals: Vitals,
    pub silence: Duration,
    /// The round trip of the way by which it is heard.
    pub(super) round_trip: Duration,
    /// With this its clock can be read now, whatever this peer's own has done since.
    pub(super) heard: Option<Instant>,
}

impl LastSeen {
    /// Whether it has been silent for `on_a_lan`, and for what its link adds to that.
    pub fn is_silent_for(&self, on_a_lan: Duration) -> bool {
        let allowance = self.round_trip.min(LONGEST_ROUND_TRIP) * ROUND_TRIPS_ALLOWED;
        self.silence >= on_a_lan.saturating_add(allowance)
    }

    /// Whether it is too early to say anything: it has not been heard, nor had time to be.
    pub fn is_awaited(&self) -> bool {
        self.heartbeat.is_none() && !self.is_silent_for(SUSPECT_AFTER)
    }

    /// The heartbeat, while it is fresh.
    pub fn fresh(&self) -> Option<&Heartbeat> {
        self.heartbeat.as_ref().filter(|_| !self.is_silent_for(SUSPECT_AFTER))
    }

    /// What is wrong with its disk, if it is there to say.
    pub fn disk(&self) -> Option<DiskTrouble> {
        self.fresh().and(self.vitals.disk)
    }

    /// Whether its disk has been in trouble for this long.
    pub fn has_had_trouble_for(&self, time: Duration) -> bool {
        self.vitals.disk.is_some_and(|trouble| u64::from(trouble.for_s) >= time.as_secs())
    }

    /// Whether what it holds can be read now, as far as anyone can tell yet.
    pub fn serves(&self) -> bool {
        self.is_awaited()
            || self.fresh().is_some() && self.vitals.disk.is_none_or(|trouble| trouble.readable)
    }

    pub fn sync_time(&self) -> Duration {
        Duration::from_millis(self.vitals.sync_ms.into()).min(LONGEST_SYNC)
    }

    pub fn state(&self, standing: Standing) -> PeerState {
        match standing {
            Standing::Removed => PeerState::Down,
            _ if self.is_silent_for(DOWN_AFTER) => PeerState::Down,
            _ if self.fresh().is_none() => PeerState::Suspect,
            Standing::Draining => PeerState::Draining,
            Standing::Active => PeerState::Up,
        }
    }

    /// The member as placement sees it. Groups on a disk in trouble count for nothing.
    pub fn peer(&self, member: &Member) -> Peer {
        let availability = match self.state(member.standing) {
            _ if self.vitals.disk.is_some() => Availability::Lost,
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

    /// The member as a reader sees it: it counts if, and only if, it [serves](Self::serves).
    pub fn source(&self, member: &Member) -> Peer {
        let availability = if self.serves() { Availability::Closed } else { Availability::Lost };
        Peer { availability, ..self.peer(member) }
    }
}

#[test]
fn a_peer_on_a_slow_link_may_be_silent_for_longer() {
    let state = |silent_s, round_trip_ms| {
        let last_seen = LastSeen {
            heartbeat: Some(Heartbeat::default()),
            silence: Duration::from_secs(silent_s),
            round_trip: Duration::from_millis(round_trip_ms),
            ..LastSeen::default()
        };
        last_seen.state(Standing::Active)
    };
    assert_eq!([state(4, 1), state(9, 1)], [PeerState::Suspect, PeerState::Down]);
    assert_eq!([state(4, 800), state(9, 800)], [PeerState::Up, PeerState::Suspect]);
    assert_eq!(state(21, 3_600_000), PeerState::Down);
}
