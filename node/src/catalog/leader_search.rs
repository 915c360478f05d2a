//! Finds a zone's leader and calls it, through elections and lost connections.

use std::time::Duration;

use rand::seq::IteratorRandom;
use strew_protocol::calls::{Call, Fault};
use strew_protocol::{Error, Name, PeerId, Result};

use super::client::{Catalogs, RETRY_PAUSE, no_leader, unsupported};
use crate::net::{CallError, Subject};
use crate::tasks::Deadline;

/// A manager that takes longer may be frozen, so the others are tried before it gets more time.
const FIRST_PATIENCE: Duration = Duration::from_millis(1500);

impl Catalogs {
    /// Gives the result, and whether some attempt may have been carried out without an answer.
    pub(super) async fn call<C: Call>(
        &self,
        zone: &Name,
        call: &C,
        deadline: Deadline,
    ) -> (Result<C::Reply>, bool) {
        self.call_patiently(zone, call, Duration::ZERO, deadline).await
    }

    /// As [`Self::call`], for one that may need `sending` more time to cross a narrow link.
    pub(super) async fn call_patiently<C: Call>(
        &self,
        zone: &Name,
        call: &C,
        sending: Duration,
        deadline: Deadline,
    ) -> (Result<C::Reply>, bool) {
        let patience = self.net.allow(zone, FIRST_PATIENCE).saturating_add(sending);
        let mut search = Search { patience, ..Search::default() };
        loop {
            while let Some(manager) = self.next_to_try(zone, &mut search, deadline) {
                let patience = search.patience.min(deadline.left()).max(Duration::from_millis(200));
                let failure = match self.net.call(manager, call, patience).await {
                    Ok(reply) => {
                        self.leaders.lock().insert(zone.clone(), manager);
                        return (Ok(reply), search.in_doubt);
                    }
                    Err(failure) => failure,
                };
                if let Some(error) = self.learn_from(zone, manager, failure, &mut search) {
                    return (Err(error), search.in_doubt);
                }
            }
            if !Box::pin(self.prepare_next_round(zone, &mut search, deadline)).await {
                return (Err(search.not_yet.unwrap_or_else(|| no_leader(zone))), search.in_doubt);
            }
        }
    }

    fn next_to_try(&self, zone: &Name, search: &mut Search, deadline: Deadline) -> Option<PeerId> {
        if search.found_leader || (deadline.left().is_zero() && !search.tried.is_empty()) {
            return None;
        }
        // Whoever a hint names, only a peer that may manage is taken at its word.
        let untried =
            |peer: &PeerId| !search.tried.contains(peer) && self.cluster.may_manage(*peer, zone);
        let leader = self.leaders.lock().get(zone).copied().filter(untried);
        let next = leader.or_else(|| {
            let seated = self.cluster.managers(zone);
            if seated.is_empty() && search.tried.is_empty() && search.indexed.is_empty() {
                search.indexed = self.some_members(zone);
            }
            let managers = seated.into_iter().chain(search.indexed.iter().copied()).filter(untried);
            managers.min_by_key(|&peer| (peer != self.net.me(), !self.net.is_connected(peer)))
        })?;
        search.tried.push(next);
        Some(next)
    }

    fn is_unseated(&self, zone: &Name, peer: PeerId) -> bool {
        self.cluster.seats(zone).is_some_and(|seats| !seats.managers.contains(&peer))
    }

    /// Any member of a zone can say who its managers are.
    fn some_members(&self, zone: &Name) -> Vec<PeerId> {
        self.cluster.registry().eligible(zone).map(|(id, _)| id).sample(&mut rand::rng(), 3)
    }

    /// Gives the error that ends the search, if this failure does.
    fn learn_from(
        &self,
        zone: &Name,
        manager: PeerId,
        failure: CallError,
        search: &mut Search,
    ) -> Option<Error> {
        let mut leader = None;
        match failure {
            CallError::NotSent(_) => {}
            CallError::NoReply(_) | CallError::Fault(Fault::Interrupted) => {
                (search.in_doubt, search.timed_out) = (true, true)
            }
            CallError::Fault(Fault::NotLeader { leader: named, seats }) => {
                leader = named;
                if let Some(seats) =
                    seats.filter(|seats| self.cluster.may_manage(manager, &seats.zone))
                {
                    self.cluster.learn_seats(seats);
                }
            }
            CallError::Fault(Fault::NotYet(error)) => {
                (leader, search.found_leader, search.not_yet) = (Some(manager), true, Some(error));
            }
            CallError::Fault(Fault::Failed(error)) => return Some(error),
            // Release 0.1 says this even where it has no seat, and then it speaks only for itself.
            CallError::Fault(Fault::Unsupported) if self.is_unseated(zone, manager) => {}
            CallError::Fault(Fault::Unsupported) => return Some(unsupported(zone)),
            CallError::Fault(fault) => {
                return Some(
                    Error::other_from(fault).context(format!("the leader of zone {zone} failed")),
                );
            }
        }
        let mut leaders = self.leaders.lock();
        match leader {
            Some(leader) => drop(leaders.insert(zone.clone(), leader)),
            None => leaders.retain(|_, known| *known != manager),
        }
        None
    }

    async fn prepare_next_round(
        &self,
        zone: &Name,
        search: &mut Search,
        deadline: Deadline,
    ) -> bool {
        search.rounds += 1;
        if std::mem::take(&mut search.timed_out) {
            search.patience = search.patience.saturating_mul(2);
        }
        let lost = search.tried.drain(..).all(|peer| !self.net.is_connected(peer));
        if lost && search.rounds.is_power_of_two() {
            let looking = self.net.look_up(Subject::ManagerOf(zone.clone()));
            search.indexed = tokio::time::timeout(deadline.left().min(FIRST_PATIENCE), looking)
                .await
                .unwrap_or_default();
        }
        if lost && zone != self.cluster.zone() {
            search.indexed.truncate(16);
            search.indexed.splice(..0, self.some_members(zone));
        }
        search.found_leader = false;
        deadline.pause(RETRY_PAUSE * search.rounds.min(4)).await
    }
}

/// The state of one call's search for the leader.
#[derive(Default)]
struct Search {
    rounds: u32,
    tried: Vec<PeerId>,
    /// Managers that the index knows of.
    indexed: Vec<PeerId>,
    patience: Duration,
    timed_out: bool,
    found_leader: bool,
    in_doubt: bool,
    not_yet: Option<Error>,
}
