//! The calls that a leader answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{
    Confer, Conferred, Fate, FetchRegistry, Found, Gathered, Holdings, List, Lookup, Page, Pieces,
    Settle, Settlement, Uploads,
};
use strew_protocol::calls::peer::Claims;
use strew_protocol::command::Command;
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::report::UploadInfo;
use strew_protocol::{GroupId, PeerId, PeerState, Registry, Signed, WriteId};
use tokio::sync::Semaphore;

use super::state::{self, HOLDINGS, STATE, TOTALS};
use super::{Catalogs, Manager, Seat, Subscribers, rejected};
use crate::membership::{Liveness, Roster, answer_neighbour};
use crate::net::Net;
use crate::storage::StoreResult;
use crate::upkeep::Popularity;

/// A writer that has been silent this long has abandoned its writes.
const ABANDONED_AFTER: Duration = Duration::from_secs(20);
const CLAIMS_TIMEOUT: Duration = Duration::from_secs(1);
const SETTLEMENT_BYTES: usize = 4 << 20;

pub struct Service {
    pub seat: Arc<Seat>,
    pub net: Arc<Net>,
    pub roster: Arc<Roster>,
    pub liveness: Arc<Liveness>,
    pub popularity: Arc<Popularity>,
    pub catalogs: Arc<Catalogs>,
    pub subscribers: Arc<Subscribers>,
    /// Places for the followers that wait for a change.
    pub waiting: Semaphore,
}

impl Service {
    pub fn serve(self) {
        let service = Arc::new(self);
        let router = service.net.router();
        router.on(&service, Self::propose);
        router.on(&service, Self::look_up);
        router.on(&service, Self::list);
        router.on(&service, Self::place);
        router.on(&service, Self::complete);
        router.on(&service, Self::settle);
        router.on(&service, Self::fetch_registry);
        router.on(&service, Self::admit);
        router.on(&service, Self::holdings);
        router.on(&service, Self::confer);
        router.on(&service, Self::follow);
        router.on(&service, Self::find);
        router.on(&service, Self::uploads);
        router.on(&service, Self::pieces);
        router.on(&service, Self::fetch_secret);
        router.on(&service, Self::invites);
    }

    async fn confer(self: Arc<Self>, _: PeerId, call: Confer) -> Result<Conferred, Fault> {
        self.seat.leader()?;
        Ok(answer_neighbour(&self.roster, &self.liveness, call))
    }

    async fn look_up(
        self: Arc<Self>,
        reader: PeerId,
        Lookup { name }: Lookup,
    ) -> Result<Option<Found>, Fault> {
        let manager = self.reading_leader(reader, &name.bucket).await?;
        let reading = manager.store.glance(STATE, move |rows| state::manifest(rows, &name));
        let Some(manifest) = reading.await? else { return Ok(None) };
        self.popularity.count(manifest.header.version);
        let holders = manifest.groups().map(|group| group.holder);
        let holders: std::collections::BTreeSet<_> = holders.collect();
        let given = self.subscribers.given(reader, &holders);
        let states =
            holders.into_iter().filter_map(|holder| Some((holder, self.liveness.state(holder)?)));
        let absent = states
            .filter(|(_, state)| matches!(state, PeerState::Suspect | PeerState::Down))
            .collect();
        Ok(Some(Found { manifest, absent, given }))
    }

    async fn list(self: Arc<Self>, reader: PeerId, list: List) -> Result<Page, Fault> {
        Ok(self
            .reading_leader(reader, &list.bucket)
            .await?
            .read(move |rows| state::list(rows, &list))
            .await?)
    }

    async fn uploads(
        self: Arc<Self>,
        reader: PeerId,
        call: Uploads,
    ) -> Result<Vec<UploadInfo>, Fault> {
        Ok(self
            .reading_leader(reader, &call.bucket)
            .await?
            .read(move |rows| state::uploads(rows, &call))
            .await?)
    }

    async fn pieces(self: Arc<Self>, reader: PeerId, call: Pieces) -> Result<Gathered, Fault> {
        let (manager, missing) =
            (self.reading_leader(reader, &call.upload.object.bucket).await?, call.upload.missing());
        Ok(manager.read(move |rows| state::pieces(rows, &call)).await?.ok_or(missing)?)
    }

