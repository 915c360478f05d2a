//! Bulk data on links that it fills. The ignored test is the long form: see `docs/networks.md`.

use std::time::Duration;

use strew_node::{Policy, Spread};
use tokio::time::Instant;

use crate::internet::{Internet, managers};
use crate::support::{Fleet, KIB, MIB, assert_reads, noise, refused_start};

/// Two managers, with 100 KB a second between them and a queue of four seconds, as a modem may have.
/// Each puts objects that the other must hold too.
async fn saturate(time: Duration) {
    let Some(mut internet) = Internet::new("a test of a narrow link") else { return };
    internet.add_public("a");
    internet.add_public("b");
    internet.start("a", &["--init"]).await;
    internet.join("b", "a", &[]).await;
    internet.until("a", "both manage", |health| managers(health) == 2).await;
    internet.share(("a", "b"), 2, KIB).await;
    for host in ["a", "b"] {
        internet.shell(host, "tc qdisc add dev eth0 root tbf rate 800kbit burst 4kb latency 4s");
    }
    let elections = || ["a", "b"].map(|host| internet.log(host).matches("now leads").count());
    let (before, began) = (elections(), Instant::now());
    let fill = async |host| {
        let (bucket, mut sent) = (internet.data(host).await, 0);
        while began.elapsed() < time {
            let put = bucket.put(host, noise(MIB, sent)).policy(Policy::replicas(2).unwrap());
            sent += put.await.unwrap().size;
        }
        eprintln!(
            "{host} stored {:.0} bytes a second",
            sent as f64 / began.elapsed().as_secs_f64()
        );
    };
    tokio::join!(fill("a"), fill("b"));
    assert_eq!(elections(), before);
}

#[tokio::test]
async fn bulk_data_between_managers_causes_no_election() {
    saturate(Duration::from_secs(5)).await;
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
