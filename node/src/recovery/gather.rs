//! Copies what survives of a zone into a scratch database, so that memory does not limit a recovery.

use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::consensus::{Content, Entry, Export, Exported};
use strew_protocol::calls::holder::{Held, TakeStock};
use strew_protocol::{Error, GroupId, ObjectName, PeerId, Result, Version};

use crate::catalog::state::{Machine, PROGRESS, STATE};
use crate::net::Net;
use crate::storage::{Database, Durability, Space, StoreResult, Table};

/// What the holders said.
pub const EVIDENCE: Space = Space::new("evidence");
pub const HELD: Table<(ObjectName, (PeerId, GroupId)), Held> = Table::new(1);
pub const TOMBSTONES: Table<ObjectName, Version> = Table::new(2);

const TIMEOUT: Duration = Duration::from_secs(30);

/// Copies a manager's catalog, then applies the entries that it had logged but not applied.
///
/// Those may never have been acknowledged, but a leader elected from that log would commit them too.
pub async fn copy_catalog(net: &Net, manager: PeerId, scratch: &Arc<Database>) -> Result<()> {
    let fetch = async |export: Export| {
        net.call(manager, &export, TIMEOUT).await.map_err(|error| {
            Error::unavailable(error).context("lost the manager whose catalog was being copied")
        })
    };
    let (mut after, mut first_seen) = (None, None);
    loop {
        let Exported { applied, rows, .. } = fetch(Export::Rows { after }).await?;
        if *first_seen.get_or_insert(applied) != applied {
            return Err(Error::unavailable(
                "the catalog changed while it was being copied, so the zone may be working again",
            ));
        }
        let Some((last, _)) = rows.last() else { break };
        after = Some(last.clone());
        scratch
            .write(Durability::Synced, move |transaction| transaction.rows(STATE)?.import(&rows))
            .await?;
    }
    let mut from = first_seen.flatten().map_or(0, |applied| applied.2 + 1);
    loop {
        let entries: Vec<Entry> = fetch(Export::Log { from }).await?.entries;
        let Some(last) = entries.last() else { return Ok(()) };
        from = last.id.2 + 1;
        let applying = scratch.write(Durability::Synced, move |transaction| {
            let rows = transaction.rows(STATE)?;
            let progress = rows.get(&PROGRESS, &())?.unwrap_or_default();
            let mut machine = Machine::new(rows)?;
            for entry in entries {
                if let Content::Batch(batch) = entry.content {
                    machine.apply(&batch)?;
                }
            }
            machine.finish(&progress)
        });
        applying.await?;
    }
}

/// Notes a holder's groups and tombstones in the buckets that `is_ours`. False if it did not answer.
pub async fn take_stock(
    net: &Net,
    holder: PeerId,
    scratch: &Arc<Database>,
    is_ours: impl Fn(&ObjectName) -> bool,
) -> StoreResult<bool> {
    let mut call = TakeStock { of: None, after: None, tombstone: None };
    loop {
        let Ok(mut page) = net.call(holder, &call, TIMEOUT).await else { return Ok(false) };
        call.after = page.last.or(call.after);
        call.tombstone = page.tombstones.last().map(|(name, _)| name.clone()).or(call.tombstone);
        page.held.retain(|held| is_ours(&held.label.name));
        page.tombstones.retain(|(name, _)| is_ours(name));
        let noting = scratch.write(Durability::Synced, move |transaction| {
            let mut rows = transaction.rows(EVIDENCE)?;
            page.held.iter().try_for_each(|held| {
                rows.put(&HELD, &(held.label.name.clone(), (holder, held.id)), held)
            })?;
            for (name, version) in &page.tombstones {
                let newest = rows.get(&TOMBSTONES, name)?.unwrap_or_default().max(*version);
                rows.put(&TOMBSTONES, name, &newest)?;
            }
            Ok(page.more)
        });
        if !noting.await? {
            return Ok(true);
        }
    }
}
