//! The bytes that a leader has sent towards each holder, and that its heartbeats do not show yet.
//!
//! Without them, every object that is placed between two reports would seem to fit on the best peer.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use strew_placement::Peer;
use strew_protocol::PeerId;
use tokio::time::Instant;

/// Bytes that never show, because a write failed or a delete made up for it, fade at this rate.
const HALF_LIFE: Duration = Duration::from_secs(20);

#[derive(Default)]
pub struct Bookings(Mutex<HashMap<PeerId, Booking>>);

struct Booking {
    bytes: f64,
    /// What the holder last reported to be using, and when that was looked at.
    used: u64,
    at: Instant,
}

impl Bookings {
    /// `used` is what the holder has last reported.
    pub fn book(&self, holder: PeerId, used: u64, bytes: u64) {
        let mut bookings = self.0.lock();
        let new = Booking { bytes: 0.0, used, at: Instant::now() };
        let booking = bookings.entry(holder).or_insert(new);
        booking.settle(used);
        booking.bytes += bytes as f64;
    }

    /// The peer as it will be. They are only an estimate, so they never take the room for `spared` bytes.
    pub fn apply(&self, peer: Peer, spared: u64) -> Peer {
        let mut bookings = self.0.lock();
        let Some(booking) = bookings.get_mut(&peer.id) else { return peer };
        booking.settle(peer.used);
        let bytes = booking.bytes as u64;
        if bytes == 0 {
            bookings.remove(&peer.id);
        }
        let coming = bytes.min(peer.room.saturating_sub(spared));
        Peer { used: peer.used + coming, room: peer.room - coming, ..peer }
    }
}

impl Booking {
    fn settle(&mut self, used: u64) {
        let faded = 0.5_f64.powf(self.at.elapsed().div_duration_f64(HALF_LIFE));
        let arrived = used.saturating_sub(self.used) as f64;
        *self = Self { bytes: (self.bytes * faded - arrived).max(0.0), used, at: Instant::now() };
    }
}

#[tokio::test(start_paused = true)]
async fn booked_bytes_count_until_they_are_reported_or_have_faded() {
    let (bookings, holder) = (Bookings::default(), PeerId(1));
    let seen = |used, spared| {
        let peer = bookings.apply(Peer { used, ..Peer::new(holder, 1000 - used) }, spared);
        (peer.used, peer.room)
    };
    bookings.book(holder, 100, 600);
    assert_eq!([seen(100, 0), seen(300, 0), seen(300, 500)], [(700, 300), (700, 300), (500, 500)]);
    tokio::time::advance(HALF_LIFE).await;
    assert_eq!([seen(300, 0), seen(900, 0)], [(500, 500), (900, 100)]);
}
