//! The calls that a leader answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::admission::{Admitted, Application, Pass};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{
    Fate, FetchRegistry, Found, Holdings, List, Lookup, Page, Settle, Settlement,
};
use strew_protocol::calls::peer::Claims;
use strew_protocol::command::{Command, Outcome, Proposal, RegistryChange, Rejection};
use strew_protocol::encoding::encode;
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_MEMBERS};
use strew_protocol::{Error, GroupId, PeerId, PeerState, Registry, Signed, WriteId};

use super::state::{self, HOLDINGS};
use super::{Manager, Seat, rejected};
use crate::identity::verify;
use crate::membership::{Liveness, Roster};
use crate::net::Net;
use crate::storage::StoreResult;
use crate::upkeep::Popularity;

/// A writer that has been silent this long has abandoned its writes.
const ABANDONED_AFTER: Duration = Duration::from_secs(20);
const CLAIMS_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Service {
    pub seat: Arc<Seat>,
    pub net: Arc<Net>,
    pub roster: Arc<Roster>,
    pub liveness: Arc<Liveness>,
    pub popularity: Arc<Popularity>,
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
    }

    async fn propose(
        self: Arc<Self>,
        caller: PeerId,
        proposal: Proposal,
    ) -> Result<Outcome, Fault> {
        let manager = self.seat.leader()?;
        let is_own = proposal.stamp.as_ref().is_some_and(|stamp| stamp.write.peer == caller);
        let allowed = match &proposal.command {
            Command::Put(_)
            | Command::SetMeta { .. }
            | Command::Delete { .. }
            | Command::Relayout(_) => true,
            Command::Damaged { holder: peer, .. }
            | Command::Registry(RegistryChange::Describe { peer, .. }) => *peer == caller,
            Command::Registry(RegistryChange::Observe { peer, .. }) => self
                .roster
                .pass(*peer)
                .is_some_and(|pass| self.roster.may_manage(caller, &pass.zone)),
            Command::Registry(change) => !matches!(change, RegistryChange::Join { .. }),
            Command::Abort { .. }
            | Command::Notified { .. }
            | Command::Mended { .. }
            | Command::Reviewed { .. } => false,
        };
        if !is_own || !allowed {
            return Err(Error::refused("this peer may not make that change").into());
        }
        if let Command::Put(put) = &proposal.command
            && put
                .manifest
                .parts
                .iter()
                .flat_map(|part| &part.groups)
                .any(|group| self.roster.is_removed(group.holder))
        {
            return Err(Error::unavailable(format!(
                "a holder of {} was removed during the write",
                put.name
            ))
            .note("try again")
            .into());
        }
        manager.propose(proposal).await
    }

    async fn look_up(
        self: Arc<Self>,
        _: PeerId,
        Lookup { name }: Lookup,
    ) -> Result<Option<Found>, Fault> {
        let manager = self.confirmed_leader().await?;
        let Some(manifest) = manager.read(move |rows| state::manifest(rows, &name)).await? else {
            return Ok(None);
        };
        self.popularity.count(manifest.header.version);
        let holders = manifest.parts.iter().flat_map(|part| &part.groups).map(|group| group.holder);
        let holders: std::collections::BTreeSet<_> = holders.collect();
        let states =
            holders.into_iter().filter_map(|holder| Some((holder, self.liveness.state(holder)?)));
        let absent = states
            .filter(|(_, state)| matches!(state, PeerState::Suspect | PeerState::Down))
            .collect();
        Ok(Some(Found { manifest, absent }))
    }

    async fn list(self: Arc<Self>, _: PeerId, list: List) -> Result<Page, Fault> {
        Ok(self.confirmed_leader().await?.read(move |rows| state::list(rows, &list)).await?)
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
        let (fates, confirmed): (Vec<_>, _) = manager
            .read(move |rows| {
                let fates =
                    groups.iter().map(|&(group, epoch)| state::fate(rows, holder, group, epoch));
                let confirmed = tombstones
                    .iter()
                    .map(|(name, version)| state::is_confirmed(rows, name, *version));
                Ok((fates.collect::<StoreResult<_>>()?, confirmed.collect::<StoreResult<_>>()?))
            })
            .await?;
        if call.overdue {
            let pending =
                call.groups.iter().zip(&fates).filter(|(_, fate)| **fate == Fate::Pending);
            let current = pending.filter(|((_, epoch), _)| *epoch == manager.epoch());
            self.abort_unclaimed(&manager, current.map(|((group, _), _)| group.write()).collect())
                .await?;
        }
        Ok(Settlement { epoch: manager.epoch(), fates, confirmed })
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

    async fn admit(
        self: Arc<Self>,
        _: PeerId,
        application: Application,
    ) -> Result<Admitted, Fault> {
        let manager = self.seat.leader()?;
        let Application { key, invite, proof, profile, exact_name } = application;
        let proof =
            Signed { bytes: encode(&key).into(), signature: proof, content: Default::default() };
        let name = profile.name.clone();
        let outcome = match verify(&proof, &invite) == Some(key) {
            true => {
                manager
                    .decree(Command::Registry(RegistryChange::Join {
                        key,
                        invite,
                        profile,
                        exact_name,
                    }))
                    .await?
            }
            false => Err(Rejection::UnknownInvite),
        };
        let new_invite = "make a new one with `strew invite` on a member";
        match outcome {
            Ok(_) => tracing::info!("{} has joined", self.roster.registry().name_of(key.id())),
            Err(Rejection::Exists) => {}
            Err(rejection) => {
                return Err(Fault::Failed(match rejection {
                    Rejection::UnknownInvite => {
                        Error::refused("the cluster does not know this invite").note(new_invite)
                    }
                    Rejection::InviteExpired => {
                        Error::refused("the invite has expired").note(new_invite)
                    }
                    Rejection::InviteUsedUp => {
                        Error::refused("the invite has been used as often as it allows")
                            .note(new_invite)
                    }
                    Rejection::NameTaken => Error::refused(format!("another peer is named {name}"))
                        .note("choose another --name"),
                    Rejection::TooMany => Error::refused(format!(
                        "the cluster is full: it has had {MAX_MEMBERS} members, its limit"
                    ))
                    .note("found a second cluster for this peer"),
                    other => rejected(&other),
                }));
            }
        }
        let cluster_key = self.roster.identity().cluster_key.as_ref();
        let pass: Option<Pass> = self.roster.pass(key.id());
        let (Some(cluster_key), Some(pass), Some(registry)) =
            (cluster_key, pass, self.roster.signed_registry())
        else {
            return Err(Fault::NotYet(Error::unavailable("the registry is not at hand")));
        };
        Ok(Admitted {
            pass: cluster_key.sign(&pass),
            registry,
            seats: self.roster.all_seats(),
            cluster_key: Some(cluster_key.to_bytes().into()),
        })
    }

    pub(super) async fn confirmed_leader(&self) -> Result<Arc<Manager>, Fault> {
        let manager = self.seat.leader()?;
        manager.confirm_lead().await?;
        Ok(manager)
    }
}
