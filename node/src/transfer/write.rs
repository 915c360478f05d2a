//! Writes an object: places it, streams its parts, makes up for failed holders, and commits.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use strew_placement::{READ_AHEAD_BYTES, distinct_layouts};
use strew_protocol::calls::control;
use strew_protocol::calls::leader::Found;
use strew_protocol::command::{Command, Condition, Put, Rejection};
use strew_protocol::limits::{MAX_OBJECT_BYTES, MAX_OBJECT_GROUPS, MAX_PART_BYTES};
use strew_protocol::report::ObjectInfo;
use strew_protocol::{
    Ack, Digest, Error, ErrorKind, Group, GroupState, Header, Label, Layout, Manifest, ObjectName,
    Part, Policy, Result, Share, Spread,
};

use super::herald::Herald;
use super::input::Input;
use super::placer::{Placer, SharedPlacements, Wishes};
use super::upload::{Courier, Delivered, Upload};
use super::{ByteStream, Reader};
use crate::catalog::{OpenWrite, rejected};
use crate::tasks::Deadline;

#[derive(Clone)]
pub struct Writer {
    reader: Reader,
    shared: Arc<SharedPlacements>,
    herald: Herald,
}

impl Writer {
    pub fn new(reader: Reader) -> Self {
        Self { herald: Herald::start(reader.net.clone()), reader, shared: Arc::default() }
    }

    /// `timeout` bounds each wait for the cluster, not the whole upload. An outbox's entry has a `ticket`.
    pub async fn put(
        &self,
        put: control::Put,
        ticket: Option<u64>,
        bytes: ByteStream,
        timeout: Duration,
    ) -> Result<ObjectInfo> {
        let control::Put {
            name,
            size,
            policy,
            strategy,
            group,
            ack,
            meta,
            condition,
            location,
            ttl_ms,
        } = put;
        check_size(&name, size.unwrap_or(0), 0)?;
        let mut input = Input::new(bytes);
        let is_small = input.peek(READ_AHEAD_BYTES + 1).await? <= READ_AHEAD_BYTES;

        let (catalogs, deadline) = (&self.reader.catalogs, Deadline::after(timeout));
        let zone = catalogs.home_or_create(&name.bucket, deadline).await?;
        let rules = self.reader.net.registry().rules(&name.bucket);
        let policy = if policy == Policy::Default { rules.policy } else { policy };
        // The nearest quorum would all be in one zone.
        let ack = if rules.spread == Spread::Survive { Ack::Target } else { ack };
        let write = catalogs.open_write(deadline).await?;
        let header = Header {
            write: write.id(),
            meta,
            policy,
            strategy,
            location,
            ttl_ms,
            ticket,
            ..Header::default()
        };
        let placer = Placer::new(
            self.reader.clone(),
            self.shared.clone(),
            zone.clone(),
            name.clone(),
            Wishes { policy, strategy, group, ack, queued: ticket.is_some() },
        );
        let mut draft = Draft {
            reader: &self.reader,
            write: &write,
            placer,
            name: &name,
            header,
            parts: Vec::new(),
            timeout,
        };
        if is_small {
            draft.write_whole(&mut input, deadline).await?;
        } else {
            self.check_early(&name, condition, deadline).await?;
            draft.write_parts(&mut input, size).await?;
        }

        let Draft { header, parts, placer, .. } = draft;
        let mut manifest = Manifest { header, parts };
        let put = Put {
            name: name.clone(),
            manifest: manifest.clone(),
            condition,
            short: placer.short || !placer.owed.is_empty(),
        };
        let deadline = Deadline::after(timeout);
        let outcome = catalogs
            .commit(&zone, &write, placer.epoch(), Command::Put(Box::new(put)), deadline)
            .await?;
        let applied = outcome.map_err(|rejection| {
            if matches!(rejection, Rejection::OtherEpoch(_)) {
                self.shared.clear();
            }
            refused_write(&name, condition, &rejection)
        })?;
        self.herald.announce(&manifest, applied);
        let header = &mut manifest.header;
        (header.version, header.meta_version, header.time_ms) =
            (applied.version, applied.version, applied.time_ms);
        Ok(self
            .reader
            .describe(&name, &Found { manifest, absent: Vec::new(), given: None }, deadline)
            .await)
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
        (other, _) => rejected(other).context(format!("cannot write {name}")),
    }
}

