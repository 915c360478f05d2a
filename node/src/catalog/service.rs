//! The calls that a leader answers.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::Located;
use strew_protocol::calls::leader::{
    Confer, Conferred, FetchRegistry, Found, Gathered, Holdings, List, Lookup, Page, Pieces,
    Uploads,
};
use strew_protocol::calls::versions::{FindVersion, ListVersions, VersionPage};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::report::UploadInfo;
use strew_protocol::{Error, Extended, GroupId, PeerId, Registry, Signed, VersionInfo, Vitals};
use tokio::sync::{Mutex, Semaphore};

use super::state::{self, HOLDINGS, STATE};
use super::{
    Audiences, Catalogs, Manager, Popularity, RaftSupervisor, Subscribers, answer_zone_sync,
};
use crate::cluster::{ClusterView, Liveness};
use crate::net::Net;

/// Answers the calls to a zone's leader. On any other peer, it says where the leader is.
pub struct Service {
    pub supervisor: Arc<RaftSupervisor>,
    pub net: Arc<Net>,
    pub cluster: Arc<ClusterView>,
    pub liveness: Arc<Liveness>,
    pub popularity: Arc<Popularity>,
    pub catalogs: Arc<Catalogs>,
    pub subscribers: Arc<Subscribers>,
    pub audiences: Arc<Audiences>,
    /// Places for the followers that wait for a change.
    pub waiting: Semaphore,
    /// Held while a ring buffer makes way, so that puts which wait together drop only once.
    pub making_way: Mutex<()>,
}

impl Service {
    pub fn serve(self) {
        self.catalogs.supervisor.get_or_init(|| Arc::downgrade(&self.supervisor));
        let service = Arc::new(self);
        let router = service.net.router();
        router.on(&service, Self::propose);
        router.on(&service, Self::propose_all);
        router.on(&service, Self::look_up);
        router.on(&service, Self::list);
        router.on(&service, Self::read_index);
        router.on(&service, Self::place);
        router.on(&service, Self::complete);
        router.on(&service, Self::settle);
        router.on(&service, Self::fetch_registry);
        router.on(&service, Self::admit);
        router.on(&service, Self::holdings);
        router.on(&service, Self::sync_zones);
        router.on(&service, Self::follow);
        router.on(&service, Self::find);
        router.on(&service, Self::uploads);
        router.on(&service, Self::pieces);
        router.on(&service, Self::fetch_secret);
        router.on(&service, Self::invites);
        router.on(&service, Self::close_bucket);
        router.on(&service, Self::claim_admin);
        router.on(&service, Self::show_usage);
        router.on(&service, Self::set_quota);
        router.on(&service, Self::act);
        router.on(&service, Self::list_versions);
        router.on(&service, Self::find_version);
    }

    async fn sync_zones(
        self: Arc<Self>,
        _: PeerId,
        call: Extended<Confer>,
    ) -> Result<Extended<Conferred, Vec<(PeerId, Vitals)>>, Fault> {
        self.supervisor.unchecked_leader()?;
        Ok(answer_zone_sync(&self.cluster, &self.liveness, call.base))
    }

    async fn look_up(
        self: Arc<Self>,
        reader: PeerId,
        call: Extended<Lookup>,
    ) -> Result<Option<Located>, Fault> {
        let name = call.base.name;
        let manager = self.reading_leader(reader, &name.bucket).await?;
        let reading = manager.store.glance(STATE, move |rows| state::manifest(rows, &name));
        let Some(manifest) = reading.await? else { return Ok(None) };
        self.popularity.count(manifest.header.version);
        let holders = manifest.groups().map(|group| group.holder);
        let holders: std::collections::BTreeSet<_> = holders.collect();
        let given = self.subscribers.given(reader, &holders);
        let distances = self.liveness.distances(reader, &holders);
        let absent = holders.into_iter().filter_map(|holder| self.absence(holder)).collect();
        Ok(Some(Located::new(Found { manifest, absent, given }, distances)))
    }

    async fn list(self: Arc<Self>, reader: PeerId, list: List) -> Result<Page, Fault> {
        Ok(self
            .reading_leader(reader, &list.bucket)
            .await?
            .read(move |rows| state::list(rows, &list))
            .await?)
    }

    async fn list_versions(
        self: Arc<Self>,
        reader: PeerId,
        list: ListVersions,
    ) -> Result<VersionPage, Fault> {
        let manager = self.reading_leader(reader, &list.bucket).await?;
        Ok(manager.read_now(move |rows, age_ms| state::list_versions(rows, &list, age_ms)).await?)
    }

    async fn find_version(
        self: Arc<Self>,
        reader: PeerId,
        find: FindVersion,
    ) -> Result<Option<VersionInfo>, Fault> {
        let manager = self.reading_leader(reader, &find.name.bucket).await?;
        Ok(manager.read_now(move |rows, age_ms| state::find_version(rows, &find, age_ms)).await?)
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
        if self.cluster.is_registry_unsigned() {
            return Err(Fault::NotYet(Error::unavailable(
                "its leader has yet to fetch the new key",
            )));
        }
        Ok(self.cluster.signed_registry().filter(|_| self.cluster.is_registry_wanted(call.have)))
    }

    pub(super) async fn confirmed_leader(&self) -> Result<Arc<Manager>, Fault> {
        let manager = self.supervisor.leader()?;
        manager.confirm_lead().await?;
        Ok(manager)
    }
}
