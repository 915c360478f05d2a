//! The calls that a holder answers.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::{
    Append, Committed, Inventory, Notify, Queue, Read, Renew, Reserve, Store, TakeStock, Witness,
};
use strew_protocol::calls::leader::Fate;
use strew_protocol::{BucketName, BucketRecord, Epoch, Error, GroupId, Name, PeerId, Result};

use super::Groups;
use crate::membership::Roster;
use crate::net::Router;

struct Service {
    groups: Arc<Groups>,
    roster: Arc<Roster>,
}

pub fn serve(router: &Router, groups: Arc<Groups>, roster: Arc<Roster>) {
    let service = Arc::new(Service { groups, roster });
    router.on(&service, Service::reserve);
    router.on_payload(&service, Service::append);
    router.on_payload(&service, Service::store);
    router.on_payload(&service, Service::read);
    router.on(&service, Service::notify);
    router.on(&service, Service::renew);
    router.on(&service, Service::witness);
    router.on(&service, Service::committed);
    router.on(&service, Service::take_stock);
}

impl Service {
    async fn reserve(self: Arc<Self>, caller: PeerId, call: Reserve) -> Result<(), Fault> {
        check_writer(caller, call.group)?;
        self.groups.reserve(call.group, call.bytes).await
    }

    async fn append(
        self: Arc<Self>,
        caller: PeerId,
        call: Append,
        bytes: Bytes,
    ) -> Result<((), Bytes), Fault> {
        check_writer(caller, call.group)?;
        self.groups.append(call.group, call.offset, bytes).await.map(|()| Default::default())
    }

    async fn store(
        self: Arc<Self>,
        caller: PeerId,
        Store { group, label }: Store,
        tail: Bytes,
    ) -> Result<((), Bytes), Fault> {
        check_writer(caller, group)?;
        let is_replaced =
            |record: &BucketRecord| label.epoch < record.epoch.max(self.roster.epoch(&record.home));
        if self.roster.registry().bucket(&label.name.bucket).is_some_and(is_replaced) {
            return Err(Error::refused(
                "the group was placed by a catalog that a recovery has replaced",
            )
            .into());
        }
        self.groups.store(group, label, tail).await.map(|()| Default::default())
    }

    async fn read(
        self: Arc<Self>,
        reader: PeerId,
        call: Read,
        _: Bytes,
    ) -> Result<(Queue, Bytes), Fault> {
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
        self.groups.take_notices(notices).await?;
        Ok(check()?)
    }

    async fn witness(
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
        self.groups.settle(fates.collect(), Vec::new()).await?;
        // A recovery may have fenced that catalog, and taken stock here, while this was on its way to disk.
        Ok(check()?)
    }

    fn check_catalog(
        &self,
        caller: PeerId,
        zone: &Name,
        epoch: Epoch,
        bucket: &BucketName,
    ) -> Result<()> {
        let is_current = self.roster.home(bucket).as_ref() == Some(zone)
            && self.roster.may_manage(caller, zone)
            && epoch >= self.roster.epoch(zone);
        is_current.then_some(()).ok_or_else(|| {
            Error::refused("only a bucket's current catalog has a say in its groups")
        })
    }

    async fn committed(self: Arc<Self>, caller: PeerId, mut call: Committed) -> Result<(), Fault> {
        call.groups.retain(|(group, _)| group.write().peer == caller);
        self.groups.hint(call.groups);
        Ok(())
    }

    async fn take_stock(self: Arc<Self>, _: PeerId, call: TakeStock) -> Result<Inventory, Fault> {
        Ok(self.groups.inventory(call.of, call.after, call.tombstone).await?)
    }

    async fn renew(self: Arc<Self>, _: PeerId, call: Renew) -> Result<(), Fault> {
        self.groups.renew(call.write);
        Ok(())
    }
}

fn check_writer(caller: PeerId, group: GroupId) -> Result<()> {
    (group.write().peer == caller)
        .then_some(())
        .ok_or_else(|| Error::refused("a peer may write only groups of its own"))
}