    async fn holdings(
        self: Arc<Self>,
        holder: PeerId,
        call: Holdings,
    ) -> Result<Vec<GroupId>, Fault> {
        let (manager, after) = (self.confirmed_leader().await?, call.after.map(|id| (holder, id)));
        let reading = manager.read(move |rows| {
            rows.keys(HOLDINGS.under(&holder), after.as_ref())?
                .take(MAX_BATCH_GROUPS)
                .map(|key| Ok(key?.1))
                .collect()
        });
        Ok(reading.await?)
    }

    async fn fetch_registry(
        self: Arc<Self>,
        _: PeerId,
        call: FetchRegistry,
    ) -> Result<Option<Signed<Registry>>, Fault> {
        self.confirmed_leader().await?;
        self.check_keeps_registry()?;
        let is_newer = self.roster.registry().version > call.have;
        Ok(self.roster.signed_registry().filter(|_| is_newer))
    }

    async fn settle(
        self: Arc<Self>,
        holder: PeerId,
        mut call: Settle,
    ) -> Result<Settlement, Fault> {
        let manager = self.seat.leader()?;
        call.groups.truncate(MAX_BATCH_GROUPS);
        call.tombstones.truncate(MAX_BATCH_GROUPS);
        if !call.tombstones.is_empty() {
            // A catalog that has not applied the delete would find nothing left to confirm.
            manager.confirm_lead().await?;
        }
        let (groups, tombstones) = (call.groups.clone(), call.tombstones);
        let (mut fates, confirmed, totals): (Vec<_>, _, _) = manager
            .read(move |rows| {
                let fates =
                    groups.iter().map(|&(group, epoch)| state::fate(rows, holder, group, epoch));
                let confirmed = tombstones
                    .iter()
                    .map(|(name, version)| state::is_confirmed(rows, name, *version));
                Ok((
                    fates.collect::<StoreResult<_>>()?,
                    confirmed.collect::<StoreResult<_>>()?,
                    rows.get(&TOTALS, &())?.unwrap_or_default(),
                ))
            })
            .await?;
        if call.overdue {
            let pending =
                call.groups.iter().zip(&fates).filter(|(_, fate)| **fate == Fate::Pending);
            // A limited holder could make up a write of another peer's, to have that peer fenced.
            let is_trusted = self.roster.is_trusted(holder);
            let current = pending.filter(|((group, epoch), _)| {
                *epoch == manager.epoch()
                    && (is_trusted
                        || group.write().peer == holder
                        || self.roster.is_removed(group.write().peer))
            });
            self.abort_unclaimed(&manager, current.map(|((group, _), _)| group.write()).collect())
                .await?;
        }
        // What does not fit one reply is asked about again.
        let mut weight = 0;
        for fate in &mut fates {
            let Fate::Live(row) = fate else { continue };
            weight += row.header.weight() + row.part.weight();
            if weight > SETTLEMENT_BYTES {
                *fate = Fate::Pending;
            }
        }
        Ok(Settlement { epoch: manager.epoch(), registry: totals.forgot_by, fates, confirmed })
    }

    /// The abort is logged, so a commit that comes after it fails instead of naming lost groups.
    async fn abort_unclaimed(&self, manager: &Manager, writes: Vec<WriteId>) -> Result<(), Fault> {
        let mut by_writer = BTreeMap::<PeerId, Vec<WriteId>>::new();
        writes.into_iter().for_each(|write| by_writer.entry(write.peer).or_default().push(write));
        let asking = by_writer.into_iter().map(|(writer, mut writes)| async move {
            writes.dedup();
            match self.net.call(writer, &Claims { writes: writes.clone() }, CLAIMS_TIMEOUT).await {
                Ok(claimed) => writes.retain(|write| !claimed.contains(write)),
                Err(_)
                    if self.roster.pass(writer).is_none()
                        || self.liveness.sign(writer).silence >= ABANDONED_AFTER => {}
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

    pub(super) async fn confirmed_leader(&self) -> Result<Arc<Manager>, Fault> {
        let manager = self.seat.leader()?;
        manager.confirm_lead().await?;
        Ok(manager)
    }
}
