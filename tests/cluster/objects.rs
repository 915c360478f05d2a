//! The everyday commands.

use serde_json::json;

use crate::support::{Fleet, KIB, MIB, noise};

#[tokio::test]
async fn an_object_goes_in_through_one_peer_and_out_of_another() {
    let fleet = Fleet::of(3).await;
    for size in [0, 1, 64 * KIB, 64 * KIB + 1, MIB, MIB + 1, 3 * MIB + 17] {
        let bytes = noise(size, size as u64);
        let put = fleet
            .feed(0, &["--json", "put", "-", "data/x", "--meta", "lane=2"], &bytes)
            .await
            .json();
        assert_eq!(put["blake3"], blake3::hash(&bytes).to_string());
        assert_eq!(
            (&put["size"], &put["stored_bytes"], &put["meta"]),
            (&json!(size), &json!(3 * size), &json!({ "lane": "2" }))
        );
        assert_eq!(put["target"], 0.999);
        assert!((put["reliability"].as_f64().unwrap() - 0.999_875).abs() < 1e-12);
        assert_eq!(fleet.strew(1, "stat data/x --json").await.json(), put);
        assert!(
            fleet.strew(2, "get data/x -").await.ok().stdout == bytes,
            "{size} bytes came back different"
        );
    }
    let status = fleet.strew(1, "status --json").await.json();
    assert_eq!(
        (&status["name"], &status["objects"], &status["under_target"]),
        (&json!("p1"), &json!(1), &json!(0))
    );
    assert!(fleet.strew(1, "status").await.text().contains("all at target"));

    fleet.strew(1, "rm data/x").await.ok();
    for command in [
        "get data/x",
        "stat data/x",
        "rm data/x",
        "meta data/x --set a=b",
        "ls nowhere",
        "get nowhere/x",
    ] {
        fleet.strew(2, command).await.fails(3, &["there is no"]);
    }
}

#[tokio::test]
async fn ranges_are_inclusive_and_cross_stripes_and_parts() {
    let fleet = Fleet::of(3).await;
    let (bytes, end) = (noise(65 * MIB + 5, 1), 65 * MIB + 5);
    let info = fleet.data(0).await.put("x", bytes.clone()).code(2, 1).await.unwrap();
    assert_eq!(
        info.parts.iter().map(|part| part.size).collect::<Vec<_>>(),
        [64 << 20, (1 << 20) + 5]
    );
    assert_eq!(info.parts[0].groups, info.parts[1].groups);

    let (stripe, part) = (512 * KIB, 64 * MIB);
    for (first, last) in
        [(0, 0), (5, 9), (stripe - 1, stripe), (part - 3, part + 3), (end - 1, end - 1)]
    {
        assert_eq!(
            fleet.strew(1, &format!("get data/x - --range {first}-{last}")).await.ok().stdout,
            bytes[first..=last]
        );
    }
    for tail in [format!("{}-", end - 7), format!("{}-{}", end - 7, end + 99), "-7".into()] {
        assert_eq!(
            fleet.strew(1, &format!("get data/x - --range {tail}")).await.ok().stdout,
            bytes[end - 7..]
        );
    }
    fleet
        .strew(1, &format!("get data/x - --range {end}-"))
        .await
        .fails(2, &["outside", &end.to_string()]);
    fleet.strew(1, "get data/x - --range 9-5").await.fails(2, &["ends before it begins"]);
}

#[tokio::test]
async fn conditions_hold_and_versions_never_repeat() {
    let fleet = Fleet::of(1).await;
    let put = async |options: &str| fleet.strew(0, &format!("put - data/x --json {options}")).await;
    put("--if-version 1").await.fails(4, &["does not exist"]);
    let first = put("--if-absent").await.json()["version"].as_u64().unwrap();
    put("--if-absent").await.fails(4, &[&format!("version {first}")]);
    let second = put(&format!("--if-version {first}")).await.json()["version"].as_u64().unwrap();
    put(&format!("--if-version {first}")).await.fails(4, &[&format!("at version {second}")]);

    let changed = fleet
        .strew(0, &format!("meta data/x --json --set a=1 --set b=x=y --if-meta-version {second}"))
        .await
        .json();
    assert_eq!(
        (&changed["version"], &changed["meta"]),
        (&json!(second), &json!({ "a": "1", "b": "x=y" }))
    );
    let meta_version = changed["meta_version"].to_string();
    fleet
        .strew(0, &format!("meta data/x --unset a --if-meta-version {second}"))
        .await
        .fails(4, &[&meta_version]);
    assert_eq!(
        fleet.strew(0, "meta data/x --unset a --json").await.json()["meta"],
        json!({ "b": "x=y" })
    );

    fleet
        .strew(0, &format!("rm data/x --if-version {first}"))
        .await
        .fails(4, &[&second.to_string()]);
    fleet.strew(0, &format!("rm data/x --if-version {second}")).await.ok();
    let again = put("--if-absent").await.json();
    assert!(first < second && second < again["version"].as_u64().unwrap());
    assert_eq!(again["meta"], json!({}));
}

#[tokio::test]
async fn keys_are_exact_and_listed_in_byte_order() {
    let fleet = Fleet::of(1).await;
    let keys = ["../x", "A", "a", "a b", "a/b", "a//b", "a\u{1b}[2J", "é", &"k".repeat(1024)];
    for key in keys {
        fleet.feed(0, &["put", "-", &format!("data/{key}")], key.as_bytes()).await.ok();
    }
    for key in keys {
        assert_eq!(fleet.feed(0, &["get", &format!("data/{key}"), "-"], &[]).await.text(), key);
    }
    let mut sorted = keys.to_vec();
    sorted.sort_unstable();
    assert_eq!(fleet.strew(0, "ls data --json").await.each("key"), sorted);
    assert_eq!(fleet.strew(0, "ls data/a/ --json").await.each("key"), ["a//b", "a/b"]);
    assert_eq!(fleet.strew(0, "ls").await.text(), "data\n");
    assert!(!fleet.strew(0, "ls data").await.text().contains('\u{1b}'));
}
