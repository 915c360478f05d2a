//! What `auto` makes of known readers, of large fleets, and of delays that were never measured.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use strew_placement::{
    Availability, Bounds, Change, Delays, Demand, Fleet, Map, Peer, Request, meets_policy, place,
    plan_adapting, plan_recoding, stored_bytes,
};
use strew_protocol::limits::MIB;
use strew_protocol::{
    Digest, Group, GroupId, GroupState, Header, Layout, Manifest, Part, PeerId, Policy,
    Reliability, Shape, Strategy, WriteId,
};

const SMALL: u64 = 10_000;
const LARGE: u64 = 32 * MIB as u64;

fn rng() -> StdRng {
    StdRng::seed_from_u64(1)
}

/// Peers in a row, 10 ms apart.
fn row_of(peers: usize) -> Fleet {
    let delays = Delays::from_links(vec![None; peers], (1..peers).map(|at| (at - 1, at, 10.0)));
    let ids = (0..peers as u64).map(PeerId);
    let fleet: Fleet = ids.clone().map(|id| Peer::new(id, 1 << 40)).collect();
    fleet.with_map(Arc::new(Map::new(ids.collect(), delays, None)))
}

fn request(size: u64, policy: Policy) -> Request {
    Request { size, policy, ..Request::default() }
}

fn stored(request: &Request, layout: &Layout) -> Manifest {
    let &Request { size, policy, strategy, .. } = request;
    let groups = layout.shares.iter().zip(0..).map(|(share, number)| Group {
        id: GroupId(WriteId::default(), number),
        holder: share.holder,
        fragments: share.fragments,
        digest: Digest::of(&[]),
        state: GroupState::Whole,
    });
    Manifest {
        header: Header { size, parts: 1, policy, strategy, ..Header::default() },
        parts: vec![Part { shape: Shape::new(size, layout.need), groups: groups.collect() }],
    }
}

/// One replica, on the first peer.
fn at_the_start(strategy: Strategy) -> Manifest {
    let request =
        Request { strategy, prefer: vec![PeerId(0)], ..request(SMALL, Policy::Replicas(1)) };
    stored(&request, &place(&request, &row_of(1), &mut rng()).unwrap().layout)
}

/// Each of `readers` reads once in each of some windows, which makes none of them hot.
fn read_by(readers: &[u64], windows: usize) -> Demand {
    let mut demand = Demand::default();
    for _ in 0..windows {
        readers.iter().for_each(|&reader| demand.count(PeerId(reader), 1.0));
        demand.close_window();
    }
    demand
}

fn adapt(manifest: &Manifest, demand: &Demand, bounds: &Bounds) -> Option<(u64, bool)> {
    let change = plan_adapting(manifest, 0, (demand, &[]), bounds, &row_of(20), &mut rng())?;
    Some((change.add.shares[0].holder.0, change.extra))
}

#[test]
fn a_replica_moves_to_steady_readers_and_not_to_a_passing_one() {
    let (object, bounds) = (at_the_start(Strategy::Auto), Bounds::new(Vec::new(), true));
    assert_eq!(adapt(&object, &read_by(&[15, 16, 17], 4), &bounds), Some((16, false)));
    assert_eq!(adapt(&object, &read_by(&[16], 1), &bounds), None);
    assert_eq!(adapt(&at_the_start(Strategy::Random), &read_by(&[15, 16, 17], 4), &bounds), None);
}

#[test]
fn readers_at_both_ends_get_a_copy_within_the_budget() {
    let (object, demand) = (at_the_start(Strategy::Auto), read_by(&[0, 19], 6));
    assert_eq!(adapt(&object, &demand, &Bounds::new(Vec::new(), true)), Some((19, true)));
    assert_eq!(adapt(&object, &demand, &Bounds::new(Vec::new(), false)), None);
}

#[test]
fn a_distrusted_reader_cannot_draw_the_replica_that_counts() {
    let bounds = Bounds::new(Vec::new(), false).distrusting(vec![PeerId(19)]);
    let moved = adapt(&at_the_start(Strategy::Auto), &read_by(&[19], 6), &bounds);
    assert_eq!(moved, Some((18, false)));
    let bounds = Bounds::new(Vec::new(), false).distrusting(vec![PeerId(0)]);
    assert_eq!(adapt(&at_the_start(Strategy::Auto), &read_by(&[19], 6), &bounds), None);
}

#[test]
fn a_new_object_goes_to_where_its_bucket_is_read() {
    let holders = |fleet: &Fleet| {
        let layout = place(&request(SMALL, Policy::Replicas(2)), fleet, &mut rng()).unwrap().layout;
        let mut holders: Vec<_> = layout.holders().map(|id| id.0).collect();
        holders.sort_unstable();
        holders
    };
    assert!(holders(&row_of(21)).iter().all(|at| (7..=13).contains(at)));
    assert_eq!(holders(&row_of(21).read_by(vec![(PeerId(0), 60.0), (PeerId(20), 40.0)])), [0, 20]);
}

