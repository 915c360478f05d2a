//! Objects whose time is up.

use strew_protocol::command::Condition;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{BucketName, ObjectName};

use super::{AGES, DUE, Machine, UPLOADS_DUE, Verdict, expired_upload};
use crate::storage::{Readable, Rows, StoreResult};

/// Some of the objects that have outlived their own TTL, or else their bucket's.
pub fn expired(
    rows: &Rows<impl Readable>,
    ttls: &[(BucketName, u64)],
    age_ms: u64,
) -> StoreResult<Vec<ObjectName>> {
    let due = rows.keys_between(&DUE, &0_u64, &age_ms)?.take(MAX_BATCH_GROUPS);
    let mut names = due.map(|key| Ok(key?.1)).collect::<StoreResult<Vec<_>>>()?;
    for (bucket, ttl_ms) in ttls {
        let old =
            rows.keys_between(&AGES, bucket, &(bucket.clone(), age_ms.saturating_sub(*ttl_ms)))?;
        for key in old.take(MAX_BATCH_GROUPS - names.len()) {
            let (bucket, (_, key)) = key?;
            names.push(ObjectName { bucket, key });
        }
    }
    Ok(names)
}

/// How long until something may next expire, if anything can.
pub fn soonest_expiry(
    rows: &Rows<impl Readable>,
    ttls: &[(BucketName, u64)],
    age_ms: u64,
) -> StoreResult<Option<u64>> {
    let object = rows.keys(DUE.all(), None)?.next().transpose()?.map(|(due_ms, _)| due_ms);
    let upload = rows.keys(UPLOADS_DUE.all(), None)?.next().transpose()?.map(|(due_ms, _)| due_ms);
    let mut soonest = object.into_iter().chain(upload).min();
    for (bucket, ttl_ms) in ttls {
        let oldest = rows.keys(AGES.under(bucket), None)?.next().transpose()?;
        let due = oldest.map(|(_, (born_ms, _))| born_ms.saturating_add(*ttl_ms));
        soonest = soonest.into_iter().chain(due).min();
    }
    Ok(soonest.map(|due_ms| due_ms.saturating_sub(age_ms)))
}

impl Machine<'_> {
    pub(super) fn expire(&mut self, ttls: &[(BucketName, u64)]) -> Verdict {
        for name in expired(&self.rows, ttls, self.totals.clock.age_ms)? {
            let now = self.next_version();
            drop(self.delete(&name, Condition::Always, now)?);
        }
        if let Some(upload) = expired_upload(&self.rows, self.totals.clock.age_ms)? {
            drop(self.abort_upload(&upload)?);
        }
        Ok(Ok(()))
    }
}
