//! Turns a method's wishes into a layout that keeps the hard limits: target, room, distinct domains.

use rand::Rng;
use strew_protocol::limits::{MAX_PART_BYTES, MAX_REPLICAS};
use strew_protocol::{Fragments, Layout, Policy, Share};

use crate::codes::{Cut, cheapest, most_reliable, reach};
use crate::methods::{Job, Proposal, method};
use crate::{Availability, Fleet, Peer, Refusal, Request};

/// Where an object goes.
#[derive(Debug, Clone, PartialEq)]
pub struct Plan {
    pub layout: Layout,
    /// Whether it falls short of the target, as only the default policy may.
    pub short: bool,
}

/// Places an object by its strategy. Where the method stops short of the policy, holders are added.
pub(crate) fn place_among(
    request: &Request,
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Result<Plan, Refusal> {
    let method = method(request.strategy);
    let attempt = |size, widened, rng: &mut dyn Rng| {
        let job = Job::new(request, fleet, size, method.codes(), widened);
        let (cut, mut proposal) = method.propose(&job, rng)?;
        let kept = request.prefer.iter().filter_map(|&id| fleet.get(id));
        proposal.holders.splice(..0, kept);
        settle(&job, cut, proposal)
    };
    // Most methods look at a few peers first. Every peer, cloud included, is the last resort.
    let whole = attempt(request.size, false, rng).or_else(|| attempt(request.size, true, rng));
    // One set of holders for the whole object is safest. Failing that, they change as they fill.
    let spread = |rng| {
        let layout = attempt(MAX_PART_BYTES, true, rng)?;
        let room: u128 = fleet
            .peers()
            .iter()
            .filter(|peer| peer.takes(0))
            .map(|peer| u128::from(peer.room))
            .sum();
        (room * u128::from(layout.need)
            >= u128::from(request.size) * u128::from(layout.fragments()))
        .then_some(layout)
    };
    let layout = whole
        .or_else(|| (request.may_spread && request.size > MAX_PART_BYTES).then(|| spread(rng))?);
    layout.map_or_else(|| fall_short(request, fleet), |layout| Ok(Plan { layout, short: false }))
}

/// How many peers a request's method puts in order.
pub fn peers_ranked(request: &Request, fleet: &Fleet, rng: &mut impl Rng) -> usize {
    rehearse(request, fleet, rng).0
}

/// What a decision costs: the peers that it ranks, and the entries of the R-trees that it looks at.
pub fn decision_cost(request: &Request, fleet: &Fleet, rng: &mut impl Rng) -> usize {
    let (ranked, job) = rehearse(request, fleet, rng);
    ranked + job.entries_searched()
}

fn rehearse<'a>(request: &'a Request, fleet: &'a Fleet, rng: &mut impl Rng) -> (usize, Job<'a>) {
    let method = method(request.strategy);
    let job = Job::new(request, fleet, request.size, method.codes(), false);
    let proposed = method.propose(&job, rng);
    (proposed.map_or(0, |(_, proposal)| proposal.holders.len().max(proposal.spares.len())), job)
}

/// Takes the proposed peers in order, passing over any that would break a limit.
fn settle(
    job: &Job<'_>,
    cut: Cut,
    Proposal { holders, spares, exact }: Proposal<'_>,
) -> Option<Layout> {
    let target = job.request.policy.target();
    // A method may want more replicas than the policy needs, which is a floor; never more fragments.
    let wanted = if cut.need == 1 {
        holders.len().saturating_sub(job.request.prefer.len()).min(MAX_REPLICAS.into())
    } else {
        0
    };
    let ranked: Vec<&Peer> =
        holders.into_iter().chain(spares).filter(|peer| job.accepts(peer, cut)).collect();
    let best = most_reliable(&ranked);
    let widest = if cut.need > 1 || exact { cut.width.max(wanted) } else { MAX_REPLICAS.into() };
    let is_safe =
        |peers: &[&Peer]| target.is_none_or(|target| reach(cut.need, peers).meets(target));

    let mut chosen: Vec<&Peer> = Vec::new();
    for (at, &peer) in ranked.iter().enumerate() {
        if chosen.len() == widest || (chosen.len() >= cut.width && at >= wanted && is_safe(&chosen))
        {
            break;
        } else if chosen.iter().any(|held| held.domain == peer.domain) {
            continue;
        }
        chosen.push(peer);
        let others =
            best.iter().filter(|other| chosen.iter().all(|held| held.domain != other.domain));
        if !is_safe(&chosen.iter().chain(others).copied().take(widest).collect::<Vec<_>>()) {
            chosen.pop();
        }
    }
    (chosen.len() >= cut.width && is_safe(&chosen)).then(|| cut.layout(&chosen))
}

/// Stores as safely as can be under the default policy; refuses under any other.
fn fall_short(request: &Request, fleet: &Fleet) -> Result<Plan, Refusal> {
    let job = Job::new(request, fleet, request.size, false, true);
    let cut = job.fixed_cut().unwrap_or(Cut::replicas(1));
    let mut best = most_reliable(
        &fleet.peers().iter().filter(|peer| job.accepts(peer, cut)).collect::<Vec<_>>(),
    );
    let least = if request.policy == Policy::Default { fewest_domains(fleet) } else { cut.width };
    best.truncate(least.max(MAX_REPLICAS.into()));
    if request.policy == Policy::Default && best.len() >= least {
        let shares = best
            .iter()
            .map(|peer| Share { holder: peer.id, fragments: Fragments::whole(1) })
            .collect();
        return Ok(Plan {
            layout: Layout { need: 1, shares },
            short: !request.policy.target().is_some_and(|target| reach(1, &best).meets(target)),
        });
    }
    let reachable =
        fleet.peers().iter().filter(|peer| peer.holds && peer.availability == Availability::Open);
    let with_endless_room = most_reliable(&reachable.collect::<Vec<_>>());
    let would_suffice = match request.policy {
        Policy::Reliability(target) => {
            cheapest(target, 0, 1, &with_endless_room, |_, _| true).is_some()
        }
        _ => with_endless_room.len() >= least,
    };
    let lacks_room = fleet.peers().iter().any(|peer| {
        peer.holds && peer.availability == Availability::Open && peer.room < request.size.max(1)
    });
    Err(match request.policy {
        _ if lacks_room && would_suffice => Refusal::NoRoom,
        Policy::Reliability(target) if !best.is_empty() => {
            Refusal::OutOfReach { peers: best.len(), best: reach(1, &best), target }
        }
        _ => Refusal::TooFewDomains { need: least, have: best.len().min(least - 1) },
    })
}

/// The default policy never settles for one domain where the cluster has two.
pub(crate) fn fewest_domains(fleet: &Fleet) -> usize {
    let mut domains = fleet.peers().iter().filter(|peer| peer.holds).map(|peer| peer.domain);
    let first = domains.next();
    1 + usize::from(domains.any(|domain| Some(domain) != first))
}
