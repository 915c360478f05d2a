//! Raft's heartbeats and elections, timed by the measured round trips and syncs.
//!
//! A follower that has not heard from its leader for a *lease* would vote for another. A little later
//! it asks the others whether they would too, and stands only if most would, so a manager that is
//! merely cut off disturbs nobody. This is the pre-vote of Ongaro's "Consensus: Bridging Theory and
//! Practice". No time here bears on safety: reads are confirmed by a majority.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use strew_protocol::calls::consensus::{RequestVote, Vote, Voted};
use strew_protocol::calls::peer::Ping;
use strew_protocol::{PeerId, Role, SeatId};
use tokio::time::Instant;

use super::convert::{from_log_id, from_vote};
use super::{Network, Raft};
use crate::cluster::Liveness;

/// How often a leader sends heartbeats. One at a time is under way to each follower.
const HEARTBEAT_EVERY: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_millis(100);
/// On a LAN with quick disks, a lost leader is replaced 1.5 to 1.8 s after its last heartbeat.
const LEASE: Duration = Duration::from_millis(1100);
const STAND_AFTER_LEASE: Duration = Duration::from_millis(400);
const JITTER: Duration = Duration::from_millis(300);
/// A terminal lets the others stand first.
const TERMINAL_WAITS: Duration = Duration::from_millis(400);
/// Between two heartbeats there may be a round trip and a few syncs: a vote alone takes two.
const ROUND_TRIPS_PER_LEASE: u32 = 2;
const SYNCS_PER_LEASE: u32 = 5;
/// A heartbeat that is this late has the link measured again.
const MEASURE_AFTER: Duration = Duration::from_millis(500);
const MEASURE_EVERY: Duration = Duration::from_secs(1);
/// Each election that brings no leader doubles the lease, this many times at most.
const MAX_DOUBLINGS: u32 = 3;
const TRIAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Decides when this manager sends a heartbeat, and when it stands for election.
pub struct Timers {
    raft: Raft,
    network: Network,
    liveness: Arc<Liveness>,
    state: Mutex<State>,
}

/// What the timers have counted so far.
#[derive(Default)]
struct State {
    /// Since a leader or a candidate was last heeded. It is counted in ticks, so that a pause here is
    /// not blamed on them.
    silence: Duration,
    /// That leader or candidate.
    heeded: Option<PeerId>,
    /// The messages that Raft is working on. The sender waits for those, so its silence means nothing.
    in_hand: usize,
    /// The votes that were cast here since a leader was last heard.
    elections: u32,
    highest_term: u64,
    /// While leading: for how long no majority has answered.
    unanswered: Duration,
    /// While leading: whether a handover has begun.
    is_leaving: bool,
}

/// A message that Raft is working on.
pub struct InHand<'a>(&'a Timers);

impl Drop for InHand<'_> {
    fn drop(&mut self) {
        self.0.state.lock().in_hand -= 1;
    }
}

impl Timers {
    pub fn new(raft: Raft, network: Network, liveness: Arc<Liveness>) -> Self {
        Self { raft, network, liveness, state: Mutex::default() }
    }

    pub async fn run(&self) {
        tokio::join!(self.count_silence(), self.send_heartbeats(), self.call_elections());
    }

