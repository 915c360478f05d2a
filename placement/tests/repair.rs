//! Repair, debts and extra replicas, where they meet.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use rand::SeedableRng;
use rand::rngs::StdRng;
use strew_placement::{
    Availability, Fleet, Peer, plan_move, plan_payment, plan_repair, plan_warming,
};
use strew_protocol::{
    Code, Digest, Fragments, Group, GroupId, GroupState, Header, Manifest, Part, PeerId, Policy,
    Run, Shape, Strategy, WriteId,
};

const SIZE: u64 = 1 << 20;

/// One part, with a group in each of `states` on peers 0, 1 and so on.
fn object(data: u8, parity: u8, strategy: Strategy, states: &[GroupState]) -> Manifest {
    let write = WriteId { peer: PeerId(0), run: Run(1), sequence: 0 };
    let group = |(&state, at): (&GroupState, u8)| Group {
        id: GroupId(write, at.into()),
        holder: PeerId(at.into()),
        fragments: Fragments::new(at, 1)
            .filter(|_| data > 1 && state != GroupState::Extra)
            .unwrap_or(Fragments::whole(data)),
        digest: Digest::of(&[]),
        state,
    };
    let policy = Policy::Code(Code::new(data, parity).unwrap());
    Manifest {
        header: Header { write, size: SIZE, parts: 1, policy, strategy, ..Header::default() },
        parts: vec![Part {
            shape: Shape::new(SIZE, data),
            groups: states.iter().zip(0..).map(group).collect(),
        }],
    }
}

fn fleet(peers: u64, lost: u64) -> Fleet {
    let peer = |id| Peer {
        availability: if id < lost { Availability::Lost } else { Availability::Open },
        ..Peer::new(PeerId(id), 100 * SIZE)
    };
    (0..peers).map(peer).collect()
}

#[test]
fn an_extra_replica_stays_while_it_is_all_that_can_be_read() {
    let states = [&[GroupState::Whole; 6][..], &[GroupState::Extra]].concat();
    let manifest = object(4, 2, Strategy::Auto, &states);
    let keeps_extra = |lost| {
        let remedy = plan_repair(&manifest, &[], &fleet(7, lost), &mut StdRng::seed_from_u64(0));
        remedy.changes[0].keep.contains(&manifest.parts[0].groups[6].id)
    };
    assert_eq!([keeps_extra(1), keeps_extra(4)], [false, true]);
}

#[test]
fn a_debt_that_its_holder_keeps_failing_is_dropped_for_repair_to_place() {
    let manifest =
        object(1, 2, Strategy::Auto, &[GroupState::Whole, GroupState::Whole, GroupState::Owed]);
    let paid = |avoid: &[PeerId]| {
        let change =
            plan_payment(&manifest, true, |_| true, avoid, &fleet(4, 0)).unwrap().remove(0);
        (change.add.shares.len(), change.keep.len())
    };
    assert_eq!([paid(&[]), paid(&[PeerId(2)])], [(1, 2), (0, 2)]);
}

#[test]
fn drift_leaves_what_popularity_would_only_move_back() {
    let moves = |strategy| {
        plan_move(&object(1, 0, strategy, &[GroupState::Whole]), PeerId(0), PeerId(1), &fleet(2, 0))
            .is_some()
    };
    assert_eq!([moves(Strategy::Auto), moves(Strategy::VirtualSpace)], [true, false]);
}

#[test]
fn no_strategy_puts_an_extra_replica_in_the_last_tenth_of_a_peer() {
    for &strategy in Strategy::ALL {
        let warms = |used| {
            let fleet: Fleet =
                (0..3).map(|id| Peer { used, ..Peer::new(PeerId(id), 5 * SIZE) }).collect();
            let manifest = object(1, 0, strategy, &[GroupState::Whole]);
            plan_warming(
                &manifest,
                0,
                &[(PeerId(1), 1000.0)],
                &[],
                &fleet,
                &mut StdRng::seed_from_u64(0),
            )
            .is_some()
        };
        assert_eq!([warms(0), warms(95 * SIZE)], [true, false], "{strategy}");
    }
}
