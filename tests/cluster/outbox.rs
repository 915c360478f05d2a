//! Puts that are queued on a device, and forwarded when they can be.

use std::path::{Path, PathBuf};
use std::time::Duration;

use strew_netsim::eventually;
use strew_netsim::harness::Condition;
use strew_node::{Ack, ErrorKind};

use crate::support::{Fleet, KIB, PATIENCE, assert_reads, files_in, flip, noise};
use crate::zones::Sites;

/// The entries that have a file to themselves, and the drafts of such.
fn large_entries(folder: &Path) -> Vec<PathBuf> {
    let is_entry = |path: &PathBuf| {
        let suffix = path.extension().and_then(|suffix| suffix.to_str());
        matches!(suffix, Some("draft" | "queued" | "refused" | "replaced"))
    };
    files_in(&folder.join("outbox")).into_iter().filter(is_entry).collect()
}

/// Every file of a stopped peer's outbox, with its bytes.
fn copy_outbox(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let read = |path: PathBuf| (path.clone(), std::fs::read(path).unwrap());
    files_in(&folder.join("outbox")).into_iter().map(read).collect()
}

#[tokio::test]
async fn a_backlog_of_many_windows_is_forwarded_in_order_and_once_across_kills() {
    const PUTS: usize = 700;
    let mut sites = Sites::of("ab").await;
    let home = sites.bucket(0, "log").await;
    home.create().await.unwrap();
    let mut feed = home.watch("").await.unwrap();
    sites.set_uplink('b', Condition::Cut);
    let device = sites.bucket(1, "log").await;
    // Keys repeat within a window, so that no object's own ticket can hide an entry sent twice.
    let keys: Vec<_> = (0..PUTS).map(|number| (number % 11).to_string()).collect();
    for (number, key) in keys.iter().enumerate() {
        device.put(key, number.to_string()).ack(Ack::Local).await.unwrap();
    }

    sites.set_uplink('b', Condition::Open);
    for (number, key) in keys.iter().enumerate() {
        let change = tokio::time::timeout(PATIENCE, feed.next()).await.unwrap().unwrap();
        assert_eq!(change.key.as_str(), key, "at entry {number}");
        if number % 150 == 1 {
            sites.fleet.peers[1].start().await.unwrap();
        }
    }
    device.put("end", "").ack(Ack::Local).await.unwrap();
    let last = tokio::time::timeout(PATIENCE, feed.next()).await.unwrap().unwrap();
    assert_eq!(last.key.as_str(), "end");
    assert_reads(&home, "6", b"699").await;
}

#[tokio::test]
async fn the_outbox_of_a_stopped_peer_is_read_offline() {
    let mut fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    let large = "large".repeat(20 * KIB);
    // One peer cannot keep three replicas, so these stay.
    for (key, text) in [("dropped", "gone"), ("small", "a reading"), ("large", large.as_str())] {
        data.put(key, text.to_owned()).replicas(3).ack(Ack::Local).await.unwrap();
    }
    fleet.strew(0, "outbox drop 1").await.ok();
    fleet.strew(0, "outbox --offline").await.fails(6, &["a peer is running"]);
    fleet.peers[0].stop().await.unwrap();
    std::fs::remove_file(fleet.peers[0].folder.join("outbox/index.redb")).unwrap();
    let before = copy_outbox(&fleet.peers[0].folder);

    fleet.strew(0, "outbox").await.fails(5, &["--offline"]);
    let listing = fleet.strew(0, "outbox --offline").await;
    let listing = listing.text();
    assert_eq!(listing.lines().count(), 2, "{listing}");
    assert!(listing.contains("entry 2, data/small") && listing.contains("entry 3, data/large"));
    assert_eq!(fleet.strew(0, "outbox --offline get 2").await.text(), "a reading");
    assert_eq!(fleet.strew(0, "outbox get 3 --offline").await.text(), large);
    fleet.strew(0, "outbox --offline drop 2").await.fails(2, &["only reads"]);
    assert!(copy_outbox(&fleet.peers[0].folder) == before, "the folder was changed");
}

