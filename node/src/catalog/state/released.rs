//! The groups of earlier epochs that this catalog has let go.
//!
//! A catalog knows that a group of its own epoch is finished with, because its write is over and no
//! manifest names it. It cannot reason so about an older group, which its recovery may only have
//! missed. So it remembers each older group that it lets go. Otherwise a holder that lost its index,
//! or was restored from a backup, would keep the group, and the next recovery would bring its object
//! back.
//!
//! A record counts only in the epoch that made it, since another catalog may have listed the group
//! afterwards. And it counts only for its own bucket, since a recovery takes rows from the labels of
//! limited holders, which could name another bucket's groups.

use strew_protocol::calls::holder::{Event, Notice};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Epoch, GroupId, Level, ObjectName, PeerId, WriteId};

use super::{FIRST_WRITES, HOLDINGS, Machine, NOTICES, RELEASED, TOTALS, UNCONFIRMED};
use crate::storage::{Readable, Rows, StoreResult};

/// The notice to send again, if a holder still has an older group that it was told to let go. It
/// leaves no tombstone, because the key may have been written since.
pub fn repeated_notice(
    rows: &Rows<impl Readable>,
    holder: PeerId,
    group: GroupId,
) -> StoreResult<Option<Notice>> {
    let Some((epoch, name)) = rows.get(&RELEASED, &(holder, group))? else { return Ok(None) };
    let stands = epoch == rows.get(&TOTALS, &())?.unwrap_or_default().version.epoch()
        && !rows.has(&HOLDINGS, &(holder, group))?;
    Ok(stands.then(|| Notice { name, event: Event::Moved, groups: vec![group] }))
}

impl Machine<'_> {
    /// Notes a write that brings groups of this epoch, so that those are never recorded. The records
    /// therefore stop growing once every older group has been let go.
    pub(super) fn note_first_write(&mut self, write: WriteId) -> StoreResult<()> {
        if self.records_releases() && !self.is_of_this_epoch(write)? {
            self.rows.put(&FIRST_WRITES, &write.peer, &(self.totals.version.epoch(), write))?;
        }
        Ok(())
    }

    /// Records the older groups of a notice that has been delivered.
    pub(super) fn record_release(&mut self, holder: PeerId, notice: &Notice) -> StoreResult<()> {
        if !self.records_releases() || notice.event == Event::Relabelled {
            return Ok(());
        }
        let record = (self.totals.version.epoch(), notice.name.clone());
        for &group in &notice.groups {
            if !self.is_of_this_epoch(group.write())? {
                self.rows.put(&RELEASED, &(holder, group), &record)?;
            }
        }
        Ok(())
    }

    /// For a recovery: whether its copy of the catalog of `epoch` had let go an older group of `name`,
    /// by a notice that was delivered or by one that still waits.
    pub fn has_released(
        &self,
        name: &ObjectName,
        (holder, group): (PeerId, GroupId),
        epoch: Epoch,
    ) -> StoreResult<bool> {
        if let Some((recorded_in, told_as)) = self.rows.get(&RELEASED, &(holder, group))?
            && recorded_in == epoch
            && told_as.bucket.owner() == name.bucket.owner()
        {
            return Ok(true);
        }
        for key in self.rows.keys(UNCONFIRMED.under(name), None)? {
            let (_, (version, told)) = key?;
            if told == holder
                && let Some(notice) = self.rows.get(&NOTICES, &(holder, version))?
                && notice.groups.contains(&group)
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Drops a page of the records, once a recovery has ended their epoch. Says whether there were any.
    pub fn forget_releases(&mut self) -> StoreResult<bool> {
        let page = self.rows.keys(RELEASED.all(), None)?.take(MAX_BATCH_GROUPS);
        let page = page.collect::<StoreResult<Vec<_>>>()?;
        page.iter().try_for_each(|held| self.rows.remove(&RELEASED, held).map(drop))?;
        Ok(!page.is_empty())
    }

    /// The first epoch has no older groups, and a manager of release 0.1 would keep no records.
    fn records_releases(&self) -> bool {
        self.totals.version.epoch() > Epoch(0) && self.totals.level >= Level::VERSIONS
    }

    /// An older write is taken for one of this epoch if its peer opened one before it that was placed
    /// after the recovery. Its groups then have no record, which can only keep them.
    fn is_of_this_epoch(&self, write: WriteId) -> StoreResult<bool> {
        let current = self.totals.version.epoch();
        let first = self.rows.get(&FIRST_WRITES, &write.peer)?;
        Ok(first.is_some_and(|(epoch, first)| epoch == current && first <= write))
    }
}
