//! `mqtt`, with a real Mosquitto.

use std::collections::BTreeSet;
use std::process::Command;

use strew_netsim::eventually;
use strew_node::{Bucket, Bytes, Health};

use crate::mosquitto::{self, Mosquitto, own_address};
use crate::support::{Fleet, KIB, PATIENCE, has_tool, keys, noise, read, run};

pub fn has_mosquitto() -> bool {
    has_tool("a test of MQTT", &["sh", "-c", "command -v \"$0\"", mosquitto::program()])
}

/// Makes a certificate for this address, and gives the path of the file that has it and its key.
pub async fn certificate(fleet: &Fleet, address: std::net::IpAddr) -> String {
    let pem = fleet.path("tls.pem").display().to_string();
    let mut openssl = Command::new("openssl");
    openssl.args(
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext basicConstraints=CA:false"
            .split(' '),
    );
    run(
        openssl.args([
            "-addext",
            &format!("subjectAltName=IP:{address}"),
            "-keyout",
            &pem,
            "-out",
            &pem,
        ]),
        &[],
    )
    .await
    .ok();
    pem
}

/// The broker keeps messages only from the moment of a subscription.
pub async fn until_subscribed(broker: &Mosquitto, topic: &str, bucket: &Bucket) {
    let is_stored = || async {
        broker.publish([(topic.into(), Bytes::from("hello"))]).await.unwrap();
        keys(bucket).await.iter().any(|key| key.contains(topic)).then_some(())
    };
    eventually("a first message is stored", PATIENCE, is_stored).await.unwrap();
}

/// Waits until the objects whose keys have `part` in them have these bytes between them.
pub async fn until_stored(bucket: &Bucket, part: &str, wanted: &BTreeSet<Bytes>) {
    let seen = &tokio::sync::Mutex::new(std::collections::BTreeMap::new());
    let has_all = || async {
        let mut seen = seen.lock().await;
        for key in keys(bucket).await.into_iter().filter(|key| key.contains(part)) {
            if let std::collections::btree_map::Entry::Vacant(slot) = seen.entry(key) {
                let bytes = read(bucket, slot.key()).await;
                slot.insert(bytes);
            }
        }
        (seen.values().cloned().collect::<BTreeSet<_>>() == *wanted).then_some(())
    };
    if eventually("every message is stored", PATIENCE, has_all).await.is_err() {
        let stored: BTreeSet<_> = seen.lock().await.values().cloned().collect();
        panic!("missing: {:?}; unwanted: {:?}", wanted - &stored, &stored - wanted);
    }
}

#[tokio::test]
async fn it_needs_the_right_password_and_certificate_and_any_topic_makes_a_plain_key() {
    if !has_mosquitto() || !has_tool("TLS", &["openssl", "version"]) {
        return;
    }
    let (fleet, address) = (Fleet::of(1).await, own_address(1883));
    let (pem, users) = (certificate(&fleet, address.ip()).await, fleet.path("users"));
    run(
        Command::new("mosquitto_passwd")
            .args(["-c", "-b"])
            .arg(&users)
            .args(["gate", "open sesame"]),
        &[],
    )
    .await
    .ok();
    let secure = format!(
        "listener 8883 {}\ncertfile {pem}\nkeyfile {pem}\npassword_file {}",
        address.ip(),
        users.display()
    );
    let broker = Mosquitto::at(address, &fleet.path(""), &secure).await.unwrap();
    let command = format!("mqtt mqtts://gate@{} data/in --password-file password", address.ip());
    fleet.write("password", "wrong");
    let refused = fleet
        .strew(0, &format!("{command} --ca-file tls.pem --topic #"))
        .await
        .fails(6, &["user and password"]);
    assert!(!refused.stderr.contains("wrong"));
    fleet.strew(0, &format!("{command} --topic a/#/b")).await.fails(2, &["not a topic filter"]);
    fleet.write("password", "\u{feff}open sesame\r\n");
    let doubting = fleet.background(0, &format!("{command} --client-id doubting --topic #"), "log");
    crate::support::until("it distrusts the broker", || fleet.read("log").contains("--ca-file"))
        .await;
    drop(doubting);

    let _ingest = fleet.background(0, &format!("{command} --ca-file tls.pem --topic #"), "log");
    let data = fleet.data(0).await;
    until_subscribed(&broker, "first", &data).await;
    let topics = ["x/../../etc".into(), "x//".into(), format!("x/{}", "long".repeat(2000))];
    let messages = topics.into_iter().zip([noise(200, 0), Bytes::new(), noise(900 * KIB, 1)]);
    broker.publish(messages.clone()).await.unwrap();
    until_stored(&data, "in/x/", &messages.map(|(_, bytes)| bytes).collect()).await;
    fleet.strew(0, "get -r data/in back").await.ok();
    assert!(fleet.path("back/x/%2E./%2E./etc").is_dir());
}

#[tokio::test]
async fn what_is_not_on_disk_is_not_acknowledged() {
    if !has_mosquitto() {
        return;
    }
    let mut fleet = Fleet::of(1).await;
    let device = fleet.admit("--no-manage", &["--outbox-capacity=20KB"]).await;
    let broker = Mosquitto::at(own_address(1883), &fleet.path(""), "").await.unwrap();
    let command = format!("mqtt mqtt://{} data --topic #", broker.address);
    let mut ingest = fleet.background(device, &command, "log");
    until_subscribed(&broker, "first", &fleet.data(0).await).await;

    // With no leader the outbox fills, and the messages that it refuses are in memory when the kill comes.
    fleet.peers[0].kill();
    let readings: BTreeSet<_> = (0..60).map(|number| noise(KIB, number)).collect();
    broker.publish(readings.iter().map(|bytes| ("soil".into(), bytes.clone()))).await.unwrap();
    let is_stuck = |health: &Health| {
        let says_why = |job: &strew_node::JobStatus| {
            job.last_error.iter().any(|error| error.contains("outbox is full"))
        };
        health.details.jobs.iter().any(|job| job.failing && job.lag_ms > 0 && says_why(job))
    };
    fleet.until_health(device, "the job says that it is stuck", is_stuck).await;
    ingest.kill().await.unwrap();
    fleet.peers[0].start().await.unwrap();
    let _ingest = fleet.background(device, &command, "log");
    until_stored(&fleet.data(0).await, "soil", &readings).await;
}

#[tokio::test]
async fn messages_that_the_cluster_turns_down_make_the_job_fail() {
    if !has_mosquitto() {
        return;
    }
    let fleet = Fleet::of(1).await;
    fleet.strew(0, "bucket create data --quota 1KB").await.ok();
    let broker = Mosquitto::at(own_address(1883), &fleet.path(""), "").await.unwrap();
    let _ingest =
        fleet.background(0, &format!("mqtt mqtt://{} data --topic #", broker.address), "log");
    until_subscribed(&broker, "first", &fleet.data(0).await).await;
    broker.publish([("soil".into(), noise(2 * KIB, 0))]).await.unwrap();
    let says_why = |health: &Health| {
        let mut failing = health.details.jobs.iter().filter(|job| job.failing);
        failing.any(|job| job.last_error.iter().any(|error| error.contains("quota")))
    };
    fleet.until_health(0, "the job names the quota", says_why).await;
}
