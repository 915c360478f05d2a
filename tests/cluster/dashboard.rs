//! The dashboard, the metrics and the health checks.

use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use strew_netsim::eventually;
use strew_node::Bytes;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::s3_client::Http;
use crate::support::{Fleet, PATIENCE, TOOLS, has_tool, noise, run};

const SERVED: &str = "--http=127.0.0.1:0";

async fn address(fleet: &Fleet) -> String {
    fleet.strew(0, "--json status").await.json()["dashboard"].as_str().unwrap().into()
}

pub async fn fetch(url: &str, path: &str) -> (u16, String) {
    let answer =
        Http::connect(url).await.unwrap().send("GET", path, &[], Bytes::new()).await.unwrap();
    (answer.status().as_u16(), String::from_utf8_lossy(answer.body()).into())
}

#[tokio::test]
async fn chromium_sees_a_peer_go_down_and_a_script_tag_as_text() {
    let library = format!("{TOOLS}/node_modules/playwright-core");
    if !has_tool("the dashboard", &["chromium", "--version"])
        || !has_tool("the dashboard", &["ls", &library])
    {
        return;
    }
    let mut fleet = Fleet::with(&[
        &[SERVED, "--location=52.1,-1.2"],
        &["--location=52.2,-1.1"],
        &["--location=52.1,-1.0"],
        &["--location=52,-1.1"],
    ])
    .await;
    let key = "<script>alert(1)</script>.jpg";
    fleet
        .data(0)
        .await
        .put(key, noise(9000, 0))
        .meta("<b>", "<img src=x onerror=alert(2)>")
        .await
        .unwrap();
    let mut job = strew_node::JobStatus::default();
    job.name = "clips".into();
    job.description = "sync /var/spool/clips to data/".into();
    job.failing = true;
    job.last_error = Some("cannot read <img src=x onerror=alert(3)>".into());
    let client = fleet.client().await.unwrap();
    let _reporting = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(async move {
        while client.report_job(job.clone()).await.is_ok() {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        }
    }));
    let mut node = tokio::process::Command::new("node");
    node.arg(format!("{TOOLS}/dashboard.js"))
        .args([&*address(&fleet).await, "data", key])
        .args(std::env::var_os("STREW_TEST_SCREENSHOTS"));
    let mut script = node.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let order =
        BufReader::new(script.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    fleet.peer(order.strip_prefix("kill ").unwrap()).unwrap().kill();
    assert!(script.wait().await.unwrap().success());
}

#[tokio::test]
async fn the_data_needs_the_token_and_the_checks_do_not() {
    let mut fleet = Fleet::with(&[&[SERVED, "--s3=127.0.0.1:0"], &["--domain=a\"b"]]).await;
    fleet.data(0).await.put("x", "private").await.unwrap();
    let url = address(&fleet).await;
    let token = url.rsplit('=').next().unwrap();
    for path in [
        "/?",
        "/api/status?",
        "/api/buckets?",
        "/api/objects?bucket=data&",
        "/api/object?bucket=data&key=x&",
    ] {
        assert_eq!(fetch(&url, &format!("{path}token={token}")).await.0, 200, "{path}");
        assert_eq!(fetch(&url, &format!("{path}token=0{token}")).await.0, 401, "{path}");
        assert_eq!(fetch(&url, path).await.0, 401, "{path}");
    }
    let kept = fleet.peers[0].folder.join("dashboard-token").metadata().unwrap();
    assert!(kept.permissions().mode() & 0o077 == 0 && !fleet.peers[0].log_text().contains(token));

    assert_eq!(fleet.endpoint(0, "data", &fleet.s3_key("app").await).await.may().await, [200, 200]);
    let (_, metrics) = fetch(&url, "/metrics").await;
    for line in [
        "strew_objects 1",
        r#"strew_peer_up{peer="p1",zone="default"} 1"#,
        r#"strew_s3_requests_total{code="200",operation="GetObject"} 1"#,
    ] {
        assert!(metrics.lines().any(|found| found == line), "no {line} in {metrics}");
    }
    if has_tool("metrics", &["promtool", "--version"]) {
        run(Command::new("promtool").args(["check", "metrics"]), metrics.as_bytes()).await.ok();
    }

    assert_eq!(fetch(&url, "/readyz").await.0, 200);
    fleet.peers[1].kill();
    eventually("it is not ready", PATIENCE, || async {
        (fetch(&url, "/readyz").await.0 == 503).then_some(())
    })
    .await
    .unwrap();
    assert_eq!(fetch(&url, "/healthz").await.0, 200);
    fleet.peers[0].start().await.unwrap();
    assert!(address(&fleet).await.ends_with(token));
}
