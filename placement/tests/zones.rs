//! Each spread keeps its word, and subscribers get holders.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use strew_placement::{
    Availability, Fleet, Peer, Refusal, Request, Zone, complete, match_subscribers, meets_policy,
    place,
};
use strew_protocol::{Code, Layout, Limits, PeerId, Policy, Reliability, Role, Spread, Strategy};

const MIB: u64 = 1 << 20;

/// Peer 12 is the third of zone 1. Zone 0 is home.
fn fleet(sizes: &[u64], spread: Spread, alter: impl Fn(Peer) -> Peer) -> Fleet {
    let zone = |(&size, zone): (&u64, u64)| {
        (0..size).map(move |at| Peer {
            zone: Zone(zone),
            ..Peer::new(PeerId(10 * zone + at), 1000 * MIB)
        })
    };
    sizes.iter().zip(0..).flat_map(zone).map(alter).collect::<Fleet>().spreading(spread)
}

fn zones(layout: &Layout) -> Vec<u64> {
    let mut zones: Vec<_> = layout.holders().map(|holder| holder.0 / 10).collect();
    zones.sort_unstable();
    zones
}

fn without(zone: u64, layout: &Layout) -> Layout {
    Layout {
        need: layout.need,
        shares: layout.shares.iter().filter(|share| share.holder.0 / 10 != zone).copied().collect(),
    }
}

fn placed(fleet: &Fleet, policy: Policy) -> Result<(Vec<u64>, bool), Refusal> {
    let request = Request { size: 4 * MIB, policy, ..Request::default() };
    place(&request, fleet, &mut StdRng::seed_from_u64(0))
        .map(|plan| (zones(&plan.layout), plan.short))
}

#[test]
fn data_leaves_home_only_when_it_must_and_reaches_the_cloud_last() {
    let same = |peer| peer;
    assert_eq!(
        placed(&fleet(&[4, 9], Spread::Home, same), Policy::Default),
        Ok((vec![0; 4], false))
    );
    assert_eq!(
        placed(&fleet(&[2, 9], Spread::Home, same), Policy::Default),
        Ok((vec![0, 0, 1], false))
    );
    assert_eq!(
        placed(&fleet(&[2, 9], Spread::Local, same), Policy::Default),
        Ok((vec![0, 0], true))
    );
    assert!(placed(&fleet(&[2, 9], Spread::Local, same), Policy::Replicas(3)).is_err());
    assert!(
        placed(&fleet(&[4, 9], Spread::Anywhere, same), Policy::Default).unwrap().0.contains(&1)
    );

    let cloud = |peer: Peer| {
        if peer.zone == Zone(1) { Peer { role: Role::Cloud, room: u64::MAX, ..peer } } else { peer }
    };
    assert_eq!(
        placed(&fleet(&[2, 2, 1], Spread::Home, cloud), Policy::Replicas(3)),
        Ok((vec![0, 0, 2], false))
    );
    assert_eq!(
        placed(&fleet(&[2, 2, 1], Spread::Home, cloud), Policy::Replicas(4)),
        Ok((vec![0, 0, 1, 2], false))
    );

    let cut_off = |peer: Peer| {
        if peer.zone == Zone(0) { peer } else { Peer { availability: Availability::Lost, ..peer } }
    };
    assert_eq!(
        placed(&fleet(&[1, 4], Spread::Home, cut_off), Policy::Default),
        Ok((vec![0], true))
    );
    assert_eq!(
        placed(&fleet(&[4, 4], Spread::Survive, cut_off), Policy::Default),
        Err(Refusal::OneZone)
    );
}

#[test]
fn what_is_set_to_survive_reads_without_any_one_zone_and_is_repaired_to_do_so_again() {
    let (rng, mut placed, mut repaired) = (&mut StdRng::seed_from_u64(1), 0, 0);
    let policies = [
        Policy::Default,
        Policy::Reliability(Reliability::clamped(0.9999)),
        Policy::Replicas(1),
        Policy::Code(Code::new(3, 1).unwrap()),
    ];
    for round in 0..400 {
        let sizes: Vec<u64> = (0..rng.random_range(2..5)).map(|_| rng.random_range(1..6)).collect();
        let request = Request {
            size: [100, 8 * MIB][round / 4 % 2],
            policy: policies[round % 4],
            ..Request::default()
        };
        let whole = fleet(&sizes, Spread::Survive, |peer| peer);
        let Ok(plan) = place(&request, &whole, rng) else { continue };
        assert!((0..4).all(|zone| without(zone, &plan.layout).is_readable()), "{sizes:?} {plan:?}");
        assert_eq!(
            plan.short,
            !meets_policy(std::slice::from_ref(&plan.layout), request.policy, &whole)
        );
        placed += 1;

        let reduced = fleet(&sizes, Spread::Survive, |peer| {
            if peer.zone == Zone(1) {
                Peer { availability: Availability::Lost, ..peer }
            } else {
                peer
            }
        });
        let mut layouts = [without(1, &plan.layout)];
        if complete(&mut layouts, &[request.size], request.policy, &[], &reduced).is_ok() {
            assert!(
                (0..4).all(|zone| without(zone, &layouts[0]).is_readable()),
                "{sizes:?} {layouts:?}"
            );
            repaired += 1;
        }
    }
    assert!(placed > 300 && repaired > 100, "{placed} placed, {repaired} repaired");
}

#[test]
fn subscribers_cause_one_replica_for_a_far_zone_and_another_for_a_holder_at_its_limit() {
    let matched = |fleet: &Fleet, strategy, consumers: &[u64]| {
        let consumers = consumers.iter().copied().map(PeerId).collect();
        let request = Request {
            size: 100,
            policy: Policy::Replicas(1),
            strategy,
            producer: Some(PeerId(0)),
            consumers,
            ..Request::default()
        };
        match_subscribers(&request, fleet, &mut StdRng::seed_from_u64(0)).unwrap()
    };
    let extra_zones = |spread, strategy| {
        let extras = matched(&fleet(&[3, 4], spread, |peer| peer), strategy, &[10, 11, 12]).extras;
        zones(&Layout { need: 1, shares: extras })
    };
    assert_eq!(extra_zones(Spread::Home, Strategy::Auto), [1]);
    assert!(
        extra_zones(Spread::Local, Strategy::Auto).is_empty()
            && extra_zones(Spread::Home, Strategy::Random).is_empty()
    );

    let limits = Limits { readers: Some(2), writers: Some(1) };
    let limited = fleet(&[9], Spread::Home, |peer| {
        let writers = if peer.id == PeerId(0) { vec![PeerId(3)] } else { Vec::new() };
        Peer { holds: peer.id.0 < 4, limits, writers, ..peer }
    });
    let given = matched(&limited, Strategy::Auto, &[4, 5, 6, 7, 8]).given;
    let mut loads =
        [0, 1, 2, 3].map(|id| given.iter().filter(|(_, holder)| holder.0 == id).count());
    loads[1..].sort_unstable();
    assert_eq!(loads, [0, 1, 2, 2]);
}
