//! Each method does what its paper says, and `auto` does better, on small versions of their settings.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod support;

use rand::SeedableRng;
use rand::rngs::StdRng;
use strew_placement::{Delays, Fleet, Peer, Popularity, Request, place};
use strew_protocol::{Load, Location, PeerId, Policy, Reliability, Strategy};
use support::{
    Fog, bytes_before_refusal, clustered, exhaustive, lower_bound, mapped, measured,
    reads_from_anywhere,
};

fn holders(fleet: &Fleet, request: Request) -> Vec<u64> {
    place(&request, fleet, &mut StdRng::seed_from_u64(0))
        .unwrap()
        .layout
        .holders()
        .map(|id| id.0)
        .collect()
}

fn one_copy(
    strategy: Strategy,
    producer: u64,
    consumers: impl IntoIterator<Item = u64>,
) -> Request {
    let (producer, consumers) =
        (Some(PeerId(producer)), consumers.into_iter().map(PeerId).collect());
    Request {
        size: 1,
        policy: Policy::Replicas(1),
        strategy,
        producer,
        consumers,
        ..Request::default()
    }
}

#[test]
fn auto_is_near_the_optimum_on_the_fog_topology_where_greedy_is_not() {
    for (in_pairs, goal) in [(false, 1.01), (true, 1.02)] {
        let fog = Fog::new(150, in_pairs);
        let [auto, greedy] = [Strategy::Auto, Strategy::Multicopy]
            .map(|strategy| fog.cost_ratio(strategy, 7, 10, exhaustive));
        assert!(
            (1.0 - 1e-6..=goal).contains(&auto) && auto <= greedy + 1e-6 && greedy < 1.15,
            "{auto} {greedy}"
        );
        assert!(
            fog.cost_ratio(Strategy::Auto, 7, 10, lower_bound) >= auto - 1e-6,
            "the lower bound is none"
        );
    }
}

#[test]
fn auto_stores_more_than_drps_before_its_first_refusal() {
    let [auto, drps] = [Strategy::Auto, Strategy::Drps]
        .map(|strategy| bytes_before_refusal(strategy, 40, 100, 1) as f64);
    assert!(auto >= 1.4 * drps, "{auto} against {drps}");
}

#[test]
fn auto_reads_sooner_than_random_and_fills_no_peer_to_twice_the_mean() {
    let fleet = clustered(120);
    let [(random_ms, _), (auto_ms, fullest)] = [Strategy::Random, Strategy::Auto]
        .map(|strategy| reads_from_anywhere(&fleet, strategy, 300));
    assert!(
        auto_ms <= 0.8 * random_ms && fullest <= 2.0,
        "{auto_ms} against {random_ms}; {fullest}"
    );
}

#[test]
fn drps_begins_with_the_producer_and_alternates_the_roomy_ranks() {
    let peer = |(id, (room, chance))| Peer {
        reliability: Reliability::clamped(chance),
        ..Peer::new(PeerId(id), room)
    };
    let peers: Vec<_> = (0..)
        .zip([
            (10, 0.9),
            (10, 0.7),
            (10, 0.7),
            (99, 0.8),
            (99, 0.8),
            (99, 0.95),
            (10, 0.9),
            (99, 0.9),
        ])
        .map(peer)
        .collect();
    let request = || Request { policy: Policy::Replicas(3), ..one_copy(Strategy::Drps, 0, []) };
    let chosen = holders(&peers.iter().cloned().collect(), request());
    assert!(
        chosen[0] == 0 && [3, 4].contains(&chosen[1]) && [5, 7].contains(&chosen[2]),
        "{chosen:?}"
    );

    // Both roomy, unreliable peers are busy, so a lighter one that is no less reliable stands in.
    let busy = |peer: &Peer| Peer {
        load: Load { cpu: if [3, 4].contains(&peer.id.0) { 90 } else { 0 }, ..Load::default() },
        ..peer.clone()
    };
    assert!([5, 6, 7].contains(&holders(&peers.iter().map(busy).collect(), request())[1]));
}

