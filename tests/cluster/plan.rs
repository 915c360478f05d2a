//! `strew plan`, from a file and from a running fleet.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};
use strew_node::Strategy;

use crate::support::{Fleet, KIB, Ran, STREW, noise, run};

async fn plan(fleet: &Value, options: &[&str]) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("fleet.json"), fleet.to_string()).unwrap();
    run(
        Command::new(STREW).current_dir(folder.path()).args(["plan", "fleet.json"]).args(options),
        &[],
    )
    .await
}

fn sample() -> Value {
    serde_json::from_str(include_str!("../../examples/farm.json")).unwrap()
}

#[tokio::test]
async fn plan_places_the_sample_and_the_barest_fleets_under_every_strategy() {
    let text = plan(&sample(), &[]).await.text();
    assert!(
        ["overhead", "fill", "expected for a read", "REFUSED"]
            .iter()
            .all(|word| text.contains(word)),
        "{text}"
    );
    let object = json!([{ "key": "x", "size": 1e6, "reliability": 0.9, "producer": "a", "consumers": ["a"] }]);
    let peer = |name: &str| json!({ "name": name, "capacity": 1e9, "location": [90, 0] });
    let alone = json!({ "peers": [{ "name": "a", "capacity": "1 GB" }], "objects": object });
    let at_one_point = json!({ "peers": [peer("a"), peer("b"), peer("c")], "latency_ms": [[0, 0, null], [0, 0, 0], [null, 0, 0]], "objects": object });
    for strategy in Strategy::ALL {
        let options = ["--json", "--seed=5", &format!("--strategy={strategy}")];
        let planned = plan(&sample(), &options).await.json();
        assert_eq!(planned, plan(&sample(), &options).await.json());
        assert!(
            planned["objects"][3]["reliability"].as_f64().unwrap() >= 0.999_999
                && planned["objects"][5]["refused"].is_string(),
            "{planned}"
        );
        for fleet in [&alone, &at_one_point] {
            assert_eq!(
                plan(fleet, &options).await.json()["objects"][0]["stored_bytes"],
                1_000_000,
                "{strategy}"
            );
        }
    }
}

#[tokio::test]
async fn plan_names_the_entry_that_is_wrong() {
    let square = |cell: Value| json!([[0, 1], [cell, 0]]);
    let two = |matrix: Value| json!({ "peers": [{ "name": "a", "capacity": 1 }, { "name": "b", "capacity": 1 }], "latency_ms": matrix });
    let changed = |pointer: &str, value: Value| {
        let mut fleet = sample();
        *fleet.pointer_mut(pointer).unwrap() = value;
        fleet
    };
    for (fleet, words) in [
        (
            changed("/objects/2/consumers/1", json!("cubboard")),
            ["objects[2], \"pump/flow.csv\"", "\"cupboard\""],
        ),
        (changed("/links/0/b", json!("nobody")), ["links[0]", "\"nobody\""]),
        (changed("/links/6/b", json!("barn")), ["\"pump\"", "unreachable"]),
        (changed("/links/1/ms", json!(-3)), ["links[1]", "negative"]),
        (changed("/peers/2/reliability", json!(97)), ["peers[2], \"barn\"", "between 0 and 1"]),
        (changed("/peers/3/location", json!([152.2, 2.1])), ["peers[3], \"dairy\"", "latitude"]),
        (changed("/peers/1/name", json!("cupboard")), ["peers[0] and peers[1]", "cupboard"]),
        (
            changed("/peers/0", json!({ "name": "cupboard", "capasity": 1 })),
            ["\"capasity\"", "\"capacity\""],
        ),
        (two(json!([[0, 1], [1]])), ["latency_ms[1], the row of \"b\"", "2 peers"]),
        (two(square(json!(-1))), ["latency_ms[1][0]", "negative"]),
    ] {
        plan(&fleet, &[]).await.fails(2, &words);
    }
}

fn holders(object: &Value) -> BTreeSet<&str> {
    let groups = object["groups"].as_array().unwrap();
    groups.iter().map(|group| group["peer"].as_str().unwrap()).collect()
}

/// Peers `a0` to `a3` in the zone `a`, and as many in `b`.
fn two_zones(objects: Value) -> Value {
    let peer =
        |zone, at| json!({ "name": format!("{zone}{at}"), "zone": zone, "capacity": "1 GB" });
    let peers: Vec<_> = (0..4).flat_map(|at| [peer("a", at), peer("b", at)]).collect();
    json!({ "peers": peers, "objects": objects })
}

