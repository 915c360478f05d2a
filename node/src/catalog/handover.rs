//! A leader hands its place to a follower, which costs no election.

use std::time::Duration;

use openraft::Instant;
use openraft::async_runtime::WatchReceiver;
use strew_protocol::{PeerId, Role, SeatId};

use super::Manager;

const STOPPING_WAITS: Duration = Duration::from_millis(500);
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A peer that keeps restarting must not draw the lead to itself each time.
const SUCCESSOR_UP_FOR_S: u64 = 3;

impl Manager {
    /// For a peer that is stopping.
    pub(super) async fn step_down(&self) {
        let wait = self.net.allow(self.cluster.zone(), STOPPING_WAITS);
        if let Some(successor) = self.successor().filter(|_| self.is_leader()) {
            drop(tokio::time::timeout(wait, self.hand_over(successor)).await);
        }
    }

    /// Runs on the leader. A terminal leads only while no other manager can.
    pub async fn give_way_to_better(&self) {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            if !self.is_terminal(self.cluster.me()) {
                continue;
            }
            let is_ready = |seat: &SeatId| {
                let last_seen = self.liveness.last_seen(seat.peer);
                !self.is_terminal(seat.peer)
                    && last_seen.fresh().is_some_and(|beat| beat.uptime_s >= SUCCESSOR_UP_FOR_S)
                    && self.has_caught_up(*seat)
                    && self.answers_now(*seat)
            };
            if let Some(successor) = self.successor().filter(is_ready) {
                self.hand_over(successor).await;
            }
        }
    }

    /// openraft takes no more writes once a handover has begun, and has no way to call it off.
    /// If the successor does not stand, the followers hear no heartbeats, and elect one of themselves.
    async fn hand_over(&self, successor: SeatId) {
        self.timers.fall_silent();
        drop(self.raft.trigger().transfer_leader(successor).await);
        self.until_leading(false).await;
    }

    /// The follower that is best fit to lead: one that is heard and well, then one that is no
    /// terminal, then the best informed.
    fn successor(&self) -> Option<SeatId> {
        let replication = self.raft.data_metrics().borrow_watched().replication.clone()?;
        let followers = self.raft.voter_ids().filter(|seat| seat.peer != self.cluster.me());
        let merit = |seat: SeatId| {
            let last_seen = self.liveness.last_seen(seat.peer);
            let is_well = last_seen.fresh().is_some()
                && last_seen.vitals.disk.is_none()
                && self.cluster.knows_level(seat.peer, self.level());
            let matched = (*replication.get(&seat)?)?;
            is_well.then(|| (self.answers_now(seat), !self.is_terminal(seat.peer), matched, seat))
        };
        followers.filter_map(merit).max().map(|(.., seat)| seat)
    }

    fn answers_now(&self, follower: SeatId) -> bool {
        let answers = self.raft.data_metrics().borrow_watched().heartbeat.clone();
        let answered = answers.and_then(|answers| *answers.get(&follower)?);
        answered.is_some_and(|at| at.into_inner().elapsed() < self.timers.answer_within())
    }

    fn is_terminal(&self, peer: PeerId) -> bool {
        let registry = self.cluster.registry();
        registry.members.get(&peer).is_some_and(|member| member.profile.role == Role::Terminal)
    }
}
