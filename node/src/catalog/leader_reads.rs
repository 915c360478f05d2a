//! Proves that this manager still leads, for the reads that wait on it.
//!
//! It does if a majority has its vote at some time after those reads began. So it asks the nearest
//! followers that make one. If any is slow or differs, a round of heartbeats goes to all. A lease
//! would save the question, but only on clocks that never stop.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use openraft::raft::linearizable_read::LinearizerOption;
use strew_protocol::calls::Fault;
use strew_protocol::calls::reads::ShowVote;
use strew_protocol::{Level, SeatId};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::Manager;
use super::manager::Waiter;
use super::read_index::Lead;
use crate::batching::gather;

const READS_PER_ROUND: usize = 256;
/// On a LAN, a follower that takes longer is not worth waiting for while another may answer.
const PATIENCE: Duration = Duration::from_millis(50);
/// After a question that failed, heartbeats are used for this long.
const REST: Duration = Duration::from_secs(2);

impl Manager {
    /// One proof serves every read that was waiting when it began.
    pub(super) async fn batch_readers(self: Arc<Self>, mut queue: mpsc::Receiver<Waiter<u64>>) {
        let mut waiters = Vec::new();
        let mut resting_until = Instant::now();
        while gather(&mut queue, &mut waiters, READS_PER_ROUND).await {
            let mut index = None;
            // Only heartbeats tell a leader that was cut off that it is heard again.
            if resting_until <= Instant::now() && !self.timers.is_cut_off() {
                index = self.prove_by_votes().await;
                if index.is_none() {
                    resting_until = Instant::now() + REST;
                }
            }
            let result = match index {
                Some(index) => Ok(index),
                None => self.prove_by_heartbeats().await,
            };
            waiters.drain(..).for_each(|waiter| drop(waiter.send(result.clone())));
        }
    }

    /// Gives the index of the last committed entry, once the tables have it.
    async fn prove_by_votes(&self) -> Option<u64> {
        let lead = self.lead().await.ok()?;
        let committed = lead.committed_in_own_term()?;
        let ask = |seat: SeatId| {
            let patience = PATIENCE + 2 * self.net.round_trip(seat.peer);
            self.network.call(seat, ShowVote::default(), patience)
        };
        let answers = join_all(self.nearest_majority(&lead)?.into_iter().map(ask)).await;
        if !answers.into_iter().all(|answer| answer.is_ok_and(|vote| vote == Some(lead.vote))) {
            return None;
        }
        let is_applied = timeout(self.timers.answer_within(), self.until_applied(committed)).await;
        is_applied.ok().filter(|&is_applied| is_applied)?;
        self.machine.flush_through(committed.2).await.ok().map(|()| committed.2)
    }

    /// The fewest followers that make a majority with this manager.
    fn nearest_majority(&self, lead: &Lead) -> Option<BTreeSet<SeatId>> {
        let can_answer = |seat: &SeatId| {
            seat.peer != self.cluster.me()
                && self.net.is_connected(seat.peer)
                // The call is as new as this level, though it does not need the catalog to have it.
                && self.cluster.knows_level(seat.peer, Level::CHAINS)
        };
        let mut voters: Vec<_> = lead.voters().filter(can_answer).collect();
        voters.sort_by_cached_key(|seat| self.net.round_trip(seat.peer));
        let mut nearest = voters.into_iter();
        let mut chosen = BTreeSet::new();
        while !lead.is_majority_with(&chosen) {
            chosen.insert(nearest.next()?);
        }
        Some(chosen)
    }

    async fn prove_by_heartbeats(&self) -> Result<u64, Fault> {
        // An answer of no age at all is one to a heartbeat that is sent now.
        let fresh_round = LinearizerOption::new(Some(Duration::ZERO), true);
        let option = fresh_round.with_wait_timeout(self.timers.answer_within());
        let confirmed = self.raft.ensure_linearizable(option).await;
        confirmed.map(|read| read.index()).map_err(|_| self.not_leader())
    }
}
