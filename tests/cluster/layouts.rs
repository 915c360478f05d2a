//! Layouts from targets, and reads and writes that outlive their holders.

use std::collections::BTreeSet;

use futures::SinkExt;
use rustix::process::Signal;
use strew_node::{Body, Bytes, Error, ObjectInfo};

use crate::support::{Fleet, KIB, MIB, assert_reads, files_in, flip, noise, until};

fn code(info: &ObjectInfo) -> (u8, usize) {
    (info.parts[0].need, info.parts[0].groups.len())
}

#[tokio::test]
async fn four_plus_two_reads_with_two_holders_dead_and_not_with_three() {
    let mut fleet = Fleet::of(7).await;
    let bytes = noise(5 * MIB + 3, 0);
    let info = fleet.data(0).await.put("x", bytes.clone()).code(4, 2).await.unwrap();
    assert_eq!((code(&info), info.stored_bytes), ((4, 6), (5 << 20) / 4 * 6 + 6));

    // The first groups hold data fragments, so losing them forces a decode.
    let holders = fleet.holders(&info);
    holders[..2].iter().for_each(|&holder| fleet.peers[holder].kill());
    assert_reads(&fleet.data(holders[5]).await, "x", &bytes).await;

    std::fs::remove_file(&files_in(&fleet.peers[holders[2]].folder.join("groups"))[0]).unwrap();
    fleet
        .strew(holders[5], "get data/x - --timeout 5s")
        .await
        .fails(5, &["fewer than the 4 fragments"]);
    fleet.peers[holders[0]].start().await.unwrap();
    assert_reads(&fleet.data(holders[5]).await, "x", &bytes).await;
}

#[tokio::test]
async fn the_target_decides_the_layout() {
    let fleet = Fleet::with(&[
        &["--domain=van"],
        &["--domain=Van"],
        &[],
        &[],
        &["--reliability=99.99%"],
        &["--capacity=0"],
    ])
    .await;
    let data = fleet.data(5).await;
    let small = data.put("small", noise(KIB, 0)).await.unwrap();
    assert_eq!((code(&small), fleet.holders(&small)), ((1, 1), vec![4]));

    // Of the three domains at 0.95, 3+1 needs two, and 2+2 needs one.
    for (target, expected) in [(0.999_9, (1, 1)), (0.999_99, (1, 2)), (0.999_999_9, (1, 4))] {
        assert_eq!(
            code(&data.put("small", noise(KIB, 0)).reliability(target).await.unwrap()),
            expected,
            "{target}"
        );
    }
    let large = data.put("large", noise(2 * MIB, 0)).reliability(0.999_95).await.unwrap();
    assert_eq!(code(&large), (1, 2));
    let holders: BTreeSet<_> = fleet
        .holders(&data.put("wide", noise(KIB, 0)).replicas(4).await.unwrap())
        .into_iter()
        .collect();
    assert!(holders.is_superset(&[2, 3, 4].into()) && !holders.contains(&5), "{holders:?}");
    fleet.strew(0, "put - data/x --replicas 5").await.fails(6, &["5 domains", "has 4"]);
}

#[tokio::test]
async fn large_objects_get_the_cheapest_sufficient_code() {
    let fleet = Fleet::of(5).await;
    let data = fleet.data(0).await;
    for (size, target, expected) in [
        (KIB, 0.99, (1, 2)),
        (2 * MIB, 0.97, (4, 5)),
        (2 * MIB, 0.99, (2, 3)),
        (2 * MIB, 0.999, (2, 4)),
    ] {
        let info = data.put("x", noise(size, 0)).reliability(target).await.unwrap();
        assert_eq!(code(&info), expected, "{size} bytes at {target}");
        assert!(info.reliability.get() >= target);
        assert_reads(&fleet.data(1).await, "x", &noise(size, 0)).await;
    }
}

#[tokio::test]
async fn altered_fragments_and_frozen_holders_are_read_around() {
    let fleet = Fleet::of(3).await;
    let (data, bytes) = (fleet.data(0).await, noise(3 * MIB, 0));
    data.put("x", bytes.clone()).code(2, 1).await.unwrap();
    let group = |peer: usize| files_in(&fleet.peers[peer].folder.join("groups")).remove(0);

    let frozen = if fleet.leader().await == 1 { 2 } else { 1 };
    fleet.peers[frozen].signal(Signal::STOP).unwrap();
    assert_reads(&data, "x", &bytes).await;
    fleet.peers[frozen].signal(Signal::CONT).unwrap();

    // Each holder has a different stripe wrong, so no two of them alone would do.
    (0..3).for_each(|peer| flip(&group(peer), (peer * 256 * KIB + 9) as u64));
    assert_reads(&data, "x", &bytes).await;
}

#[tokio::test]
async fn a_holder_that_dies_during_a_put_is_replaced_before_the_commit() {
    let mut fleet = Fleet::with(&[&["--capacity=0"], &[], &[], &[], &[]]).await;
    let bytes = noise(8 * MIB, 0);
    let (mut feed, chunks) = futures::channel::mpsc::channel::<Result<Bytes, Error>>(1);
    let putting = tokio::spawn(
        fleet.data(0).await.put("x", Body::from_stream(chunks)).code(2, 1).into_future(),
    );
    feed.send(Ok(bytes.slice(..4 * MIB))).await.unwrap();

    let receiving = |fleet: &Fleet| -> Vec<usize> {
        let has_bytes = |peer: &usize| {
            files_in(&fleet.peers[*peer].folder.join("incoming"))
                .iter()
                .any(|file| file.metadata().is_ok_and(|file| file.len() > 0))
        };
        (1..5).filter(has_bytes).collect()
    };
    until("three holders are receiving", || receiving(&fleet).len() == 3).await;
    let victim = receiving(&fleet)[0];
    fleet.peers[victim].kill();
    feed.send(Ok(bytes.slice(4 * MIB..))).await.unwrap();
    drop(feed);

    let info = putting.await.unwrap().unwrap();
    let holders = fleet.holders(&info);
    assert!(holders.len() == 3 && !holders.contains(&victim), "{holders:?}");
    // The rebuilt group is last in its row, and must be good enough to stand in for another.
    fleet.peers[holders[0]].kill();
    assert_reads(&fleet.data(0).await, "x", &bytes).await;
}

#[tokio::test]
async fn an_object_larger_than_any_peer_moves_on_as_its_holders_fill() {
    let fleet = Fleet::with(&[&["--capacity=70MiB"], &["--capacity=70MiB"]]).await;
    let (data, bytes) = (fleet.data(0).await, noise(80 * MIB, 0));
    let info = data.put("x", bytes.clone()).replicas(1).await.unwrap();
    assert_ne!(info.parts[0].groups, info.parts[1].groups);
    assert!((info.reliability.get() - 0.95 * 0.95).abs() < 1e-12);
    assert_reads(&data, "x", &bytes).await;
}