#[test]
fn nsga2_finds_the_peers_that_are_best_on_every_aim() {
    let peer = |id| {
        if id == 7 || id == 21 {
            Peer::new(PeerId(id), 1000)
        } else {
            Peer { used: 300 + id, ..Peer::new(PeerId(id), 700 - id) }
        }
    };
    let mut chosen = holders(
        &(0..30).map(peer).collect(),
        Request {
            size: 10,
            policy: Policy::Replicas(2),
            strategy: Strategy::Nsga2,
            ..Request::default()
        },
    );
    chosen.sort_unstable();
    assert_eq!(chosen, [7, 21]);
}

#[test]
fn virtual_space_puts_the_popular_at_the_centre_and_the_rest_round_the_rim() {
    let point = |at: usize| ((at % 7) as f32 * 10.0, (at / 7) as f32 * 10.0);
    let fleet = measured(
        &(0..49)
            .map(|a| {
                (0..49)
                    .map(|b| f32::hypot(point(a).0 - point(b).0, point(a).1 - point(b).1))
                    .collect()
            })
            .collect::<Vec<_>>(),
    );
    let request = |relative, key| Request {
        key,
        policy: Policy::Replicas(4),
        strategy: Strategy::VirtualSpace,
        popularity: Some(Popularity { relative, rank: 0.0 }),
        ..Request::default()
    };
    assert!(holders(&fleet, request(1.0, 0)).iter().all(|id| [17, 23, 24, 25, 31].contains(id)));
    let rim = holders(&fleet, request(0.0, 0));
    assert!(
        rim.iter().all(|id| id % 7 % 6 == 0 || id / 7 % 6 == 0) && rim[0] + rim[2] == 48,
        "{rim:?}"
    );
    assert_ne!(rim, holders(&fleet, request(0.0, u64::MAX / 8)));
}

#[test]
fn distance_goes_by_the_ground_across_the_date_line_and_the_others_by_delay() {
    let locations = [178.0, -178.0, 180.0, 177.0, 0.0]
        .map(|longitude| Location::new(0.0, longitude).ok())
        .to_vec();
    let links = [(0, 3, 5.0), (3, 1, 5.0), (0, 2, 80.0), (0, 4, 200.0)];
    let fleet = mapped(
        (0..5).map(|id| Peer::new(PeerId(id), if id < 2 { 0 } else { 9 })).collect(),
        Delays::from_links(locations, links),
    );
    let chosen = [Strategy::Distance, Strategy::Latency, Strategy::Spatial]
        .map(|strategy| holders(&fleet, one_copy(strategy, 0, [1])));
    assert_eq!(chosen, [[2], [3], [3]]);
}

#[test]
fn a_holder_at_its_limits_causes_another_replica() {
    let mut fleet = clustered(120);
    for strategy in [Strategy::Spatial, Strategy::Distance, Strategy::Latency] {
        assert_eq!(
            [52, 53, 105]
                .map(|consumers| holders(&fleet, one_copy(strategy, 0, 1..=consumers)).len()),
            [1, 2, 3]
        );
    }
    // One peer is all that any producer wants, until half its writer limit is taken.
    fleet = mapped(
        (0..30).map(|id| Peer::new(PeerId(id), if id < 2 { 99 } else { 0 })).collect(),
        Delays::from_links(vec![None; 30], (1..30).map(|at| (0, at, 1.0))),
    );
    for producer in 2..30 {
        let request = one_copy(Strategy::Latency, producer, []);
        let layout = place(&request, &fleet, &mut StdRng::seed_from_u64(0)).unwrap().layout;
        fleet.charge(&request, &layout);
        assert!(
            producer >= 28 || layout.shares[0].holder.0 == u64::from(producer >= 15),
            "{producer}"
        );
    }
}