#[tokio::test]
async fn plan_keeps_each_object_in_the_zones_that_its_spread_allows() {
    let fleet = two_zones(json!([
        { "key": "written in b", "size": 1000, "replicas": 3, "producer": "b1" },
        { "key": "homed in a", "size": 1000, "replicas": 3, "producer": "b1", "zone": "a" },
        { "key": "spilt", "size": 1000, "replicas": 5 },
        { "key": "local", "size": 1000, "replicas": 5, "spread": "local" },
        { "key": "survivor", "size": 1000, "replicas": 2, "spread": "Survive" },
    ]));
    let planned = plan(&fleet, &["--json"]).await.json();
    let zones = |at: usize| -> String {
        holders(&planned["objects"][at]).into_iter().map(|name| &name[..1]).collect()
    };
    assert_eq!([0, 1, 2, 4].map(zones), ["bbb", "aaa", "aaaab", "ab"]);
    assert!(planned["objects"][3]["refused"].is_string(), "{planned}");

    let without_a = ["--json", "--without=a0", "--without=a1", "--without=a2", "--without=a3"];
    let after = plan(&fleet, &without_a).await.json();
    let is_unreadable = |at: usize| after["objects"][at]["unreadable"].as_bool().unwrap();
    assert_eq!([0, 1, 2, 4].map(is_unreadable), [false, true, false, false]);

    let misspelt = two_zones(json!([{ "key": "x", "size": 1, "zone": "c" }]));
    plan(&misspelt, &[]).await.fails(2, &["objects[0]", "zone", "\"c\""]);
}

#[tokio::test]
async fn plan_says_what_a_lost_peer_costs_and_what_a_new_one_brings() {
    let peer = |name| json!({ "name": name, "capacity": "100 MB" });
    let fleet = json!({
        "peers": [peer("a"), peer("b"), peer("c")],
        "objects": [
            { "key": "everywhere", "size": "10 MB", "replicas": 3 },
            { "key": "too many", "size": "1 MB", "replicas": 4 },
        ],
    });
    let lost = plan(&fleet, &["--json", "--without=b"]).await.json();
    assert_eq!(lost["what_if"]["before"]["under_target"], 0);
    assert_eq!(
        (&lost["summary"]["under_target"], &lost["summary"]["unreadable"]),
        (&json!(1), &json!(0))
    );

    assert_eq!(holders(&lost["objects"][0]), ["a", "c"].into());
    assert_eq!(lost["summary"]["stored_bytes"], 20e6);
    let text = plan(&fleet, &["--without=b"]).await.text();
    assert!(text.contains("2 replicas") && text.contains("UNDER TARGET"), "{text}");

    let replaced = plan(&fleet, &["--json", "--without=b", "--add=a"]).await.json();
    assert_eq!(holders(&replaced["objects"][0]), ["a", "a-2", "c"].into());
    assert_eq!(replaced["what_if"]["written_bytes"], 10_000_000);
    assert_eq!(replaced["summary"]["under_target"], 0);

    let grown = plan(&fleet, &["--json", "--add=a"]).await.json();
    assert_eq!(
        (&grown["what_if"]["before"]["refused"], &grown["summary"]["refused"]),
        (&json!(1), &json!(0))
    );
    assert_eq!(grown["what_if"]["written_bytes"], 4_000_000);
    plan(&fleet, &["--without=bb"]).await.fails(2, &["--without", "\"bb\""]);
}

#[tokio::test]
async fn plan_starts_from_the_live_fleet_and_changes_nothing() {
    let fleet = Fleet::with(&[&["--capacity=8MiB"][..]; 3]).await;
    let data = fleet.data(0).await;
    let sole = data.put("sole", noise(100 * KIB, 1)).replicas(1).await.unwrap();
    let pair = data.put("pair", noise(100 * KIB, 2)).replicas(2).await.unwrap();
    fleet.until_used(300 * KIB as u64).await;

    let now = fleet.strew(1, "--json plan --live").await.json();
    assert_eq!(now["summary"]["stored_bytes"], 300.0 * KIB as f64);
    let lose = |info| format!("--json plan --live --without p{}", fleet.holders(info)[0]);
    let after = fleet.strew(1, &lose(&pair)).await.json();
    assert_eq!(after["objects"][0]["key"], "data/pair");
    assert_eq!(after["objects"][0]["under_target"], false);
    assert!(!holders(&after["objects"][0]).contains(&*pair.parts[0].groups[0].peer));
    assert_eq!(after["what_if"]["written_bytes"], 100 * KIB);
    assert_eq!(fleet.strew(1, &lose(&sole)).await.json()["objects"][1]["unreadable"], true);
    let text = fleet.strew(1, "plan --live --without p0 --without p1").await.text();
    assert!(text.contains("no majority of managers"), "{text}");

    let more = json!({ "objects": [{ "key": "a", "size": "5 MiB", "replicas": 3 }, { "key": "b", "size": "5 MiB", "replicas": 3 }] });
    std::fs::write(fleet.path("more.json"), more.to_string()).unwrap();
    let summary = &fleet.strew(1, "--json plan --live more.json").await.json()["summary"];
    assert_eq!((&summary["placed"], &summary["refused"]), (&json!(1), &json!(1)));
    std::fs::write(fleet.path("farm.json"), sample().to_string()).unwrap();
    fleet.strew(1, "plan --live farm.json").await.fails(2, &["describes peers"]);
    assert_eq!(data.stat("pair").await.unwrap(), pair);
}
