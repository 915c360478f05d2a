//! Sends one part's groups to their holders.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use strew_protocol::calls::holder::{Append, Reserve, Store};
use strew_protocol::{
    Digest, Error, Group, GroupId, GroupState, Label, ObjectName, Part, PeerId, Result, Shape,
    Share,
};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::coding::slice_of;
use super::delivery::{Failure, PartUploader, Request};
use super::resume::Resume;
use super::window::Window;
use super::{Coder, Kernel};
use crate::catalog::OpenWrite;
use crate::host;

/// The groups that reached their holders' disks, and the holders that failed.
pub struct Delivered {
    pub part: Part,
    pub failures: Vec<(PeerId, Failure)>,
}

/// One group on its way.
struct Target {
    id: GroupId,
    share: Share,
    hashes: Vec<u8>,
    /// Content that is kept back to travel with the label.
    tail: Vec<Bytes>,
    failure: Option<Failure>,
}

/// Each live target's hash of one stripe, or its failure, and how long the stripe took.
type Sent = (Vec<(usize, Result<Digest, Failure>)>, Duration);

/// A part on its way.
pub struct Upload {
    uploader: PartUploader,
    resume: Option<Arc<Resume>>,
    coder: Arc<Coder>,
    need: u8,
    targets: Vec<Target>,
    size: u64,
    sending: VecDeque<AbortOnDropHandle<Result<Sent>>>,
    window: Window,
}

impl Upload {
    pub fn new(uploader: PartUploader, write: &OpenWrite, need: u8, shares: &[Share]) -> Self {
        let coder = Arc::new(Coder::new(
            need,
            shares.iter().map(|share| share.fragments),
            Kernel::detect(),
        ));
        let target = |&share| Target {
            id: write.new_group(),
            share,
            hashes: Vec::new(),
            tail: Vec::new(),
            failure: None,
        };
        let stripe_bytes = Shape::new(0, need).full_stripe_bytes();
        let window = Window::new(if need == 1 { stripe_bytes } else { stripe_bytes * 3 / 2 });
        Self {
            uploader,
            resume: None,
            coder,
            need,
            targets: shares.iter().map(target).collect(),
            size: 0,
            sending: VecDeque::new(),
            window,
        }
    }

    /// Has the stripes, and the end of the part, outlast a cut.
    pub fn resuming(self, resume: Resume) -> Self {
        Self { resume: Some(Arc::new(resume)), ..self }
    }

