//! Buckets that keep what is overwritten or deleted.

use std::time::{Duration, SystemTime};

use futures::TryStreamExt;
use strew_netsim::eventually;
use strew_netsim::harness::Condition;
use strew_node::{Bucket, Bytes, KeepVersions, Spread, Version, VersionInfo};

use crate::devices::HOLDS_NOTHING;
use crate::support::{Fleet, KIB, MIB, PATIENCE, assert_reads, keys, noise, old_release};
use crate::zones::Sites;

pub async fn versions(bucket: &Bucket) -> Vec<VersionInfo> {
    bucket.versions("").try_collect().await.unwrap()
}

pub async fn assert_version(bucket: &Bucket, key: &str, id: Version, expected: &[u8]) {
    let bytes = bucket.get(key).version(id).await.unwrap().bytes().await.unwrap();
    assert!(bytes == expected, "version {id} of {key} came back different");
}

/// A time after every write so far, and before every later one.
async fn now() -> String {
    tokio::time::sleep(Duration::from_millis(100)).await;
    let now = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
    tokio::time::sleep(Duration::from_millis(100)).await;
    now
}

/// Writes two versions of `x` and one of `gone`, which it deletes.
async fn write_history(bucket: &Bucket) -> Vec<(&'static str, Version, Bytes)> {
    let mut written = Vec::new();
    for (key, size) in [("x", 300 * KIB), ("x", 5), ("gone", 90 * KIB)] {
        let bytes = noise(size, 1);
        written.push((key, bucket.put(key, bytes.clone()).await.unwrap().version, bytes));
    }
    bucket.delete("gone").await.unwrap();
    written
}

async fn assert_history(bucket: &Bucket, written: &[(&str, Version, Bytes)]) {
    for (key, id, bytes) in written {
        assert_version(bucket, key, *id, bytes).await;
    }
    assert_eq!(keys(bucket).await, ["x"]);
    assert_reads(bucket, "x", &written[1].2).await;
    let listed = versions(bucket).await;
    let kinds: Vec<_> =
        listed.iter().map(|it| (it.key.as_str(), it.latest, it.delete_marker)).collect();
    assert_eq!(
        kinds,
        [("gone", true, true), ("gone", false, false), ("x", true, false), ("x", false, false)]
    );
}

