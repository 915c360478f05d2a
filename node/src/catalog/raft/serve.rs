//! Receives Raft's messages.

use std::sync::Arc;

use openraft::Snapshot;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest,
};
use strew_protocol::calls::Fault;
use strew_protocol::calls::consensus::{
    Appended, InstallSnapshot, LogId, RequestVote, SnapshotPage, To, TransferLeader, Vote, Voted,
};
use strew_protocol::calls::reads::ShowVote;
use strew_protocol::log::AppendEntries;
use strew_protocol::{Error, PeerId};

use super::STAGING;
use super::convert::{from_log_id, from_vote, to_entry, to_log_id, to_meta, to_vote};
use super::machine::SnapshotData;
use crate::catalog::RaftSupervisor;
use crate::net::Router;
use crate::storage::{Durability, Imported};

/// The snapshot that is arriving.
#[derive(Default, PartialEq)]
pub struct Staging {
    transfer: u64,
    pages: u64,
}

pub fn serve(router: &Router, seat: &Arc<RaftSupervisor>) {
    router.on(seat, append_entries);
    router.on(seat, request_vote);
    router.on(seat, show_vote);
    router.on(seat, stage_page);
    router.on(seat, install_snapshot);
    router.on(seat, transfer_leader);
}

async fn append_entries(
    seat: Arc<RaftSupervisor>,
    caller: PeerId,
    call: To<AppendEntries>,
) -> Result<Appended, Fault> {
    let (manager, append) = seat.addressed(caller, call)?;
    let first = append.previous.map_or(0, |previous| previous.2.saturating_add(1));
    if !append.entries.iter().zip(first..).all(|(entry, index)| entry.id.2 == index) {
        return Err(Error::invalid("the entries are not consecutive").into());
    }
    let applied = manager.last_applied();
    let mut ids = append.previous.into_iter().chain(append.entries.iter().map(|entry| entry.id));
    if ids.any(|id| applied.is_some_and(|applied| would_undo(id, applied))) {
        let error = "its log lacks entries that were committed, so it was restored from a copy";
        return Err(Error::refused(error).into());
    }
    let request = AppendEntriesRequest {
        vote: to_vote(append.vote),
        prev_log_id: append.previous.map(to_log_id),
        entries: append.entries.into_iter().map(to_entry).collect(),
        leader_commit: append.commit.map(to_log_id),
    };
    let _in_hand = manager.timers.begin_message();
    let response = manager.raft.append_entries(request).await.map_err(Error::unavailable_from)?;
    if !matches!(response, AppendEntriesResponse::HigherVote(_)) {
        manager.timers.heard_leader(caller);
    }
    Ok(match response {
        AppendEntriesResponse::Success => Appended::All,
        AppendEntriesResponse::PartialSuccess(through) => {
            Appended::Through(through.map(from_log_id))
        }
        AppendEntriesResponse::Conflict => Appended::Conflict,
        AppendEntriesResponse::HigherVote(vote) => Appended::HigherVote(from_vote(vote)),
    })
}

/// Whether a leader's log has a later leader's entry in a place where this manager has applied one.
fn would_undo(LogId(term, leader, index): LogId, applied: LogId) -> bool {
    index <= applied.2 && (term, leader) > (applied.0, applied.1)
}

async fn request_vote(
    seat: Arc<RaftSupervisor>,
    caller: PeerId,
    call: To<RequestVote>,
) -> Result<Voted, Fault> {
    let (manager, request) = seat.addressed(caller, call)?;
    let trial = manager.timers.answer_trial(&request);
    if request.trial || !(request.handover || trial.granted) {
        return Ok(trial);
    }
    let request = VoteRequest {
        vote: to_vote(request.vote),
        last_log_id: request.last.map(to_log_id),
        // The lease that counts is the timers', and not openraft's own.
        leadership_transfer: true,
    };
    let _in_hand = manager.timers.begin_message();
    let response = manager.raft.vote(request).await.map_err(Error::unavailable_from)?;
    if response.vote_granted {
        manager.timers.voted_for(caller);
    }
    Ok(Voted {
        vote: from_vote(response.vote),
        granted: response.vote_granted,
        last: response.last_log_id.map(from_log_id),
    })
}

async fn show_vote(
    seat: Arc<RaftSupervisor>,
    caller: PeerId,
    call: To<ShowVote>,
) -> Result<Option<Vote>, Fault> {
    Ok(seat.addressed(caller, call)?.0.raft_log.vote())
}

async fn stage_page(
    seat: Arc<RaftSupervisor>,
    caller: PeerId,
    call: To<SnapshotPage>,
) -> Result<(), Fault> {
    let (manager, SnapshotPage { transfer, number, rows }) = seat.addressed(caller, call)?;
    let mut staging = manager.staging.lock().await;
    if number > 0 && *staging != (Staging { transfer, pages: number }) {
        return Err(overtaken());
    }
    *staging = Staging::default();
    let rows = Imported::check(rows)
        .map_err(|error| Error::invalid(error).context("the leader's catalog is damaged"))?;
    let writing = manager.store.run(move |database| {
        if number == 0 {
            database.clear(STAGING)?;
        }
        database.write_blocking(Durability::Later, |transaction| {
            transaction.rows(STAGING).map(|mut staged| staged.import(&rows))
        })
    });
    writing.await?;
    *staging = Staging { transfer, pages: number + 1 };
    Ok(())
}

async fn install_snapshot(
    seat: Arc<RaftSupervisor>,
    caller: PeerId,
    call: To<InstallSnapshot>,
) -> Result<Vote, Fault> {
    let (manager, InstallSnapshot { transfer, pages, vote, progress }) =
        seat.addressed(caller, call)?;
    let mut staging = manager.staging.clone().lock_owned().await;
    if pages == 0 || *staging != (Staging { transfer, pages }) {
        return Err(overtaken());
    }
    *staging = Staging::default();
    let snapshot = Snapshot { meta: to_meta(&progress), snapshot: SnapshotData::Staged(staging) };
    let response = manager
        .raft
        .install_full_snapshot(to_vote(vote), snapshot)
        .await
        .map_err(Error::unavailable_from)?;
    Ok(from_vote(response.vote))
}

async fn transfer_leader(
    seat: Arc<RaftSupervisor>,
    caller: PeerId,
    call: To<TransferLeader>,
) -> Result<(), Fault> {
    let (manager, TransferLeader { vote, successor, last }) = seat.addressed(caller, call)?;
    let request = TransferLeaderRequest::new(to_vote(vote), successor, last.map(to_log_id));
    let handled =
        manager.raft.handle_transfer_leader(request).await.map_err(Error::unavailable_from)?;
    Ok(handled.map_err(Error::unavailable_from)?)
}

fn overtaken() -> Fault {
    Error::unavailable("another snapshot has overtaken this one").into()
}