    /// The bytes that [`Self::push`] takes at a time. Only the last stripe may be shorter.
    pub fn stripe_bytes(&self) -> usize {
        Shape::new(0, self.need).full_stripe_bytes() as usize
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Takes a whole small part, which then needs one call to each holder.
    pub fn load(&mut self, bytes: &Bytes) -> Result<()> {
        let shape = Shape::new(bytes.len() as u64, self.need);
        for stripe in (0..shape.stripes()).map(|stripe| shape.stripe_range(stripe)) {
            let fragments =
                self.coder.encode(bytes.slice(stripe.start as usize..stripe.end as usize))?;
            let slices = hashed_slices(&fragments, self.targets.iter().map(|target| target.share));
            for (target, (slice, hash)) in self.targets.iter_mut().zip(slices) {
                target.hashes.extend(hash.0);
                target.tail.push(slice);
            }
        }
        self.size = shape.size();
        Ok(())
    }

    /// Has every holder set aside its room for a part of `size`, before any input is spent on it.
    pub async fn reserve(&mut self, name: &ObjectName, size: u64) -> Vec<(PeerId, Failure)> {
        let shape = Shape::new(size, self.need);
        let calls = self.live().map(|(at, Target { id, share, .. })| {
            let reserve = Reserve {
                group: *id,
                name: name.clone(),
                bytes: shape.group_bytes(share.fragments.count()),
            };
            Request { target: at, share: *share, call: reserve, payload: Bytes::new() }
        });
        let failures = self.uploader.call_all(calls.collect(), None).await;
        self.fail(failures);
        self.failures()
    }

    /// Starts a stripe on its way, once the window has room.
    pub async fn push(&mut self, stripe: Bytes) -> Result<()> {
        while self.sending.len() >= self.window.size() {
            self.collect_oldest().await?;
        }
        let index = self.size / self.stripe_bytes() as u64;
        self.size += stripe.len() as u64;
        let shape = Shape::new(self.size, self.need);
        let live: Vec<_> = self.live().map(|(at, target)| (at, target.id, target.share)).collect();
        let (uploader, coder) = (self.uploader.clone(), self.coder.clone());
        let resume = self.resume.clone();
        let sending = host::spawn(async move {
            let began = Instant::now();
            let slices =
                hashed_slices(&coder.encode(stripe)?, live.iter().map(|&(.., share)| share));
            let mut results: Vec<_> =
                live.iter().zip(&slices).map(|(&(at, ..), &(_, hash))| (at, Ok(hash))).collect();
            let calls = live.into_iter().zip(slices).map(|((at, group, share), (slice, _))| {
                let offset = shape.slice_range(index, share.fragments.count()).start;
                Request { target: at, share, call: Append { group, offset }, payload: slice }
            });
            let failures = uploader.call_all(calls.collect(), resume.as_deref()).await;
            results.extend(failures.into_iter().map(|(at, failure)| (at, Err(failure))));
            Ok((results, began.elapsed()))
        });
        self.sending.push_back(AbortOnDropHandle::new(sending));
        Ok(())
    }

    /// Has the holders sync their groups. `label` makes their label from the row of new groups.
    pub async fn finish(mut self, label: impl FnOnce(Part) -> Label) -> Result<Delivered> {
        while !self.sending.is_empty() {
            self.collect_oldest().await?;
        }
        let label = label(self.part());
        let calls = self.live().map(|(at, target)| {
            let hashes =
                (label.part.shape.stripes() > 1).then(|| Bytes::copy_from_slice(&target.hashes));
            let tail = match (&target.tail[..], hashes) {
                ([only], None) => only.clone(),
                (slices, hashes) => slices
                    .iter()
                    .chain(&hashes)
                    .map(|piece| &piece[..])
                    .collect::<Vec<_>>()
                    .concat()
                    .into(),
            };
            let call = Store { group: target.id, label: label.clone() };
            Request { target: at, share: target.share, call, payload: tail }
        });
        let failures = self.uploader.call_all(calls.collect(), self.resume.as_deref()).await;
        self.fail(failures);
        Ok(Delivered { part: self.part(), failures: self.failures() })
    }

    /// The row of the groups that have not failed.
    pub fn part(&self) -> Part {
        let group = |(_, target): (usize, &Target)| {
            let Share { holder, fragments } = target.share;
            Group {
                id: target.id,
                holder,
                fragments,
                digest: Digest::of(&target.hashes),
                state: GroupState::Whole,
            }
        };
        Part { shape: Shape::new(self.size, self.need), groups: self.live().map(group).collect() }
    }

    /// How many distinct fragments of each stripe are still on their way.
    pub fn live_fragments(&self) -> u32 {
        self.live().fold(0, |bits, (_, target)| bits | target.share.fragments.bits()).count_ones()
    }

    pub fn failures(&self) -> Vec<(PeerId, Failure)> {
        self.targets
            .iter()
            .filter_map(|target| Some((target.share.holder, target.failure.clone()?)))
            .collect()
    }

    async fn collect_oldest(&mut self) -> Result<()> {
        let Some(oldest) = self.sending.pop_front() else { return Ok(()) };
        let (results, took) = oldest.await.map_err(Error::other_from)??;
        self.window.observe(took);
        for (at, result) in results {
            match result {
                Ok(hash) => self.targets[at].hashes.extend(hash.0),
                Err(failure) => self.fail(vec![(at, failure)]),
            }
        }
        Ok(())
    }

    fn live(&self) -> impl Iterator<Item = (usize, &Target)> {
        self.targets.iter().enumerate().filter(|(_, target)| target.failure.is_none())
    }

    fn fail(&mut self, failures: Vec<(usize, Failure)>) {
        for (at, failure) in failures {
            self.targets[at].failure.get_or_insert(failure);
        }
    }
}

/// Each share's slice and its hash. Replicas are hashed once.
fn hashed_slices(fragments: &[Bytes], shares: impl Iterator<Item = Share>) -> Vec<(Bytes, Digest)> {
    let mut slices: Vec<(Bytes, Digest)> = Vec::new();
    let mut previous = None;
    for share in shares {
        let same = slices.last().filter(|_| previous == Some(share.fragments)).cloned();
        slices.push(same.unwrap_or_else(|| {
            let slice = slice_of(fragments, share.fragments);
            (slice.clone(), Digest::of(&slice))
        }));
        previous = Some(share.fragments);
    }
    slices
}
