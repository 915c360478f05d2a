//! Keeps a bucket to its quota: by turning a put down, or by dropping the oldest objects.
//!
//! The oldest is the one that was committed first, whatever any clock said. Old versions count,
//! and go in their turn. One that is locked is passed over.

use std::collections::BTreeMap;

use strew_protocol::command::Rejection;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, Header, Level, ObjectName, PeerId, Quota, SetQuota, Version};

use super::accounts::Account;
use super::locks::Locks;
use super::{ACCOUNTS, Machine, OBJECTS, OLDEST, TOTALS, Verdict, manifest};
use crate::storage::{Readable, Rows, StoreResult};

/// An entry of the log may hold hundreds of puts. What they leave over, the leader's upkeep drops.
const DROPPED_BY_A_PUT: usize = if cfg!(test) { 4 } else { 64 };
/// The most objects that go at once because their holders are full.
const MAX_DROPPED_FOR_ROOM: usize = 64 * MAX_BATCH_GROUPS;
/// A ring buffer with more locked versions than this at its old end can drop nothing.
const MAX_PASSED_OVER: usize = MAX_BATCH_GROUPS;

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
        let account = account.clone();
        let stored = account.kept_bytes();
        let staged = if name.bucket.is_annex() { self.account(&name.bucket)?.bytes } else { 0 };
        let is_admitted = admits(quota, name, size, replaced, (stored, staged))
            && has_enough_unlocked(&self.rows, name, &account, (quota, size), totals.clock.age_ms)?;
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
        let age_ms = self.totals.clock.age_ms;
        let account = self.account(bucket)?.clone();
        let oldest = droppable(&self.rows, bucket, &account, age_ms)?.next().transpose()?;
        let Some(Droppable { name, header, is_first }) =
            oldest.filter(|oldest| oldest.header.version <= through)
        else {
            return Ok(false);
        };
        self.drop_version(&name)?;
        let account = self.account(bucket)?;
        if is_first {
            account.oldest_after = header.version;
        }
        account.dropped_objects += 1;
        account.dropped_bytes = account.dropped_bytes.saturating_add(header.size);
        if !name.bucket.is_archive() {
            account.dropped_through = account.dropped_through.max(header.version);
        }
        Ok(true)
    }
}

/// An object or an old version that a ring buffer may drop.
struct Droppable {
    name: ObjectName,
    header: Header,
    /// Whether nothing older was passed over.
    is_first: bool,
}

/// The oldest first.
fn droppable<'a, T: Readable>(
    rows: &'a Rows<T>,
    bucket: &BucketName,
    account: &Account,
    age_ms: u64,
) -> StoreResult<impl Iterator<Item = StoreResult<Droppable>> + use<'a, T>> {
    let locks = Locks::new(account, age_ms);
    let mut ordered =
        rows.scan(OLDEST.under(bucket), Some(&(bucket.clone(), account.oldest_after)))?;
    let mut passed_over = 0;
    let mut next = move || {
        while passed_over < MAX_PASSED_OVER
            && let Some(((bucket, version), key)) = ordered.next().transpose()?
        {
            let old = ObjectName { bucket: bucket.archive(), key: key.clone() };
            for name in [ObjectName { bucket, key }, old] {
                let header = rows.get(&OBJECTS, &name)?.filter(|header| header.version == version);
                match header {
                    Some(header) if locks.allow_erasing(&header, false) => {
                        return Ok(Some(Droppable { name, header, is_first: passed_over == 0 }));
                    }
                    Some(_) => passed_over += 1,
                    None => {}
                }
            }
        }
        Ok(None)
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}

/// False if a put of `size` bytes to a ring buffer would need the room of versions that are locked.
fn has_enough_unlocked(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    account: &Account,
    (quota, size): (Quota, u64),
    age_ms: u64,
) -> StoreResult<bool> {
    let mut lacking = account.kept_bytes().saturating_add(size).saturating_sub(quota.bytes);
    let may_be_locked = quota.drops_oldest() && Locks::new(account, age_ms).are_possible();
    if !may_be_locked || name.bucket.is_annex() {
        return Ok(true);
    }
    let mut oldest = droppable(rows, &name.bucket, account, age_ms)?.take(MAX_DROPPED_FOR_ROOM);
    while lacking > 0
        && let Some(next) = oldest.next()
    {
        lacking = lacking.saturating_sub(next?.header.size);
    }
    Ok(lacking == 0)
}

/// As the log would judge it, for a put that its bucket's quota [`admits`].
pub fn can_make_way(
    rows: &Rows<impl Readable>,
    name: &ObjectName,
    put: (Quota, u64),
    age_ms: u64,
) -> StoreResult<bool> {
    let account = rows.get(&ACCOUNTS, &name.bucket)?.unwrap_or_default();
    has_enough_unlocked(rows, name, &account, put, age_ms)
}

/// False for a ring buffer that is over its quota, and has nothing that it may drop.
pub fn has_upkeep(
    rows: &Rows<impl Readable>,
    bucket: &BucketName,
    age_ms: u64,
) -> StoreResult<bool> {
    let account = rows.get(&ACCOUNTS, bucket)?.unwrap_or_default();
    Ok(account.census.is_some() || droppable(rows, bucket, &account, age_ms)?.next().is_some())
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
    age_ms: u64,
) -> StoreResult<Oldest> {
    let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
    let mut oldest = Oldest::default();
    let account = rows.get(&ACCOUNTS, bucket)?.filter(|account| account.ring(&totals).is_some());
    let Some(account) = account else { return Ok(oldest) };
    for next in droppable(rows, bucket, &account, age_ms)?.take(MAX_DROPPED_FOR_ROOM) {
        let Some(manifest) = manifest(rows, &next?.name)? else { continue };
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
        oldest.through = manifest.header.version;
        oldest.objects += 1;
        oldest.bytes = oldest.bytes.saturating_add(manifest.header.size);
    }
    Ok(oldest)
}
