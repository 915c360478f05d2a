//! The calls that a holder answers.

use std::collections::BTreeSet;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use strew_protocol::calls::Fault;
use strew_protocol::calls::extensions::ListUnlisted;
use strew_protocol::calls::holder::{
    Append, Committed, Inventory, Notify, Queue, Read, Renew, Reserve, Store, TakeStock, Witness,
};
use strew_protocol::calls::leader::Fate;
use strew_protocol::calls::stale::{HeldPage, ListHeld};
use strew_protocol::limits::{MAX_PART_BYTES, MAX_PART_GROUPS, MIB};
use strew_protocol::{
    BucketName, BucketRecord, Epoch, Error, GroupId, Label, Name, Need, PeerId, Result, Version,
};

use crate::catalog::{Catalogs, no_bucket};
use crate::cluster::{ClusterView, append_only};
use crate::disk::Groups;
use crate::net::Router;
use crate::storage::disk_error;
use crate::tasks::Deadline;

/// Well within a writer's patience with a holder.
const REGISTRY_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_LIMITED_ARRIVALS: usize = 32;

/// Checks each caller's rights, and passes its call on to the store of groups.
struct Service {
    groups: Arc<Groups>,
    cluster: Arc<ClusterView>,
    catalogs: Arc<Catalogs>,
}

pub fn serve(
    router: &Router,
    groups: Arc<Groups>,
    cluster: Arc<ClusterView>,
    catalogs: Arc<Catalogs>,
) {
    let service = Arc::new(Service { groups, cluster, catalogs });
    router.on(&service, Service::reserve);
    router.on_payload(&service, Service::append);
    router.on_payload(&service, Service::store);
    router.on_payload(&service, Service::read);
    router.on(&service, Service::notify);
    router.on(&service, Service::renew);
    router.on(&service, Service::record_commit);
    router.on(&service, Service::committed);
    router.on(&service, Service::take_stock);
    router.on(&service, Service::list_unlisted);
    router.on(&service, Service::list);
}

impl Service {
    async fn reserve(self: Arc<Self>, caller: PeerId, call: Reserve) -> Result<(), Fault> {
        check_writer(caller, call.group)?;
        self.check_bucket(caller, &call.name.bucket).await?;
        if call.bytes > MAX_PART_BYTES + MIB as u64 {
            return Err(Error::refused("no group is that large").into());
        }
        let most = if self.cluster.is_trusted(caller) { usize::MAX } else { MAX_LIMITED_ARRIVALS };
        self.write(pin!(self.groups.reserve(call.group, call.bytes, most))).await
    }

    async fn append(
        self: Arc<Self>,
        caller: PeerId,
        call: Append,
        bytes: Bytes,
    ) -> Result<((), Bytes), Fault> {
        check_writer(caller, call.group)?;
        self.write(pin!(self.groups.append(call.group, call.offset, bytes)))
            .await
            .map(|()| Default::default())
    }

    async fn store(
        self: Arc<Self>,
        caller: PeerId,
        Store { group, label }: Store,
        tail: Bytes,
    ) -> Result<((), Bytes), Fault> {
        check_writer(caller, group)?;
        self.check_bucket(caller, &label.name.bucket).await?;
        if label.part.groups.len() > MAX_PART_GROUPS {
            return Err(
                Error::refused(format!("a part has {MAX_PART_GROUPS} groups at most")).into()
            );
        }
        if self.cluster.is_append_only(caller) && !claims_nothing(group, &label) {
            return Err(append_only(&label.name.bucket).into());
        }
        if !self.cluster.is_trusted(caller) && !self.cluster.is_near(label.latest_epoch()) {
            return Err(Error::denied("the label is from an epoch that has not come").into());
        }
        let is_replaced = |record: &BucketRecord| {
            label.epoch < record.epoch.max(self.cluster.epoch(&record.home))
        };
        if self.cluster.registry().bucket(&label.name.bucket).is_some_and(is_replaced) {
            return Err(Error::refused(
                "the group was placed by a catalog that a recovery has replaced",
            )
            .into());
        }
        self.write(pin!(self.groups.store(group, label, tail))).await.map(|()| Default::default())
    }

