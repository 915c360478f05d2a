//! The leader tells holders what became of their groups, and aborts the writes that nobody claims.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::WithHistory;
use strew_protocol::calls::holder::Notify;
use strew_protocol::calls::leader::{Fate, Settle, Settlement};
use strew_protocol::calls::peer::{Claims, Ping};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Epoch, Extended, GroupId, Level, PeerId, WriteId};

use super::state::{self, TOTALS, Totals};
use super::{ABANDONED_AFTER, Manager, Service, rejected};
use crate::storage::{ReadRows, StoreResult};

const CLAIMS_TIMEOUT: Duration = Duration::from_secs(1);
const NOTIFY_TIMEOUT: Duration = Duration::from_secs(5);
const SETTLEMENT_BYTES: usize = 4 << 20;

impl Service {
    pub(super) async fn settle(
        self: Arc<Self>,
        holder: PeerId,
        Extended { base: mut call, extension: seen, .. }: WithHistory<Settle>,
    ) -> Result<WithHistory<Settlement>, Fault> {
        let manager = self.supervisor.leader()?;
        if let Some(seen) = &seen {
            manager.check_history(holder, seen).await?;
        }
        call.groups.truncate(MAX_BATCH_GROUPS);
        call.tombstones.truncate(MAX_BATCH_GROUPS);
        let current = manager.epoch();
        let claims_later_epoch = call.groups.iter().any(|&(_, epoch)| epoch > current);
        // A catalog that has not applied a delete would find nothing left to confirm.
        if !call.tombstones.is_empty() || claims_later_epoch {
            manager.confirm_lead().await?;
        }
        // No epoch is later than that of a sound catalog's confirmed leader, so the writer made it up.
        // Its write can commit only in this one, and is judged and aborted like any other.
        let current = manager.epoch();
        call.groups.iter_mut().for_each(|(_, epoch)| *epoch = current.min(*epoch));

        let Settle { groups, overdue, tombstones } = call;
        let asked = groups.clone();
        let reading = manager.read(move |rows| {
            let confirmed =
                tombstones.iter().map(|(name, version)| state::is_confirmed(rows, name, *version));
            Ok(Settlement {
                epoch: current,
                registry: rows.get(&TOTALS, &())?.unwrap_or_default().forgot_by,
                fates: fates(rows, holder, &asked)?,
                confirmed: confirmed.collect::<StoreResult<_>>()?,
            })
        });
        let mut settlement = reading.await?;
        self.repeat_notices(&manager, holder, &groups, &mut settlement.fates).await?;
        if overdue {
            let pending = groups.iter().zip(&settlement.fates);
            let pending =
                pending.filter(|&(&(_, epoch), fate)| *fate == Fate::Pending && epoch == current);
            let writes = pending.map(|((group, _), _)| group.write()).collect();
            self.abort_unclaimed(&manager, holder, writes).await?;
        }
        // What does not fit one reply is asked about again.
        let mut weight = 0;
        for fate in &mut settlement.fates {
            let Fate::Live(row) = fate else { continue };
            weight += row.header.weight() + row.part.weight();
            if weight > SETTLEMENT_BYTES {
                *fate = Fate::Pending;
            }
        }
        Ok(Extended::new(settlement, manager.signed_history().await?))
    }

    /// Tells a holder again of the unknown groups that it was told to let go, and has forgotten. The
    /// answer `Discard` would not do, since only a notice lets the holder check the group's bucket.
    async fn repeat_notices(
        &self,
        manager: &Manager,
        holder: PeerId,
        groups: &[(GroupId, Epoch)],
        fates: &mut [Fate],
    ) -> Result<(), Fault> {
        let unknown = groups.iter().zip(&*fates).filter(|(_, fate)| **fate == Fate::Unknown);
        let unknown: Vec<_> = unknown.map(|(&(group, _), _)| group).collect();
        if unknown.is_empty() {
            return Ok(());
        }
        let reading = manager.read(move |rows| {
            let Totals { version, forgot_by, .. } = rows.get(&TOTALS, &())?.unwrap_or_default();
            let mut notices = Vec::new();
            for &group in &unknown {
                notices
                    .extend(state::repeated_notice(rows, holder, group)?.map(|it| (version, it)));
            }
            Ok((notices, forgot_by))
        });
        let (mut notices, forgot_by) = reading.await?;
        // A bucket's new home may list these groups, and the holder may not know that it has one.
        // Nor may this leader, if its registry is older than the last that moved a bucket away.
        let (zone, knows_homes) =
            (self.cluster.zone(), self.cluster.registry().version >= forgot_by);
        notices.retain(|(_, notice)| {
            knows_homes && self.cluster.home(&notice.name.bucket).as_ref() == Some(zone)
        });
        if notices.is_empty() {
            return Ok(());
        }
        let notify = Notify { zone: zone.clone(), epoch: manager.epoch(), notices };
        let timeout = self.net.allow_peer(holder, NOTIFY_TIMEOUT);
        if self.net.call(holder, &notify, timeout).await.is_err() {
            // It would count them as unlisted. This way it asks again.
            let unknown = fates.iter_mut().filter(|fate| **fate == Fate::Unknown);
            unknown.for_each(|fate| *fate = Fate::Pending);
        }
        Ok(())
    }

