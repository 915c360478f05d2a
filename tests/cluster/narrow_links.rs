//! Bulk data on links that it fills. The ignored test is the long form: see `docs/networks.md`.

use std::time::Duration;

use strew_node::{Policy, Spread};
use tokio::time::Instant;

use crate::internet::{Internet, managers};
use crate::support::{Fleet, KIB, MIB, assert_reads, noise, refused_start};

const HOSTS: [&str; 3] = ["a", "b", "c"];

/// Three managers. The leader is behind a modem that sends 100 KB a second and queues four seconds'
/// worth, and puts objects that all must hold. The other two could elect one of themselves.
async fn saturate(time: Duration) {
    let Some(mut internet) = Internet::new("a test of a narrow link") else { return };
    for host in HOSTS {
        internet.add_public(host);
        // This is Linux's usual choice, and it fills whatever queue there is.
        internet.shell(host, "ip route change 198.51.100.0/24 dev eth0 congctl cubic");
    }
    internet.start("a", &["--init"]).await;
    internet.join("b", "a", &[]).await;
    internet.join("c", "a", &[]).await;
    internet.share(("a", "b"), 3, KIB).await;
    let health = internet.until("a", "all three manage", |health| managers(health) == 3).await;
    let leader = &health.status.peers.iter().find(|peer| peer.leader).unwrap().name;
    internet.shell(leader, "tc qdisc add dev eth0 root tbf rate 800kbit burst 4kb latency 4s");

    let elections = || HOSTS.map(|host| internet.log(host).matches("now leads").count());
    let (before, began) = (elections(), Instant::now());
    let (bucket, mut stored) = (internet.data(leader).await, 0);
    while began.elapsed() < time {
        let put = bucket.put("x", noise(MIB, stored)).policy(Policy::replicas(3).unwrap());
        stored += put.await.unwrap().size;
    }
    eprintln!(
        "{:.0} bytes a second left the leader",
        2.0 * stored as f64 / began.elapsed().as_secs_f64()
    );
    assert_eq!(elections(), before);
}

#[tokio::test]
async fn bulk_data_between_managers_causes_no_election() {
    saturate(Duration::from_secs(10)).await;
}

#[tokio::test]
#[ignore = "it takes five minutes"]
async fn long_bulk_data_between_managers_causes_no_election() {
    saturate(Duration::from_secs(300)).await;
}

#[tokio::test]
async fn what_leaves_a_zone_is_held_to_the_uplink_rate() {
    let mut fleet =
        Fleet::with(&[&["--zone=site"], &["--zone=field", "--uplink-rate=100 KB/s"]]).await;
    let home = fleet.data(0).await;
    home.create().spread(Spread::Local).await.unwrap();
    // The cap is remembered.
    fleet.peers[1].kill();
    fleet.peers[1].options.retain(|option| !option.starts_with("--uplink-rate"));
    fleet.peers[1].start().await.unwrap();
    let (bytes, began) = (noise(400_000, 1), Instant::now());
    fleet.data(1).await.put("x", bytes.clone()).await.unwrap();
    assert!(began.elapsed() > Duration::from_millis(3500));
    assert_reads(&home, "x", &bytes).await;

    fleet.peers[1].kill();
    refused_start(&mut fleet.peers[1], &["--uplink-rate=100"]).await.fails(2, &["10 KB or more"]);
}
