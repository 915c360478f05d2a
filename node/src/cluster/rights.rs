//! What this peer lets others do, and believes from them.

use strew_protocol::{BucketName, Epoch, Error, Name, Need, PeerId, Result};

use super::ClusterView;

/// Recoveries that may have happened without this peer's hearing.
const UNHEARD_EPOCHS: u16 = 2;

impl ClusterView {
    pub fn allow(&self, peer: PeerId, need: Need<'_>) -> Result<()> {
        self.pass(peer)
            .ok_or_else(|| Error::denied("this peer is not a member"))?
            .rights
            .allow(need)
    }

    pub fn is_trusted(&self, peer: PeerId) -> bool {
        self.pass(peer).is_some_and(|pass| !pass.rights.limited)
    }

    /// Whether `peer` is trusted to speak for the managers of `zone`.
    pub fn may_manage(&self, peer: PeerId, zone: &Name) -> bool {
        self.pass(peer).is_some_and(|pass| pass.zone == *zone && !pass.rights.limited)
    }

    /// Whether a peer's label or tombstone counts. One from a far epoch could use up a zone's recoveries.
    pub fn believes(&self, peer: PeerId, bucket: &BucketName, epoch: Epoch) -> bool {
        self.allow(peer, Need::Write(bucket)).is_ok()
            && (self.is_trusted(peer) || self.is_near(epoch))
    }

    pub fn is_near(&self, epoch: Epoch) -> bool {
        let registry = self.registry();
        let known = self
            .all_seats()
            .into_iter()
            .map(|seats| seats.epoch)
            .chain(registry.zones.values().map(|zone| zone.epoch));
        epoch.0 <= known.fold(registry.version.epoch(), Epoch::max).0.saturating_add(UNHEARD_EPOCHS)
    }
}
