//! No decision breaks the target, the room or the domains, and the sums are exact.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::SeedableRng;
use rand::rngs::StdRng;
use strew_placement::{
    Availability, Delays, Domain, Fleet, Map, Peer, Request, complete, layout_reliability,
    meets_policy, object_reliability, place,
};
use strew_protocol::{Code, Fragments, Layout, Location, PeerId, Policy, Reliability, Role, Share};

const MIB: u64 = 1 << 20;

fn fleets() -> impl Strategy<Value = Fleet> {
    let availability = prop_oneof![6 => Just(Availability::Open), 1 => Just(Availability::Closed), 1 => Just(Availability::Lost)];
    let role = prop_oneof![4 => Just(Role::Edge), 1 => Just(Role::Terminal)];
    let peer = (0..12_u64, 0.5..0.999, 0..6 * MIB, availability, role);
    prop::collection::vec(peer, 1..9).prop_map(|peers| {
        let describe = |((domain, chance, room, availability, role), id)| Peer {
            domain: Domain::Shared(domain),
            reliability: Reliability::clamped(chance),
            availability,
            role,
            ..Peer::new(PeerId(id), room)
        };
        peers.into_iter().zip(0..).map(describe).collect()
    })
}

fn policies() -> impl Strategy<Value = Policy> {
    prop_oneof![
        Just(Policy::Default),
        (0.3..4.0_f64)
            .prop_map(|nines| Policy::Reliability(Reliability::clamped(1.0 - 0.1_f64.powf(nines)))),
        (1..5_u8).prop_map(Policy::Replicas),
        (1..4_u8, 0..3_u8)
            .prop_map(|(data, parity)| Policy::Code(Code::new(data, parity).unwrap())),
    ]
}

/// Gives each chosen peer one or two fragments of its own, or a whole replica.
fn layouts() -> impl Strategy<Value = Layout> {
    (1..5_u8, prop::collection::btree_map(0..8_u64, 0..3_u8, 0..8)).prop_map(|(need, holders)| {
        let share = |(holder, count): (u64, u8)| Share {
            holder: PeerId(holder),
            fragments: Fragments::new(2 * holder as u8, count)
                .filter(|_| need > 1)
                .unwrap_or(Fragments::whole(need)),
        };
        Layout { need, shares: holders.into_iter().map(share).collect() }
    })
}

/// Walks every way in which the domains can be up or down.
fn by_enumeration(layouts: &[Layout], fleet: &Fleet) -> f64 {
    let mut domains = BTreeMap::new();
    for peer in layouts.iter().flat_map(Layout::holders).filter_map(|holder| fleet.counted(holder))
    {
        let chance = domains.entry(peer.domain).or_insert(1.0_f64);
        *chance = chance.min(peer.reliability.get());
    }
    let outcome = |up: u32| {
        let is_up = |domain: Domain| {
            domains.keys().position(|&other| other == domain).is_some_and(|at| up >> at & 1 == 1)
        };
        let survives =
            |share: &&Share| fleet.counted(share.holder).is_some_and(|peer| is_up(peer.domain));
        let readable = |layout: &Layout| {
            Layout { shares: layout.shares.iter().filter(survives).copied().collect(), ..*layout }
                .is_readable()
        };
        let chance: f64 = domains
            .iter()
            .map(|(&domain, &chance)| if is_up(domain) { chance } else { 1.0 - chance })
            .product();
        if layouts.iter().all(readable) { chance } else { 0.0 }
    };
    (0..1 << domains.len()).map(outcome).sum()
}

