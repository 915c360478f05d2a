//! What this peer lets others do, and believes from them.

use strew_protocol::{BucketName, Epoch, Error, Name, Need, PeerId, Result};

use super::ClusterView;

/// Recoveries that may have happened without this peer's hearing.
const UNHEARD_EPOCHS: u16 = 2;

impl ClusterView {
    pub fn allow(&self, peer: PeerId, need: Need<'_>) -> Result<()> {
        let rights =
            self.pass(peer).ok_or_else(|| Error::denied("this peer is not a member"))?.rights;
        rights.allow(need).map_err(|error| match need {
            Need::Write(bucket) if self.is_append_only(peer) && rights.grant.may_read(bucket) => {
                append_only(bucket)
            }
            _ => error,
        })
    }

    pub fn is_append_only(&self, peer: PeerId) -> bool {
        self.safeguards().append_only.contains(&peer)
    }

    /// Refuses unless a peer may write keys that a bucket lacks. Only repair writes to an archive.
    pub fn allow_adding(&self, peer: PeerId, bucket: &BucketName) -> Result<()> {
        if bucket.is_archive() {
            self.allow(peer, Need::Trust)?;
        }
        let is_append_only = self.is_append_only(peer);
        self.allow(peer, if is_append_only { Need::Read(bucket) } else { Need::Write(bucket) })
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

/// What an append-only peer is told when it would do more than add a key.
pub fn append_only(bucket: &BucketName) -> Error {
    Error::denied(format!("this peer may not change or delete anything in {}", bucket.owner()))
        .note("by its invite it is append-only, and may only add keys")
}
