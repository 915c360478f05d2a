//! How far beyond its share of the data `auto` lets a peer fill.

use strew_protocol::Role;
use strew_protocol::limits::MIB;

use crate::{Fleet, Peer};

/// A peer fills to at most this many times the mean, and this far above it, short of where data would drift.
const CAP: (f64, f64) = (1.75, 0.08);
/// With subscribers a rising price holds peers back, so the cap itself can be higher.
const SUBSCRIBED_CAP: (f64, f64) = (1.9, 0.09);
const PRICE_AT_CAP: f64 = 15.0;
const STEEPNESS: i32 = 10;
/// So that the cap does not bind in an empty fleet.
const SLACK_BYTES: f64 = 64.0 * MIB as f64;
const SLACK_SHARE: f64 = 0.05;

impl Fleet {
    /// The cap, over the mean fill.
    pub(crate) fn crowding(&self) -> f64 {
        let (mean, _) = self.mean_fill();
        let (factor, margin) = if self.has_subscribers { SUBSCRIBED_CAP } else { CAP };
        factor.min(1.0 + margin / mean.max(f64::MIN_POSITIVE))
    }

    /// The bytes that a peer may fill to.
    pub(crate) fn cap(&self, peer: &Peer) -> f64 {
        let (mean, _) = self.mean_fill();
        (mean * self.crowding() * peer.capacity()).max(slack(peer))
    }

    /// What a write to a peer costs, as a multiple of its delay. It is 1 until the peer nears its
    /// cap, so that the last room on the best peers goes to the objects that gain most from it.
    pub(crate) fn scarcity(&self, peer: &Peer) -> f32 {
        let share = peer.used as f64 / self.cap(peer).max(1.0);
        let taken = if peer.role == Role::Cloud { 0.0 } else { share.min(1.0) };
        (1.0 + (PRICE_AT_CAP - 1.0) * taken.powi(STEEPNESS)) as f32
    }

    /// Whether a peer may take `bytes` more. One under half the mean always may, or it might never catch up.
    pub(crate) fn is_within_share(&self, peer: &Peer, bytes: u64) -> bool {
        let (mean, _) = self.mean_fill();
        peer.role == Role::Cloud
            || peer.used as f64 + bytes as f64 <= mean * self.crowding() * peer.capacity()
            || peer.fill() <= mean / 2.0
    }

    /// The same, with some slack for a peer that holds next to nothing.
    pub(crate) fn is_under_cap(&self, peer: &Peer, bytes: u64) -> bool {
        self.is_within_share(peer, bytes) || peer.used as f64 + bytes as f64 <= slack(peer)
    }
}

fn slack(peer: &Peer) -> f64 {
    SLACK_BYTES.min(SLACK_SHARE * peer.capacity())
}
