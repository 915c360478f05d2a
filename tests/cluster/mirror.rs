//! `mirror`, to a second cluster's S3.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use strew_netsim::Machine;
use strew_node::WhenFull;

use crate::devices::DAY_S;
use crate::mosquitto::own_address;
use crate::mqtt::certificate;
use crate::support::{Fleet, KIB, MIB, assert_reads, has_tool, keys, noise, until, until_keys};

/// A cluster with the bucket `data`, whose S3 is at `address`. Its key goes into the file `keys` of `site`.
pub async fn archive_for(site: &Fleet, address: SocketAddr, options: &[&str]) -> Fleet {
    let archive = Fleet::with(&[&[&[&*format!("--s3={address}")], options].concat()]).await;
    archive.data(0).await.create().await.unwrap();
    site.write("keys", archive.strew(0, "key create mirror").await.text());
    archive
}

/// A site, its archive, and the command that mirrors `data/in/` of the one to `data/out/` of the other.
async fn site_and_archive() -> (Fleet, Fleet, String) {
    let (site, address) = (Fleet::of(1).await, own_address(9000));
    let archive = archive_for(&site, address, &[]).await;
    (
        site,
        archive,
        format!("mirror data/in s3://data/out --endpoint http://{address} --credentials-file keys"),
    )
}

#[tokio::test]
async fn it_resumes_in_the_order_of_the_feed_and_deletes_only_its_own_and_only_if_told_to() {
    let (site, archive, mirror) = site_and_archive().await;
    let (here, there) = (site.data(0).await, archive.data(0).await);
    let mirror = format!("--json {mirror} --where keep=yes");
    let put = |key: &str| here.put(key, key.to_owned()).meta("keep", "yes");
    put("in/a b+é?.txt")
        .meta("Odd Name", "zwölf\n")
        .attribute("content-type", "a/b")
        .await
        .unwrap();
    put("index").await.unwrap();
    here.put("in/unwanted", "x").await.unwrap();
    there.put("out/foreign", "x").await.unwrap();
    assert_eq!(site.strew(0, &mirror).await.json()["objects"], 1);
    let copy = there.stat("out/a b+é?.txt").await.unwrap();
    assert_eq!((&*copy.attributes["content-type"], &*copy.meta["keep"]), ("a/b", "yes"));

    for key in ["in/z", "in/y", "in/x"] {
        put(key).await.unwrap();
    }
    here.delete("in/a b+é?.txt").await.unwrap();
    let mut feed = there.watch("").await.unwrap();
    let tally = site.strew(0, &mirror).await.json();
    assert_eq!(
        (&tally["objects"], &tally["unchanged"], &tally["deleted"]),
        (&3.into(), &0.into(), &0.into())
    );
    for key in ["out/z", "out/y", "out/x"] {
        assert_eq!(feed.next().await.unwrap().key.as_str(), key);
    }
    here.put("elsewhere/mirrored", "x").await.unwrap();
    site.strew(0, &mirror.replace("data/in", "data/elsewhere").replace(" --where keep=yes", ""))
        .await
        .ok();
    site.strew(0, &format!("{mirror} --delete")).await.ok();
    here.delete("in/y").await.unwrap();
    site.strew(0, &format!("{mirror} --delete")).await.ok();
    assert_eq!(keys(&there).await, ["out/foreign", "out/mirrored", "out/x", "out/z"]);
}

#[tokio::test]
async fn a_large_object_goes_in_parts_at_the_rate_and_a_kill_costs_one_part() {
    let (site, archive, mirror) = site_and_archive().await;
    let (bytes, there) = (noise(17 * MIB, 0), archive.data(0).await);
    site.data(0).await.put("in/large", bytes.clone()).await.unwrap();
    let began = Instant::now();
    let mut slow = site.background(0, &format!("{mirror} --rate 4MiB/s"), "log");
    let state = || crate::support::files_in(&site.peers[0].folder.join("jobs"));
    let has_a_part = |path: &std::path::PathBuf| {
        std::fs::read_to_string(path).is_ok_and(|text| text.contains("\"etags\":[\""))
    };
    until("a part is sent", || state().iter().any(has_a_part)).await;
    slow.kill().await.unwrap();
    assert!(began.elapsed() >= Duration::from_secs(2));
    let [upload] = there.uploads("", None).await.unwrap().try_into().unwrap();

    site.strew(0, &mirror).await.ok();
    assert_reads(&there, "out/large", &bytes).await;
    assert_eq!(there.stat("out/large").await.unwrap().attributes["upload"], upload.id.to_string());
}

