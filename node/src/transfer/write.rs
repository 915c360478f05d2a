//! Writes an object: finds its home, has its parts stored, and commits.

use std::sync::Arc;
use std::time::Duration;

use strew_placement::READ_AHEAD_BYTES;
use strew_protocol::calls::control;
use strew_protocol::calls::leader::Found;
use strew_protocol::command::{Command, Condition, Put, Rejection};
use strew_protocol::report::ObjectInfo;
use strew_protocol::{
    Ack, Error, ErrorKind, Header, Layout, Manifest, Name, ObjectName, Policy, Result, Spread,
    UploadName,
};

use super::commit_notifier::CommitNotifier;
use super::draft::{Draft, check_size};
use super::input::Input;
use super::placer::{Placer, SharedPlacements, WriteOptions};
use super::{Closing, Payload, Reader};
use crate::catalog::{OpenWrite, rejected};
use crate::tasks::Deadline;

/// What every write on this peer shares.
#[derive(Clone)]
pub struct Writer {
    pub(super) reader: Reader,
    pub(super) shared: Arc<SharedPlacements>,
    pub(super) commit_notifier: CommitNotifier,
}

impl Writer {
    pub fn new(reader: Reader) -> Self {
        Self {
            commit_notifier: CommitNotifier::start(reader.net.clone()),
            reader,
            shared: Arc::default(),
        }
    }

    /// `timeout` bounds each wait for the cluster, not the whole upload. An outbox's entry has a `ticket`.
    pub async fn put(
        &self,
        mut put: control::Put,
        ticket: Option<u64>,
        Payload { bytes, closing }: Payload,
        timeout: Duration,
    ) -> Result<ObjectInfo> {
        check_size(&put.name, put.size.unwrap_or(0), 0)?;
        let mut input = Input::new(bytes);
        let is_small = input.peek(READ_AHEAD_BYTES + 1).await? <= READ_AHEAD_BYTES;
        let deadline = Deadline::after(timeout);
        let zone = self.home_for(&put, deadline).await?;
        let (upload, keep) = self.turn_into_piece(&mut put, &zone, deadline).await?.unzip();
        let write = self.reader.catalogs.open_write(deadline).await?;
        let mut draft =
            Draft { closing, ..self.draft(&put, &zone, &write, (ticket, keep), timeout) };
        if is_small {
            draft.write_whole(&mut input, deadline).await?;
        } else {
            self.check_early(&put.name, put.condition, deadline).await?;
            Box::pin(draft.write_parts(&mut input, put.size)).await?;
        }
        let committed = self.commit(draft, &zone, put.condition, upload.clone()).await?;
        committed.map_err(|rejection| match upload.filter(|_| rejection == Rejection::NoUpload) {
            Some(upload) => upload.missing(),
            None => refused_write(&put.name, put.condition, &rejection),
        })
    }

    pub async fn home_for(&self, put: &control::Put, deadline: Deadline) -> Result<Name> {
        match put.needs_bucket || put.piece.is_some() {
            true => self.reader.catalogs.existing_home(&put.name.bucket, deadline).await,
            false => self.reader.catalogs.home_or_create(&put.name.bucket, deadline).await,
        }
    }

