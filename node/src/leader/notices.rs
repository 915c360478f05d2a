//! The leader tells holders what became of their groups, until each has confirmed it.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_protocol::calls::holder::{Event, Notice, Notify};
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Epoch, Error, PeerId, Result, Version};
use tokio::time::Instant;

use crate::catalog::Manager;
use crate::catalog::state::NOTICES;
use crate::cluster::ClusterView;
use crate::net::Net;
use crate::storage::{ReadRows, StoreResult};

/// Notices gather this long, so that a burst of deletes shares its commits.
const GATHER: Duration = Duration::from_millis(100);
const RETRY_AFTER: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 16;
const GROUPS_PER_CALL: usize = 4096;
/// By then a new holder has asked the catalog about its group, even if it asked too early at first.
const SETTLES_WITHIN: Duration = Duration::from_secs(2);

/// Tells which moves are old enough for their old groups to go.
///
/// A new group proves to a recovery that its object exists only once its holder has asked the catalog
/// about it. If the catalog is lost before then, the old group may be the only proof.
#[derive(Default)]
struct Settling {
    recent: VecDeque<(Instant, Version)>,
    settled: Version,
}

impl Settling {
    /// Notes the catalog's version now, and gives one that it had at least `time` ago.
    fn advance(&mut self, now: Version, time: Duration) -> Version {
        self.recent.push_back((Instant::now(), now));
        while let Some((_, version)) = self.recent.pop_front_if(|(at, _)| at.elapsed() >= time) {
            self.settled = version;
        }
        self.settled
    }
}

/// Runs on the leader.
pub async fn deliver_notices(manager: &Manager, net: &Net, cluster: &ClusterView) {
    let mut deliveries = FuturesUnordered::new();
    // `None` while a delivery is under way.
    let mut not_before = HashMap::<PeerId, Option<Instant>>::new();
    // The holders whose last delivery went through.
    let mut reached = HashSet::new();
    let mut settling = Settling::default();
    let (mut last_look, mut next_look) = (Instant::now(), Some(Instant::now()));
    loop {
        tokio::select! {
            () = manager.apply_watch.notices.notified() => {
                next_look = Some(last_look + GATHER);
            }
            Some((holder, delivered)) = deliveries.next() => {
                let again = Instant::now() + if delivered { Duration::ZERO } else { RETRY_AFTER };
                not_before.insert(holder, Some(again));
                if delivered { reached.insert(holder) } else { reached.remove(&holder) };
                manager.apply_watch.notices.notify_one();
            }
            () = sleep_until(next_look) => {
                last_look = Instant::now();
                let mut holders = manager.read(holders_with_notices).await.unwrap_or_default();
                // The longest waiting go first, since a holder may stay listed for as long as moves go on.
                holders.sort_by_key(|holder| not_before.get(holder).copied().flatten());
                let version = manager.apply_watch.totals().version;
                let settled = settling.advance(version, net.allow(cluster.zone(), SETTLES_WITHIN));
                next_look = (!holders.is_empty()).then(|| Instant::now() + RETRY_AFTER);
                for holder in holders {
                    let ready = not_before.get(&holder).is_none_or(|at| at.is_some_and(|at| at <= Instant::now()));
                    if ready && deliveries.len() < AT_ONCE {
                        not_before.insert(holder, None);
                        let was_away = !reached.contains(&holder);
                        deliveries.push(async move { (holder, deliver(manager, net, cluster, holder, was_away, settled).await.is_ok()) });
                    }
                }
            }
        }
    }
}

async fn sleep_until(moment: Option<Instant>) {
    match moment {
        Some(moment) => tokio::time::sleep_until(moment).await,
        None => std::future::pending().await,
    }
}

fn holders_with_notices(rows: &ReadRows) -> StoreResult<Vec<PeerId>> {
    let mut holders = Vec::new();
    let past = |holders: &[PeerId]| holders.last().map(|&holder| (holder, Version(u64::MAX)));
    while let Some(key) = rows.keys(NOTICES.all(), past(&holders).as_ref())?.next() {
        holders.push(key?.0);
    }
    Ok(holders)
}

async fn deliver(
    manager: &Manager,
    net: &Net,
    cluster: &ClusterView,
    holder: PeerId,
    was_away: bool,
    settled: Version,
) -> Result<()> {
    // It may return with proof that this catalog is behind, and must erase nothing on its word first.
    if was_away && !cluster.is_removed(holder) {
        manager.ask_for_proof(holder).await.map_err(Error::unavailable_from)?;
    }
    loop {
        let mut notices = manager.read(move |rows| next_page(rows, holder)).await?;
        let must_wait = |(version, notice): &(Version, Notice)| {
            notice.event == Event::Moved && *version > settled
        };
        notices.truncate(notices.iter().position(must_wait).unwrap_or(notices.len()));
        let Some(&(through, _)) = notices.last() else { return Ok(()) };
        let is_last_page = notices.len() < MAX_BATCH_GROUPS;
        // A bucket that was rehomed is no longer this catalog's to speak for.
        let registry = cluster.registry();
        notices.retain(|(_, notice)| {
            registry
                .bucket(&notice.name.bucket)
                .is_none_or(|record| record.home == *cluster.zone() || record.epoch == Epoch(0))
        });
        // A removed peer never returns, so it has nothing to confirm.
        if !cluster.is_removed(holder) {
            let notify = Notify { zone: cluster.zone().clone(), epoch: manager.epoch(), notices };
            net.call(holder, &notify, Duration::from_secs(30))
                .await
                .map_err(Error::unavailable_from)?;
        }
        manager
            .decree(Command::Notified { holder, through })
            .await
            .map(drop)
            .map_err(Error::unavailable_from)?;
        if is_last_page {
            return Ok(());
        }
    }
}

fn next_page(rows: &ReadRows, holder: PeerId) -> StoreResult<Vec<(Version, Notice)>> {
    let (mut page, mut groups) = (Vec::new(), 0);
    for row in rows.scan(NOTICES.under(&holder), None)?.take(MAX_BATCH_GROUPS) {
        let ((_, version), notice) = row?;
        groups += notice.groups.len();
        page.push((version, notice));
        if groups >= GROUPS_PER_CALL {
            break;
        }
    }
    Ok(page)
}
