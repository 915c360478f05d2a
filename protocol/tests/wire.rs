//! Pins every call. Each line of `wire.txt` is a call's number, a request and its reply, as
//! peers send them. Add lines, and change none.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use data_encoding::HEXLOWER;
use serde::Serialize;
use serde::de::DeserializeOwned;
use strew_protocol::calls::consensus::To;
use strew_protocol::calls::control::Within;
use strew_protocol::calls::{Call, Fault, consensus, control, holder, leader, peer, stale};
use strew_protocol::encoding::{decode, encode};
use strew_protocol::{admission, command};

/// So a new field must be left out while it has its default.
fn comes_back<T: Serialize + DeserializeOwned>(hex: &str, method: u16) {
    let value: T = decode(&HEXLOWER.decode(hex.as_bytes()).unwrap())
        .unwrap_or_else(|error| panic!("call {method}: {error}"));
    assert_eq!(HEXLOWER.encode(&encode(&value)), hex, "call {method}");
}

/// Gives how many lines the call has.
fn pinned<C: Call>() -> usize {
    let start = format!("{} ", C::METHOD);
    let lines: Vec<_> = include_str!("wire.txt")
        .lines()
        .filter_map(|line| line.strip_prefix(&start)?.split_once(' '))
        .collect();
    assert!(!lines.is_empty(), "call {} is not pinned", C::METHOD);
    for (request, reply) in &lines {
        comes_back::<C>(request, C::METHOD);
        comes_back::<Result<C::Reply, Fault>>(reply, C::METHOD);
    }
    lines.len()
}

macro_rules! count_pinned {
    ($($call:ty),* $(,)?) => { 0 $(+ pinned::<$call>())* };
}

#[test]
fn every_call_is_pinned() {
    let checked = count_pinned! {
        peer::Ping, peer::Briefing, peer::Claims, strew_protocol::Heartbeat,
        holder::Reserve, holder::Append, holder::Store,
        holder::Read, holder::Notify, holder::Renew, holder::Committed, holder::Mend, holder::Check,
        holder::TakeStock, holder::Witness, command::Proposal, leader::Lookup, leader::List,
        leader::Place, leader::Complete, leader::Settle, leader::Survey, leader::FetchRegistry,
        admission::Application, leader::Holdings, leader::Dependents, leader::ReportReads,
        leader::Confer, leader::Follow, leader::Find, leader::Uploads, leader::Pieces,
        leader::FetchSecret, leader::Invites, To<consensus::AppendEntries>,
        To<consensus::RequestVote>, To<consensus::SnapshotPage>, To<consensus::InstallSnapshot>,
        To<consensus::TransferLeader>, consensus::TakeSeat, To<consensus::LeaveSeat>,
        consensus::Probe, consensus::Export, Within<control::Put>, Within<control::Get>,
        Within<control::Stat>, Within<leader::List>, Within<control::Delete>,
        Within<control::UpdateMeta>, Within<control::Buckets>, Within<control::ReportStatus>,
        Within<control::NewInvite>, Within<control::Scrub>, Within<control::Drain>,
        Within<control::Remove>, Within<control::Recover>, Within<leader::Follow>,
        Within<leader::Find>, Within<control::ConfigureBucket>, Within<control::RemoveBucket>,
        Within<control::ListOutbox>, Within<control::DropQueued>, Within<control::BeginUpload>,
        Within<leader::Uploads>, Within<leader::Pieces>, Within<control::FinishUpload>,
        Within<control::AbortUpload>, Within<control::CreateKey>, Within<control::ListKeys>,
        Within<control::RevokeKey>, Within<control::ResolveKey>, Within<control::CheckBucket>,
        Within<leader::Invites>, Within<control::RevokeInvite>,
        stale::ListHeld, Within<stale::ListStale>,
    };
    assert_eq!(checked, include_str!("wire.txt").lines().count());
}

#[test]
fn the_richer_form_of_a_call_has_its_old_bytes_while_it_says_no_more() {
    use strew_protocol::calls::extensions::{RecoveryOptions, Removal, WithHistory};
    use strew_protocol::{Beat, Extended, log};
    pinned::<Beat>();
    pinned::<WithHistory<leader::Settle>>();
    pinned::<Extended<leader::Survey>>();
    pinned::<Extended<leader::Dependents, Removal>>();
    pinned::<Extended<leader::Confer>>();
    pinned::<To<log::AppendEntries>>();
    pinned::<Extended<consensus::Probe, RecoveryOptions>>();
    pinned::<Within<Extended<control::ReportStatus>>>();
    pinned::<Within<Extended<control::Recover, RecoveryOptions>>>();
}