#[tokio::test]
async fn a_folder_that_was_overwritten_and_then_deleted_comes_back_identical() {
    let fleet = Fleet::of(3).await;
    fleet.strew(0, "bucket create data --keep-versions 30d").await.ok();
    fleet.strew(0, "keygen key").await.ok();
    let files = [("a.txt", 7), ("empty", 0), ("deep/é b.bin", 2 * MIB), ("deep/c", 70 * KIB)];
    for (name, size) in files {
        fleet.write(&format!("good/{name}"), noise(size, 1));
        fleet.write(&format!("bad/{name}"), noise(size + 1, 2));
    }
    fleet.write("bad/ransom-note", "pay");
    fleet.strew(1, "put -r good data/home --key-file key --meta owner=me").await.ok();
    fleet.strew(1, "put good/a.txt data/elsewhere").await.ok();
    let before = now().await;
    fleet.strew(1, "put -r bad data/home").await.ok();
    let between = now().await;
    fleet.strew(2, "rm -r data").await.ok();

    let restore =
        |time: &str, more: &str| format!("--json restore data/home/ --as-of {time}{more}");
    let plan = fleet.strew(2, &restore(&before, " --dry-run")).await.text();
    assert_eq!(plan.matches(r#""action":"restore""#).count(), 4, "{plan}");
    assert_eq!(fleet.strew(2, "ls data").await.text(), "");
    assert_eq!(fleet.strew(2, &restore(&between, "")).await.json()["restored"], 5);
    let tally = fleet.strew(2, &restore(&before, "")).await.json();
    assert_eq!((&tally["restored"], &tally["deleted"]), (&4.into(), &1.into()));

    fleet.strew(0, "get -r data/home back --key-file key").await.ok();
    let mut diff = std::process::Command::new("diff");
    crate::support::run(diff.arg("-r").args([fleet.path("good"), fleet.path("back")]), &[])
        .await
        .ok();
    let modified =
        |folder: &str| fleet.path(folder).join("a.txt").metadata().unwrap().modified().unwrap();
    assert_eq!(modified("good"), modified("back"));
    assert_eq!(fleet.strew(0, "--json stat data/home/a.txt").await.json()["meta"]["owner"], "me");
    fleet.strew(0, "stat data/elsewhere").await.fails(3, &["no object"]);
}

#[tokio::test]
async fn a_restore_deletes_nothing_for_a_time_before_versions_were_kept() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    data.put("x", "lost").await.unwrap();
    let restore = format!("restore data --as-of {}", now().await);
    data.put("x", "second").await.unwrap();
    fleet.strew(0, &restore).await.fails(6, &["not keeping versions"]);
    data.configure().keep_versions(KeepVersions::Forever).await.unwrap();
    fleet.strew(0, &restore).await.fails(3, &["left x alone", "may not go back"]);
    assert_reads(&data, "x", b"second").await;
}

#[tokio::test]
async fn erasing_the_latest_version_brings_back_the_one_before_under_a_new_number() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    let first = data.put("x", "one").await.unwrap().version;
    fleet.strew(0, &format!("rm data/x --version {first}")).await.fails(6, &["keeps no versions"]);
    fleet.strew(0, "bucket set data --keep-versions forever").await.ok();
    let second = data.put("x", "two").await.unwrap().version;
    let marker = data.delete("x").await.unwrap();
    assert_eq!(fleet.strew(0, &format!("get data/x - --version {first}")).await.text(), "one");
    fleet.strew(0, &format!("get data/x - --version {marker}")).await.fails(3, &["delete marker"]);
    fleet.strew(0, "stat data/x --version 99999").await.fails(3, &["no version 99999"]);
    fleet.strew(0, "bucket remove data").await.fails(6, &["--versions"]);

    fleet.strew(0, &format!("rm data/x --version {marker}")).await.ok();
    assert_reads(&data, "x", b"two").await;
    assert!(data.put("x", "late").if_version(second).await.is_err());
    fleet.strew(0, &format!("rm data/x --version {second}")).await.ok();
    assert_reads(&data, "x", b"one").await;
    data.put("x", "three").await.unwrap();
    assert_version(&data, "x", first, b"one").await;

    fleet.strew(0, "rm -r --versions data").await.ok();
    fleet.until_used(0).await;
    fleet.strew(0, "bucket remove data").await.ok();
    data.put("x", "plain").await.unwrap();
    assert_eq!(data.versioning().await.unwrap(), None);
}

#[tokio::test]
async fn old_versions_count_against_the_quota_until_their_time_is_up() {
    let fleet = Fleet::of(1).await;
    fleet.strew(0, "bucket create data --keep-versions 1h --quota 10").await.ok();
    let data = fleet.data(0).await;
    data.put("x", "123456").await.unwrap();
    data.delete("x").await.unwrap();
    fleet
        .feed(0, &["put", "-", "data/x"], b"12345")
        .await
        .fails(6, &["6 of those are old versions"]);
    fleet.strew(0, "bucket set data --keep-versions 1s").await.ok();
    fleet.until_used(0).await;
    assert_eq!(versions(&data).await, []);
    data.put("x", "12345").await.unwrap();
}

#[tokio::test]
async fn old_versions_are_repaired_like_current_ones() {
    let mut fleet = Fleet::with(&[&["--repair-after=1s"][..]; 3]).await;
    let data = fleet.data(0).await;
    data.create().keep_versions(KeepVersions::Forever).await.unwrap();
    let written = write_history(&data).await;
    let used =
        fleet.until("all is written", |status| status.peers.iter().all(|it| it.used_bytes > 0));
    used.await.unwrap();
    fleet.grow(&[&["--repair-after=1s"]]).await;
    fleet.peers[1].kill();
    for (key, id, _) in &written {
        let is_mended = || async {
            let info = data.version(key, *id).ok()?.stat().await.ok()?;
            (!info.under_target && !fleet.holders(&info).contains(&1)).then_some(())
        };
        eventually("it is on the other peers", PATIENCE, is_mended).await.unwrap();
    }
    assert_history(&data, &written).await;
}

