//! Between openraft's types and the ones that we store and send.

use std::collections::BTreeSet;

use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, SnapshotMetaOf, StoredMembershipOf, VoteOf};
use openraft::{EmptyNode, EntryPayload};
use strew_protocol::SeatId;
use strew_protocol::calls::consensus::{LogId, Membership, Progress, Vote};
use strew_protocol::log::{Content, Entry};

use super::Types;

pub fn to_vote(Vote(term, node_id, committed): Vote) -> VoteOf<Types> {
    openraft::Vote { leader_id: LeaderId { term, node_id }, committed }
}

pub fn from_vote(vote: VoteOf<Types>) -> Vote {
    Vote(vote.leader_id.term, vote.leader_id.node_id, vote.committed)
}

pub fn to_log_id(LogId(term, node_id, index): LogId) -> LogIdOf<Types> {
    openraft::LogId { leader_id: LeaderId { term, node_id }, index }
}

pub fn from_log_id(id: LogIdOf<Types>) -> LogId {
    LogId(id.leader_id.term, id.leader_id.node_id, id.index)
}

pub fn to_membership(membership: &Membership) -> openraft::Membership<SeatId, EmptyNode> {
    let voters =
        membership.voters.iter().map(|set| set.iter().copied().collect::<BTreeSet<_>>()).collect();
    openraft::Membership::new_with_defaults(voters, membership.learners.iter().copied())
}

pub fn from_membership(membership: &openraft::Membership<SeatId, EmptyNode>) -> Membership {
    let voters =
        membership.get_joint_config().iter().map(|set| set.iter().copied().collect()).collect();
    Membership { voters, learners: membership.learner_ids().collect() }
}

pub fn to_entry(entry: Entry) -> EntryOf<Types> {
    let payload = match entry.content {
        Content::Blank => EntryPayload::Blank,
        Content::Batch(batch) => EntryPayload::Normal(batch),
        Content::Membership(membership) => EntryPayload::Membership(to_membership(&membership)),
    };
    openraft::Entry { log_id: to_log_id(entry.id), payload }
}

pub fn from_entry(entry: EntryOf<Types>) -> Entry {
    let content = match entry.payload {
        EntryPayload::Blank => Content::Blank,
        EntryPayload::Normal(batch) => Content::Batch(batch),
        EntryPayload::Membership(membership) => Content::Membership(from_membership(&membership)),
    };
    Entry::new(from_log_id(entry.log_id), content)
}

pub fn to_meta(progress: &Progress) -> SnapshotMetaOf<Types> {
    let membership = match progress.membership_at {
        Some(at) => StoredMembershipOf::<Types>::new(
            Some(to_log_id(at)),
            to_membership(&progress.membership),
        ),
        None => StoredMembershipOf::<Types>::default(),
    };
    openraft::SnapshotMeta {
        last_log_id: progress.applied.map(to_log_id),
        last_membership: membership,
    }
}

pub fn from_meta(meta: &SnapshotMetaOf<Types>) -> Progress {
    Progress {
        applied: meta.last_log_id.map(from_log_id),
        membership_at: meta.last_membership.log_id().map(from_log_id),
        membership: from_membership(meta.last_membership.membership()),
    }
}

/// Where a founded or recovered catalog begins: as if from a snapshot, with one voter.
pub fn start_of_epoch(founder: SeatId) -> Progress {
    let start = Some(LogId(1, founder, 1));
    Progress {
        applied: start,
        membership_at: start,
        membership: Membership { voters: vec![vec![founder]], learners: Vec::new() },
    }
}
