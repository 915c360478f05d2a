//! Each bucket's latest changes, for those who follow it.

use serde::{Deserialize, Serialize};
use strew_protocol::calls::leader::{Changes, Follow};
use strew_protocol::limits::MAX_PAGE_ROWS;
use strew_protocol::{
    BucketName, Change, ChangeKind, Cursor, Epoch, Error, Name, ObjectName, Result, Version,
};

use super::{BUCKETS, FEED, Machine, TOTALS};
use crate::storage::{Readable, Rows, StoreResult};

/// How many changes a bucket keeps.
pub const FEED_LENGTH: u64 = if cfg!(test) { 16 } else { 100_000 };
/// How many changes one call looks through, to find those under its prefix.
const SCANNED: usize = 8 * MAX_PAGE_ROWS;

/// What the catalog keeps of a bucket, besides its objects.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct BucketRow {
    changes: u64,
    /// The feed has every change after this version.
    pub whole_after: Version,
    /// The epoch in which it was last taken over from a lost zone.
    pub adopted: Epoch,
}

impl Machine<'_> {
    pub(super) fn publish(
        &mut self,
        name: &ObjectName,
        kind: ChangeKind,
        now: Version,
    ) -> StoreResult<()> {
        if name.bucket.is_hidden() {
            return Ok(());
        }
        let mut row = self.rows.get(&BUCKETS, &name.bucket)?.unwrap_or_default();
        self.rows.put(&FEED, &(name.bucket.clone(), now), &(kind, name.key.clone()))?;
        row.changes += 1;
        if row.changes > FEED_LENGTH
            && let Some(oldest) = self.oldest_change(&name.bucket, &row)?
        {
            self.rows.remove(&FEED, &oldest)?;
            (row.changes, row.whole_after) = (FEED_LENGTH, row.whole_after.max(oldest.1));
        }
        self.effects.changes = true;
        self.rows.put(&BUCKETS, &name.bucket, &row)
    }

    fn oldest_change(
        &self,
        bucket: &BucketName,
        row: &BucketRow,
    ) -> StoreResult<Option<(BucketName, Version)>> {
        // Unless the bucket was taken over, the changes up to there are gone. A scan would have to
        // pass over each that went since the last checkpoint.
        let gone = (row.adopted == Epoch(0)).then(|| (bucket.clone(), row.whole_after));
        self.rows.keys(FEED.under(bucket), gone.as_ref())?.next().transpose()
    }
}

/// Up to `limit` of the changes that a follower has not seen.
pub fn changes(
    rows: &Rows<impl Readable>,
    zone: &Name,
    follow: &Follow,
    limit: usize,
) -> StoreResult<Result<Changes>> {
    let (bucket, totals) = (&follow.bucket, rows.get(&TOTALS, &())?.unwrap_or_default());
    let at = |version| Cursor::new(zone, bucket, version);
    let after = follow.after.unwrap_or(at(totals.version));
    let afresh = "watch without --from, and then list the bucket to see what was missed";
    if after != at(after.version()) || after.version() > totals.version {
        let error = Error::refused(format!("the cursor {after} is not from the feed of {bucket}"));
        return Ok(Err(error
            .note("it is another bucket's, or from before this one was rehomed")
            .note(afresh)));
    }
    let whole_after =
        rows.get(&BUCKETS, bucket)?.unwrap_or_default().whole_after.max(totals.recovered);
    if after.version() < whole_after {
        let kept = format!(
            "a bucket keeps its last {FEED_LENGTH} changes, and none from before a recovery"
        );
        return Ok(Err(Error::refused(format!("the cursor {after} is too old"))
            .note(kept)
            .note(afresh)));
    }
    let mut page = Changes { changes: Vec::new(), cursor: after };
    for (seen, row) in
        rows.scan(FEED.under(bucket), Some(&(bucket.clone(), after.version())))?.enumerate()
    {
        if seen == SCANNED || page.changes.len() == limit {
            break;
        }
        let ((bucket, version), (event, key)) = row?;
        page.cursor = at(version);
        if key.as_str().starts_with(&follow.prefix) {
            page.changes.push(Change { event, bucket, key, version, cursor: page.cursor });
        }
    }
    Ok(Ok(page))
}