#[tokio::test]
async fn a_recovery_with_no_catalog_keeps_versions_whose_holder_never_heard_that_they_are_old() {
    let mut fleet = Fleet::with(&[HOLDS_NOTHING]).await;
    let sleeper = fleet.admit("--no-manage", &[]).await;
    let data = fleet.data(0).await;
    data.create()
        .policy(strew_node::Policy::Replicas(1))
        .lock(Duration::from_secs(3600))
        .await
        .unwrap();
    let first = data.put("unheard", "first").await.unwrap().version;
    fleet.until_confirmed(&[sleeper], "data/unheard").await;
    fleet.peers[sleeper].kill();
    let other = fleet.admit("--no-manage", &[]).await;
    data.put("unheard", "second").await.unwrap();
    let written = write_history(&data).await;
    fleet.until_confirmed(&[other], "data/x").await;

    fleet.cut_power(|fleet| fleet.lose(0, "catalog")).await;
    fleet.strew(0, "recover --yes").await.ok();
    assert_reads(&data, "unheard", b"second").await;
    assert_version(&data, "unheard", first, b"first").await;
    for (key, id, bytes) in &written {
        assert_version(&data, key, *id, bytes).await;
        assert!(data.version(key, *id).unwrap().erase().await.unwrap_err().is_denied());
    }
    assert_eq!(keys(&data).await, ["unheard", "x"]);
    let later = data.put("x", "later").await.unwrap().version;
    assert_version(&data, "x", written[1].1, &written[1].2).await;
    assert!(data.version("x", later).unwrap().info().await.unwrap().is_locked());
}

#[tokio::test]
async fn versions_and_their_locks_survive_their_zone() {
    let mut sites = Sites::of("ab").await;
    let vault = sites.bucket(0, "vault").await;
    vault.create().spread(Spread::Survive).lock(Duration::from_secs(3600)).await.unwrap();
    let written = write_history(&vault).await;
    sites.set_uplink('a', Condition::Cut);
    sites.fleet.peers[0].kill();
    sites.fleet.strew(1, "recover --yes").await.ok();
    let vault = sites.bucket(1, "vault").await;
    assert_history(&vault, &written).await;
    for (key, id, _) in written {
        assert!(vault.version(key, id).unwrap().erase().await.unwrap_err().is_denied());
    }
}

#[tokio::test]
async fn versions_wait_for_every_peer_and_then_keep_an_older_release_out() {
    let Some(old) = old_release("the test of versions beside release 0.1") else { return };
    let mut fleet = Fleet::of(1).await;
    let holder = fleet.admit("--no-manage", &[]).await;
    let invite = fleet.strew(0, "invite --no-manage").await.text();
    let mut laggard = fleet.prepare("laggard", &[""; 0]);
    laggard.set_program(&old);
    laggard.join(&invite).unwrap();
    laggard.ready().await.unwrap();
    fleet.peers.push(laggard);
    fleet.settle().await.unwrap();
    fleet.data(holder).await.put("x", "one").await.unwrap();
    for command in ["bucket set data --keep-versions 1h", "rotate", "invite --append-only"] {
        fleet.strew(0, command).await.fails(6, &["every peer", "laggard"]);
    }

    fleet.peers[2].set_program(crate::support::STREW);
    fleet.peers[2].start().await.unwrap();
    let turned_on = || async {
        (fleet.strew(0, "bucket set data --keep-versions 1h").await.code == Some(0)).then_some(())
    };
    eventually("the upgrade is noticed", PATIENCE, turned_on).await.unwrap();
    let mut late = fleet.prepare("late", &[""; 0]);
    late.set_program(old);
    crate::support::refused_start(&mut late, &["--join", &invite]).await.fails(6, &["upgrade"]);
}
