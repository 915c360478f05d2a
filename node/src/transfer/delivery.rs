//! Makes one call to each holder of a part, and decides how long to wait for those that lag.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use strew_protocol::Share;
use strew_protocol::calls::{Call, Fault};
use tokio::time::{Instant, timeout_at};

use super::resume::{Missing, Outage, Resume};
use crate::net::{CallError, Net};

/// Long, since a dead link is found by its silence and not by this.
const CALL_TIMEOUT: Duration = Duration::from_secs(120);
/// A holder is left behind once it has taken this many times as long as half the others, and this
/// long at least.
const STRAGGLER_FACTOR: u32 = 4;
const STRAGGLER_FLOOR: Duration = Duration::from_secs(2);

/// Why a holder did not get its group.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("it has no room")]
    Full,
    #[error("it is much slower than the others")]
    Slow,
    #[error("{0}")]
    Failed(String),
}

/// How a part reaches its holders.
#[derive(Clone)]
pub struct PartUploader {
    pub net: Arc<Net>,
    /// Whether to wait for a straggler, because no other holder can take its place.
    pub patient: bool,
}

/// A call to the holder of a share. `target` is the caller's number for it.
pub(super) struct Request<C> {
    pub target: usize,
    pub share: Share,
    pub call: C,
    pub payload: Bytes,
}

/// How far one request has come.
enum Progress {
    UnderWay,
    /// The link failed, so it may succeed if it is sent again.
    Lost(String),
    Refused(Failure),
    Done,
}

impl Progress {
    fn of<T>(answer: Result<T, CallError>, began: Instant) -> Self {
        match answer {
            Ok(_) => Self::Done,
            Err(CallError::Fault(Fault::Full)) => Self::Refused(Failure::Full),
            Err(CallError::Fault(fault)) => Self::Refused(Failure::Failed(fault.to_string())),
            // The link was alive all that time, so a second try would fare no better.
            Err(error) if began.elapsed() >= CALL_TIMEOUT => {
                Self::Refused(Failure::Failed(error.to_string()))
            }
            Err(CallError::NotSent(cause) | CallError::NoReply(cause)) => Self::Lost(cause),
        }
    }

    fn into_failure(self) -> Option<Failure> {
        match self {
            Self::UnderWay => Some(Failure::Slow),
            Self::Lost(cause) => Some(Failure::Failed(cause)),
            Self::Refused(failure) => Some(failure),
            Self::Done => None,
        }
    }
}

impl PartUploader {
    /// Makes the calls at once, and gives the targets that failed. With `resume`, a call may be
    /// made more than once.
    pub(super) async fn call_all<C: Call<Reply = ()>>(
        &self,
        requests: Vec<Request<C>>,
        resume: Option<&Resume>,
    ) -> Vec<(usize, Failure)> {
        let send = |index: usize| {
            let Request { share, call, payload, .. } = &requests[index];
            async move {
                let _place = self.net.admit_write(share.holder, payload.len()).await;
                let began = Instant::now();
                let calling = self.net.exchange(share.holder, call, payload.clone(), CALL_TIMEOUT);
                (index, Progress::of(calling.await, began))
            }
        };
        let mut calling: FuturesUnordered<_> = (0..requests.len()).map(send).collect();
        let mut progress: Vec<_> = requests.iter().map(|_| Progress::UnderWay).collect();

        // This peer's own disk says nothing about how quick its links are.
        let is_remote = |index: usize| requests[index].share.holder != self.net.me();
        let half = (0..requests.len()).filter(|&index| is_remote(index)).count().div_ceil(2);
        let began = Instant::now();
        let mut cutoff = None;
        let mut done = 0;
        while let Some((index, ended)) = next_before(cutoff, &mut calling).await {
            if matches!(ended, Progress::Done) && is_remote(index) && !self.patient {
                done += 1;
                if done == half {
                    let patience = STRAGGLER_FLOOR.max(began.elapsed() * STRAGGLER_FACTOR);
                    cutoff = Some(Instant::now() + patience);
                }
            }
            progress[index] = ended;
        }

        let mut outage = Outage::default();
        while let Some(resume) = resume
            && Box::pin(resume.is_worth_waiting(missing(&requests, &progress), &mut outage)).await
        {
            for (index, state) in progress.iter().enumerate() {
                if matches!(state, Progress::Lost(_)) {
                    calling.push(send(index));
                }
            }
            while let Some((index, ended)) = calling.next().await {
                progress[index] = ended;
            }
        }
        let outcomes = requests.iter().zip(progress);
        outcomes.filter_map(|(request, end)| Some((request.target, end.into_failure()?))).collect()
    }
}

async fn next_before<F: Future>(
    cutoff: Option<Instant>,
    calling: &mut FuturesUnordered<F>,
) -> Option<F::Output> {
    match cutoff {
        Some(cutoff) => timeout_at(cutoff, calling.next()).await.ok()?,
        None => calling.next().await,
    }
}

fn missing<C>(requests: &[Request<C>], progress: &[Progress]) -> Missing {
    let mut missing = Missing::default();
    for (Request { share, .. }, progress) in requests.iter().zip(progress) {
        match progress {
            Progress::UnderWay => missing.slow.push(share.holder),
            Progress::Lost(_) => missing.lost.push(share.holder),
            Progress::Refused(_) => {}
            Progress::Done => missing.delivered_bits |= share.fragments.bits(),
        }
    }
    missing
}