    pub fn begin_message(&self) -> InHand<'_> {
        self.state.lock().in_hand += 1;
        InHand(self)
    }

    pub fn heard_leader(&self, leader: PeerId) {
        let mut state = self.state.lock();
        state.silence = Duration::ZERO;
        state.heeded = Some(leader);
        state.elections = 0;
    }

    pub fn voted_for(&self, candidate: PeerId) {
        let mut state = self.state.lock();
        state.silence = Duration::ZERO;
        state.heeded = Some(candidate);
        state.elections += 1;
    }

    /// Sends no more heartbeats until this manager leads again.
    pub fn fall_silent(&self) {
        self.state.lock().is_leaving = true;
    }

    /// Whether this manager has no leader that it hears, and no election under way.
    pub fn is_open_to_election(&self) -> bool {
        if self.is_leader() {
            return self.is_cut_off();
        }
        let lease = self.lease();
        let state = self.state.lock();
        state.heeded.is_none() || state.silence >= lease
    }

    /// Whether this manager leads, but has long had no answer from a majority.
    pub fn is_cut_off(&self) -> bool {
        let unanswered = self.state.lock().unanswered;
        unanswered >= LEASE && unanswered >= self.answer_within()
    }

    /// How long a working majority may take to answer a leader.
    pub fn answer_within(&self) -> Duration {
        self.lease_for(&self.other_voters())
    }

    /// This manager's answer to a pre-vote.
    pub fn answer_trial(&self, request: &RequestVote) -> Voted {
        let last = self.raft.data_metrics().borrow_watched().last_log.map(from_log_id);
        let granted =
            self.is_open_to_election() && request.last >= last && !self.network.net.disk.is_hung();
        Voted { vote: self.vote(), granted, last }
    }

    async fn count_silence(&self) {
        let net = &self.network.net;
        let mut measured = Instant::now();
        loop {
            tokio::time::sleep(TICK).await;
            let mut state = self.state.lock();
            if state.in_hand == 0 {
                state.silence += TICK;
            }
            let late = state.heeded.filter(|_| state.silence >= MEASURE_AFTER);
            if let Some(leader) = late.filter(|&leader| net.is_connected(leader))
                && measured.elapsed() >= MEASURE_EVERY
            {
                measured = Instant::now();
                net.tell(leader, Ping {});
            }
        }
    }

    async fn send_heartbeats(&self) {
        let mut answered = None;
        loop {
            tokio::time::sleep(HEARTBEAT_EVERY).await;
            if !self.is_leader() {
                let mut state = self.state.lock();
                state.unanswered = Duration::ZERO;
                state.is_leaving = false;
                continue;
            }
            self.heard_leader(self.raft.node_id().peer);
            let latest = self.raft.data_metrics().borrow_watched().last_quorum_acked;
            let is_answered = std::mem::replace(&mut answered, latest) != latest
                || self.other_voters().is_empty();
            let unanswered = {
                let mut state = self.state.lock();
                state.unanswered =
                    if is_answered { Duration::ZERO } else { state.unanswered + HEARTBEAT_EVERY };
                state.unanswered
            };
            // A leader that cannot hear its followers falls silent by turns, so that they can elect
            // another, and so that it learns of that.
            let within = self.answer_within();
            let turn = unanswered.saturating_sub(within).as_millis() / (3 * within).as_millis();
            if (unanswered < within || turn % 2 == 1) && !self.state.lock().is_leaving {
                drop(tokio::time::timeout(TICK, self.raft.trigger().heartbeat()).await);
            }
        }
    }

    async fn call_elections(&self) {
        loop {
            let terminal_waits = if self.is_terminal() { TERMINAL_WAITS } else { Duration::ZERO };
            let delay = JITTER.mul_f64(rand::random()) + terminal_waits;
            while !self.is_time_to_stand(delay) {
                tokio::time::sleep(TICK / 2).await;
            }
            if self.wins_trial().await && self.is_time_to_stand(Duration::ZERO) {
                self.voted_for(self.raft.node_id().peer);
                drop(self.raft.trigger().elect(false).await);
            }
            tokio::time::sleep(JITTER + delay).await;
        }
    }

    fn is_time_to_stand(&self, delay: Duration) -> bool {
        let (silence, heeded) = {
            let state = self.state.lock();
            (state.silence, state.heeded)
        };
        if heeded.is_some() && silence < LEASE {
            return false;
        }
        let metrics = self.raft.server_metrics().borrow_watched().clone();
        let configs = [&metrics.membership_config, &metrics.committed_membership_config];
        let is_voter = configs.iter().any(|config| config.voter_ids().any(|id| id == metrics.id));
        if !is_voter || metrics.state == ServerState::Leader || self.network.net.disk.is_hung() {
            return false;
        }
        let is_alone = heeded.is_none() && self.other_voters().is_empty();
        is_alone || silence >= self.lease() + STAND_AFTER_LEASE + delay
    }

    /// Whether a majority would vote for this manager.
    async fn wins_trial(&self) -> bool {
        let me = *self.raft.node_id();
        let config = self.raft.server_metrics().borrow_watched().membership_config.clone();
        // Release 0.1 refuses a trial for a term below its own.
        let term = self.vote().0.max(self.state.lock().highest_term).saturating_add(1);
        let last = self.raft.data_metrics().borrow_watched().last_log.map(from_log_id);
        let request =
            &RequestVote { vote: Vote(term, me, false), last, trial: true, handover: false };
        let ask = |seat: SeatId| async move {
            let timeout = self.network.net.allow_peer(seat.peer, TRIAL_TIMEOUT);
            (seat, self.network.call(seat, request.clone(), timeout).await)
        };
        let mut answers: FuturesUnordered<_> =
            config.voter_ids().filter(|&seat| seat != me).map(ask).collect();
        let mut granted = BTreeSet::from([me]);
        loop {
            let is_majority = |voters: &BTreeSet<SeatId>| {
                2 * voters.intersection(&granted).count() > voters.len()
            };
            if config.membership().get_joint_config().iter().all(is_majority) {
                return true;
            }
            let Some((seat, answer)) = answers.next().await else { return false };
            let Ok(voted) = answer else { continue };
            granted.extend(voted.granted.then_some(seat));
            let mut state = self.state.lock();
            state.highest_term = state.highest_term.max(voted.vote.0);
        }
    }

    /// How long the leader or candidate that was last heeded may be silent.
    fn lease(&self) -> Duration {
        let (heeded, elections) = {
            let state = self.state.lock();
            (state.heeded, state.elections)
        };
        match heeded {
            Some(leader) if elections == 0 => self.lease_for(&[leader]),
            // A winner must hear from a majority, and sync once more, before anyone hears from it.
            _ => {
                let doublings = elections.saturating_sub(1).min(MAX_DOUBLINGS);
                let once = self.lease_for(&self.other_voters());
                (2 * once - LEASE) * (1 << doublings)
            }
        }
    }

    fn lease_for(&self, peers: &[PeerId]) -> Duration {
        let net = &self.network.net;
        let round_trip = peers.iter().map(|&peer| net.round_trip(peer)).max().unwrap_or_default();
        let syncs = peers.iter().map(|&peer| self.liveness.last_seen(peer).sync_time());
        let sync = syncs.fold(net.sync_time(), Duration::max);
        LEASE + round_trip * ROUND_TRIPS_PER_LEASE + sync * SYNCS_PER_LEASE
    }

    fn other_voters(&self) -> Vec<PeerId> {
        let me = *self.raft.node_id();
        self.raft.voter_ids().filter(|&seat| seat != me).map(|seat| seat.peer).collect()
    }

    fn vote(&self) -> Vote {
        from_vote(self.raft.server_metrics().borrow_watched().vote)
    }

    fn is_leader(&self) -> bool {
        self.raft.server_metrics().borrow_watched().state == ServerState::Leader
    }

    fn is_terminal(&self) -> bool {
        let registry = self.network.net.registry();
        let me = registry.members.get(&self.raft.node_id().peer);
        me.is_some_and(|member| member.profile.role == Role::Terminal)
    }
}