/// Writes `shares` of a part from its bytes. `label` makes their label from the row of new groups.
pub async fn copy_part(
    courier: Courier,
    write: &OpenWrite,
    name: &ObjectName,
    layout: &Layout,
    (size, bytes): (u64, ByteStream),
    label: impl FnOnce(Part) -> Label,
) -> Result<Delivered> {
    let (mut upload, mut input) =
        (Upload::new(courier, write, layout.need, &layout.shares), Input::new(bytes));
    if size <= READ_AHEAD_BYTES as u64 {
        upload.load(&input.take(size as usize).await?)?;
    } else {
        upload.reserve(name, size).await;
        while upload.live_fragments() > 0 && input.peek(1).await? > 0 {
            upload.push(input.take(upload.stripe_bytes()).await?).await?;
        }
    }
    if upload.size() != size && upload.live_fragments() > 0 {
        return Err(Error::other(format!("a part of {name} read back at the wrong length")));
    }
    upload.finish(label).await
}

/// An object that is being written.
struct Draft<'a> {
    reader: &'a Reader,
    write: &'a OpenWrite,
    placer: Placer,
    name: &'a ObjectName,
    header: Header,
    parts: Vec<Part>,
    timeout: Duration,
}

impl Draft<'_> {
    /// The bytes are all at hand, so a failed attempt is simply made again elsewhere.
    async fn write_whole(&mut self, input: &mut Input, deadline: Deadline) -> Result<()> {
        let bytes = input.take(READ_AHEAD_BYTES).await?;
        (self.header.size, self.header.parts, self.header.blake3) =
            (bytes.len() as u64, 1, Some(Digest::of(&bytes)));
        loop {
            let layout = self.placer.place(self.header.size, None, deadline).await?;
            let mut upload =
                Upload::new(self.placer.courier(), self.write, layout.need, &layout.shares);
            upload.load(&bytes)?;
            let mut delivered = upload.finish(|part| self.label(0, part)).await?;
            // A replica for subscribers is not worth a second attempt.
            delivered.failures.retain(|(holder, _)| {
                self.placer.extras.iter().all(|extra| extra.holder != *holder)
            });
            if !self.placer.note(delivered.failures) {
                self.add_part(self.placer.with_extras_marked(delivered.part));
                return Ok(());
            }
        }
    }

    async fn write_parts(&mut self, input: &mut Input, expected: Option<u64>) -> Result<()> {
        let mut hasher = blake3::Hasher::new();
        let (mut layout, mut intact) = (None, true);
        while self.header.parts == 0 {
            let at_hand = input.peek(READ_AHEAD_BYTES).await? as u64;
            let left =
                expected.map(|expected| expected.saturating_sub(self.header.size).max(at_hand));
            let mut upload = self.begin_part(&mut layout, left, at_hand).await?;
            let need = layout.as_ref().map_or(1, |layout| u32::from(layout.need));
            while upload.size() < MAX_PART_BYTES
                && input.peek(1).await? > 0
                && upload.live_fragments() >= need
            {
                let stripe = input
                    .take(upload.stripe_bytes().min((MAX_PART_BYTES - upload.size()) as usize))
                    .await?;
                hasher.update(&stripe);
                upload.push(stripe).await?;
            }
            self.header.size += upload.size();
            check_size(
                self.name,
                self.header.size,
                self.parts.iter().map(|part| part.groups.len()).sum(),
            )?;
            if input.peek(1).await? == 0 {
                (self.header.parts, self.header.blake3) =
                    (self.parts.len() as u32 + 1, Some(hasher.finalize().into()));
            }
            let delivered = upload.finish(|part| self.label(self.parts.len(), part)).await?;
            intact &= !self.placer.note(delivered.failures);
            let part = self.placer.with_extras_marked(delivered.part);
            if !part.layout().is_readable() {
                return Err(self.placer.gave_up());
            }
            self.add_part(part);
        }
        if intact && distinct_layouts(&self.parts).len() == 1 {
            Ok(())
        } else {
            self.complete().await
        }
    }

    /// Reserves room for a part, on the last part's holders unless one of them has failed.
    async fn begin_part(
        &mut self,
        layout: &mut Option<Layout>,
        left: Option<u64>,
        at_hand: u64,
    ) -> Result<Upload> {
        let deadline = Deadline::after(self.timeout);
        // Input of unknown length is given room for a whole part, if there is that much.
        let mut size = left.unwrap_or(MAX_PART_BYTES);
        loop {
            let avoided = self.placer.avoided();
            let current = match layout.take() {
                Some(kept) if kept.holders().all(|holder| !avoided.contains(&holder)) => kept,
                stale => {
                    let mut placed = self.placer.place(size, stale.as_ref(), deadline).await;
                    let is_cramped = placed.as_ref().map_or_else(
                        |error| error.kind() == ErrorKind::Refused,
                        |_| self.placer.short,
                    );
                    if is_cramped && left.is_none() && size > at_hand {
                        size = at_hand;
                        placed = self.placer.place(size, stale.as_ref(), deadline).await;
                    }
                    placed?
                }
            };
            let mut upload =
                Upload::new(self.placer.courier(), self.write, current.need, &current.shares);
            *layout = Some(current);
            let room = if left.is_some() { size } else { at_hand };
            if !self.placer.note(upload.reserve(self.name, room).await) {
                return Ok(upload);
            }
        }
    }

    /// Rebuilds what failed holders were to have, from the groups that arrived.
    async fn complete(&mut self) -> Result<()> {
        // A quorum write that has met with trouble waits for its whole target.
        self.parts
            .iter_mut()
            .for_each(|part| part.groups.retain(|group| group.state != GroupState::Owed));
        let mut deadline = Deadline::after(self.timeout);
        loop {
            let before: Vec<_> = distinct_layouts(&self.parts).into_iter().collect();
            let after = self.placer.complete(&before, deadline).await?;
            let additions = before.into_iter().zip(after).filter_map(|((before, _), after)| {
                let added = after
                    .shares
                    .get(before.shares.len()..)
                    .filter(|added| !added.is_empty())?
                    .to_vec();
                Some((before, added))
            });
            let additions: BTreeMap<Layout, Vec<Share>> = additions.collect();
            let mut failed = false;
            for index in 0..self.parts.len() {
                if let Some(shares) = additions.get(&self.parts[index].layout()).filter(|_| !failed)
                {
                    failed = !self.extend_part(index, shares).await?;
                    if !failed {
                        deadline = Deadline::after(self.timeout);
                    }
                }
            }
            if !failed {
                return Ok(());
            }
        }
    }

    /// Says whether every new group arrived.
    async fn extend_part(&mut self, index: usize, shares: &[Share]) -> Result<bool> {
        let old = self.parts[index].clone();
        let layout = Layout { need: old.shape.need(), shares: shares.to_vec() };
        let source =
            (old.shape.size(), self.reader.part(self.name, old.clone(), &self.placer.avoided()));
        let label = |new: Part| {
            self.label(index, Part { groups: [old.groups, new.groups].concat(), ..new })
        };
        let copied =
            copy_part(self.placer.courier(), self.write, self.name, &layout, source, label).await;
        let delivered =
            copied.map_err(|error| error.context(format!("cannot store {}", self.name)))?;
        self.parts[index].groups.extend(delivered.part.groups);
        Ok(!self.placer.note(delivered.failures))
    }

    fn add_part(&mut self, mut part: Part) {
        let owed = |&Share { holder, fragments }| Group {
            id: self.write.new_group(),
            holder,
            fragments,
            digest: Digest([0; Digest::BYTES]),
            state: GroupState::Owed,
        };
        part.groups.extend(self.placer.owed.iter().map(owed));
        self.parts.push(part);
    }

    fn label(&self, index: usize, part: Part) -> Label {
        Label {
            name: self.name.clone(),
            header: self.header.clone(),
            index: index as u32,
            part: self.placer.with_extras_marked(part),
            epoch: self.placer.epoch(),
        }
    }
}

fn check_size(name: &ObjectName, size: u64, groups: usize) -> Result<()> {
    if size <= MAX_OBJECT_BYTES && groups < MAX_OBJECT_GROUPS {
        return Ok(());
    }
    Err(Error::refused(format!("{name} is too large")).note(format!(
        "an object has at most {} GiB, in {MAX_OBJECT_GROUPS} groups; split it",
        MAX_OBJECT_BYTES >> 30
    )))
}
