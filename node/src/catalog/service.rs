//! The calls that a leader answers.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_protocol::admission::{Admitted, Application, Pass};
use strew_protocol::calls::Fault;
use strew_protocol::calls::leader::{
    Confer, Conferred, Fate, FetchRegistry, FetchSecret, Found, Gathered, Holdings, List, Lookup,
    Page, Pieces, Settle, Settlement, Uploads,
};
use strew_protocol::calls::peer::Claims;
use strew_protocol::command::{Command, RegistryChange, Rejection};
use strew_protocol::encoding::encode;
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_MEMBERS, MAX_ZONES};
use strew_protocol::report::UploadInfo;
use strew_protocol::{Error, GroupId, KeyRecord, PeerId, PeerState, Registry, Signed, WriteId};
use tokio::sync::Semaphore;

use super::state::{self, HOLDINGS};
use super::{Catalogs, Manager, Seat, Subscribers, rejected};
use crate::catalog::state::TOTALS;
use crate::identity::verify;
use crate::membership::{Liveness, Roster, answer_neighbour};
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
        let manager = self.reading_leader(&name.bucket).await?;
        let Some(manifest) = manager.read(move |rows| state::manifest(rows, &name)).await? else {
            return Ok(None);
        };
        self.popularity.count(manifest.header.version);
        let holders = manifest.parts.iter().flat_map(|part| &part.groups).map(|group| group.holder);
        let holders: std::collections::BTreeSet<_> = holders.collect();
        let given = self.subscribers.given(reader, &holders);
        let states =
            holders.into_iter().filter_map(|holder| Some((holder, self.liveness.state(holder)?)));
        let absent = states
            .filter(|(_, state)| matches!(state, PeerState::Suspect | PeerState::Down))
            .collect();
        Ok(Some(Found { manifest, absent, given }))
    }

    async fn list(self: Arc<Self>, _: PeerId, list: List) -> Result<Page, Fault> {
        Ok(self
            .reading_leader(&list.bucket)
            .await?
            .read(move |rows| state::list(rows, &list))
            .await?)
    }

    async fn uploads(self: Arc<Self>, _: PeerId, call: Uploads) -> Result<Vec<UploadInfo>, Fault> {
        Ok(self
            .reading_leader(&call.bucket)
            .await?
            .read(move |rows| state::uploads(rows, &call))
            .await?)
    }

    async fn pieces(self: Arc<Self>, _: PeerId, call: Pieces) -> Result<Gathered, Fault> {
        let (manager, missing) =
            (self.reading_leader(&call.upload.object.bucket).await?, call.upload.missing());
        Ok(manager.read(move |rows| state::pieces(rows, &call)).await?.ok_or(missing)?)
    }

    async fn fetch_secret(
        self: Arc<Self>,
        caller: PeerId,
        call: FetchSecret,
    ) -> Result<String, Fault> {
        let is_approved =
            |key: &KeyRecord| key.access_key == call.access_key && key.gateways.contains(&caller);
        let secret = self.roster.identity().s3_secret(&call.access_key);
        let refusal = || {
            Error::denied("this peer is limited, and was not approved to serve that key")
                .note("make a key with `strew key create NAME --gateway PEER`")
        };
        Ok(secret
            .filter(|_| self.roster.registry().keys.values().any(is_approved))
            .ok_or_else(refusal)?)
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
        let (fates, confirmed, totals): (Vec<_>, _, _) = manager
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
            let current = pending.filter(|((_, epoch), _)| *epoch == manager.epoch());
            self.abort_unclaimed(&manager, current.map(|((group, _), _)| group.write()).collect())
                .await?;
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

    async fn admit(
        self: Arc<Self>,
        _: PeerId,
        application: Application,
    ) -> Result<Admitted, Fault> {
        let manager = self.seat.leader()?;
        self.check_keeps_registry()?;
        let Application { key, invite, proof, profile, exact_name, zone } = application;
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
                        zone,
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
                    Rejection::TooManyZones => {
                        Error::refused(format!("the cluster has {MAX_ZONES} zones, its limit"))
                            .note("join one of them")
                    }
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
