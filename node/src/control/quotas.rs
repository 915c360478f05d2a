//! Requests about buckets' sizes and quotas.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::Within;
use strew_protocol::calls::leader::List;
use strew_protocol::calls::usage::{ChangeQuota, ShowUsage};
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::{
    BucketName, Error, Name, PeerId, Quota, Release, Result, SetQuota, Usage, WhenFull,
};

use super::Operations;
use crate::tasks::Deadline;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

impl Operations {
    pub(super) async fn usage(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ShowUsage>,
    ) -> Result<Usage, Fault> {
        let (bucket, deadline) = (&call.request.bucket, Deadline::after(call.timeout));
        let zone = self.catalogs.existing_home(bucket, deadline).await?;
        if let Some(usage) = self.catalogs.ask_if_supported(&zone, &call.request, deadline).await? {
            return Ok(usage);
        }
        // A zone with a manager of release 0.1 keeps no count.
        let limit = MAX_PAGE_ROWS as u32;
        let mut list = List {
            bucket: bucket.clone(),
            prefix: String::new(),
            after: None,
            limit,
            delimiter: None,
        };
        let mut usage = Usage::default();
        loop {
            let page = self.catalogs.list(&zone, &list, Deadline::after(call.timeout)).await?;
            usage.objects += page.objects.len() as u64;
            usage.bytes =
                page.objects.iter().fold(usage.bytes, |sum, one| sum.saturating_add(one.size));
            list.after = page.objects.last().filter(|_| page.more).map(|last| last.key.clone());
            if list.after.is_none() {
                return Ok(usage);
            }
        }
    }

    pub(super) async fn change_quota(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ChangeQuota>,
    ) -> Result<Usage, Fault> {
        let (change, deadline) = (call.request, Deadline::after(call.timeout));
        let bucket = &change.bucket;
        let zone = self.catalogs.existing_home(bucket, deadline).await?;
        let before = self.counted_usage(&zone, bucket, deadline).await?;
        let quota = quota_after(&change, &before)?;
        let drops_now = |quota: Quota| {
            quota.drops_oldest() && (before.counting || before.kept_bytes() > quota.bytes)
        };
        if quota.is_some_and(drops_now) && !change.force {
            return Err(would_drop(bucket, &before).into());
        }
        let change = SetQuota::new(bucket.clone(), quota, before.quota_version);
        Ok(self.catalogs.set_quota(&zone, change, deadline).await?)
    }

    /// A catalog that is new, or has just been upgraded, begins to count within moments.
    async fn counted_usage(
        &self,
        zone: &Name,
        bucket: &BucketName,
        deadline: Deadline,
    ) -> Result<Usage> {
        let call = ShowUsage::new(bucket.clone());
        loop {
            let usage = self.catalogs.ask_if_supported(zone, &call, deadline).await?;
            if usage.is_none_or(|usage| usage.counting) && deadline.left() > 2 * RETRY_PAUSE {
                tokio::time::sleep(RETRY_PAUSE).await;
                continue;
            }
            return usage.ok_or_else(|| {
                Error::refused(format!(
                    "a quota needs every manager of zone {zone} to run release {}",
                    Release::CURRENT
                ))
                .note("`strew status` names those to upgrade, or to bring back")
            });
        }
    }

    /// A bucket that is made again under this name must not be a ring buffer by surprise.
    pub(super) async fn clear_quota(&self, bucket: &BucketName, deadline: Deadline) -> Result<()> {
        let zone = self.catalogs.home(bucket, deadline).await?;
        let usage = self
            .catalogs
            .ask_if_supported(&zone, &ShowUsage::new(bucket.clone()), deadline)
            .await?;
        let Some(usage) = usage.filter(|usage| usage.quota.is_some()) else { return Ok(()) };
        let change = SetQuota::new(bucket.clone(), None, usage.quota_version);
        self.catalogs.set_quota(&zone, change, deadline).await.map(drop)
    }
}

fn quota_after(change: &ChangeQuota, before: &Usage) -> Result<Option<Quota>> {
    let bytes = change.bytes.or(before.quota.map(|quota| quota.bytes)).filter(|&bytes| bytes > 0);
    if bytes.is_none() && change.when_full == Some(WhenFull::DropOldest) {
        return Err(needs_quota(&change.bucket));
    }
    let when_full = change.when_full.or(before.quota.map(|quota| quota.when_full));
    Ok(bytes.map(|bytes| Quota::new(bytes, when_full.unwrap_or_default())))
}

pub fn needs_quota(bucket: &BucketName) -> Error {
    Error::invalid(format!("{bucket} needs a quota to be a ring buffer"))
        .note("give one; if it is larger than the fleet, the bucket keeps as much as fits")
}

fn would_drop(bucket: &BucketName, usage: &Usage) -> Error {
    let holds = match usage.counting {
        true => format!("{bucket} is still being counted, and may hold more than that"),
        false => format!("{bucket} holds {} bytes, which is more than that", usage.kept_bytes()),
    };
    Error::refused("that quota would drop objects at once")
        .note(holds)
        .note("the quota is as it was; if its oldest objects are to go, pass --force")
}
