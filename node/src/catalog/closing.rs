//! The leader's answers to those who would remove a bucket, or become an admin.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::{ClaimAdmin, CloseBucket};
use strew_protocol::command::{Command, Rehoming};
use strew_protocol::log::Amendment;
use strew_protocol::{BucketRules, Error, Need, PeerId};

use super::fences::Fence;
use super::state::{self, REGISTRY};
use super::{Manager, Service, check_admins_lost, no_bucket};

impl Service {
    pub(super) async fn close_bucket(
        self: Arc<Self>,
        caller: PeerId,
        CloseBucket { bucket, .. }: CloseBucket,
    ) -> Result<bool, Fault> {
        let manager = self.reading_leader(caller, &bucket).await?;
        let registry = self.cluster.registry();
        let record = registry.bucket(&bucket).ok_or_else(|| no_bucket(&bucket))?;
        let is_empty = || {
            let bucket = bucket.clone();
            manager.read(move |rows| state::is_empty(rows, &bucket))
        };
        if !is_empty().await? {
            return Ok(false);
        }
        // Only a peer that may remove the bucket may hold its writes up.
        let name = bucket.clone();
        let usage = manager.read(move |rows| state::usage(rows, &name)).await?;
        let is_plain = record.rules == BucketRules::default()
            && usage.quota.is_none()
            && self.cluster.safeguards().versioning(&bucket).is_none();
        let need = if is_plain { Need::Write(&bucket) } else { super::permission::SET_RULES };
        self.cluster.allow(caller, need)?;
        let fence = Fence::Bucket(bucket.clone(), record.created_ms);
        manager.raise_fence(fence.clone()).await?;
        let is_empty = is_empty().await?;
        if !is_empty {
            manager.lower_fence(&fence).await;
        }
        Ok(is_empty)
    }

    pub(super) async fn claim_admin(
        self: Arc<Self>,
        caller: PeerId,
        _: ClaimAdmin,
    ) -> Result<(), Fault> {
        self.cluster.allow(caller, Need::Trust)?;
        let manager = self.confirmed_leader().await?;
        self.check_keeps_registry()?;
        check_admins_lost(&self.net, caller).await?;
        let promotion = Amendment::Promote(caller);
        let holding_back = manager.behind_level(promotion.needs());
        let is_up = |peer: &PeerId| self.liveness.last_seen(*peer).fresh().is_some();
        if manager.level() >= promotion.needs() || holding_back.iter().any(is_up) {
            manager.amend(promotion).await?;
        } else {
            // A lost admin keeps its seat until an admin removes it, so the level could never rise.
            manager.alone(|| begin_epoch_with_admin(&manager, caller)).await?;
        }
        let name = self.cluster.registry().name_of(caller);
        tracing::warn!("{name} has made itself an admin, since no other answers");
        Ok(())
    }
}

/// The one command of release 0.1 that can make an admin: it replaces the whole registry. The writes
/// under way fail, since it also begins an epoch.
async fn begin_epoch_with_admin(manager: &Manager, admin: PeerId) -> Result<Command, Fault> {
    let registry = manager.read(|rows| rows.get(&REGISTRY, &())).await?;
    let mut registry =
        registry.ok_or_else(|| Error::other("this zone does not keep the registry"))?;
    let epoch =
        manager.epoch().next().ok_or_else(|| Error::refused("this zone has no epoch left"))?;
    registry.members.entry(admin).and_modify(|member| member.rights.admin = true);
    registry.zones.entry(registry.zone.clone()).or_default().epoch = epoch;
    Ok(Command::Rehome(Box::new(Rehoming::Begin { epoch, registry: Some(registry) })))
}
