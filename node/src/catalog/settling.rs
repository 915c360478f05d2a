//! The leader tells holders what became of their groups, and aborts the writes that nobody claims.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::WithHistory;
use strew_protocol::calls::leader::{Fate, Settle, Settlement};
use strew_protocol::calls::peer::{Claims, Ping};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Epoch, Extended, GroupId, Level, PeerId, WriteId};

use super::state::{self, TOTALS};
use super::{Manager, Service, rejected};
use crate::storage::{ReadRows, StoreResult};

/// A writer that has been silent this long has abandoned its writes.
const ABANDONED_AFTER: Duration = Duration::from_secs(20);
const CLAIMS_TIMEOUT: Duration = Duration::from_secs(1);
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

    /// The abort is logged, so a commit that comes after it fails instead of naming lost groups.
    async fn abort_unclaimed(
        &self,
        manager: &Manager,
        holder: PeerId,
        writes: Vec<WriteId>,
    ) -> Result<(), Fault> {
        let mut by_writer = BTreeMap::<PeerId, Vec<WriteId>>::new();
        writes.into_iter().for_each(|write| by_writer.entry(write.peer).or_default().push(write));
        let asking = by_writer.into_iter().map(|(writer, mut writes)| async move {
            writes.dedup();
            let timeout = self.net.allow_peer(writer, CLAIMS_TIMEOUT);
            // A limited holder could make up a future write of another peer's, to have that peer
            // fenced. So only the writer's own word ends such a write, and never its silence.
            let is_believed = self.cluster.is_trusted(holder)
                || writer == holder
                || self.cluster.is_removed(writer);
            if !is_believed {
                let run = self.net.call(writer, &Ping {}, timeout).await.ok();
                // Release 0.1 does not claim the writes that it has yet to begin.
                let claims_all = self.cluster.knows_level(writer, Level::ERAS);
                writes
                    .retain(|write| Some(write.run) < run || Some(write.run) == run && claims_all);
                if writes.is_empty() {
                    return writes;
                }
            }
            match self.net.call(writer, &Claims { writes: writes.clone() }, timeout).await {
                Ok(claimed) => writes.retain(|write| !claimed.contains(write)),
                Err(_) if !is_believed => writes.clear(),
                Err(_)
                    if self.cluster.pass(writer).is_none()
                        || self.liveness.last_seen(writer).is_silent_for(ABANDONED_AFTER) => {}
                Err(_) => writes.clear(),
            }
            writes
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
