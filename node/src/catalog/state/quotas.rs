//! Keeps a bucket to its quota: by turning a put down, or by dropping the oldest objects.
//!
//! The oldest is the one that was committed first, whatever any clock said.

use std::collections::BTreeMap;

use strew_protocol::command::{Condition, Rejection};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, Level, ObjectName, PeerId, Quota, SetQuota, Version};

use super::{ACCOUNTS, Machine, OLDEST, TOTALS, Verdict, manifest};
use crate::storage::{Readable, Rows, StoreResult};

/// An entry of the log may hold hundreds of puts. What they leave over, the leader's upkeep drops.
const DROPPED_BY_A_PUT: usize = if cfg!(test) { 4 } else { 64 };
/// The most objects that go at once because their holders are full.
const MAX_DROPPED_FOR_ROOM: usize = 64 * MAX_BATCH_GROUPS;

/// Whether a quota lets in a put of `size` bytes, in place of an object of `replaced` bytes.
///
/// The bucket has `stored` bytes in objects, and `staged` in the pieces of its open uploads.
pub fn admits(
    quota: Quota,
    name: &ObjectName,
    size: u64,
    replaced: u64,
    (stored, staged): (u64, u64),
) -> bool {
    let beside = match (name.bucket.is_annex(), quota.drops_oldest()) {
        (false, true) => 0,
        // A bucket that is over a lowered quota may still shrink by an overwrite.
        (false, false) if size <= replaced => return true,
        (false, false) => stored.saturating_sub(replaced),
        // A piece drops nothing for the quota's sake, since its upload may never be finished.
        (true, true) => staged.saturating_sub(replaced),
        (true, false) => staged.saturating_sub(replaced).saturating_add(stored),
    };
    beside.saturating_add(size) <= quota.bytes
}

impl Machine<'_> {
    pub(super) fn set_quota(&mut self, change: &SetQuota) -> StoreResult<()> {
        let SetQuota { bucket, quota, replaces, .. } = change;
        if self.account(bucket)?.quota_version != *replaces {
            return Ok(());
        }
        let now = self.next_version();
        let account = self.account(bucket)?;
        account.quota = *quota;
        account.quota_version = now;
        if quota.is_some_and(Quota::drops_oldest) && !account.is_ordered {
            account.is_ordered = true;
            self.begin_census(bucket)?;
        }
        self.upkeep(bucket)
    }

    /// For a bucket that has left this zone, or is about to be filled from a lost one.
    pub(super) fn forget_quota(&mut self, bucket: &BucketName) -> StoreResult<()> {
        if self.totals.level >= Level::QUOTAS {
            self.account(bucket)?.quota = None;
        }
        Ok(())
    }

    pub(super) fn upkeep(&mut self, bucket: &BucketName) -> StoreResult<()> {
        self.continue_census(bucket)?;
        self.trim(bucket, MAX_BATCH_GROUPS)
    }

    /// For a put of `size` bytes, in place of an object of `replaced` bytes.
    pub(super) fn check_quota(&mut self, name: &ObjectName, size: u64, replaced: u64) -> Verdict {
        let totals = self.totals;
        if totals.level < Level::QUOTAS {
            return Ok(Ok(()));
        }
        let account = self.account(&name.bucket.owner())?;
        let Some(quota) = account.quota_in_force(&totals) else { return Ok(Ok(())) };
        let stored = account.bytes;
        let staged = if name.bucket.is_annex() { self.account(&name.bucket)?.bytes } else { 0 };
        let is_admitted = admits(quota, name, size, replaced, (stored, staged));
        Ok(if is_admitted { Ok(()) } else { Err(Rejection::TooMany) })
    }

    /// Follows a put that took effect at `now`. That object fits by itself, so it is never dropped.
    pub(super) fn trim_after_put(&mut self, bucket: &BucketName, now: Version) -> StoreResult<()> {
        if self.totals.level < Level::QUOTAS {
            return Ok(());
        }
        self.totals.version = self.totals.version.max(now);
        self.trim(bucket, DROPPED_BY_A_PUT)
    }

    fn trim(&mut self, bucket: &BucketName, most: usize) -> StoreResult<()> {
        let totals = self.totals;
        for _ in 0..most {
            let is_over = self.account(bucket)?.is_over_its_ring(&totals);
            if !is_over || !self.drop_oldest(bucket, Version(u64::MAX))? {
                break;
            }
        }
        Ok(())
    }

    pub(super) fn drop_through(
        &mut self,
        bucket: &BucketName,
        through: Version,
    ) -> StoreResult<()> {
        let totals = self.totals;
        for _ in 0..MAX_BATCH_GROUPS {
            if self.account(bucket)?.ring(&totals).is_none()
                || !self.drop_oldest(bucket, through)?
            {
                break;
            }
        }
        Ok(())
    }

    /// Says whether there was an object that is no newer than `through`.
    fn drop_oldest(&mut self, bucket: &BucketName, through: Version) -> StoreResult<bool> {
        let account = self.account(bucket)?;
        let (after, before) = ((bucket.clone(), account.oldest_after), account.bytes);
        let oldest = self.rows.scan(OLDEST.under(bucket), Some(&after))?.next().transpose()?;
        let Some(((_, version), key)) = oldest.filter(|((_, version), _)| *version <= through)
        else {
            return Ok(false);
        };
        let now = self.next_version();
        let name = ObjectName { bucket: bucket.clone(), key };
        let was_there = self.delete(&name, Condition::Version(version), now)?.is_ok();
        let account = self.account(bucket)?;
        account.oldest_after = version;
        if was_there {
            account.dropped_objects += 1;
            account.dropped_bytes = account.dropped_bytes.saturating_add(before - account.bytes);
            account.dropped_through = account.dropped_through.max(version);
        }
        Ok(true)
    }
}

/// Some of a ring buffer's oldest objects.
#[derive(Debug, Default)]
pub struct Oldest {
    /// The version of the newest of them.
    pub through: Version,
    pub objects: usize,
    pub bytes: u64,
    /// What each holder would get back if they were dropped.
    pub held: BTreeMap<PeerId, u64>,
}

/// The oldest objects that make up `bytes`, or as many as may go.
///
/// It stops at an object that none of `holders` has. To drop that would lose it for no room.
pub fn oldest(
    rows: &Rows<impl Readable>,
    bucket: &BucketName,
    bytes: u64,
    holders: &[PeerId],
) -> StoreResult<Oldest> {
    let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
    let mut oldest = Oldest::default();
    let account = rows.get(&ACCOUNTS, bucket)?.filter(|account| account.ring(&totals).is_some());
    let Some(account) = account else { return Ok(oldest) };
    let after = (bucket.clone(), account.oldest_after);
    for row in rows.scan(OLDEST.under(bucket), Some(&after))?.take(MAX_DROPPED_FOR_ROOM) {
        let ((bucket, version), key) = row?;
        let Some(manifest) = manifest(rows, &ObjectName { bucket, key })? else { continue };
        if oldest.bytes >= bytes || !manifest.groups().any(|group| holders.contains(&group.holder))
        {
            break;
        }
        for part in &manifest.parts {
            for group in part.written() {
                let held = oldest.held.entry(group.holder).or_default();
                *held = held.saturating_add(part.shape.group_bytes(group.fragments.count()));
            }
        }
        oldest.through = version;
        oldest.objects += 1;
        oldest.bytes = oldest.bytes.saturating_add(manifest.header.size);
    }
    Ok(oldest)
}
