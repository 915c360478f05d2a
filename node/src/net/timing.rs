//! Measures how slow the links are, so that time-outs can follow them.
//!
//! Every time-out between peers is written for a LAN and a quick disk. [`Net::allow`] stretches it by
//! what has been measured, so a fleet on a cellular link or on worn flash needs no setting.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use strew_protocol::{Name, PeerId};

use super::Net;
use crate::cluster::{LONGEST_ROUND_TRIP, LONGEST_SYNC, MeasuredLinks};

/// A round trip is the median of this many, so that one pause of either peer does not count.
const SAMPLES: usize = 3;
/// A call may have to connect first, or may wait for a leader's own round of messages and syncs.
const STEPS_PER_CALL: u32 = 4;

/// The latest round trips to each member that this peer has pinged or dialled.
#[derive(Default)]
pub(super) struct RoundTrips(Mutex<HashMap<PeerId, VecDeque<Duration>>>);

impl RoundTrips {
    pub fn note(&self, peer: PeerId, round_trip: Duration) {
        let mut all = self.0.lock();
        let samples = all.entry(peer).or_default();
        samples.push_front(round_trip.min(LONGEST_ROUND_TRIP));
        samples.truncate(SAMPLES);
    }

    fn to(&self, peer: PeerId) -> Duration {
        let mut samples = Vec::from(self.0.lock().get(&peer).cloned().unwrap_or_default());
        samples.sort_unstable();
        samples.get(samples.len() / 2).copied().unwrap_or_default()
    }
}

impl Net {
    /// The recent round trip to a peer. It is zero until one has been measured.
    pub fn round_trip(&self, peer: PeerId) -> Duration {
        self.round_trips.to(peer)
    }

    /// The longest round trip to one of a zone's managers that is connected.
    pub fn round_trip_to_zone(&self, zone: &Name) -> Duration {
        let managers = self.cluster.managers(zone);
        let connected = managers.into_iter().filter(|&peer| self.is_connected(peer));
        connected.map(|peer| self.round_trip(peer)).max().unwrap_or_default()
    }

    /// How long a sync has lately taken here. A fleet shares its batch of disks, so this also stands
    /// for the peers whose own figure is not at hand.
    pub fn sync_time(&self) -> Duration {
        self.disk.sync_time().min(LONGEST_SYNC)
    }

    /// The time to allow for a call to a zone's leader, given what would do on a LAN.
    pub fn allow(&self, zone: &Name, on_a_lan: Duration) -> Duration {
        on_a_lan + (self.round_trip_to_zone(zone) + self.sync_time()) * STEPS_PER_CALL
    }

    /// The time to allow for a call that a peer answers from memory, given what would do on a LAN.
    pub fn allow_peer(&self, peer: PeerId, on_a_lan: Duration) -> Duration {
        let usual = self.round_trip_to_zone(self.cluster.zone());
        on_a_lan + self.round_trip(peer).max(usual) * STEPS_PER_CALL
    }
}

#[test]
fn a_round_trip_follows_the_link_but_not_one_pause() {
    let round_trips = RoundTrips::default();
    let after = |ms| {
        round_trips.note(PeerId(1), Duration::from_millis(ms));
        round_trips.to(PeerId(1)).as_millis()
    };
    assert_eq!([2, 2, 9000, 2, 2, 800, 800].map(after), [2, 2, 2, 2, 2, 2, 800]);
}

impl MeasuredLinks for Net {
    fn to_peer(&self, peer: PeerId) -> Duration {
        self.round_trip(peer)
    }

    fn to_zone(&self, zone: &Name) -> Duration {
        self.round_trip_to_zone(zone)
    }
}
