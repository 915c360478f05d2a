//! Reads one part's stripes: from the shortest queues, with a hedge, and verified.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use strew_placement::{Source, choose_at_random, join_shortest_queues, least_wait};
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::{Check, Read};
use strew_protocol::{
    BucketName, Digest, Error, Fragments, Group, GroupState, ObjectName, Part, PeerId, ReadPolicy,
    Result,
};
use tokio::sync::OnceCell;

use super::{Coder, Kernel, Reader, Waits};
use crate::net::{CallError, Net};

/// A request is hedged once it has taken this many times what was expected, and this long at least.
const HEDGE_FACTOR: u32 = 3;
const HEDGE_FLOOR: Duration = Duration::from_millis(50);
/// Long, since a dead link is found by its silence and not by this.
const READ_TIMEOUT: Duration = Duration::from_secs(120);
/// Added to the wait of a group that should be asked only if the others do not suffice.
const LAST_RESORT: Duration = Duration::from_secs(7200);

/// Added to the wait of a group in another zone, since an uplink is shared and often narrow.
const UPLINK: Duration = Duration::from_millis(400);

/// Reads one part from its holders.
pub struct PartReader {
    /// The holder that the leader gave this peer as a subscriber.
    given: Option<PeerId>,
    /// Which groups are in another zone.
    far: Vec<bool>,
    net: Arc<Net>,
    waits: Arc<Waits>,
    bucket: BucketName,
    policy: ReadPolicy,
    part: Part,
    coder: OnceLock<Coder>,
    /// Each group's list of slice hashes, once it has been checked against the manifest.
    hashes: Vec<OnceCell<Bytes>>,
    doubted: Mutex<Vec<bool>>,
}

/// Why a group gave no slice.
#[derive(Debug, thiserror::Error)]
enum Miss {
    #[error("its bytes do not match their hash")]
    Altered,
    #[error(transparent)]
    Call(#[from] CallError),
}

impl Miss {
    fn is_damage(&self) -> bool {
        matches!(self, Self::Altered | Self::Call(CallError::Fault(Fault::Missing)))
    }
}

impl PartReader {
    /// `absent` names the holders that are thought to be down.
    pub fn new(reader: &Reader, name: &ObjectName, mut part: Part, absent: &[PeerId]) -> Self {
        part.groups.retain(|group| group.state != GroupState::Owed);
        let (net, waits, bucket) = (reader.net.clone(), reader.waits.clone(), name.bucket.clone());
        let doubted = part
            .groups
            .iter()
            .map(|group| group.state == GroupState::Damaged || absent.contains(&group.holder));
        let hashes = part.groups.iter().map(|_| OnceCell::new()).collect();
        let registry = net.registry();
        let far = part
            .groups
            .iter()
            .map(|group| registry.zone_of(group.holder) != registry.zone_of(net.me()))
            .collect();
        Self {
            given: None,
            far,
            net,
            waits,
            bucket,
            policy: reader.policy,
            doubted: Mutex::new(doubted.collect()),
            hashes,
            coder: OnceLock::new(),
            part,
        }
    }

    #[must_use]
    pub fn preferring(self, given: Option<PeerId>) -> Self {
        Self { given, ..self }
    }

    /// A stripe's bytes, in pieces.
    pub async fn stripe(&self, stripe: u64) -> Result<Vec<Bytes>> {
        let (shape, groups) = (self.part.shape, &self.part.groups);
        let covered = shape.stripe_range(stripe);
        if covered.is_empty() {
            return Ok(Vec::new());
        }
        let mut unasked: Vec<usize> = (0..groups.len()).collect();
        let mut asking = FuturesUnordered::new();
        let (mut slices, mut misses) = (Vec::<(Fragments, Bytes)>::new(), Vec::new());
        // The groups that were asked and are not late yet.
        let mut expected = Vec::<usize>::new();
        let mut hedge_at = tokio::time::Instant::now();
        loop {
            let have = slices.iter().fold(0, |bits, (held, _)| bits | held.bits());
            if have.count_ones() >= shape.need().into() {
                let coder = self.coder.get_or_init(|| {
                    Coder::new(
                        shape.need(),
                        groups.iter().map(|group| group.fragments),
                        Kernel::detect(),
                    )
                });
                return coder.decode((covered.end - covered.start) as usize, &slices);
            }
            let hoped = expected.iter().fold(have, |bits, &at| bits | groups[at].fragments.bits());
            for (at, wait) in self.choose(&mut unasked, stripe, hoped) {
                let floor =
                    if unasked.iter().all(|&spare| self.far[spare]) { UPLINK } else { HEDGE_FLOOR };
                hedge_at =
                    hedge_at.max(tokio::time::Instant::now() + floor.max(wait * HEDGE_FACTOR));
                expected.push(at);
                asking.push(async move { (at, self.slice(at, stripe).await) });
            }
            tokio::select! {
                biased;
                answer = asking.next() => {
                    let Some((at, answer)) = answer else { return Err(self.shortfall(&misses)) };
                    expected.retain(|&other| other != at);
                    match answer {
                        Ok(slice) => slices.push((groups[at].fragments, slice)),
                        Err(miss) => {
                            let was_doubted = std::mem::replace(&mut self.doubted.lock()[at], true);
                            if miss.is_damage() && !was_doubted {
                                self.net.tell(groups[at].holder, Check { group: groups[at].id, bucket: self.bucket.clone() });
                            }
                            misses.push((groups[at].holder, miss));
                        }
                    }
                }
                () = tokio::time::sleep_until(hedge_at), if !unasked.is_empty() && self.policy == ReadPolicy::Jsq => expected.clear(),
            }
        }
    }

