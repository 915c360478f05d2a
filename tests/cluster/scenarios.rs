//! The shipped scenarios, with every check of the harness.

use std::path::Path;

use strew_netsim::harness::{Outcome, Rule, Scenario, run};

use crate::support::STREW;

pub fn shipped(name: &str) -> Scenario {
    Scenario::load(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("netsim/scenarios/{name}.toml")),
    )
    .unwrap()
}

async fn passes(scenario: &Scenario, seed: u64) -> Outcome {
    let out = tempfile::tempdir().unwrap();
    let outcome = run(scenario, seed, Path::new(STREW), out.path()).await.unwrap();
    assert!(outcome.passed, "seed {seed}: {:#?}\nsee {}", outcome.violations, out.keep().display());
    outcome
}

#[tokio::test(flavor = "multi_thread")]
async fn mixed_faults_break_no_promise() {
    for seed in 1..=3 {
        assert!(passes(&shipped("mixed"), seed).await.faults.len() >= 8);
    }
}

/// The first seed restores one peer again and again, and the second restores the managers.
#[tokio::test(flavor = "multi_thread")]
async fn faults_of_devices_break_no_promise() {
    for seed in [3, 14] {
        assert!(passes(&shipped("devices"), seed).await.faults.len() >= 8);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn restoring_every_manager_loses_no_write() {
    passes(&shipped("restored-managers"), 1).await;
}

/// Three peers under a light load, with these faults and assertions.
fn three_peers(rest: &str) -> Scenario {
    let fleet = r#"
        duration = "8s"
        peers = [{ name = "p", count = 3 }]
        workload = [{ clients = 3, rate = 3, keys = 8 }]"#;
    Scenario::parse(&format!("{fleet}\n{rest}"), Path::new("")).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_disk_slows_the_writes() {
    let fault = r#"faults = [{ at = 0, kind = "slow-disk", peers = ["*"], delay = "100ms" }]"#;
    let outcome = passes(&three_peers(fault), 1).await;
    assert!(outcome.workloads[0].writes.median_ms.unwrap() >= 100.0, "{:?}", outcome.workloads);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slow_link_slows_the_reads() {
    let fault =
        r#"faults = [{ at = 0, kind = "slow-link", peers = ["managers"], delay = "50ms" }]"#;
    let outcome = passes(&three_peers(fault), 1).await;
    assert!(outcome.workloads[0].reads.median_ms.unwrap() >= 100.0, "{:?}", outcome.workloads);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_power_cut_fails_the_assertions_of_steady_service() {
    let scenario = three_peers(
        r#"faults = [{ at = 0, kind = "power-cut", peers = ["*"], for = "1s" }]
        assertions = { max_elections = 0, max_write_pause = "1s", min_operations = 0 }"#,
    );
    let out = tempfile::tempdir().unwrap();
    let outcome = run(&scenario, 1, Path::new(STREW), out.path()).await.unwrap();
    let failed = outcome.violations.iter().filter_map(|broken| broken.detail.split(' ').next());
    assert_eq!(failed.collect::<Vec<_>>(), ["max_elections", "max_write_pause"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_that_starts_on_a_read_only_disk_is_started_again_once_it_is_well() {
    let faults = r#"faults = [
        { at = "1s", kind = "kill", peers = ["p3"], for = "1s" },
        { at = "1s", kind = "read-only-disk", peers = ["p3"], for = "3s" },
    ]"#;
    passes(&three_peers(faults), 1).await;
}

#[test]
fn a_seed_of_an_older_scenario_draws_the_faults_that_it_always_drew() {
    let last = shipped("mixed").schedule(7).pop().unwrap();
    assert_eq!(last.to_string(), " 18.3 s to  20.0 s: kill leader");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_joins_a_scenario_whose_founder_has_left() {
    let text = r#"
        duration = "7s"
        peers = [{ name = "p", count = 4 }]
        workload = [{ via = ["p2"], rate = 2, keys = 1 }]
        faults = [
            { at = "0s", kind = "leave", peers = ["p1"] },
            { at = "6s", kind = "join", peers = ["late"] },
        ]"#;
    let outcome = passes(&Scenario::parse(text, Path::new("")).unwrap(), 1).await;
    assert!(outcome.peers.iter().any(|peer| peer.name == "late"));
}

#[tokio::test(flavor = "multi_thread")]
async fn three_zones_write_and_follow_through_cut_uplinks() {
    assert!(passes(&shipped("three-zones"), 1).await.faults.len() >= 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn restarts_new_addresses_and_a_long_split_move_nothing() {
    let outcome = passes(&shipped("site-outages"), 1).await;
    assert!(
        outcome.samples.iter().any(|sample| sample.under_target > 0),
        "the split was never noticed"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_peer_at_ten_kilobytes_a_second_is_gone_round() {
    let outcome = passes(&shipped("slow-peer"), 1).await;
    let slow = outcome.peers.iter().find(|peer| peer.name == "far-cam").unwrap();
    let seconds = outcome.samples.last().unwrap().at_s + 60.0;
    assert!(
        slow.sent_bytes.values().all(|&bytes| (bytes as f64) < 10_000.0 * seconds),
        "the link was not narrow: {slow:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_run_says_why_and_leaves_its_seed_history_and_logs() {
    let text = r#"
        title = "<script>"
        duration = "2s"
        peers = [{ name = "p" }]
        workload = [{ keys = 2, policy = "1 replica" }]
        assertions = { max_memory = "1KB" }
    "#;
    let out = tempfile::tempdir().unwrap();
    let outcome =
        run(&Scenario::parse(text, Path::new("")).unwrap(), 7, Path::new(STREW), out.path())
            .await
            .unwrap();
    assert_eq!(
        outcome.violations.iter().map(|violation| violation.rule).collect::<Vec<_>>(),
        [Rule::Assertion]
    );
    let read = |name: &str| std::fs::read_to_string(out.path().join(name)).unwrap();
    assert!(
        read("seed") == "7\n"
            && read("history.jsonl").lines().count() > 10
            && read("peers/p.log").contains("is running")
    );
    assert!(
        read("report.html").contains("&lt;script&gt;")
            && read("report.html").matches("<svg").count() == 3
    );
}

#[test]
fn every_shipped_scenario_reads_and_a_seed_fixes_its_faults() {
    for file in
        crate::support::files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("netsim/scenarios"))
    {
        Scenario::load(&file).unwrap();
    }
    let mixed = shipped("mixed");
    assert!(mixed.schedule(1) == mixed.schedule(1) && mixed.schedule(1) != mixed.schedule(2));
    let mistake = |text: &str| {
        Scenario::parse(&format!("duration = 1\nworkload = [{{}}]\n{text}"), Path::new(""))
            .unwrap_err()
            .to_string()
    };
    assert!(mistake("peers = [{ name = \"p\", cuont = 2 }]").contains("the nearest is \"count\""));
    assert!(
        mistake("peers = [{ name = \"p\" }]\nlinks = [{ between = [\"p\", \"q\"] }]")
            .contains("no peer \"q\"")
    );
}

/// Their speed-ups are figures for a quiet machine, so here only what happens is checked.
#[tokio::test(flavor = "multi_thread")]
async fn the_placement_scenarios_keep_every_promise() {
    let untimed = |name| {
        let mut scenario = shipped(name);
        scenario.assertions.faster.clear();
        scenario
    };
    let [overloaded, hot, far] = ["overloaded-holder", "hot-object", "far-holder"].map(untimed);
    let (overloaded, hot, _) =
        tokio::join!(passes(&overloaded, 1), passes(&hot, 1), passes(&far, 1));
    assert_eq!(hot.moved_bytes, 200 << 10, "the far reader got no replica");
    let sent = &overloaded.peers.iter().find(|peer| peer.name == "holder3").unwrap().sent_bytes;
    assert!(2 * sent["jsq"] < sent["random"], "{sent:?}");
}
