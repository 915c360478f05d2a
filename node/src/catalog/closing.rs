//! The leader's answers to those who would remove a bucket, or become an admin.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::{ClaimAdmin, CloseBucket};
use strew_protocol::log::Amendment;
use strew_protocol::{BucketRules, Need, PeerId};

use super::fences::Fence;
use super::state::OBJECTS;
use super::{Service, no_bucket};
use crate::membership::check_admins_lost;

impl Service {
    pub(super) async fn close_bucket(
        self: Arc<Self>,
        caller: PeerId,
        CloseBucket { bucket, .. }: CloseBucket,
    ) -> Result<bool, Fault> {
        let manager = self.reading_leader(caller, &bucket).await?;
        let registry = self.roster.registry();
        let record = registry.bucket(&bucket).ok_or_else(|| no_bucket(&bucket))?;
        let is_empty = || {
            let bucket = bucket.clone();
            manager.read(move |rows| Ok(rows.keys(OBJECTS.under(&bucket), None)?.next().is_none()))
        };
        if !is_empty().await? {
            return Ok(false);
        }
        // Only a peer that may remove the bucket may hold its writes up.
        let is_plain = record.rules == BucketRules::default();
        let need = if is_plain { Need::Write(&bucket) } else { super::permission::SET_RULES };
        self.roster.allow(caller, need)?;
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
        self.roster.allow(caller, Need::Trust)?;
        let manager = self.confirmed_leader().await?;
        self.check_keeps_registry()?;
        check_admins_lost(&self.net, caller).await?;
        manager.amend(Amendment::Promote(caller)).await?;
        let name = self.roster.registry().name_of(caller);
        tracing::warn!("{name} has made itself an admin, since no other answers");
        Ok(())
    }
}