#[tokio::test]
async fn what_is_wrong_is_named_and_one_bad_object_holds_up_no_other() {
    let (site, archive, mirror) = site_and_archive().await;
    let here = site.data(0).await;
    site.strew(0, &mirror).await.fails(3, &["no bucket data"]);
    here.put("in/../up", "x").await.unwrap();
    here.put("in/good", "x").await.unwrap();
    site.strew(0, &mirror.replace("s3://data", "s3://missing")).await.fails(3, &["NoSuchBucket"]);
    site.strew(0, &mirror.replace("http://", "")).await.fails(2, &["endpoint"]);
    let right = site.read("keys");
    site.write("keys", right.replace("SECRET_ACCESS_KEY=", "SECRET_ACCESS_KEY=hunter2"));
    assert!(!site.strew(0, &mirror).await.fails(6, &["its secret"]).stderr.contains("hunter2"));
    site.write("keys", right);
    site.strew(0, &mirror).await.fails(1, &["in/../up"]);
    assert_eq!(keys(&archive.data(0).await).await, ["out/good"]);
    site.strew(0, "mv data/in/../up data/in/up").await.ok();
    site.strew(0, &mirror).await.ok();
}

#[tokio::test]
async fn what_a_ring_buffer_drops_before_it_is_mirrored_is_reported() {
    let (site, archive, mirror) = site_and_archive().await;
    let here = site.data(0).await;
    here.create().quota(2 * KIB as u64).when_full(WhenFull::DropOldest).await.unwrap();
    here.put("in/0", noise(KIB, 0)).await.unwrap();
    site.strew(0, &mirror).await.ok();
    for number in 1..5 {
        here.put(format!("in/{number}"), noise(KIB, number)).await.unwrap();
    }
    let _watching = site.background(0, &format!("{mirror} --watch"), "log");
    until_keys(&archive.data(0).await, &["out/0", "out/3", "out/4"]).await;
    site.until_health(0, "two are missed", |health| {
        health.details.jobs.iter().any(|job| job.missed == 2)
    })
    .await;
    assert!(site.read("log").contains("dropped in/1 before it was copied"));
}

#[tokio::test]
async fn a_cursor_from_before_a_recovery_has_it_list_afresh_and_delete_nothing() {
    let (mut site, address) = (Fleet::with_limited_holders(1, &[]).await, own_address(9000));
    let archive = archive_for(&site, address, &[]).await;
    let mirror = format!(
        "--json --timeout 90s mirror --delete data s3://data --endpoint http://{address} --credentials-file keys"
    );
    let here = site.data(1).await;
    here.put("old", "old").await.unwrap();
    here.put("lost", "lost").await.unwrap();
    site.strew(1, &mirror).await.ok();
    here.delete("lost").await.unwrap();
    site.until_used(3).await;
    here.put("new", "new").await.unwrap();
    site.until_confirmed(&[1], "data/new").await;
    site.peers[0].kill();
    site.lose(0, "catalog");
    site.peers[0].start().await.unwrap();
    site.strew(0, "recover --yes").await.ok();
    let ran = site.strew(1, &mirror).await.fails(6, &["not checked for deletes"]);
    let tally: serde_json::Value = serde_json::from_slice(&ran.stdout).unwrap();
    assert_eq!((&tally["objects"], &tally["unchanged"]), (&1.into(), &1.into()));
    assert_eq!(keys(&archive.data(0).await).await, ["lost", "new", "old"]);
}

#[tokio::test]
async fn it_speaks_tls_and_signs_by_the_clock_of_the_store() {
    if !has_tool("TLS", &["openssl", "version"]) {
        return;
    }
    let (mut site, address) = (Fleet::of(1).await, own_address(9000));
    let pem = certificate(&site, address.ip()).await;
    let archive = archive_for(&site, address, &["--tls-cert", &pem]).await;
    site.data(0).await.put("x", "x").await.unwrap();
    Machine::attach(&mut site.peers[0]).unwrap().set_clock(9 * DAY_S).unwrap();
    site.strew(0, &format!("mirror data s3://data --endpoint https://{address} --credentials-file keys --ca-file tls.pem")).await.ok();
    assert_reads(&archive.data(0).await, "x", b"x").await;
}