    /// The abort is logged, so a commit that comes after it fails instead of naming lost groups.
    async fn abort_unclaimed(
        &self,
        manager: &Manager,
        holder: PeerId,
        writes: Vec<WriteId>,
    ) -> Result<(), Fault> {
        let mut by_writer = BTreeMap::<PeerId, Vec<WriteId>>::new();
        writes.into_iter().for_each(|write| by_writer.entry(write.peer).or_default().push(write));
        let is_believed = |writer: PeerId| {
            self.cluster.is_trusted(holder) || writer == holder || self.cluster.is_removed(writer)
        };
        // One at a time, so that the room which one has found is still there. The others ask again.
        let needs_turn = !by_writer.keys().copied().all(is_believed);
        let turn = needs_turn.then(|| manager.limited_aborts.try_lock().ok()).flatten();
        by_writer.retain(|&writer, _| is_believed(writer) || turn.is_some());
        let asking = by_writer.into_iter().map(|(writer, mut writes)| async move {
            writes.dedup();
            match is_believed(writer) {
                true => self.abandoned(writer, writes).await,
                false => self.disowned(manager, writer, writes).await.unwrap_or_default(),
            }
        });
        let writes = futures::future::join_all(asking).await.concat();
        if !writes.is_empty() {
            manager
                .decree(Command::Abort { writes })
                .await?
                .map_err(|rejection| rejected(&rejection))?;
        }
        Ok(())
    }

    /// Those that their writer does not claim. One that has long been silent claims none.
    async fn abandoned(&self, writer: PeerId, writes: Vec<WriteId>) -> Vec<WriteId> {
        self.unclaimed(writer, writes.clone()).await.unwrap_or_else(|| {
            let is_gone = self.cluster.pass(writer).is_none()
                || self.liveness.last_seen(writer).is_silent_for(ABANDONED_AFTER);
            if is_gone { writes } else { Vec::new() }
        })
    }

    /// Those that their writer says it has left behind. A limited holder could make up another
    /// peer's future writes, to have that peer fenced, so silence is not enough.
    async fn disowned(
        &self,
        manager: &Manager,
        writer: PeerId,
        mut writes: Vec<WriteId>,
    ) -> Option<Vec<WriteId>> {
        self.cluster.pass(writer)?;
        let timeout = self.net.allow_peer(writer, CLAIMS_TIMEOUT);
        let run = self.net.call(writer, &Ping {}, timeout).await.ok()?;
        // Release 0.1 does not claim the writes that it has yet to begin.
        let includes_this_run = self.cluster.knows_level(writer, Level::ERAS)
            && manager.read(move |rows| state::has_room_for_aborts(rows, writer)).await.ok()?;
        writes.retain(|write| write.run < run || write.run == run && includes_this_run);
        self.unclaimed(writer, writes).await
    }

    /// `None` if the writer does not answer.
    async fn unclaimed(&self, writer: PeerId, mut writes: Vec<WriteId>) -> Option<Vec<WriteId>> {
        let timeout = self.net.allow_peer(writer, CLAIMS_TIMEOUT);
        let claimed =
            self.net.call(writer, &Claims { writes: writes.clone() }, timeout).await.ok()?;
        writes.retain(|write| !claimed.contains(write));
        Some(writes)
    }
}

fn fates(rows: &ReadRows, holder: PeerId, groups: &[(GroupId, Epoch)]) -> StoreResult<Vec<Fate>> {
    let fates = groups.iter().map(|&(group, epoch)| state::fate(rows, holder, group, epoch));
    let mut fates = fates.collect::<StoreResult<Vec<_>>>()?;
    if fates.contains(&Fate::Unknown) {
        // A group that was deleted since the recovery must not be taken for one that it missed.
        let awaits_notice = state::awaits_notice(rows, holder)?;
        for (fate, &(group, _)) in fates.iter_mut().zip(groups) {
            if *fate == Fate::Unknown && awaits_notice(group) {
                *fate = Fate::Pending;
            }
        }
    }
    Ok(fates)
}
