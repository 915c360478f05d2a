//! Which zones an object's groups go to, by its bucket's spread.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use rand::{Rng, RngExt};
use strew_protocol::limits::MAX_PART_BYTES;
use strew_protocol::{Layout, Role, Spread};

use crate::codes::{Cut, MAX_WIDTH, most_needed, most_reliable};
use crate::methods::Job;
use crate::place::place_among;
use crate::{Fleet, Peer, Plan, Refusal, Request, Zone, complete, meets_policy};

/// Places an object by its strategy, in the zones that the fleet's spread allows.
pub fn place(request: &Request, fleet: &Fleet, rng: &mut impl Rng) -> Result<Plan, Refusal> {
    match fleet.spread {
        Spread::Survive => across_zones(request, fleet, rng),
        Spread::Home => {
            let Cow::Owned(home) = fleet.at_home() else { return place_among(request, fleet, rng) };
            match place_among(request, &home, rng) {
                Ok(plan) if !plan.short => Ok(plan),
                // A zone that is cut off does as well as it can alone.
                Ok(alone) => Ok(spill(request, &home, fleet, rng).unwrap_or(alone)),
                Err(_) => spill(request, &home, fleet, rng),
            }
        }
        _ => place_among(request, fleet, rng),
    }
}

/// Keeps all that it can at home, as replicas unless the code is fixed, so that a zone which is cut
/// off can still read it.
fn spill(
    request: &Request,
    home: &Fleet,
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Result<Plan, Refusal> {
    let job = Job::new(request, home, request.size, false, true);
    let cut = job.fixed_cut().unwrap_or(Cut::replicas(MAX_WIDTH));
    let mut kept = most_reliable(
        &home.peers().iter().filter(|peer| job.accepts(peer, cut)).collect::<Vec<_>>(),
    );
    kept.truncate(cut.width);
    let topped_up =
        (!kept.is_empty()).then(|| top_up(cut.layout(&kept), request, request.size, fleet));
    topped_up.and_then(Result::ok).map_or_else(|| place_among(request, fleet, rng), Ok)
}

/// The cheapest cut whose holders, taken from each zone in turn, outlive any one zone.
fn across_zones(request: &Request, fleet: &Fleet, rng: &mut impl Rng) -> Result<Plan, Refusal> {
    let mut attempt = |size| {
        let job = Job::new(request, fleet, size, true, true);
        let dealt = deal(&job, rng);
        let layout = |cut: Cut| {
            let mut domains = BTreeSet::new();
            let usable =
                dealt.iter().filter(|peer| job.accepts(peer, cut) && domains.insert(peer.domain));
            cut.layout(&usable.take(cut.width).copied().collect::<Vec<_>>())
        };
        let widths = |need| {
            (need + 1..=MAX_WIDTH.min(dealt.len()))
                .map(move |width| Cut::of_holders(need, width, request.group.into()))
        };
        let mut cuts: Vec<Cut> = (1..=most_needed(size)).flat_map(widths).collect();
        cuts.sort_by(|a, b| (a.width * b.need).cmp(&(b.width * a.need)));
        let suffices =
            |layout: &Layout| meets_policy(std::slice::from_ref(layout), request.policy, fleet);
        let cheapest = || cuts.into_iter().map(layout).find(suffices);
        let begun = job
            .fixed_cut()
            .map(layout)
            .or_else(cheapest)
            .unwrap_or_else(|| layout(Cut::replicas(2)));
        top_up(begun, request, size, fleet)
    };
    attempt(request.size).or_else(|refusal| {
        match request.may_spread && request.size > MAX_PART_BYTES {
            true => attempt(MAX_PART_BYTES),
            false => Err(refusal),
        }
    })
}

/// One peer from each zone in turn, home first. Within a zone the roomy ones tend to come first.
fn deal<'a>(job: &Job<'a>, rng: &mut impl Rng) -> Vec<&'a Peer> {
    let usable = job
        .fleet
        .peers()
        .iter()
        .filter(|peer| peer.takes(0) && !job.request.avoid.contains(&peer.id));
    let mut draw = |peer: &Peer| (-rng.random::<f64>().ln() / peer.room as f64).to_bits();
    let mut peers: Vec<&Peer> = usable.collect();
    peers.sort_by_cached_key(|peer| {
        (!job.request.prefer.contains(&peer.id), peer.role == Role::Cloud, draw(peer))
    });
    let mut turns = BTreeMap::<Zone, usize>::new();
    peers.sort_by_cached_key(|peer| {
        (
            *turns.entry(peer.zone).and_modify(|turn| *turn += 1).or_default(),
            peer.zone != job.fleet.home,
        )
    });
    peers
}

fn top_up(layout: Layout, request: &Request, size: u64, fleet: &Fleet) -> Result<Plan, Refusal> {
    let mut layouts = [layout];
    let short = complete(&mut layouts, &[size], request.policy, &request.avoid, fleet)?;
    let [layout] = layouts;
    Ok(Plan { layout, short })
}
