//! Requests about objects that move none of their bytes.

use std::sync::Arc;

use strew_protocol::calls::Fault;
use strew_protocol::calls::control::{Buckets, Delete, Stat, UpdateMeta, Within};
use strew_protocol::calls::leader::{List, Page, Survey};
use strew_protocol::command::{Command, Condition, Rejection};
use strew_protocol::report::{BucketInfo, ObjectInfo};
use strew_protocol::{Error, ErrorKind, Metadata, PeerId, Version};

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
        let found = self.reader.look_up(name, deadline).await?;
        let mut info = self.reader.describe(name, &found, deadline).await;
        if call.request.explain {
            let zone = self
                .catalogs
                .ask(&self.catalogs.home(&name.bucket, deadline).await?, &Survey {}, deadline)
                .await?;
            let registry = self.roster.registry();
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
        let deadline = Deadline::after(call.timeout);
        let zone = self.catalogs.home(&call.request.bucket, deadline).await?;
        Ok(self.catalogs.ask(&zone, &call.request, deadline).await?)
    }

    pub(super) async fn buckets(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Buckets>,
    ) -> Result<Vec<BucketInfo>, Fault> {
        let registry = self.catalogs.fresh_registry(Deadline::after(call.timeout)).await?;
        Ok(registry
            .buckets
            .iter()
            .map(|(bucket, record)| BucketInfo {
                bucket: bucket.clone(),
                zone: record.home.clone(),
            })
            .collect())
    }

    pub(super) async fn delete(
        self: Arc<Self>,
        _: PeerId,
        call: Within<Delete>,
    ) -> Result<Version, Fault> {
        let (Delete { name, condition }, deadline) = (call.request, Deadline::after(call.timeout));
        let outcome = match self.catalogs.home(&name.bucket, deadline).await {
            Ok(zone) => {
                self.catalogs
                    .change(&zone, Command::Delete { name: name.clone(), condition }, deadline)
                    .await?
            }
            Err(error) if error.kind() == ErrorKind::NotFound && condition != Condition::Always => {
                Err(Rejection::Condition(None))
            }
            Err(error) => return Err(error.into()),
        };
        Ok(outcome.map_err(|rejection| refused_write(&name, condition, &rejection))?.version)
    }

    /// Reads, changes and swaps, so that the result is known exactly even if the reply is a retry's.
    pub(super) async fn update_meta(
        self: Arc<Self>,
        _: PeerId,
        call: Within<UpdateMeta>,
    ) -> Result<ObjectInfo, Fault> {
        let (UpdateMeta { name, changes, if_meta_version }, deadline) =
            (call.request, Deadline::after(call.timeout));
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
            if changes.is_empty() {
                return Ok(self.reader.describe(&name, &found, deadline).await);
            }
            let mut pairs = (*header.meta).clone();
            for (key, value) in changes.clone() {
                drop(if let Some(value) = value {
                    pairs.insert(key, value)
                } else {
                    pairs.remove(&key)
                });
            }
            header.meta = Metadata::try_from(pairs)?;
            let swap = Command::SetMeta {
                name: name.clone(),
                if_meta_version: header.meta_version,
                meta: header.meta.clone(),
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
