//! Chooses a zone's managers.

use std::time::Duration;

use strew_protocol::{PeerId, Role};

use crate::{Availability, Peer};

/// How long a peer must have run before it can unseat a working manager.
const PROBATION: Duration = Duration::from_secs(60);
/// It is shorter for a better role or a new domain, so that the order of joining hardly matters.
const SHORT_PROBATION: Duration = Duration::from_secs(3);

/// A member that may manage.
#[derive(Debug, Clone)]
pub struct Candidate {
    /// `Open` if it is up. `Lost` if it has been away so long that its seat should pass on.
    pub peer: Peer,
    pub seated: bool,
    pub uptime: Duration,
    /// Its mean round trip to the rest of the zone, if known.
    pub remoteness: Option<Duration>,
}

/// How many managers a zone with this many candidates has.
pub fn seats_for(candidates: usize) -> usize {
    match candidates {
        0..=3 => candidates,
        4 => 3,
        _ => 5,
    }
}

/// The managers that a zone should have next. At most one seat changes hands at a time.
///
/// A seat is given up only when the zone has shrunk, never because its peer is down: a smaller
/// majority would let a smaller accident lose acknowledged writes.
pub fn elect(candidates: &[Candidate]) -> Vec<PeerId> {
    let seats = seats_for(candidates.len());
    let mut seated: Vec<&Candidate> =
        candidates.iter().filter(|candidate| candidate.seated).collect();
    let is_waiting = |candidate: &&Candidate| {
        !candidate.seated && candidate.peer.availability == Availability::Open
    };
    let waiting = || candidates.iter().filter(is_waiting);

    if seated.len() < seats {
        seated.extend(best(waiting(), &seated));
    } else if let Some(weakest) = weakest(&seated) {
        let outgoing = seated.remove(weakest);
        if seated.len() < seats {
            let rivals = waiting().filter(|rival| unseats(rival, outgoing, &seated));
            seated.push(best(rivals, &seated).unwrap_or(outgoing));
        }
    }
    seated.iter().map(|candidate| candidate.peer.id).collect()
}

fn best<'a>(
    candidates: impl Iterator<Item = &'a Candidate>,
    seated: &[&Candidate],
) -> Option<&'a Candidate> {
    candidates.max_by_key(|candidate| merit(candidate, seated))
}

fn weakest(seated: &[&Candidate]) -> Option<usize> {
    (0..seated.len()).min_by_key(|&at| merit(seated[at], seated))
}

/// Only a clear gain is worth copying the catalog for.
fn unseats(rival: &Candidate, manager: &Candidate, others: &[&Candidate]) -> bool {
    let downtime = |candidate: &Candidate| 1.0 - candidate.peer.reliability.get();
    let clearly_better = match class(rival, others).cmp(&class(manager, others)) {
        std::cmp::Ordering::Equal => {
            downtime(rival) * 2.0 < downtime(manager) && rival.uptime >= PROBATION
        }
        order => order.is_gt() && rival.uptime >= SHORT_PROBATION,
    };
    manager.peer.availability == Availability::Lost || clearly_better
}

fn merit(candidate: &Candidate, seated: &[&Candidate]) -> impl Ord + use<> {
    let availability = candidate.peer.availability;
    (
        (availability != Availability::Lost, class(candidate, seated)),
        // Floats from 0 to 1 are ordered as their bits are.
        candidate.peer.reliability.get().to_bits(),
        availability == Availability::Open,
        // In doublings, so that centrality decides between peers of like age.
        (candidate.uptime.as_secs() / PROBATION.as_secs() + 1).ilog2(),
        std::cmp::Reverse((candidate.remoteness.unwrap_or(Duration::MAX), candidate.peer.id)),
    )
}

fn class(candidate: &Candidate, seated: &[&Candidate]) -> (bool, bool, bool) {
    let peer = &candidate.peer;
    let own_domain =
        seated.iter().all(|other| other.peer.id == peer.id || other.peer.domain != peer.domain);
    (peer.role != Role::Terminal, own_domain, peer.role == Role::Edge)
}

#[cfg(test)]
mod tests {
    use strew_protocol::Reliability;

    use super::*;
    use crate::Domain;

    fn zone(size: u64, seated: u64) -> Vec<Candidate> {
        let candidate = |id| Candidate {
            peer: Peer::new(PeerId(id), 0),
            seated: id < seated,
            uptime: PROBATION,
            remoteness: None,
        };
        (0..size).map(candidate).collect()
    }

    fn settle(mut zone: Vec<Candidate>) -> Vec<u64> {
        for _ in 0..20 {
            let managers = elect(&zone);
            zone.iter_mut()
                .for_each(|candidate| candidate.seated = managers.contains(&candidate.peer.id));
        }
        zone.iter()
            .filter(|candidate| candidate.seated)
            .map(|candidate| candidate.peer.id.0)
            .collect()
    }

    #[test]
    fn seats_follow_the_size_of_the_zone() {
        let seats: Vec<_> = (1..=7).map(|size| settle(zone(size, 1)).len()).collect();
        assert_eq!(seats, [1, 2, 3, 3, 5, 5, 5]);
    }

    #[test]
    fn a_lost_manager_is_replaced_but_never_just_dropped() {
        for (size, expected) in [(3, vec![0, 1, 2]), (4, vec![0, 2, 3])] {
            let mut zone = zone(size, 3);
            zone[1].peer.availability = Availability::Lost;
            assert_eq!(settle(zone), expected);
        }
    }

    #[test]
    fn edges_and_new_domains_unseat_but_small_gains_do_not() {
        let mut with_terminal = zone(4, 3);
        with_terminal[0].peer.role = Role::Terminal;
        assert_eq!(settle(with_terminal.clone()), [1, 2, 3]);
        with_terminal[3].uptime = Duration::ZERO;
        assert_eq!(settle(with_terminal), [0, 1, 2]);

        let mut crowded = zone(4, 3);
        (crowded[0].peer.domain, crowded[1].peer.domain) = (Domain::Shared(1), Domain::Shared(1));
        assert_eq!(settle(crowded), [0, 2, 3]);

        let mut close = zone(4, 3);
        close[3].peer.reliability = Reliability::clamped(0.96);
        assert_eq!(settle(close), [0, 1, 2]);
    }
}
