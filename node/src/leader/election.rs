//! The leader fills its zone's seats, one step at a time.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use strew_placement::{Availability, Candidate, elect, seats_for};
use strew_protocol::calls::consensus::{LeaveSeat, TakeSeat, To};
use strew_protocol::calls::peer::Ping;
use strew_protocol::log::Amendment;
use strew_protocol::{DiskFault, Error, Level, PeerId, Result, SeatId, Standing};
use tokio::time::Instant;

use crate::catalog::Manager;
use crate::cluster::{ClusterView, Liveness};
use crate::net::Net;

/// How long a manager may be away before its seat passes on, unless repair starts sooner.
const REPLACE_AFTER: Duration = Duration::from_secs(30);
/// A new leader may just have been cut off, so it lets heartbeats arrive before judging anyone.
pub const SETTLE_IN: Duration = Duration::from_secs(3);
/// A candidate that cannot open a catalog, or is this long in copying it, gives way to the next.
const CATCH_UP_WITHIN: Duration = Duration::from_secs(600);
const PASS_OVER_FOR: Duration = Duration::from_secs(15);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// One leader's work on the set of managers. Who leads them is Raft's matter.
struct Election<'a> {
    manager: &'a Manager,
    net: &'a Net,
    cluster: &'a ClusterView,
    liveness: &'a Liveness,
    replace_after: Duration,
    began: Instant,
    passed_over: Mutex<HashMap<PeerId, Instant>>,
    learning_since: Mutex<Instant>,
}

/// Runs on the leader.
pub async fn fill_seats(
    manager: &Manager,
    net: &Net,
    cluster: &ClusterView,
    liveness: &Liveness,
    repair_after: Duration,
) {
    let replace_after = repair_after.min(REPLACE_AFTER);
    let election = Election {
        manager,
        net,
        cluster,
        liveness,
        replace_after,
        began: Instant::now(),
        passed_over: Mutex::default(),
        learning_since: Mutex::new(Instant::now()),
    };
    loop {
        let arrival = liveness.arrivals.notified();
        let busy = election.step().await.unwrap_or_else(|error| {
            tracing::debug!("could not change the managers: {error:#}");
            false
        });
        let _ =
            tokio::time::timeout(Duration::from_millis(if busy { 20 } else { 500 }), arrival).await;
    }
}