fn assert_within_limits(layout: &Layout, new: &[Share], size: u64, fleet: &Fleet) {
    for share in new {
        let bytes = size.div_ceil(layout.need.into()) * u64::from(share.fragments.count());
        assert!(fleet.get(share.holder).unwrap().takes(bytes), "{share:?} has no room");
    }
    let domains: Vec<_> = layout
        .holders()
        .filter_map(|holder| fleet.counted(holder))
        .map(|peer| peer.domain)
        .collect();
    assert_eq!(
        domains.iter().collect::<BTreeSet<_>>().len(),
        domains.len(),
        "{layout:?} repeats a domain"
    );
    assert!(layout.is_readable());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), cases: 1500, failure_persistence: None, ..Default::default() })]

    #[test]
    fn reliability_is_exact_for_a_part(fleet in fleets(), layout in layouts()) {
        prop_assert!((layout_reliability(&layout, &fleet).get() - by_enumeration(&[layout], &fleet)).abs() < 1e-12);
    }

    #[test]
    fn reliability_is_never_overstated_for_an_object(fleet in fleets(), layouts in prop::collection::vec(layouts(), 1..4)) {
        let apart = |(peer, id): (&Peer, u64)| Peer { domain: Domain::Shared(id), ..peer.clone() };
        let fleet: Fleet = fleet.peers().iter().zip(0..).map(apart).collect();
        prop_assert!(object_reliability(&layouts, &fleet).get() <= by_enumeration(&layouts, &fleet) + 1e-12);
    }

    #[test]
    fn no_strategy_breaks_a_limit(
        fleet in fleets(),
        policy in policies(),
        strategy in prop::sample::select(strew_protocol::Strategy::ALL),
        (size, group, seed) in (0..4 * MIB, 1..4_u8, any::<u64>()),
        parties in prop::collection::vec((0..9_u64).prop_map(PeerId), 0..5),
        delays in prop::collection::vec((0..8_usize, 0..8_usize, 0.0..200.0_f32), 0..20),
    ) {
        let ids: Vec<_> = fleet.peers().iter().map(|peer| peer.id).collect();
        let locations = ids.iter().map(|id| Location::new(id.0 as f64 * 20.0, 180.0).ok()).collect();
        let fleet = fleet.with_map(Map::new(ids, Delays::from_measurements(locations, delays), None).into());
        let (producer, consumers) = (parties.first().copied(), parties.iter().skip(1).copied().collect());
        let request = Request { key: seed, size, policy, strategy, group, producer, consumers, avoid: vec![PeerId(0)], ..Request::default() };
        if let Ok(plan) = place(&request, &fleet, &mut StdRng::seed_from_u64(seed)) {
            assert_within_limits(&plan.layout, &plan.layout.shares, size, &fleet);
            prop_assert!(plan.layout.holders().all(|holder| holder != PeerId(0)));
            prop_assert_eq!(meets_policy(&[plan.layout], policy, &fleet), !plan.short);
            prop_assert!(!plan.short || policy == Policy::Default);
        }
    }

    #[test]
    fn no_other_set_of_holders_meets_the_target_with_fewer_bytes(fleet in fleets(), nines in 0.5..4.0_f64) {
        let (size, target) = (2 * MIB, Reliability::clamped(1.0 - 0.1_f64.powf(nines)));
        let overhead = |layout: &Layout| f64::from(layout.fragments()) / f64::from(layout.need);
        let mut cheapest = None::<f64>;
        for (chosen, need) in (1..1_u32 << fleet.peers().len()).flat_map(|chosen| (1..=8).map(move |need| (chosen, need))) {
            let holders: Vec<_> = fleet.peers().iter().filter(|peer| chosen >> peer.id.0 & 1 == 1).collect();
            let share = |(peer, index): (&&Peer, u8)| Share { holder: peer.id, fragments: Fragments::new(index, 1).unwrap() };
            let layout = Layout { need, shares: holders.iter().zip(0..).map(share).collect() };
            let allowed = holders.iter().all(|peer| peer.takes(size.div_ceil(need.into())))
                && holders.iter().map(|peer| peer.domain).collect::<BTreeSet<_>>().len() == holders.len();
            if allowed && layout_reliability(&layout, &fleet).meets(target) {
                cheapest = Some(cheapest.map_or(overhead(&layout), |cheapest| cheapest.min(overhead(&layout))));
            }
        }
        let request = Request { size, policy: Policy::Reliability(target), ..Request::default() };
        let placed = place(&request, &fleet, &mut StdRng::seed_from_u64(0)).ok().map(|plan| overhead(&plan.layout));
        prop_assert_eq!(placed, cheapest);
    }

    #[test]
    fn completing_after_a_loss_keeps_every_limit(fleet in fleets(), policy in policies(), size in 0..2 * MIB) {
        let request = Request { size, policy, ..Request::default() };
        let Ok(plan) = place(&request, &fleet, &mut StdRng::seed_from_u64(0)) else { return Ok(()) };
        let mut layouts = [plan.layout];
        let lost = layouts[0].shares.remove(0).holder;
        let kept = layouts[0].shares.clone();
        if let Ok(short) = complete(&mut layouts, &[size], policy, &[lost], &fleet) {
            prop_assert_eq!(&layouts[0].shares[..kept.len()], &kept[..]);
            assert_within_limits(&layouts[0], &layouts[0].shares[kept.len()..], size, &fleet);
            prop_assert_eq!(meets_policy(&layouts, policy, &fleet), !short);
        }
    }
}
