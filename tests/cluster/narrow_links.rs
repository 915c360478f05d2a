//! Bulk data on links that it fills, or that lose packets. The ignored tests are the long forms: see `docs/networks.md`.

use std::time::Duration;

use strew_netsim::eventually;
use strew_node::{Policy, Spread};
use tokio::time::Instant;

use crate::internet::{Internet, managers};
use crate::support::{Fleet, KIB, MIB, PATIENCE, assert_reads, noise, refused_start};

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

/// Four peers, any two of which are 200 ms apart there and back, and lose 2% of their packets each way.
async fn put_and_repair_on_lossy_links(size: usize) {
    let Some(mut internet) = Internet::new("a test of a lossy link") else { return };
    let hosts = ["a", "b", "c", "d"];
    for host in hosts {
        internet.add_public(host);
        // Linux's usual choice takes every loss for congestion.
        internet.shell(host, "ip route change 198.51.100.0/24 dev eth0 congctl cubic");
        internet.impair(host, Duration::from_millis(50), 0.01);
    }
    internet.start("a", &["--init", "--repair-after=4s"]).await;
    for host in &hosts[1..] {
        internet.join(host, "a", &["--repair-after=4s"]).await;
    }
    internet.until("a", "three manage", |health| managers(health) == 3).await;

    let (data, bytes, began) = (internet.data("a").await, noise(size, 1), Instant::now());
    data.put("small", "x").replicas(3).await.unwrap();
    let whole = data.put("replicas", bytes.clone()).replicas(3).await.unwrap();
    let coded = data.put("coded", bytes.clone()).code(2, 1).await.unwrap();
    let stored = began.elapsed();

    let mut holders = coded.parts[0].groups.iter().map(|group| group.peer.as_str());
    let has_replica = |peer: &str| whole.parts[0].groups.iter().any(|group| group.peer == peer);
    let victim = holders.find(|&holder| holder != "a" && has_replica(holder)).unwrap();
    internet.cut_power(victim);
    for key in ["small", "replicas", "coded"] {
        let mended = || async {
            let groups = data.stat(key).await.ok()?.parts.remove(0).groups;
            (groups.len() == 3 && groups.iter().all(|group| group.peer != victim)).then_some(())
        };
        eventually(&format!("{key} is repaired"), 4 * PATIENCE, mended).await.unwrap();
    }
    let repaired = began.elapsed() - stored;
    assert_reads(&data, "replicas", &bytes).await;
    assert_reads(&data, "coded", &bytes).await;
    let lost = internet.end_delay_lines();
    eprintln!("stored in {stored:.0?}, repaired in {repaired:.0?}; each line lost {lost:.4}");
    assert!(lost > 0.005, "the lines lost only {lost}");
}

#[tokio::test]
async fn puts_and_repair_finish_on_long_links_that_lose_packets() {
    put_and_repair_on_lossy_links(300 * KIB).await;
}

#[tokio::test]
#[ignore = "it takes some minutes"]
async fn long_puts_and_repair_finish_on_long_links_that_lose_packets() {
    put_and_repair_on_lossy_links(4 * MIB).await;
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

/// Side by side, the three copies would each need longer than a call may take.
#[tokio::test]
#[ignore = "it takes three minutes"]
async fn long_a_put_to_several_holders_finishes_at_the_lowest_uplink_rate() {
    let site = &["--zone=site"][..];
    let fleet = Fleet::with(&[site, site, site, &["--zone=field", "--uplink-rate=10 KB/s"]]).await;
    let home = fleet.data(0).await;
    home.create().spread(Spread::Local).await.unwrap();
    let bytes = noise(500_000, 1);
    fleet.data(3).await.put("x", bytes.clone()).replicas(3).await.unwrap();
    assert_reads(&home, "x", &bytes).await;
}