impl Election<'_> {
    /// Moves the seats towards what they should be, and says whether there is more to do.
    async fn step(&self) -> Result<bool> {
        let membership = self.manager.membership();
        let Some(voters) = membership.voters.last() else { return Ok(false) };
        if membership.voters.len() > 1 {
            // The last leader was lost halfway through a change.
            return self.manager.set_voters(voters.iter().copied().collect()).await.map(|()| true);
        }
        let mut next = BTreeSet::new();
        for peer in self.wanted(voters, &membership.learners) {
            next.insert(self.seat_of(peer, voters.iter().chain(&membership.learners)).await?);
        }
        if let Some(&spare) = membership.learners.iter().find(|learner| !next.contains(learner)) {
            return self.manager.remove_learner(spare).await.map(|()| true);
        }
        if next == voters.iter().copied().collect() {
            self.dismiss_former(voters).await;
            self.raise_level().await?;
            return Ok(false);
        }
        for &newcomer in next.iter().filter(|seat| !voters.contains(seat)) {
            if !membership.learners.contains(&newcomer) {
                *self.learning_since.lock() = Instant::now();
                return self.manager.add_learner(newcomer).await.map(|()| true);
            } else if !self.manager.has_caught_up(newcomer) {
                if self.learning_since.lock().elapsed() >= CATCH_UP_WITHIN {
                    self.pass_over(newcomer.peer);
                }
                return Ok(true);
            }
        }
        // A change needs a majority of the new voters too, and could not be undone without one.
        if !self.majority_answers(&next).await {
            return Ok(false);
        }
        let registry = self.cluster.registry();
        let names: Vec<_> = next.iter().map(|seat| registry.name_of(seat.peer)).collect();
        self.manager.set_voters(next).await?;
        tracing::info!("the managers are now {}", names.join(", "));
        Ok(true)
    }

    /// A heartbeat stays fresh for seconds after its peer has died, so each is asked.
    async fn majority_answers(&self, seats: &BTreeSet<SeatId>) -> bool {
        let is_well = |seat: &&SeatId| {
            let last_seen = self.liveness.last_seen(seat.peer);
            last_seen.fresh().is_some()
                && last_seen.vitals.disk.is_none_or(|disk| disk.fault == DiskFault::OutOfInodes)
                && self.cluster.knows_level(seat.peer, self.manager.level())
        };
        let ping = |seat: &SeatId| self.net.call(seat.peer, &Ping {}, CALL_TIMEOUT);
        let answers: FuturesUnordered<_> = seats.iter().filter(is_well).map(ping).collect();
        let majority = seats.len() / 2 + 1;
        let answered = answers.filter(|answer| std::future::ready(answer.is_ok()));
        answered.take(majority).count().await == majority
    }

    /// Only this task changes the seats, so no older peer can be seated between the check and the entry.
    async fn raise_level(&self) -> Result<()> {
        let level = Level::CURRENT;
        if self.manager.level() < level && self.manager.behind_level(level).is_empty() {
            self.manager
                .amend(Amendment::RaiseLevel(level))
                .await
                .map_err(Error::unavailable_from)?;
            tracing::info!("the catalog of zone {} is now at level {level}", self.cluster.zone());
        }
        Ok(())
    }

    fn wanted(&self, voters: &[SeatId], learners: &[SeatId]) -> Vec<PeerId> {
        let registry = self.cluster.registry();
        let is_in = |seats: &[SeatId], peer| seats.iter().any(|seat| seat.peer == peer);
        let active = registry
            .eligible(self.cluster.zone())
            .filter(|(_, member)| member.standing == Standing::Active);
        let mut candidates: Vec<Candidate> = active
            .map(|(id, member)| {
                let last_seen = self.liveness.last_seen(id);
                let mut peer = last_seen.peer(member);
                let is_away = last_seen.is_silent_for(self.replace_after)
                    || last_seen.has_had_trouble_for(self.replace_after);
                if peer.availability == Availability::Lost
                    && (!is_away || self.began.elapsed() < SETTLE_IN)
                {
                    peer.availability = Availability::Closed;
                }
                if self.passed_over.lock().get(&id).is_some_and(|at| at.elapsed() < PASS_OVER_FOR) {
                    // A manager that is up and cannot keep its catalog is of no more use than one that is down.
                    peer.availability = if is_in(voters, id) && self.began.elapsed() >= SETTLE_IN {
                        Availability::Lost
                    } else {
                        Availability::Closed
                    };
                }
                if last_seen.fresh().is_some()
                    && last_seen.vitals.release.level < self.manager.level()
                {
                    peer.availability = Availability::Lost;
                }
                let uptime = Duration::from_secs(
                    last_seen.fresh().map_or(0, |heartbeat| heartbeat.uptime_s),
                );
                Candidate {
                    peer,
                    seated: is_in(voters, id),
                    uptime,
                    remoteness: self
                        .liveness
                        .map()
                        .remoteness(id)
                        .map(|ms| Duration::from_millis(ms as u64)),
                }
            })
            .collect();
        // A learner that is copying the catalog is not passed over for one that would start again.
        let waits = |candidate: &Candidate| {
            !candidate.seated && candidate.peer.availability == Availability::Open
        };
        if candidates.iter().any(|candidate| waits(candidate) && is_in(learners, candidate.peer.id))
        {
            let rivals = candidates
                .iter_mut()
                .filter(|candidate| waits(candidate) && !is_in(learners, candidate.peer.id));
            rivals.for_each(|rival| rival.peer.availability = Availability::Closed);
        }
        let mut wanted = elect(&candidates);
        // A draining manager keeps its seat until another has taken it.
        if wanted.len() < seats_for(candidates.len()).max(1) {
            let draining = |peer: &PeerId| {
                registry
                    .members
                    .get(peer)
                    .is_some_and(|member| member.standing == Standing::Draining)
            };
            wanted.extend(voters.iter().map(|seat| seat.peer).filter(draining));
        }
        wanted
    }

    fn pass_over(&self, peer: PeerId) {
        self.passed_over.lock().insert(peer, Instant::now());
    }

    /// The seat that `peer` has, or else one that it opens now.
    async fn seat_of(&self, peer: PeerId, known: impl Iterator<Item = &SeatId>) -> Result<SeatId> {
        let last_seen = self.liveness.last_seen(peer);
        let seats: Vec<SeatId> = known.copied().filter(|seat| seat.peer == peer).collect();
        let still_held = |seat: &&SeatId| {
            last_seen.fresh().is_none_or(|heartbeat| heartbeat.seat == Some(seat.incarnation))
        };
        if let Some(&seat) = seats.iter().find(still_held) {
            return Ok(seat);
        }
        // Making a catalog takes about ten syncs.
        let timeout = self.net.allow_peer(peer, CALL_TIMEOUT) + 10 * last_seen.sync_time();
        match self.net.call(peer, &TakeSeat { epoch: self.manager.seat_epoch() }, timeout).await {
            Ok(seat) => Ok(SeatId { peer, ..seat }),
            Err(error) => {
                self.pass_over(peer);
                seats.first().copied().ok_or_else(|| Error::unavailable_from(error))
            }
        }
    }

    /// Tells peers that still keep a catalog, and no longer vote, to let it go.
    async fn dismiss_former(&self, voters: &[SeatId]) {
        for (peer, _) in self.cluster.registry().eligible(self.cluster.zone()) {
            let Some(seat) =
                self.liveness.last_seen(peer).fresh().and_then(|heartbeat| heartbeat.seat)
            else {
                continue;
            };
            if voters.iter().all(|voter| voter.peer != peer)
                && let Ok(since) = self.manager.confirm_lead().await
            {
                let message =
                    To { seat, epoch: self.manager.seat_epoch(), message: LeaveSeat { since } };
                drop(self.net.call(peer, &message, CALL_TIMEOUT).await);
            }
        }
    }
}