#[test]
fn only_a_large_cold_object_in_a_large_fleet_gets_a_wide_code() {
    let policy = Policy::Reliability(Reliability::clamped(0.999_99));
    let layout = |size, fleet: &Fleet| {
        let layout = place(&request(size, policy), fleet, &mut rng()).unwrap().layout;
        assert!(meets_policy(std::slice::from_ref(&layout), policy, fleet));
        layout
    };
    let fleet = row_of(200);
    let (wide, narrow) = (layout(LARGE, &fleet), layout(LARGE, &fleet.clone().narrow()));
    assert!(wide.shares.len() > 32 && narrow.shares.len() <= 16, "{wide:?}");
    assert!(stored_bytes(&wide, LARGE) * 100 < stored_bytes(&narrow, LARGE) * 85);
    let read = fleet.clone().read_by(vec![(PeerId(0), 50.0)]);
    for (size, fleet) in [(2 * MIB as u64, &fleet), (LARGE, &row_of(40)), (LARGE, &read)] {
        assert!(layout(size, fleet).shares.len() <= 16);
    }
}

#[test]
fn an_object_is_recoded_only_for_a_clear_saving_and_only_while_it_is_healthy() {
    let request = request(LARGE, Policy::Default);
    let written_among =
        |peers| stored(&request, &place(&request, &row_of(peers), &mut rng()).unwrap().layout);
    let recode = |manifest: &Manifest, fleet: &Fleet| -> Option<Change> {
        plan_recoding(manifest, &[], fleet, &mut rng())?.pop()
    };
    let (early, grown) = (written_among(3), row_of(12));
    let Change { add, keep, .. } = recode(&early, &grown).unwrap();
    assert!(keep.is_empty() && meets_policy(std::slice::from_ref(&add), request.policy, &grown));
    assert!(stored_bytes(&add, LARGE) < 2 * LARGE);
    assert_eq!(recode(&stored(&request, &add), &row_of(13)), None);

    let mut peers = grown.peers().to_vec();
    peers[0].availability = Availability::Lost;
    assert_eq!(recode(&early, &grown.with_peers(peers)), None);
    let mut fixed = early;
    fixed.header.policy = Policy::Replicas(3);
    assert_eq!(recode(&fixed, &grown), None);
}

#[test]
fn the_plane_estimates_unmeasured_delays_far_better_than_paths_through_other_peers() {
    const PEERS: usize = 80;
    let rng = &mut rng();
    // Each peer has a place, and an access link that every packet crosses.
    let sites: Vec<[f32; 3]> = (0..PEERS).map(|_| rng.random()).collect();
    let truth = |a: usize, b: usize| {
        let ([ax, ay, a_link], [bx, by, b_link]) = (sites[a], sites[b]);
        100.0 * (ax - bx).hypot(ay - by) + 30.0 * (a_link + b_link)
    };
    let pairs = || (0..PEERS).flat_map(|a| (0..a).map(move |b| (a, b)));
    let sample = pairs().filter(|_| rng.random_ratio(1, 5)).map(|(a, b)| (a, b, truth(a, b)));
    let paths = Delays::from_measurements(vec![None; PEERS], sample);
    let map = Map::new((0..PEERS as u64).map(PeerId).collect(), paths.clone(), None);
    let error = |estimate: &dyn Fn(usize, usize) -> f32| {
        pairs().map(|(a, b)| (estimate(a, b) / truth(a, b) - 1.0).abs()).sum::<f32>()
    };
    let by_plane = error(&|a, b| map.delay(PeerId(a as u64), PeerId(b as u64)).unwrap());
    assert!(by_plane < error(&|a, b| paths.between(a, b)) / 4.0);
}

#[test]
fn an_interrupted_recoding_is_finished_and_small_parts_get_no_wide_code() {
    let (fleet, request) = (row_of(200), request(LARGE, Policy::Default));
    let written_on =
        |fleet: &Fleet| stored(&request, &place(&request, fleet, &mut rng()).unwrap().layout);
    let (early, recoded) = (written_on(&row_of(3)), written_on(&row_of(12)));
    let of_parts = |parts: Vec<Part>| {
        let (size, count) = (parts.len() as u64 * LARGE, parts.len() as u32);
        Manifest { header: Header { size, parts: count, ..early.header.clone() }, parts }
    };
    let nearly_done = of_parts([vec![recoded.parts[0].clone(); 19], early.parts.clone()].concat());
    let changes = plan_recoding(&nearly_done, &[], &row_of(12), &mut rng()).unwrap();
    assert_eq!(Vec::from_iter(changes.iter().map(|change| change.index)), [19]);

    let upload = of_parts(vec![early.parts[0].clone(); 20]);
    let changes = plan_recoding(&upload, &[], &fleet, &mut rng()).unwrap();
    assert!(changes.iter().all(|change| change.add.shares.len() <= 16));
}