    /// An object with no parts yet. `keep` is the layout to go on with.
    pub(super) fn draft<'a>(
        &'a self,
        put: &'a control::Put,
        zone: &Name,
        write: &'a OpenWrite,
        (ticket, keep): (Option<u64>, Option<Layout>),
        timeout: Duration,
    ) -> Draft<'a> {
        let control::Put { strategy, group, location, ttl_ms, seal, .. } = *put;
        let rules = self.reader.net.registry().rules(&put.name.bucket);
        let policy = if put.policy == Policy::Default { rules.policy } else { put.policy };
        // The nearest quorum would all be in one zone.
        let ack = if rules.spread == Spread::Survive { Ack::Target } else { put.ack };
        let (meta, attributes) = (put.meta.clone(), put.attributes.clone());
        let header = Header {
            write: write.id(),
            meta,
            attributes,
            policy,
            strategy,
            location,
            ttl_ms,
            ticket,
            seal,
            ..Header::default()
        };
        let options = WriteOptions { policy, strategy, group, ack, queued: ticket.is_some(), keep };
        let placer = Placer::new(
            self.reader.clone(),
            self.shared.clone(),
            zone.clone(),
            put.name.clone(),
            options,
        );
        Draft {
            reader: &self.reader,
            write,
            placer,
            name: &put.name,
            header,
            parts: Vec::new(),
            timeout,
            closing: Closing::default(),
        }
    }

    pub(super) async fn commit(
        &self,
        draft: Draft<'_>,
        zone: &Name,
        condition: Condition,
        upload: Option<UploadName>,
    ) -> Result<Result<ObjectInfo, Rejection>> {
        let Draft { header, parts, placer, name, write, timeout, .. } = draft;
        let (mut manifest, deadline) = (Manifest { header, parts }, Deadline::after(timeout));
        let short = placer.short || !placer.owed.is_empty();
        let put = Put { name: name.clone(), manifest: manifest.clone(), condition, short, upload };
        let committing = self.reader.catalogs.commit(
            zone,
            write,
            placer.epoch(),
            Command::Put(Box::new(put)),
            deadline,
        );
        let applied = match committing.await? {
            Ok(applied) => applied,
            Err(rejection) => {
                if matches!(rejection, Rejection::OtherEpoch(_)) {
                    self.shared.clear();
                }
                return Ok(Err(rejection));
            }
        };
        self.commit_notifier.announce(&manifest, applied);
        let header = &mut manifest.header;
        (header.version, header.meta_version, header.time_ms) =
            (applied.version, applied.version, applied.time_ms);
        let versioning = self.reader.net.cluster().safeguards().versioning(&name.bucket);
        if let Some(versioning) = versioning.filter(|_| !name.bucket.is_annex()) {
            header.stamp(versioning);
        }
        Ok(Ok(self
            .reader
            .describe(name, &Found { manifest, absent: Vec::new(), given: None }, deadline)
            .await))
    }

    /// Spares a long upload whose condition has failed already. The commit checks it again.
    async fn check_early(
        &self,
        name: &ObjectName,
        condition: Condition,
        deadline: Deadline,
    ) -> Result<()> {
        if condition == Condition::Always {
            return Ok(());
        }
        let current = match self.reader.look_up(name, deadline).await {
            Ok(found) => Some(found.manifest.header.version),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(error),
        };
        condition.check(current).map_err(|rejection| refused_write(name, condition, &rejection))
    }
}

/// Words for a put or a delete that the catalog turned down.
pub fn refused_write(name: &ObjectName, condition: Condition, rejection: &Rejection) -> Error {
    match (rejection, condition) {
        (Rejection::NotFound, _) => Error::not_found(format!("there is no object {name}")),
        // The leader adds a condition for nobody else.
        (&Rejection::Condition(current), Condition::Always) => {
            Error::condition_failed(format!("{name} exists already"), current)
                .note("this peer is append-only, so write it under a new key")
        }
        (&Rejection::Condition(current), condition) => {
            let message = match (current, condition) {
                (Some(current), Condition::Version(expected)) => {
                    format!("{name} is at version {current}, not {expected}")
                }
                (Some(current), _) => format!("{name} exists already, at version {current}"),
                (None, _) => format!("{name} does not exist, so it has no version"),
            };
            Error::condition_failed(message, current)
                .note("nothing was changed; read it again, and decide anew")
        }
        (Rejection::TooMany, _) if !name.bucket.is_annex() => {
            Error::refused(format!("cannot store {name}: its bucket was at its quota"))
                .note("try again")
        }
        (Rejection::TooMany, _) => Error::refused(format!(
            "the upload of {name} is too large: its pieces have too many groups"
        )),
        (other, _) => rejected(other).context(format!("cannot write {name}")),
    }
}
