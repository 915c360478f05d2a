//! Evening out how full the peers are, when some objects cannot move.

use crate::support::{Fleet, KIB, PATIENCE, noise};

async fn until_it_holds(fleet: &Fleet, name: &str, bytes: usize) {
    let holds = |status: &strew_node::Status| {
        status.peers.iter().any(|peer| peer.name == name && peer.used_bytes >= bytes as u64)
    };
    fleet.until("data has drifted", holds).await.unwrap();
}

/// Only a limited peer can be barred from a bucket.
#[tokio::test]
async fn nothing_drifts_to_a_limited_peer_whatever_the_bucket() {
    let mut fleet = Fleet::with(&[&["--capacity=2MiB"]]).await;
    let client = fleet.client().await.unwrap().with_timeout(PATIENCE);
    let objects = (0..8).flat_map(|number| ["own", "barred"].map(|bucket| (bucket, number)));
    let objects: Vec<_> = objects
        .map(|(bucket, number)| (client.bucket(bucket).unwrap(), number.to_string()))
        .collect();
    for (bucket, key) in &objects {
        bucket.put(key, noise(100 * KIB, 0)).replicas(1).await.unwrap();
    }
    // It is the first to join and has the most room, so it would be the first choice.
    let limited = fleet.admit("--bucket own", &["--capacity=4MiB"]).await;
    fleet.grow(&[&["--capacity=2MiB"]]).await;
    until_it_holds(&fleet, "p2", 200 * KIB).await;
    for (bucket, key) in &objects {
        assert_ne!(fleet.holders(&bucket.stat(key).await.unwrap()), [limited]);
    }
}

#[tokio::test]
async fn objects_that_are_too_large_to_move_do_not_hide_those_behind_them() {
    let mut fleet = Fleet::with(&[&["--capacity=8MiB"]]).await;
    let data = fleet.data(0).await;
    for (number, size) in [1500; 4].into_iter().chain([100; 8]).enumerate() {
        data.put(number.to_string(), noise(size * KIB, 0)).replicas(1).await.unwrap();
    }
    fleet.grow(&[&["--capacity=1500KiB"]]).await;
    until_it_holds(&fleet, "p1", 300 * KIB).await;
}
