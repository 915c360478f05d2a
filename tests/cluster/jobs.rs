//! The jobs in `strew.toml`, and where their progress shows.

use strew_node::Health;

use crate::dashboard::fetch;
use crate::support::{Fleet, refused_start, until_keys};

#[tokio::test]
async fn a_job_that_fails_says_why_everywhere_and_goes_on_once_it_can() {
    let mut fleet = Fleet::with(&[&["--http=127.0.0.1:0"]]).await;
    let job = format!(
        "[[Sync]]\r\nname = 'clips'\r\nfrom = '{}'\r\nto = 'data'\r\nsettle = '0s'",
        fleet.path("card").display()
    );
    fleet.write("p0/strew.toml", job);
    fleet.peers[0].start().await.unwrap();
    let is_failing = |failing| {
        move |health: &Health| health.details.jobs.iter().any(|job| job.failing == failing)
    };
    fleet.until_health(0, "the job is failing", is_failing(true)).await;
    let status = fleet.strew(0, "status").await.text();
    assert!(
        status.contains("job clips") && status.contains("FAILING") && status.contains("card"),
        "{status}"
    );

    fleet.write("card/a", "four");
    until_keys(&fleet.data(0).await, &["a"]).await;
    fleet.until_health(0, "the job is well", is_failing(false)).await;
    let status = fleet.strew(0, "--json status").await.json();
    assert_eq!(status["buckets"]["data"]["bytes"], 4);
    assert!(status["jobs"][0]["last_error"].as_str().unwrap().contains("card"));
    let url = status["dashboard"].as_str().unwrap();
    let (_, open) = fetch(url, "/metrics").await;
    assert!(
        open.contains("strew_job_failing{name=\"clips\"} 0")
            && !open.contains("card")
            && !open.contains("\"data\"")
    );
    let (_, all) = fetch(url, &format!("/metrics?{}", url.rsplit('?').next().unwrap())).await;
    assert!(all.contains("strew_bucket_bytes{bucket=\"data\"} 4") && all.contains("card"), "{all}");
}

#[tokio::test]
async fn a_mistake_in_a_job_is_named_before_the_peer_starts() {
    let fleet = Fleet::empty();
    let mut peer = fleet.prepare("p0", &["--init"]);
    let sync = "[[sync]]\nfrom = '/clips'\nto = 'data'\n";
    for (text, words) in [
        (format!("{sync}mvoe = true"), &["mvoe", "move"][..]),
        (format!("{sync}{sync}ttl = 'soon'"), &["[[sync]] number 2", "bad value for ttl"]),
        (format!("{sync}replicas = 2\ncode = '4+2'"), &["replicas", "code", "do not go together"]),
        (format!("{sync}move = true\nack = 'local'"), &["--ack target"]),
        (format!("{sync}{sync}include = '*.b'"), &["sync-1 and sync-2", "one table"]),
        (format!("{sync}capacity = '1GB'"), &["above the first job"]),
        (sync.replace("/clips", "clips"), &["full path"]),
        ("[[mqtt]]\nfrom = 'mqtt://127.0.0.1'\nto = 'data'".into(), &["no topic"]),
        (
            "[[mqtt]]\nfrom = 'mqtt://me:hunter2@127.0.0.1'\nto = 'data'\ntopic = '#'".into(),
            &["--password-file"],
        ),
        ("[mirror]\nto = 's3://data'".into(), &["no from"]),
    ] {
        fleet.write("p0/strew.toml", text);
        assert!(!refused_start(&mut peer, &[]).await.fails(2, words).stderr.contains("hunter2"));
    }
}