    /// Takes from `unasked` the groups to ask now, each with the time that it should take.
    fn choose(&self, unasked: &mut Vec<usize>, stripe: u64, hoped: u128) -> Vec<(usize, Duration)> {
        let shape = self.part.shape;
        let bytes = |group: &Group| {
            let slice = shape.slice_range(stripe, group.fragments.count());
            slice.end - slice.start
        };
        let least = |group: &Group| {
            let holder = group.holder;
            // A later stripe finds the window open, and counts as no bytes here.
            let bytes = if stripe == 0 { bytes(group) } else { 0 };
            least_wait(self.waits.round_trip(holder), bytes, self.net.is_connected(holder))
        };
        let wait =
            |group: &Group| self.waits.expected(group.holder, bytes(group)).max(least(group));
        let is_prompt = |group: &Group| wait(group) < HEDGE_FLOOR + 2 * least(group);
        let doubted = self.doubted.lock().clone();
        let source = |&at: &usize| {
            let group = &self.part.groups[at];
            let wait = match group.holder == self.net.me() {
                _ if doubted[at] => LAST_RESORT + wait(group),
                true => Duration::ZERO,
                false if self.far[at] => wait(group) + UPLINK,
                false if self.given == Some(group.holder) && is_prompt(group) => {
                    Duration::from_nanos(1)
                }
                false => wait(group) + Duration::from_micros(1),
            };
            Source { fragments: group.fragments, wait }
        };
        let sources: Vec<Source> = unasked.iter().map(source).collect();
        // If even all the rest would not do without the late ones, any of them may still help.
        let chosen = match self.policy {
            ReadPolicy::Jsq => join_shortest_queues(&sources, shape.need(), hoped),
            ReadPolicy::Random => choose_at_random(&sources, shape.need(), hoped, &mut rand::rng()),
        };
        let chosen = chosen.unwrap_or_else(|| (0..sources.len()).collect());
        let chosen: Vec<usize> = chosen.into_iter().map(|position| unasked[position]).collect();
        unasked.retain(|at| !chosen.contains(at));
        chosen
            .into_iter()
            .map(|at| (at, if doubted[at] { Duration::ZERO } else { wait(&self.part.groups[at]) }))
            .collect()
    }

    async fn slice(&self, at: usize, stripe: u64) -> Result<Bytes, Miss> {
        let (shape, group) = (self.part.shape, &self.part.groups[at]);
        let range = shape.slice_range(stripe, group.fragments.count());
        let ticket = self.waits.join(group.holder, range.end - range.start);
        let fetched = futures::try_join!(self.read(group, range), self.hashes(at));
        let ((slice, queue), hashes) = match fetched {
            Ok(fetched) => fetched,
            Err(miss) => {
                // A holder that lacks one group, or has it altered, is no slower for that.
                if !miss.is_damage() {
                    ticket.failed();
                }
                return Err(miss);
            }
        };
        ticket.answered(queue);
        let hash = Digest::of(&slice);
        let matches = match hashes {
            Some(hashes) => hashes.chunks(Digest::BYTES).nth(stripe as usize) == Some(&hash.0),
            None => Digest::of(&hash.0) == group.digest,
        };
        if matches { Ok(slice) } else { Err(Miss::Altered) }
    }

    /// `None` for a group of one slice, whose digest covers it directly.
    async fn hashes(&self, at: usize) -> Result<Option<&Bytes>, Miss> {
        let group = &self.part.groups[at];
        let range = self.part.shape.hashes_range(group.fragments.count());
        if range.is_empty() {
            return Ok(None);
        }
        let fetch = || async {
            let (hashes, _) = self.read(group, range).await?;
            if Digest::of(&hashes) == group.digest { Ok(hashes) } else { Err(Miss::Altered) }
        };
        Box::pin(self.hashes[at].get_or_try_init(fetch)).await.map(Some)
    }

    async fn read(&self, group: &Group, range: std::ops::Range<u64>) -> Result<(Bytes, u32), Miss> {
        let read =
            Read { group: group.id, offset: range.start, bytes: (range.end - range.start) as u32 };
        let (queue, bytes) =
            self.net.exchange(group.holder, &read, Bytes::new(), READ_TIMEOUT).await?;
        Ok((bytes, queue.waiting))
    }

    fn shortfall(&self, misses: &[(PeerId, Miss)]) -> Error {
        let registry = self.net.registry();
        let error = Error::unavailable(match self.part.shape.need() {
            1 => "no replica can be read".to_owned(),
            need => format!("fewer than the {need} fragments that it needs can be read"),
        });
        misses.iter().fold(error, |error, (holder, miss)| {
            error.note(format!("{}: {miss}", registry.name_of(*holder)))
        })
    }
}
