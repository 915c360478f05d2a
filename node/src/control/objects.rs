//! Requests about objects that move none of their bytes.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use strew_protocol::calls::control::{Delete, DropQueued, ListOutbox, Stat, UpdateMeta, Within};
use strew_protocol::calls::leader::{Changes, Find, Finds, Follow, List, Page, Survey};
use strew_protocol::calls::{Call, Fault};
use strew_protocol::command::{Command, Condition, Rejection};
use strew_protocol::report::{ObjectInfo, Queued};
use strew_protocol::{BucketName, Error, ErrorKind, PeerId, Result, Version};

use super::Operations;
use crate::tasks::Deadline;
use crate::transfer::{holders_of, refused_write};

impl Operations {
    pub(super) async fn stat(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Stat>,
    ) -> Result<ObjectInfo, Fault> {
        let (name, deadline) = (&call.request.name, Deadline::after(call.timeout));
        if let Some(queued) = self.outbox.stat(name).await? {
            return Ok(queued);
        }
        let found = self.reader.look_up(name, deadline).await?;
        let mut info = self.reader.describe(name, &found, deadline).await;
        if call.request.explain {
            let zone = self
                .catalogs
                .ask(&self.catalogs.home(&name.bucket, deadline).await?, &Survey {}, deadline)
                .await?;
            let registry = self.cluster.registry();
            let about = |holder| {
                (
                    registry.name_of(holder),
                    zone.peers
                        .iter()
                        .find(|peer| peer.id == holder)
                        .and_then(|peer| peer.round_trip_ms),
                )
            };
            info.explanation =
                strew_placement::explain(&found.manifest, &holders_of(&found, &registry), about);
        }
        Ok(info)
    }

    pub(super) async fn list(
        self: Arc<Self>,
        _: PeerId,
        call: Within<List>,
    ) -> Result<Page, Fault> {
        let bucket = &call.request.bucket;
        let deadline = Deadline::after(call.timeout);
        let zone = self.catalogs.home(bucket, deadline).await?;
        let page = self.catalogs.list(&zone, &call.request, deadline).await?;
        if page.objects.is_empty() && page.folders.is_empty() {
            self.catalogs.existing_home(bucket, Deadline::after(call.timeout)).await?;
        }
        Ok(page)
    }

    pub(super) async fn follow(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Follow>,
    ) -> Result<Changes, Fault> {
        Ok(self.ask_home(&call.request.bucket, &call).await?)
    }

    pub(super) async fn find(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Find>,
    ) -> Result<Finds, Fault> {
        Ok(self.ask_home(&call.request.bucket, &call).await?)
    }

    pub(super) async fn ask_home<C: Call>(
        &self,
        bucket: &BucketName,
        call: &Within<C>,
    ) -> Result<C::Reply> {
        let deadline = Deadline::after(call.timeout);
        self.catalogs
            .ask(&self.catalogs.home(bucket, deadline).await?, &call.request, deadline)
            .await
    }

    pub(super) async fn list_outbox(
        self: Arc<Self>,
        _: PeerId,
        call: Within<ListOutbox>,
    ) -> Result<Vec<Queued>, Fault> {
        Ok(self.outbox.page(call.request.from).await?)
    }

    pub(super) async fn drop_queued(
        self: Arc<Self>,
        _: PeerId,
        call: Within<DropQueued>,
    ) -> Result<(), Fault> {
        Ok(self.outbox.discard(call.request.entry).await?)
    }

    pub(super) async fn delete(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Delete>,
    ) -> Result<Version, Fault> {
        let (Delete { name, condition }, deadline) = (call.request, Deadline::after(call.timeout));
        let deleting = async {
            let outcome = match self.catalogs.home(&name.bucket, deadline).await {
                Ok(zone) => {
                    self.catalogs
                        .change(&zone, Command::Delete { name: name.clone(), condition }, deadline)
                        .await?
                }
                Err(error)
                    if error.kind() == ErrorKind::NotFound && condition != Condition::Always =>
                {
                    Err(Rejection::Condition(None))
                }
                Err(error) => return Err(error),
            };
            outcome.map_err(|rejection| refused_write(&name, condition, &rejection))
        };
        Ok(self.outbox.overtake(&name, deadline, pin!(deleting)).await?.version)
    }

    /// Reads, changes and swaps, so that the result is known exactly even if the reply is a retry's.
    pub(super) async fn update_meta(
        self: Arc<Self>,
        _: PeerId,
        call: Within<UpdateMeta>,
    ) -> Result<ObjectInfo, Fault> {
        let (UpdateMeta { name, changes, if_meta_version, attributes }, deadline) =
            (call.request, Deadline::after(call.timeout));
        self.outbox.wait_behind(&name, deadline).await?;
        let zone = self.catalogs.home(&name.bucket, deadline).await?;
        loop {
            let mut found = self.reader.look_up(&name, deadline).await?;
            let header = &mut found.manifest.header;
            if let Some(expected) =
                if_meta_version.filter(|&expected| expected != header.meta_version)
            {
                let message = format!(
                    "the metadata of {name} is at version {}, not {expected}",
                    header.meta_version
                );
                let error = Error::condition_failed(message, Some(header.meta_version));
                return Err(error
                    .note("nothing was changed; read it again, and decide anew")
                    .into());
            }
            if changes.is_empty() && attributes.is_empty() {
                return Ok(self.reader.describe(&name, &found, deadline).await);
            }
            header.meta = changed(&header.meta, &changes).try_into()?;
            header.attributes = changed(&header.attributes, &attributes).try_into()?;
            let swap = Command::SetMeta {
                name: name.clone(),
                if_meta_version: header.meta_version,
                meta: header.meta.clone(),
                attributes: header.attributes.clone(),
            };
            match self.catalogs.change(&zone, swap, deadline).await? {
                Ok(applied) => {
                    header.meta_version = applied.version;
                    return Ok(self.reader.describe(&name, &found, deadline).await);
                }
                Err(Rejection::Condition(_))
                    if if_meta_version.is_some() || !deadline.left().is_zero() => {}
                Err(Rejection::Condition(_)) => {
                    return Err(Error::unavailable(format!("others kept changing {name}"))
                        .note("try again")
                        .into());
                }
                Err(rejection) => {
                    return Err(refused_write(&name, Condition::Always, &rejection).into());
                }
            }
        }
    }
}

fn changed(
    pairs: &BTreeMap<String, String>,
    changes: &BTreeMap<String, Option<String>>,
) -> BTreeMap<String, String> {
    let mut pairs = pairs.clone();
    for (name, value) in changes.clone() {
        drop(if let Some(value) = value { pairs.insert(name, value) } else { pairs.remove(&name) });
    }
    pairs
}
