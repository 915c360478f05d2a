//! Streams an object's parts to their holders, and makes up for those that fail.

use std::collections::BTreeMap;
use std::time::Duration;

use strew_placement::{READ_AHEAD_BYTES, distinct_layouts};
use strew_protocol::limits::{MAX_OBJECT_BYTES, MAX_OBJECT_GROUPS, MAX_PART_BYTES};
use strew_protocol::{
    Digest, Error, ErrorKind, Group, GroupState, Header, Label, Layout, ObjectName, Part, Result,
    Share,
};

use super::input::Input;
use super::placer::Placer;
use super::upload::{Delivered, Upload};
use super::{ByteStream, Closing, PartUploader, Reader};
use crate::catalog::{LONGEST_CUT, OpenWrite};
use crate::tasks::Deadline;

/// Writes `shares` of a part from its bytes. `label` makes their label from the row of new groups.
pub async fn copy_part(
    uploader: PartUploader,
    write: &OpenWrite,
    name: &ObjectName,
    layout: &Layout,
    (size, bytes): (u64, ByteStream),
    label: impl FnOnce(Part) -> Label,
) -> Result<Delivered> {
    let (mut upload, mut input) =
        (Upload::new(uploader, write, layout.need, &layout.shares), Input::new(bytes));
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
pub(super) struct Draft<'a> {
    pub reader: &'a Reader,
    pub write: &'a OpenWrite,
    pub placer: Placer,
    pub name: &'a ObjectName,
    pub header: Header,
    pub parts: Vec<Part>,
    pub timeout: Duration,
    pub closing: Closing,
}

impl Draft<'_> {
    /// The bytes are all at hand, so a failed attempt is simply made again elsewhere.
    pub async fn write_whole(&mut self, input: &mut Input, deadline: Deadline) -> Result<()> {
        let bytes = input.take(READ_AHEAD_BYTES).await?;
        (self.header.size, self.header.parts, self.header.blake3) =
            (bytes.len() as u64, 1, self.header.seal.is_none().then(|| Digest::of(&bytes)));
        self.header.attributes = self.closing.add_to(&self.header.attributes)?;
        loop {
            let layout = self.placer.place(self.header.size, None, deadline).await?;
            let mut upload =
                Upload::new(self.placer.uploader(), self.write, layout.need, &layout.shares);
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

    pub async fn write_parts(&mut self, input: &mut Input, expected: Option<u64>) -> Result<()> {
        let mut hasher = self.header.seal.is_none().then(blake3::Hasher::new);
        let (mut layout, mut intact) = (None, true);
        while self.header.parts == 0 {
            let at_hand = input.peek(READ_AHEAD_BYTES).await? as u64;
            let left =
                expected.map(|expected| expected.saturating_sub(self.header.size).max(at_hand));
            let upload = self.begin_part(&mut layout, left, at_hand).await?;
            // An outbox gives up quickly and tries again, but now that would waste what has been sent.
            if self.header.ticket.is_some() {
                self.timeout = self.timeout.max(LONGEST_CUT);
            }
            let need = layout.as_ref().map_or(1, |layout| layout.need);
            let mut upload = upload.resuming(self.placer.resume(need, self.timeout));
            while upload.size() < MAX_PART_BYTES
                && input.peek(1).await? > 0
                && upload.live_fragments() >= u32::from(need)
            {
                let stripe = input
                    .take(upload.stripe_bytes().min((MAX_PART_BYTES - upload.size()) as usize))
                    .await?;
                if let Some(hasher) = &mut hasher {
                    hasher.update(&stripe);
                }
                upload.push(stripe).await?;
            }
            self.header.size += upload.size();
            check_size(
                self.name,
                self.header.size,
                self.parts.iter().map(|part| part.groups.len()).sum(),
            )?;
            if input.peek(1).await? == 0 {
                (self.header.parts, self.header.blake3) = (
                    self.parts.len() as u32 + 1,
                    hasher.as_ref().map(|hasher| hasher.finalize().into()),
                );
                self.header.attributes = self.closing.add_to(&self.header.attributes)?;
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
                Upload::new(self.placer.uploader(), self.write, current.need, &current.shares);
            *layout = Some(current);
            let room = if left.is_some() { size } else { at_hand };
            if !self.placer.note(upload.reserve(self.name, room).await) {
                return Ok(upload);
            }
        }
    }

    /// Rebuilds what failed holders were to have, from the groups that arrived.
    pub async fn complete(&mut self) -> Result<()> {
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
            copy_part(self.placer.uploader(), self.write, self.name, &layout, source, label).await;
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

pub(super) fn check_size(name: &ObjectName, size: u64, groups: usize) -> Result<()> {
    if size <= MAX_OBJECT_BYTES && groups < MAX_OBJECT_GROUPS {
        return Ok(());
    }
    Err(Error::refused(format!("{name} is too large")).note(format!(
        "an object has at most {} GiB, in {MAX_OBJECT_GROUPS} groups; split it",
        MAX_OBJECT_BYTES >> 30
    )))
}
