//! Gives each subscriber a holder, and adds a replica where there is none to give.
//!
//! After Sreekumar et al.: a consumer uses a holder that is under its reader limit, or else a new
//! replica is made between the producer and the consumers. A holder must also be in the subscriber's
//! own zone, so that an object crosses an uplink once and not once for each of them.

use std::collections::BTreeMap;

use strew_protocol::{Fragments, Layout, PeerId, Share, Strategy};

use crate::heat::{MAX_EXTRAS, has_room_to_spare};
use crate::methods::SUBSCRIBERS_SHARE;
use crate::{Fleet, Peer, Plan, Refusal, Request, place};

/// A placement that serves an object's subscribers.
#[derive(Debug, Clone, PartialEq)]
pub struct Matched {
    pub plan: Plan,
    /// Whole replicas beyond the plan, which count for nothing in its reliability.
    pub extras: Vec<Share>,
    /// Each subscriber, and a holder that it is to read.
    pub given: Vec<(PeerId, PeerId)>,
}

/// Places an object whose `consumers` are its subscribers. The limits on load yield to the target.
pub fn match_subscribers(
    request: &Request,
    fleet: &Fleet,
    rng: &mut impl rand::Rng,
) -> Result<Matched, Refusal> {
    use Strategy::{Auto, Distance, Latency, Multicopy, Spatial};
    let serves = !request.consumers.is_empty()
        && matches!(request.strategy, Auto | Multicopy | Spatial | Distance | Latency);
    if !serves {
        return Ok(Matched {
            plan: place(request, fleet, rng)?,
            extras: Vec::new(),
            given: Vec::new(),
        });
    }
    let fleet = &fleet.clone().with_subscribers();
    let is_busy = |peer: &&Peer| {
        let has_enough_writers = peer.writers.len() >= peer.writer_limit()
            && request.producer.is_some_and(|producer| !peer.writers.contains(&producer));
        has_enough_writers || (peer.spare_readers() == 0 && !request.consumers.contains(&peer.id))
    };
    let mut sparing = request.clone();
    sparing.avoid.extend(fleet.peers().iter().filter(is_busy).map(|peer| peer.id));
    let spared =
        place(&sparing, fleet, rng).ok().filter(|plan| !plan.short && !spills(&plan.layout, fleet));
    let plan = spared.map_or_else(|| place(request, fleet, rng), Ok)?;

    let mut desk = Desk {
        request: &sparing,
        fleet,
        layout: &plan.layout,
        extras: Vec::new(),
        load: BTreeMap::new(),
    };
    let subscribers: Vec<&Peer> =
        request.consumers.iter().filter_map(|&id| fleet.get(id)).collect();
    let mut given = Vec::new();
    for (at, subscriber) in subscribers.iter().enumerate() {
        let holders = desk
            .holders_for(subscriber)
            .or_else(|| desk.add_replica(&subscribers[at..]).map(|new| vec![new]));
        for holder in holders.into_iter().flatten() {
            *desk.load.entry(holder).or_default() += usize::from(holder != subscriber.id);
            given.push((subscriber.id, holder));
        }
    }
    let extras = desk.extras;
    Ok(Matched { plan, extras, given })
}

fn spills(layout: &Layout, fleet: &Fleet) -> bool {
    layout.holders().filter_map(|id| fleet.get(id)).any(|peer| fleet.is_spill(peer))
}

struct Desk<'a> {
    request: &'a Request,
    fleet: &'a Fleet,
    layout: &'a Layout,
    extras: Vec<Share>,
    /// How many of this object's subscribers each holder has been given.
    load: BTreeMap<PeerId, usize>,
}

impl Desk<'_> {
    fn can_serve(&self, holder: &Peer, subscriber: &Peer) -> bool {
        let given = self.load.get(&holder.id).copied().unwrap_or(0);
        holder.id == subscriber.id
            || (holder.zone == subscriber.zone && given < holder.spare_readers())
    }

    /// The nearest holders that are under their limits and together rebuild the object.
    fn holders_for(&self, subscriber: &Peer) -> Option<Vec<PeerId>> {
        let shares = self.extras.iter().chain(&self.layout.shares);
        let mut open: Vec<_> =
            shares.filter_map(|share| Some((self.fleet.get(share.holder)?, *share))).collect();
        open.retain(|(holder, _)| self.can_serve(holder, subscriber));
        open.sort_by_key(|(holder, share)| {
            (
                share.fragments.count() < self.layout.need,
                self.fleet.delay(holder, subscriber).to_bits(),
            )
        });
        let mut taken = Layout { need: self.layout.need, shares: Vec::new() };
        let mut take = |(_, share)| {
            taken.shares.push(share);
            taken.is_readable()
        };
        open.into_iter().any(&mut take).then(|| taken.holders().collect())
    }

    /// Adds a replica for the first of `waiting`, with an eye to the rest.
    fn add_replica(&mut self, waiting: &[&Peer]) -> Option<PeerId> {
        let (fleet, first) =
            (self.fleet, waiting.first().filter(|_| self.extras.len() < MAX_EXTRAS)?);
        let is_free = |peer: &&Peer| {
            self.can_serve(peer, first)
                && has_room_to_spare(peer, self.request.size)
                && !self.request.avoid.contains(&peer.id)
                && self
                    .extras
                    .iter()
                    .chain(&self.layout.shares)
                    .all(|share| share.holder != peer.id)
        };
        let is_auto = self.request.strategy == Strategy::Auto;
        let share = if is_auto { SUBSCRIBERS_SHARE } else { 0.0 };
        let producer = self.request.producer.and_then(|id| fleet.get(id));
        let rank = |peer: &&Peer| {
            let write = producer.map_or(0.0, |producer| fleet.delay(producer, peer));
            let served = waiting.iter().filter(|other| other.zone == first.zone);
            let reads: f32 = served.map(|other| fleet.delay(peer, other) + share * write).sum();
            let is_too_full = is_auto && !fleet.is_under_cap(peer, self.request.size);
            let write = (1.0 - share) * write * if is_auto { fleet.scarcity(peer) } else { 1.0 };
            // Floats that are not negative are ordered as their bits are.
            (is_too_full, (write + reads).to_bits())
        };
        let holder = fleet.peers().iter().filter(is_free).min_by_key(rank)?.id;
        self.extras.push(Share { holder, fragments: Fragments::whole(self.layout.need) });
        Some(holder)
    }
}
