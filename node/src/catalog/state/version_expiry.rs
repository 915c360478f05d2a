//! Old versions whose time is up.

use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, ObjectName};

use super::locks::Locks;
use super::{ACCOUNTS, LIFECYCLES, LOCKED, Machine, OBJECTS, REPLACED, SAFEGUARDS, TOTALS};
use crate::storage::{Readable, Rows, StoreResult};

/// How long until an old version may next go, or the last lock ends. `None` if the time does not matter.
pub fn soonest_version_expiry(rows: &Rows<impl Readable>, age_ms: u64) -> StoreResult<Option<u64>> {
    let totals = rows.get(&TOTALS, &())?.unwrap_or_default();
    let last_lock = Some(totals.locked_until_ms).filter(|&end_ms| end_ms > totals.clock.age_ms);
    let first_lock = rows.keys(LOCKED.all(), None)?.next().transpose()?.map(|(end_ms, _)| end_ms);
    let mut due: Vec<u64> = last_lock.into_iter().chain(first_lock).collect();
    for (bucket, keep_ms) in timed_buckets(rows)? {
        let Some((_, (replaced_ms, _))) =
            rows.keys(REPLACED.under(&bucket), None)?.next().transpose()?
        else {
            continue;
        };
        let blanket =
            Locks::new(&rows.get(&ACCOUNTS, &bucket)?.unwrap_or_default(), age_ms).blanket();
        let unlocked_ms = age_ms.saturating_add(blanket.map_or(0, |lock| lock.ms));
        due.push(replaced_ms.saturating_add(keep_ms).saturating_add(1).max(unlocked_ms));
    }
    // When a lifecycle is next due is not known here, but the time matters to it.
    due.extend(rows.keys(LIFECYCLES.all(), None)?.next().transpose()?.map(|_| u64::MAX - 1));
    let soonest = due.into_iter().filter(|&due_ms| due_ms < u64::MAX).min();
    Ok(soonest.map(|due_ms| due_ms.saturating_sub(age_ms)))
}

/// The buckets that keep versions only for a time, and that time.
fn timed_buckets(rows: &Rows<impl Readable>) -> StoreResult<Vec<(BucketName, u64)>> {
    let all = rows.get(&SAFEGUARDS, &())?.unwrap_or_default().versioning.into_iter();
    Ok(all.filter_map(|(bucket, versioning)| Some((bucket, versioning.keep_ms?))).collect())
}

impl Machine<'_> {
    pub(super) fn expire_versions(&mut self) -> StoreResult<()> {
        let age_ms = self.totals.clock.age_ms;
        let unlocked = self.rows.keys_between(&LOCKED, &0_u64, &age_ms.saturating_add(1))?;
        for (_, stored) in unlocked.take(MAX_BATCH_GROUPS).collect::<StoreResult<Vec<_>>>()? {
            if let Some(header) = self.rows.get(&OBJECTS, &stored)? {
                self.index_old(&stored, &header, true)?;
            }
        }
        let mut room = MAX_BATCH_GROUPS;
        for (bucket, keep_ms) in timed_buckets(&self.rows)? {
            let before = (bucket.clone(), age_ms.saturating_sub(keep_ms));
            let due = self.rows.keys_between(&REPLACED, &bucket, &before)?.take(room);
            let due = due.collect::<StoreResult<Vec<_>>>()?;
            if due.is_empty() {
                continue;
            }
            let locks = self.locks(&bucket)?;
            // Those that a blanket lock covers are first in line, so all wait for it.
            for (_, (_, key)) in due.into_iter().filter(|_| locks.blanket().is_none()) {
                let stored = ObjectName { bucket: bucket.archive(), key };
                let header = self.rows.get(&OBJECTS, &stored)?;
                if header.is_some_and(|header| locks.allow_erasing(&header, false)) {
                    self.drop_version(&stored)?;
                    room -= 1;
                }
            }
        }
        Ok(())
    }
}
