//! `sync` beside rclone, and MQTT ingest beside the library's own local puts.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use strew_bridge::{Job, MqttIngest};
use strew_netsim::eventually;
use strew_node::{Ack, Node};

use crate::mosquitto::{Mosquitto, own_address};
use crate::{Outcome, Report, random, readings};

const FILES: usize = 50_000;
const FILE_BYTES: usize = 4096;
const MESSAGES: u64 = 100_000;
/// As a job in `strew.toml` has.
const IN_FLIGHT: usize = 256;
const PATIENCE: Duration = Duration::from_secs(600);

/// Each tool fills a fresh cluster of three peers, with 32 files under way at a time.
pub async fn sync(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let folder = scratch.path().join("files");
    for number in 0..FILES {
        let inner = folder.join((number / 500).to_string());
        std::fs::create_dir_all(&inner)?;
        std::fs::write(inner.join(format!("{number}.jpg")), random(FILE_BYTES))?;
    }
    rustix::fs::sync();
    let rclone = by_rclone(&folder).await?;
    let peers = tempfile::tempdir()?;
    let (cluster, _) = crate::s3::gateway(peers.path()).await?;
    let sync = || {
        let (took, said) =
            time(cluster.peers[0].command().args(["--json", "sync"]).arg(&folder).arg("bench"))?;
        Outcome::Ok((took, serde_json::from_slice::<serde_json::Value>(&said)?["objects"].clone()))
    };
    let ((first, all), (second, none)) = (sync()?, sync()?);
    let against = |took: f64, other: f64, goal: &str| {
        format!("{took:7.2} s  {:5.3} times, goal {goal}", took / other)
    };
    report.line(&format!("rclone, {FILES} files"), format!("{rclone:7.2} s"), true);
    report.line(
        "first sync, against rclone",
        against(first, rclone, "1 or less"),
        first <= rclone && all == FILES,
    );
    report.line(
        &format!("second sync, which sent {none}"),
        against(second, first, "under 0.1"),
        second < first / 10.0 && none == 0,
    );
    Ok(())
}

async fn by_rclone(folder: &Path) -> Outcome<f64> {
    let peers = tempfile::tempdir()?;
    let (_cluster, s3) = crate::s3::gateway(peers.path()).await?;
    let mut rclone = Command::new("rclone");
    rclone.args([
        "sync",
        "--transfers=32",
        "--checkers=32",
        "--s3-no-head",
        "--s3-no-check-bucket",
        "--s3-provider=Other",
    ]);
    rclone.arg(format!("--s3-endpoint={}", s3.bucket.base_url().origin().ascii_serialization()));
    rclone
        .env("RCLONE_S3_ACCESS_KEY_ID", s3.key.key())
        .env("RCLONE_S3_SECRET_ACCESS_KEY", s3.key.secret());
    Ok(time(rclone.env_remove("AWS_CA_BUNDLE").arg(folder).arg(":s3:bench"))?.0)
}

/// Gives its seconds and its output.
fn time(command: &mut Command) -> Outcome<(f64, Vec<u8>)> {
    let began = Instant::now();
    let output = command.output()?;
    match output.status.success() {
        true => Ok((began.elapsed().as_secs_f64(), output.stdout)),
        false => Err(String::from_utf8_lossy(&output.stderr).into()),
    }
}

/// Both fill the outbox of a fresh embedded peer, which forwards meanwhile. The broker has every message
/// before the clock starts, and no limit on how many may be unacknowledged.
pub async fn mqtt(report: &mut Report) -> Outcome<()> {
    let scratch = tempfile::tempdir()?;
    let start = |name: &str| {
        Node::builder(scratch.path().join(name)).init().listen("127.0.0.1:0").mdns(false).start()
    };
    let node = start("library").await?;
    let bucket = node.bucket("bench")?;
    let began = Instant::now();
    let queue = |number| bucket.put(readings::key(number), readings::body(number)).ack(Ack::Local);
    readings::for_each(0..MESSAGES, IN_FLIGHT, queue).await?;
    let library = MESSAGES as f64 / began.elapsed().as_secs_f64();
    node.shutdown().await?;

    let node = start("ingest").await?;
    let broker =
        Mosquitto::at(own_address(1883), scratch.path(), "max_inflight_messages 65535").await?;
    let address = format!("mqtt://{}", broker.address).parse()?;
    let mut ingest = MqttIngest::new(address, vec!["#".into()], node.bucket("bench")?, "");
    ingest.window = IN_FLIGHT;
    let job = &Job::new(node.client(), "bench", scratch.path().join("ingest"));
    // The first connection only subscribes, so that the broker keeps what comes next.
    drop(tokio::time::timeout(Duration::from_secs(3), ingest.run(job)).await);
    broker
        .publish(
            (0..MESSAGES).map(|number| (format!("sensor-{}", number % 16), readings::body(number))),
        )
        .await?;
    let began = Instant::now();
    let is_done = || async { (job.tally().objects >= MESSAGES).then_some(()) };
    tokio::select! {
        ended = ingest.run(job) => ended?,
        done = eventually("every message is stored", PATIENCE, is_done) => done?,
    }
    let rate = MESSAGES as f64 / began.elapsed().as_secs_f64();
    report.line("local puts, by the library", format!("{library:7.0} a second"), true);
    let figure = format!("{rate:7.0} a second  {:5.2} times, goal 0.5 or more", rate / library);
    report.line("MQTT ingest", figure, rate >= library / 2.0);
    Ok(node.shutdown().await?)
}
