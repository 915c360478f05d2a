//! The clients. Every operation that they make is recorded, and every byte that they read is checked.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::{SmallRng, StdRng};
use rand::{Rng, RngExt, SeedableRng};
use strew_node::{Bucket, Bytes, Error, ErrorKind, Result, Version};
use tokio::time::Instant;

use super::scenario::{Mix, Workload};
use super::timeline::Timeline;
use super::{Action, Answer, Operation};

pub const BUCKET: &str = "netsim";
/// An operation that is not back by then, as through a frozen peer, is abandoned.
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);

/// Numbers the writes, and keeps the history.
pub struct Recorder {
    pub began: Instant,
    writes: AtomicU64,
    sizes: Mutex<HashMap<u64, u64>>,
    history: Mutex<Vec<Operation>>,
}

/// One peer's view of the bucket.
#[derive(Clone)]
pub struct Door {
    pub peer: String,
    pub bucket: Bucket,
}

/// What to do to a key.
#[derive(Clone, Copy)]
pub enum Request<'a> {
    Get,
    /// A put of this size; with a condition, on what was last seen.
    Put(&'a Workload, u64, Option<Seen>),
    Delete,
}

/// A key's value and version, if it had any.
pub type Seen = Option<(u64, Version)>;

impl Recorder {
    pub fn new() -> Self {
        Self {
            began: Instant::now(),
            writes: AtomicU64::new(1),
            sizes: Mutex::default(),
            history: Mutex::default(),
        }
    }

    /// The history, with times counted from `start`.
    pub fn history(&self, start: Instant) -> Vec<Operation> {
        let shift = (start - self.began).as_micros() as i64;
        let shifted = |operation: &Operation| Operation {
            called_us: operation.called_us - shift,
            returned_us: operation.returned_us - shift,
            ..operation.clone()
        };
        self.history.lock().iter().map(shifted).collect()
    }

    /// Makes one operation, and gives its answer and what it shows of the key.
    pub async fn perform(
        &self,
        door: &Door,
        workload: Option<usize>,
        key: usize,
        request: Request<'_>,
    ) -> (Answer, Option<Seen>) {
        let name = format!("k{key}");
        let (action, bytes) = match request {
            Request::Get => (Action::Get, Bytes::new()),
            Request::Delete => (Action::Delete, Bytes::new()),
            Request::Put(_, size, condition) => {
                let value = self.writes.fetch_add(1, Ordering::Relaxed);
                self.sizes.lock().insert(value, size);
                (
                    condition.map_or(Action::Put(value), |seen| Action::Swap {
                        expected: seen.map(|(value, _)| value),
                        value,
                    }),
                    content(value, size),
                )
            }
        };
        let now_us = || self.began.elapsed().as_micros() as i64;
        let called_us = now_us();
        let result =
            tokio::time::timeout(GIVE_UP_AFTER, send(&door.bucket, &name, request, bytes)).await;
        let returned_us = now_us();
        let (answer, seen) = match result
            .unwrap_or_else(|_| Err(Error::outcome_unknown("the client gave up")))
        {
            Ok((bytes, version)) => match action {
                Action::Get => self.recognise(&bytes).map_or((Answer::Garbled, None), |value| {
                    (Answer::Read(value), Some(Some((value, version))))
                }),
                Action::Put(value) | Action::Swap { value, .. } => {
                    (Answer::Done, Some(Some((value, version))))
                }
                Action::Delete => (Answer::Done, Some(None)),
            },
            Err(error) => match error.kind() {
                ErrorKind::NotFound => (Answer::NotFound, Some(None)),
                ErrorKind::ConditionFailed => (Answer::ConditionFailed, None),
                ErrorKind::Unavailable | ErrorKind::Refused => {
                    (Answer::Failed(format!("{error:#}")), None)
                }
                _ => (Answer::Unknown(format!("{error:#}")), None),
            },
        };
        self.history.lock().push(Operation {
            workload,
            peer: door.peer.clone(),
            key,
            action,
            answer: answer.clone(),
            called_us,
            returned_us,
        });
        (answer, seen)
    }

