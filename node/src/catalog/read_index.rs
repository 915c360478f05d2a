//! Tells a follower how far it must apply the log before it reads. `follower_reads` is the other side.
//!
//! A leader may answer a read once a majority is known to have heeded it after the read began. The
//! follower's call shows its vote from such a time, so where the two of them are a majority no round
//! of heartbeats is needed. No clock is trusted.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use openraft::ServerState;
use openraft::type_config::alias::StoredMembershipOf;
use parking_lot::Mutex;
use strew_protocol::calls::Fault;
use strew_protocol::calls::consensus::{LogId, Vote};
use strew_protocol::calls::reads::{ReadIndex, ReadPoint};
use strew_protocol::limits::MAX_BATCH_GROUPS;
use strew_protocol::{Error, PeerId, PeerState, SeatId};
use tokio::time::Instant;

use super::raft::{Types, from_log_id, from_vote};
use super::{Manager, Service};

/// The list of absent members takes longer to make in a larger cluster, and so is kept for longer.
const ABSENT_KEPT_PER_MEMBER: Duration = Duration::from_micros(25);

type Absent = Vec<(PeerId, PeerState)>;

/// The members that the leader did not hear from, and until when that may be repeated.
#[derive(Default)]
pub(super) struct AbsentCache(Mutex<Option<(Instant, Absent)>>);

impl Service {
    pub(super) async fn read_index(
        self: Arc<Self>,
        caller: PeerId,
        call: ReadIndex,
    ) -> Result<ReadPoint, Fault> {
        let manager = self.supervisor.leader()?;
        self.supervisor.check_caller(caller)?;
        if call.epoch != manager.seat_epoch() || !self.cluster.knows_level(caller, manager.level())
        {
            return Err(not_following());
        }
        let follower = SeatId { peer: caller, incarnation: call.seat };
        let committed = manager.committed_for(follower, call.vote).await?;
        call.read.iter().take(MAX_BATCH_GROUPS).for_each(|&read| self.popularity.count(read));
        let mut point = ReadPoint::new(committed, self.cluster.registry().version);
        point.absent = self.absent_members(&manager)?;
        point.given = self.subscribers.all_given(caller);
        Ok(point)
    }

    /// A holder's state, if readers should ask it last.
    pub(super) fn absence(&self, holder: PeerId) -> Option<(PeerId, PeerState)> {
        let state = self.liveness.state_for_readers(holder)?;
        matches!(state, PeerState::Suspect | PeerState::Down).then_some((holder, state))
    }

    fn absent_members(&self, manager: &Manager) -> Result<Absent, Fault> {
        let mut cache = manager.absent.0.lock();
        cache.take_if(|(until, _)| *until <= Instant::now());
        let (_, absent) = cache.get_or_insert_with(|| {
            let members = &self.cluster.registry().members;
            let until = Instant::now() + ABSENT_KEPT_PER_MEMBER * members.len() as u32;
            (until, members.keys().filter_map(|&member| self.absence(member)).collect())
        });
        if absent.len() > MAX_BATCH_GROUPS {
            // A lookup names only its own object's holders, which then costs less.
            return Err(Error::unavailable("too many members are absent to name them all").into());
        }
        Ok(absent.clone())
    }
}

/// What Raft says of this manager's lead, at one moment.
pub(super) struct Lead {
    me: SeatId,
    is_leader: bool,
    pub vote: Vote,
    committed: Option<LogId>,
    membership: Arc<StoredMembershipOf<Types>>,
}

impl Lead {
    /// Until it has committed an entry, a new leader does not know how far its predecessor had.
    pub fn committed_in_own_term(&self) -> Option<LogId> {
        let is_own = |&LogId(term, leader, _): &LogId| (term, leader) == (self.vote.0, self.me);
        self.committed.filter(|committed| self.is_leader && is_own(committed))
    }

    pub fn voters(&self) -> impl Iterator<Item = SeatId> {
        self.membership.voter_ids()
    }

    pub fn is_majority_with(&self, followers: &BTreeSet<SeatId>) -> bool {
        let seats = followers.iter().copied().chain([self.me]).collect();
        are_majority(seats, self.membership.membership().get_joint_config())
    }
}

impl Manager {
    /// An entry at or after every write that was answered before `follower` read its `vote`.
    async fn committed_for(&self, follower: SeatId, vote: Vote) -> Result<LogId, Fault> {
        let lead = self.lead().await?;
        lead.membership.get_node(&follower).ok_or_else(not_following)?;
        let is_proved = lead.vote == vote && lead.is_majority_with(&[follower].into());
        if let Some(committed) = lead.committed_in_own_term().filter(|_| is_proved) {
            return Ok(committed);
        }
        self.confirm_lead().await?;
        self.lead().await?.committed.ok_or_else(|| self.not_leader())
    }

    pub(super) async fn lead(&self) -> Result<Lead, Fault> {
        let me = *self.raft.node_id();
        let looking = self.raft.with_raft_state(move |state| Lead {
            me,
            is_leader: state.server_state == ServerState::Leader,
            vote: from_vote(*state.vote_ref()),
            committed: state.local_committed().copied().map(from_log_id),
            membership: state.membership_state.effective().clone(),
        });
        looking.await.map_err(|_| self.not_leader())
    }
}

/// While the voters change there are two sets of them, and each could elect a leader.
fn are_majority(seats: BTreeSet<SeatId>, configs: &[BTreeSet<SeatId>]) -> bool {
    !configs.is_empty()
        && configs.iter().all(|voters| 2 * voters.intersection(&seats).count() > voters.len())
}

fn not_following() -> Fault {
    Error::unavailable("the caller does not follow this catalog").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seats(peers: &[u64]) -> BTreeSet<SeatId> {
        peers.iter().map(|&peer| SeatId { peer: PeerId(peer), incarnation: 0 }).collect()
    }

    #[test]
    fn two_are_a_majority_of_three_but_not_of_five() {
        assert!(are_majority(seats(&[1, 2]), &[seats(&[1, 2, 3])]));
        assert!(!are_majority(seats(&[1, 2]), &[seats(&[1, 2, 3, 4, 5])]));
    }

    #[test]
    fn a_learner_does_not_count() {
        assert!(!are_majority(seats(&[1, 4]), &[seats(&[1, 2, 3])]));
    }

    #[test]
    fn both_sets_count_while_the_voters_change() {
        assert!(!are_majority(seats(&[1, 2]), &[seats(&[1, 2, 3]), seats(&[1, 3, 4])]));
    }
}
