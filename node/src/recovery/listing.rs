//! Lists a bucket with no manager, by merging a page from each of its holders.

use std::time::Duration;

use futures::StreamExt;
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::TakeStock;
use strew_protocol::calls::stale::{HeldPage, ListHeld, StalePage};
use strew_protocol::{ObjectName, PeerId};

use super::gather::keep_credible;
use crate::disk::KeyWindow;
use crate::net::{CallError, Net};
use crate::tasks::Deadline;

/// Each answer may have a mebibyte of keys.
const AT_ONCE: usize = 16;
/// A peer with no capacity may have groups from before, but is not missed if it is silent.
const NON_HOLDER_PATIENCE: Duration = Duration::from_secs(1);
/// For the whole inventory of a holder that cannot list, since it might never end.
const INVENTORY_PATIENCE: Duration = Duration::from_secs(600);

/// A page of the newest versions that the holders within reach know to be committed.
///
/// Every member that may hold the bucket is asked, but for those in `skip`: the index could miss one.
pub async fn list_stale(
    net: &Net,
    wanted: &ListHeld,
    skip: &[PeerId],
    patience: Duration,
) -> StalePage {
    let registry = net.registry();
    let holders: Vec<_> = registry
        .current()
        .filter(|(id, member)| member.rights.grant.may_write(&wanted.bucket) && !skip.contains(id))
        .map(|(id, member)| (id, member.profile.holds))
        .collect();
    let asking = futures::stream::iter(holders).map(|(holder, holds)| async move {
        let patience = if holds { patience } else { NON_HOLDER_PATIENCE };
        (holder, holds, ask(net, holder, wanted, patience).await)
    });
    let mut answers = asking.boxed().buffer_unordered(AT_ONCE);

    let mut window = KeyWindow::new(wanted.clone());
    let mut page = StalePage::default();
    while let Some((holder, holds, answer)) = answers.next().await {
        match answer {
            Some(held) => window.add_page(held),
            None if holds => page.silent.push((holder, registry.name_of(holder))),
            None => {}
        }
    }
    let merged = window.into_page();
    page.objects = merged.objects;
    page.next = merged.next;
    page
}

async fn ask(net: &Net, holder: PeerId, wanted: &ListHeld, patience: Duration) -> Option<HeldPage> {
    match net.call(holder, wanted, patience).await {
        Ok(mut page) => {
            let believes = |epoch| net.cluster().believes(holder, &wanted.bucket, epoch);
            page.objects.retain(|object| believes(object.version.epoch()));
            page.tombstones.retain(|(_, version)| believes(version.epoch()));
            Some(page)
        }
        Err(CallError::Fault(Fault::Unsupported)) => {
            sift_inventory(net, holder, wanted, patience).await
        }
        Err(_) => None,
    }
}

/// A holder of release 0.1 gives its groups only in the order of their ids, so each page of keys takes
/// a pass over all of them. It answers no limited peer.
async fn sift_inventory(
    net: &Net,
    holder: PeerId,
    wanted: &ListHeld,
    patience: Duration,
) -> Option<HeldPage> {
    let deadline = Deadline::after(INVENTORY_PATIENCE);
    let mut window = KeyWindow::new(wanted.clone());
    let tombstone =
        wanted.after.clone().map(|key| ObjectName { bucket: wanted.bucket.clone(), key });
    let mut call = TakeStock { of: None, after: None, tombstone };
    while !deadline.left().is_zero() {
        let mut stock = net.call(holder, &call, patience).await.ok()?;
        call.after = stock.last.or(call.after);
        call.tombstone = stock.tombstones.last().map(|(name, _)| name.clone()).or(call.tombstone);
        keep_credible(&mut stock, holder, net.cluster());
        stock.held.into_iter().for_each(|held| window.add_group(holder, held));
        stock
            .tombstones
            .into_iter()
            .for_each(|(name, version)| window.add_tombstone(name, version));
        if !stock.more {
            return Some(window.into_page());
        }
    }
    None
}