    /// The write whose bytes these are, all of them.
    fn recognise(&self, bytes: &Bytes) -> Option<u64> {
        let value = u64::from_be_bytes(*bytes.first_chunk()?);
        let size = *self.sizes.lock().get(&value)?;
        (content(value, size) == bytes).then_some(value)
    }
}

async fn send(
    bucket: &Bucket,
    key: &str,
    request: Request<'_>,
    bytes: Bytes,
) -> Result<(Bytes, Version)> {
    match request {
        Request::Get => {
            let object = bucket.get(key).await?;
            let version = object.info().version;
            Ok((object.bytes().await?, version))
        }
        Request::Delete => Ok((bytes, bucket.delete(key).await?)),
        Request::Put(workload, _, condition) => {
            let put = bucket
                .put(key, bytes)
                .policy(workload.policy.0)
                .strategy(workload.strategy)
                .ack(workload.ack);
            let put = workload.ttl.into_iter().fold(put, |put, ttl| put.ttl(ttl.0));
            let put = match condition {
                Some(Some((_, version))) => put.if_version(version),
                Some(None) => put.if_absent(),
                None => put,
            };
            Ok((Bytes::new(), put.await?.version))
        }
    }
}

/// The value, then bytes that follow from it. The period is prime, so no two stripes are alike.
pub fn content(value: u64, size: u64) -> Bytes {
    const PERIOD: usize = 4093;
    let mut pattern = vec![0; PERIOD.min(size as usize)];
    SmallRng::seed_from_u64(value).fill_bytes(&mut pattern);
    let mut bytes = pattern.repeat((size as usize).div_ceil(PERIOD));
    bytes.truncate(size as usize);
    bytes.iter_mut().zip(value.to_be_bytes()).for_each(|(byte, own)| *byte = own);
    bytes.into()
}

/// What one workload's clients share.
pub struct Script<'a> {
    pub index: usize,
    pub workload: &'a Workload,
    keys: WeightedIndex<f64>,
    kinds: WeightedIndex<u32>,
    traced: AtomicUsize,
}

impl<'a> Script<'a> {
    pub fn new(index: usize, workload: &'a Workload) -> Result<Self> {
        let Mix { get, put, swap, delete } = workload.mix;
        let keys =
            WeightedIndex::new((1..=workload.keys).map(|rank| (rank as f64).powf(-workload.zipf)))
                .map_err(Error::invalid)?;
        let kinds =
            WeightedIndex::new([get, put, swap, delete].map(u32::from)).map_err(Error::invalid)?;
        Ok(Self { index, workload, keys, kinds, traced: AtomicUsize::new(0) })
    }

    pub fn size(&self, rng: &mut StdRng) -> u64 {
        self.workload.sizes[rng.random_range(..self.workload.sizes.len())].0
    }

    /// One client, from the workload's start until `end`.
    pub async fn play(
        &self,
        recorder: &Recorder,
        door: Door,
        mut rng: StdRng,
        timeline: &Timeline,
    ) {
        let workload = self.workload;
        let end = || timeline.end_by(workload.until);
        let mut last_seen = HashMap::<usize, Seen>::new();
        let mut next = timeline.start + workload.from.0;
        loop {
            next = Instant::now()
                .max(next + Duration::from_secs_f64(rng.random_range(0.0..2.0) / workload.rate));
            if next >= end() {
                return;
            }
            tokio::time::sleep_until(next).await;
            let _under_way = timeline.operation().await;
            let traced =
                self.traced.fetch_add(1, Ordering::Relaxed).checked_rem(workload.traced_keys.len());
            let key =
                traced.map_or_else(|| self.keys.sample(&mut rng), |at| workload.traced_keys[at]);
            let request = match self.kinds.sample(&mut rng) {
                0 => Request::Get,
                1 => Request::Put(workload, self.size(&mut rng), None),
                2 => Request::Put(
                    workload,
                    self.size(&mut rng),
                    Some(last_seen.get(&key).copied().flatten()),
                ),
                _ => Request::Delete,
            };
            if let (_, Some(seen)) = recorder.perform(&door, Some(self.index), key, request).await {
                last_seen.insert(key, seen);
            }
        }
    }
}