#[tokio::test]
async fn queued_puts_are_forwarded_in_order_and_once_across_kills() {
    const PUTS: usize = 40;
    let mut sites = Sites::of("ab").await;
    let home = sites.bucket(0, "log").await;
    home.create().await.unwrap();
    let mut feed = home.watch("").await.unwrap();
    sites.set_uplink('b', Condition::Cut);

    let device = sites.bucket(1, "log").await;
    for number in 0..PUTS {
        assert!(
            device
                .put(format!("{}", number % 7), number.to_string())
                .ack(Ack::Local)
                .await
                .unwrap()
                .queued
        );
    }
    let large = noise(3000 * KIB, 1);
    let queued = sites
        .fleet
        .feed(1, &["put", "-", "log/large", "--ack=local", "--json"], &large)
        .await
        .json();
    assert_eq!(
        queued,
        serde_json::json!({ "bucket": "log", "key": "large", "size": large.len(), "queued": true })
    );
    sites.fleet.peers[1].start().await.unwrap();
    assert_reads(&device, "4", b"39").await;
    assert_eq!(device.get("large").range(5..9).await.unwrap().bytes().await.unwrap(), large[5..9]);
    assert_eq!(sites.fleet.strew(1, "status --json --timeout=1").await.json()["outbox"], PUTS + 1);
    sites.fleet.strew(1, "rm log/4 --timeout=1").await.fails(5, &["still in this peer's outbox"]);
    sites
        .fleet
        .feed(1, &["put", "-", "log/x", "--ack=local", "--if-absent"], b"")
        .await
        .fails(2, &["no condition"]);

    // A kill that follows a commit closely comes before the device has let that entry go.
    sites.set_uplink('b', Condition::Open);
    let mut keys = Vec::new();
    for number in 0..=PUTS {
        keys.push(
            tokio::time::timeout(PATIENCE, feed.next()).await.unwrap().unwrap().key.to_string(),
        );
        if number % 8 == 0 {
            sites.fleet.peers[1].start().await.unwrap();
        }
    }
    device.put("large", "after it").await.unwrap();
    keys.push(feed.next().await.unwrap().key.to_string());
    let expected: Vec<_> = (0..PUTS)
        .map(|number| (number % 7).to_string())
        .chain(["large".into(), "large".into()])
        .collect();
    assert_eq!(keys, expected);
    assert_reads(&home, "4", b"39").await;
    assert_reads(&home, "large", b"after it").await;
}

#[tokio::test]
async fn an_entry_that_committed_but_stayed_on_the_device_is_not_applied_again() {
    let mut sites = Sites::of("ab").await;
    let home = sites.bucket(0, "log").await;
    home.create().await.unwrap();
    let mut feed = home.watch("").await.unwrap();
    sites.set_uplink('b', Condition::Cut);
    sites.bucket(1, "log").await.put("x", "queued").ack(Ack::Local).await.unwrap();
    sites.fleet.peers[1].stop().await.unwrap();
    let copy = copy_outbox(&sites.fleet.peers[1].folder);
    sites.fleet.peers[1].start().await.unwrap();
    sites.set_uplink('b', Condition::Open);
    feed.next().await.unwrap();
    home.put("x", "newer").await.unwrap();

    sites.fleet.peers[1].kill();
    for file in files_in(&sites.fleet.peers[1].folder.join("outbox")) {
        std::fs::remove_file(file).unwrap();
    }
    copy.into_iter().for_each(|(file, bytes)| std::fs::write(file, bytes).unwrap());
    sites.fleet.peers[1].start().await.unwrap();
    let device = sites.fleet.peers[1].client().await.unwrap();
    eventually("the outbox is empty", PATIENCE, || async {
        device.outbox().await.ok().filter(Vec::is_empty)
    })
    .await
    .unwrap();
    assert_reads(&home, "x", b"newer").await;
}

