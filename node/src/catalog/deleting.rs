//! Deletes many objects with few entries of the log.

use std::collections::VecDeque;
use std::time::Duration;

use futures::StreamExt;
use strew_protocol::command::{Command, Condition, Outcome, Proposal, Rejection, Stamp};
use strew_protocol::limits::{MAX_BATCH_GROUPS, MAX_OPEN_WRITES};
use strew_protocol::{Epoch, Error, Name, ObjectName, Result};

use super::client::RETRY_PAUSE;
use super::{Catalogs, OpenWrite};
use crate::tasks::Deadline;

/// All batches together leave half of the open writes to others.
pub(super) const MAX_BATCHED_DELETES: usize = MAX_OPEN_WRITES / 2;
/// For a leader that takes no batches.
const SINGLES_AT_ONCE: usize = 32;
/// A batch that holds some writes waits only this long for more, so it cannot deadlock with another.
const GATHER_FOR: Duration = Duration::from_millis(10);

impl Catalogs {
    /// Gives for each name, in order, what [`Self::change`] would give for its delete.
    pub async fn delete_all(
        &self,
        zone: &Name,
        names: &[ObjectName],
        deadline: Deadline,
    ) -> Vec<Result<Outcome>> {
        let mut epoch = self.cluster.latest_epoch(zone);
        let mut results = Vec::with_capacity(names.len());
        let mut left: VecDeque<_> = names.iter().map(delete).enumerate().collect();
        while !left.is_empty() {
            let (taken, committed) = self.delete_first(zone, &left, epoch, deadline).await;
            let outcomes = match committed {
                Ok(Some(outcomes)) => outcomes,
                Ok(None) => break,
                Err(error) => {
                    results.extend(left.drain(..taken).map(|(at, _)| (at, Err(error.clone()))));
                    continue;
                }
            };
            let is_outrun = |outcome: &Outcome| matches!(outcome, Err(Rejection::OldRun(_)));
            let may_retry = outcomes.iter().any(is_outrun) && deadline.pause(RETRY_PAUSE).await;
            let sent_under = epoch;
            let sent: Vec<_> = left.drain(..taken).collect();
            for ((at, command), outcome) in sent.into_iter().zip(outcomes) {
                match outcome {
                    Err(Rejection::OtherEpoch(current)) if current > sent_under => {
                        epoch = epoch.max(current);
                        left.push_back((at, command));
                    }
                    Err(Rejection::OldRun(_)) if may_retry => left.push_back((at, command)),
                    outcome => results.push((at, Ok(outcome))),
                }
            }
        }
        let singles = futures::stream::iter(left)
            .map(|(at, command)| async move { (at, self.change(zone, command, deadline).await) });
        results.extend(singles.buffer_unordered(SINGLES_AT_ONCE).collect::<Vec<_>>().await);
        results.sort_by_key(|&(at, _)| at);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// Sends the first of these deletes, and says of how many the result speaks.
    async fn delete_first(
        &self,
        zone: &Name,
        deletes: &VecDeque<(usize, Command)>,
        epoch: Epoch,
        deadline: Deadline,
    ) -> (usize, Result<Option<Vec<Outcome>>>) {
        let wanted = deletes.len().min(MAX_BATCH_GROUPS).min(MAX_BATCHED_DELETES);
        let turn = self.batched_deletes.acquire_many(wanted as u32);
        let Ok(Ok(_turn)) = tokio::time::timeout(deadline.left(), turn).await else {
            let error = Error::unavailable("this peer has too many deletes under way");
            return (wanted, Err(error.note("nothing was changed; try again")));
        };
        let mut writes = match self.open_write(deadline).await {
            Ok(first) => vec![first],
            Err(error) => return (wanted, Err(error)),
        };
        let briefly = Deadline::after(GATHER_FOR);
        while writes.len() < wanted
            && let Ok(write) = self.open_write(briefly).await
        {
            writes.push(write);
        }
        let proposals = stamps(&writes, epoch).into_iter().zip(deletes);
        let proposals = proposals
            .map(|(stamp, (_, command))| Proposal { stamp: Some(stamp), command: command.clone() })
            .collect();
        (writes.len(), self.commit_all(zone, proposals, false, deadline).await)
    }
}

fn delete(name: &ObjectName) -> Command {
    Command::Delete { name: name.clone(), condition: Condition::Always }
}

/// The floor stays at the first write, or each stamp would list most of the batch as stragglers.
fn stamps(writes: &[OpenWrite], epoch: Epoch) -> Vec<Stamp> {
    let Some(first) = writes.first() else { return Vec::new() };
    let mut shared = first.stamp(epoch);
    let floor = shared.floor.min(first.id().sequence);
    shared.floor = floor;
    shared.stragglers.retain(|&sequence| sequence < floor);
    writes.iter().map(|write| Stamp { write: write.id(), ..shared.clone() }).collect()
}