    async fn read(
        self: Arc<Self>,
        reader: PeerId,
        call: Read,
        _: Bytes,
    ) -> Result<(Queue, Bytes), Fault> {
        if let Some(trouble) = self.groups.trouble().filter(|trouble| !trouble.readable)
            && self.groups.monitor.is_hung()
        {
            return Err(disk_error(trouble.fault).into());
        }
        let grant = self
            .cluster
            .pass(reader)
            .ok_or_else(|| Error::denied("this peer is not a member"))?
            .rights
            .grant;
        if grant.buckets.is_some() {
            // The call names no bucket, and the caller's word on that would not count.
            let label = self.groups.label(call.group).await?.ok_or(Fault::Missing)?;
            if !grant.may_read(&label.name.bucket) {
                return Err(Error::denied("this peer may not read that group's bucket").into());
            }
        }
        let bytes = self.groups.read(call.group, call.offset, call.bytes as usize).await?;
        self.groups.readings.count(call.group, reader, bytes.len() as u64);
        Ok((Queue { waiting: self.groups.queue() }, bytes))
    }

    async fn notify(
        self: Arc<Self>,
        caller: PeerId,
        Notify { zone, epoch, notices }: Notify,
    ) -> Result<(), Fault> {
        let buckets: BTreeSet<_> =
            notices.iter().map(|(_, notice)| notice.name.bucket.clone()).collect();
        let check = || {
            buckets.iter().try_for_each(|bucket| self.check_catalog(caller, &zone, epoch, bucket))
        };
        check()?;
        self.groups.note_outdated_history(zone.clone());
        self.groups.monitor.unless_hung(self.groups.take_notices(notices)).await??;
        Ok(check()?)
    }

    async fn record_commit(
        self: Arc<Self>,
        caller: PeerId,
        Witness { zone, epoch, groups }: Witness,
    ) -> Result<(), Fault> {
        let buckets: BTreeSet<_> = groups.iter().map(|(_, row)| row.name.bucket.clone()).collect();
        let check = || {
            buckets.iter().try_for_each(|bucket| self.check_catalog(caller, &zone, epoch, bucket))
        };
        check()?;
        if !self.groups.missing(groups.iter().map(|&(id, _)| id).collect()).await?.is_empty() {
            return Err(Fault::Missing);
        }
        let fates = groups.into_iter().map(|(id, row)| (id, Fate::Live(Box::new(row))));
        self.groups.monitor.unless_hung(self.groups.settle(fates.collect(), Vec::new())).await??;
        self.groups.note_outdated_history(zone.clone());
        self.groups.unsettled.notify_one();
        // A recovery may have fenced that catalog, and taken stock here, while this was on its way to disk.
        Ok(check()?)
    }

    /// A writer is told at once of a disk that hangs or fails, and so can go to another.
    async fn write(
        &self,
        writing: Pin<&mut impl Future<Output = Result<(), Fault>>>,
    ) -> Result<(), Fault> {
        let monitor = &self.groups.monitor;
        let written = monitor.unless_hung(writing).await?;
        written.map_err(|fault| monitor.fault().map_or(fault, |cause| disk_error(cause).into()))
    }

    /// A group is taken only for a bucket that exists, and that both ends may write.
    async fn check_bucket(&self, writer: PeerId, bucket: &BucketName) -> Result<()> {
        if self.cluster.allow_adding(writer, bucket).is_err() && self.is_newer_than_registry(writer)
        {
            // Only the registry says that a peer whose pass is read-only may append.
            drop(self.catalogs.fresh_registry(self.registry_deadline()).await);
        }
        self.cluster.allow_adding(writer, bucket)?;
        self.cluster
            .allow(self.cluster.me(), Need::Write(bucket))
            .map_err(|_| Error::denied(format!("this holder may not hold {bucket}")))?;
        if self.cluster.registry().bucket(bucket).is_some() {
            return Ok(());
        }
        match self.catalogs.fresh_registry(self.registry_deadline()).await {
            Ok(registry) => registry.bucket(bucket).map(drop).ok_or_else(|| no_bucket(bucket)),
            Err(_) if self.cluster.is_trusted(writer) => Ok(()),
            Err(error) => Err(error),
        }
    }