#[tokio::test]
async fn what_is_turned_down_is_kept_and_shown_and_a_full_outbox_drops_nothing() {
    let mut fleet = Fleet::with(&[&["--outbox-capacity=100KB"]]).await;
    let data = fleet.data(0).await;
    let kept = noise(60 * KIB, 1);
    data.put("refused", kept.clone()).replicas(3).ack(Ack::Local).await.unwrap();
    data.put("replaced", "old").replicas(3).ack(Ack::Local).await.unwrap();
    data.put("next", "next").ack(Ack::Local).await.unwrap();
    let status = fleet
        .until("the rest has gone", |status| status.objects == 1 && status.outbox == 2)
        .await
        .unwrap();
    assert!(status.outbox_refused[0].refused.as_ref().unwrap().contains("3 replicas"));
    assert!(fleet.strew(0, "status").await.text().contains("data/refused"));
    data.put("replaced", "new").await.unwrap();
    assert_eq!(
        data.put("refused", "void").replicas(9).await.unwrap_err().kind(),
        ErrorKind::Refused
    );

    fleet
        .feed(0, &["put", "-", "data/more", "--ack=local"], &kept)
        .await
        .fails(6, &["outbox is full", "--outbox-capacity"]);
    fleet.peers[0].start().await.unwrap();
    assert_reads(&data, "refused", &kept).await;
    assert_eq!(fleet.strew(0, "outbox get 2").await.text(), "old");

    // With peers enough it goes after all, but never over what was written since.
    fleet.grow(&[&[], &[]]).await;
    fleet.until("it has gone", |status| status.objects == 3 && status.outbox == 1).await.unwrap();
    assert_reads(&fleet.data(1).await, "refused", &kept).await;
    assert_reads(&data, "replaced", b"new").await;

    fleet.strew(0, "outbox drop 2").await.ok();
    let large = noise(70 * KIB, 2);
    data.put("rotten", large.clone()).replicas(9).ack(Ack::Local).await.unwrap();
    fleet.until("it is turned down", |status| status.outbox_refused.len() == 1).await.unwrap();
    flip(&large_entries(&fleet.peers[0].folder)[0], 1);
    fleet.strew(0, "outbox get 4").await.fails(1, &["do not match"]);
    fleet.strew(0, "outbox drop 4").await.ok();
    assert_eq!(fleet.strew(0, "outbox").await.text(), "");
    let failing =
        futures::stream::iter([Ok(large), Err(strew_node::Error::other("the sensor failed"))]);
    let put = data
        .with_timeout(Duration::from_secs(1))
        .put("half", strew_node::Body::from_stream(failing))
        .ack(Ack::Local);
    assert!(put.await.is_err());
    assert_eq!(data.stat("half").await.unwrap_err().kind(), ErrorKind::NotFound);
    crate::support::until("its file is gone", || large_entries(&fleet.peers[0].folder).is_empty())
        .await;
}

#[tokio::test]
async fn an_entry_waits_out_a_lost_uplink_and_is_never_turned_down_for_it() {
    let sites = Sites::of("ab").await;
    let (device, vault) =
        (sites.fleet.peers[0].client().await.unwrap(), sites.bucket(0, "vault").await);
    vault.create().spread(strew_node::Spread::Survive).await.unwrap();
    vault.put("before", "").await.unwrap();
    let mut feed = vault.watch("").await.unwrap();

    // The first attempt is placed on a holder that is gone, and ends as the leader finds that out.
    sites.set_uplink('b', Condition::Stalled);
    for key in ["first", "second"] {
        vault.put(key, "").ack(Ack::Local).await.unwrap();
    }
    let tried =
        || async {
            device.with_timeout(Duration::from_millis(300)).status().await.ok().filter(|status| {
                status.outbox_waiting.is_some() || !status.outbox_refused.is_empty()
            })
        };
    assert_eq!(eventually("it has been tried", PATIENCE, tried).await.unwrap().outbox_refused, []);
    sites.set_uplink('b', Condition::Open);
    for key in ["first", "second"] {
        assert_eq!(feed.next().await.unwrap().key.as_str(), key);
    }
}
