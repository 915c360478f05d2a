//! How much of the room that an untrusted peer claims is believed.
//!
//! Holders are drawn in proportion to their room, and nobody can check a claim. A stolen device that
//! claimed a petabyte would get a group of every new object.

use strew_protocol::PeerId;
use strew_protocol::limits::{MAX_PART_BYTES, MIB};

use crate::{Fleet, Peer};

impl Fleet {
    /// The fleet in which no doubted peer has more room than the median of the other holders, or than
    /// one part takes. If there are no others, there is nothing to measure a claim by.
    pub fn doubting(mut peers: Vec<Peer>, is_doubted: impl Fn(PeerId) -> bool) -> Self {
        let trusted =
            peers.iter().filter(|it| it.holds && it.capacity() > 0.0 && !is_doubted(it.id));
        let mut rooms: Vec<u64> = trusted.map(|peer| peer.room).collect();
        rooms.sort_unstable();
        let median = rooms.get(rooms.len().saturating_sub(1) / 2);
        let most = median.map_or(u64::MAX, |&median| median.max(with_margin(MAX_PART_BYTES)));
        let boasting = peers.iter_mut().filter(|peer| peer.room > most && is_doubted(peer.id));
        let claims =
            boasting.map(|peer| (peer.id, std::mem::replace(&mut peer.room, most))).collect();
        let doubted = peers
            .iter()
            .map(|peer| peer.id)
            .filter(|&id| median.is_some() && is_doubted(id))
            .collect();
        let mut fleet = Self::from_iter(peers);
        (fleet.claims, fleet.doubted) = (claims, doubted);
        fleet
    }

    /// Whether [`Self::believing`] would change anything.
    pub fn doubts_room_for(&self, bytes: u64) -> bool {
        let is_too_little = |peer: &Peer| peer.room < with_margin(bytes);
        self.claims.iter().any(|&(id, _)| self.get(id).is_some_and(is_too_little))
    }

    /// Believes as much of each claim as an object of this size needs, so that doubt refuses nothing.
    #[must_use]
    pub fn believing(mut self, bytes: u64) -> Self {
        for (id, claimed) in self.claims.clone() {
            if let Some(peer) = self.peer_mut(id) {
                peer.room = peer.room.max(claimed.min(with_margin(bytes)));
            }
        }
        self
    }
}

/// Rounding may make a share a little larger than its object.
fn with_margin(bytes: u64) -> u64 {
    bytes.saturating_add(MIB as u64)
}

#[test]
fn a_claim_counts_for_the_median_and_for_what_one_object_needs() {
    const GIB: u64 = 1 << 30;
    let rooms = [GIB, 2 * GIB, 900 * GIB, 1 << 50];
    let peers = (0..).zip(rooms).map(|(id, room)| Peer::new(PeerId(id), room)).collect();
    let fleet = Fleet::doubting(peers, |id| id == PeerId(3));
    let room = |fleet: &Fleet| fleet.peers()[3].room;
    assert_eq!(room(&fleet), 2 * GIB);
    assert!(!fleet.doubts_room_for(GIB) && fleet.doubts_room_for(5 * GIB));
    assert_eq!(room(&fleet.believing(5 * GIB)) / GIB, 5);
}