    fn is_newer_than_registry(&self, peer: PeerId) -> bool {
        !self.cluster.registry().members.contains_key(&peer)
    }

    fn registry_deadline(&self) -> Deadline {
        Deadline::after(self.catalogs.allow_registry(REGISTRY_TIMEOUT))
    }

    fn check_catalog(
        &self,
        caller: PeerId,
        zone: &Name,
        epoch: Epoch,
        bucket: &BucketName,
    ) -> Result<()> {
        let is_current = self.cluster.home(bucket).as_ref() == Some(zone)
            && self.cluster.may_manage(caller, zone)
            && epoch >= self.cluster.epoch(zone);
        is_current
            .then_some(())
            .ok_or_else(|| Error::denied("only a bucket's current catalog has a say in its groups"))
    }

    async fn committed(self: Arc<Self>, caller: PeerId, mut call: Committed) -> Result<(), Fault> {
        let is_trusted = self.cluster.is_trusted(caller);
        // A recovery would take its word that a group of its own has replaced an object.
        let may_replace = self.cluster.pass(caller).is_some_and(|it| !it.rights.grant.read_only);
        call.groups.retain(|(group, applied)| {
            may_replace
                && group.write().peer == caller
                && (is_trusted || self.cluster.is_near(applied.version.epoch()))
        });
        self.groups.hint(call.groups);
        Ok(())
    }

    async fn take_stock(
        self: Arc<Self>,
        caller: PeerId,
        call: TakeStock,
    ) -> Result<Inventory, Fault> {
        self.cluster
            .allow(caller, call.of.as_ref().map_or(Need::Trust, |name| Need::Read(&name.bucket)))?;
        if let Some(name) = &call.of {
            tracing::debug!("{caller} asks what is held here of {name}");
        }
        Ok(self.groups.inventory(call.of, call.after, call.tombstone).await?)
    }

    async fn list_unlisted(
        self: Arc<Self>,
        caller: PeerId,
        call: ListUnlisted,
    ) -> Result<Inventory, Fault> {
        self.cluster.allow(caller, Need::Trust)?;
        if self.groups.reconciled(call.zone).await? < call.epoch {
            return Err(Fault::NotYet(Error::unavailable("it is still checking what it holds")));
        }
        Ok(self.groups.unlisted(call.after).await?)
    }

    async fn list(self: Arc<Self>, caller: PeerId, call: ListHeld) -> Result<HeldPage, Fault> {
        self.cluster.allow(caller, Need::Read(&call.bucket))?;
        Ok(self.groups.list(self.cluster.me(), call).await?)
    }

    async fn renew(self: Arc<Self>, caller: PeerId, call: Renew) -> Result<(), Fault> {
        self.cluster.allow(caller, Need::Read(&call.name.bucket))?;
        self.groups.renew(call.write, (!self.cluster.is_trusted(caller)).then_some(caller));
        Ok(())
    }
}

/// Whether a label speaks only of its writer's own, uncommitted write. Any other could make a
/// recovery or a stale read take it for a later version of some object.
fn claims_nothing(group: GroupId, Label { header, part, .. }: &Label) -> bool {
    header.write == group.write()
        && header.version.max(header.meta_version) == Version::default()
        && header.facts().id.is_none()
        && part.groups.iter().all(|named| named.id.write() == group.write())
}

fn check_writer(caller: PeerId, group: GroupId) -> Result<()> {
    (group.write().peer == caller)
        .then_some(())
        .ok_or_else(|| Error::denied("a peer may write only groups of its own"))
}
