//! Sends Raft's messages.

use std::sync::Arc;
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::{SnapshotOf, VoteOf};
use openraft::{AnyError, EmptyNode, RaftNetworkFactory, RaftNetworkV2};
use strew_protocol::calls::Call;
use strew_protocol::calls::consensus::{
    Appended, InstallSnapshot, LeaveSeat, LogId, RequestVote, SnapshotPage, To, TransferLeader,
    Vote,
};
use strew_protocol::calls::peer::Ping;
use strew_protocol::limits::KIB;
use strew_protocol::log::AppendEntries;
use strew_protocol::{Epoch, PeerId, SeatId};

use super::Types;
use super::convert::{from_entry, from_log_id, from_meta, from_vote, to_log_id, to_vote};
use super::machine::SnapshotData;
use crate::catalog::apply_watch::ApplyWatch;
use crate::net::{CallError, Net};
use crate::tasks::blocking;

/// Both are long, since a dead link is found by its silence and not by these.
const VOTE_TIMEOUT: Duration = Duration::from_secs(30);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(60);
/// After a snapshot has arrived, so that its follower can begin on the log.
const LOG_KEPT_FOR: Duration = Duration::from_secs(10);
const PAGE_BYTES: usize = 256 * KIB;

/// The way to the other managers of one catalog.
#[derive(Clone)]
pub struct Network {
    pub net: Arc<Net>,
    pub epoch: Epoch,
    pub apply_watch: Arc<ApplyWatch>,
}

/// The way to one other manager.
pub struct Link {
    network: Network,
    to: SeatId,
    /// The last entry that the follower said it had synced.
    acknowledged: Option<LogId>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Link;

    async fn new_client(&mut self, to: SeatId, _: &EmptyNode) -> Link {
        Link { network: self.clone(), to, acknowledged: None }
    }
}

impl Network {
    /// A manager that was put back on an older release would drop from the log what it does not know.
    /// So it is sent nothing, and its answers do not count.
    pub async fn call<M>(
        &self,
        to: SeatId,
        message: M,
        timeout: Duration,
    ) -> Result<<To<M> as Call>::Reply, Unreachable<Types>>
    where
        To<M>: Call,
    {
        let unreachable = |error: CallError| Unreachable::new(&error);
        // A leader does not wait for its own sync, so one whose disk hangs would keep its seat.
        if self.net.disk.is_hung() {
            return Err(Unreachable::new(&AnyError::error("this peer's disk is hung")));
        }
        // Its release is known from the greeting, and may have changed while it was away.
        if !self.net.is_connected(to.peer) {
            self.net.call(to.peer, &Ping {}, timeout).await.map_err(unreachable)?;
        }
        self.check_level(to.peer)?;
        let call = To { seat: to.incarnation, epoch: self.epoch, message };
        let reply = self.net.call(to.peer, &call, timeout).await.map_err(unreachable)?;
        self.check_level(to.peer).map(|()| reply)
    }

    fn check_level(&self, peer: PeerId) -> Result<(), Unreachable<Types>> {
        match self.net.cluster().knows_level(peer, self.apply_watch.totals().level) {
            true => Ok(()),
            false => Err(Unreachable::new(&AnyError::error("its release is too old"))),
        }
    }
}

impl Link {
    async fn call<M>(
        &self,
        message: M,
        timeout: Duration,
    ) -> Result<<To<M> as Call>::Reply, Unreachable<Types>>
    where
        To<M>: Call,
    {
        self.network.call(self.to, message, timeout).await
    }

    async fn send_snapshot(
        &self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
    ) -> Result<VoteOf<Types>, Unreachable<Types>> {
        let SnapshotData::Outgoing(rows, loan) = snapshot.snapshot else {
            return Err(Unreachable::new(&AnyError::error("a staged snapshot cannot be sent")));
        };
        let (rows, transfer) = (Arc::new(rows), rand::random());
        let (mut after, mut pages) = (None::<bytes::Bytes>, 0);
        loop {
            let rows = rows.clone();
            let page = blocking(move || rows.export(after.as_deref(), PAGE_BYTES)).await;
            let rows = page.map_err(|error| Unreachable::new(&error))?;
            let Some((last, _)) = rows.last() else { break };
            after = Some(last.clone());
            self.call(SnapshotPage { transfer, number: pages, rows }, TRANSFER_TIMEOUT).await?;
            pages += 1;
        }
        let install = InstallSnapshot {
            transfer,
            pages,
            vote: from_vote(vote),
            progress: from_meta(&snapshot.meta),
        };
        let answer = self.call(install, TRANSFER_TIMEOUT).await?;
        self.network.net.spawn(async move {
            tokio::time::sleep(LOG_KEPT_FOR).await;
            drop(loan);
        });
        Ok(if answer == from_vote(vote) { vote } else { self.vote_to_heed(answer) })
    }

    /// The higher vote that a follower answered with. After a restore it may be one for this very
    /// manager, from a term that it has forgotten. openraft would then go on leading in its old
    /// term, so it is told of a vote for the follower, which makes it step down.
    fn vote_to_heed(&self, vote @ Vote(term, candidate, _): Vote) -> VoteOf<Types> {
        let is_own = candidate.peer == self.network.net.me();
        to_vote(if is_own { Vote(term, self.to, false) } else { vote })
    }
}

impl RaftNetworkV2<Types> for Link {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let previous = request.prev_log_id.map(from_log_id);
        let entries: Vec<_> = request.entries.into_iter().map(from_entry).collect();
        let last = entries.last().map(|entry| entry.id);
        let append = AppendEntries::new(
            from_vote(request.vote),
            previous,
            entries,
            request.leader_commit.map(from_log_id),
        );
        Ok(match self.call(append, TRANSFER_TIMEOUT).await? {
            Appended::All => {
                self.acknowledged = self.acknowledged.max(last);
                AppendEntriesResponse::Success
            }
            Appended::Through(through) => {
                AppendEntriesResponse::PartialSuccess(through.map(to_log_id))
            }
            Appended::Conflict if previous.is_some() && previous <= self.acknowledged => {
                // Its disk has forgotten what it promised, so it must come back as a learner.
                self.call(LeaveSeat { since: u64::MAX }, VOTE_TIMEOUT).await?;
                return Err(Unreachable::new(&AnyError::error(
                    "it lost entries that it had synced",
                ))
                .into());
            }
            Appended::Conflict => AppendEntriesResponse::Conflict,
            Appended::HigherVote(vote) => {
                AppendEntriesResponse::HigherVote(self.vote_to_heed(vote))
            }
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        // A manager stands only after a handover or a pre-vote, so no voter need wait out its lease.
        let request = RequestVote {
            vote: from_vote(request.vote),
            last: request.last_log_id.map(from_log_id),
            trial: false,
            handover: true,
        };
        let voted = self.call(request, VOTE_TIMEOUT).await?;
        Ok(VoteResponse::new(to_vote(voted.vote), voted.last.map(to_log_id), voted.granted))
    }

    async fn full_snapshot(
        &mut self,
        vote: VoteOf<Types>,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        tokio::select! {
            sent = self.send_snapshot(vote, snapshot) => Ok(SnapshotResponse { vote: sent? }),
            closed = cancel => Err(closed.into()),
        }
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let (vote, last) =
            (from_vote(*request.from_leader()), request.last_log_id().copied().map(from_log_id));
        self.call(TransferLeader { vote, successor: *request.to_node_id(), last }, VOTE_TIMEOUT)
            .await?;
        Ok(Ok(()))
    }
}
