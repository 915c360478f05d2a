//! Life without managers.

use std::fs;

use crate::support::{Fleet, KIB, MIB, assert_reads, noise, until};

const MANAGER: &[&str] = &["--capacity=0"];
const HOLDER: &[&str] = &["--role=terminal"];

#[tokio::test]
async fn with_every_manager_gone_holders_serve_stale_reads_and_rebuild_the_catalog() {
    let mut fleet =
        Fleet::with(&[MANAGER, MANAGER, MANAGER, MANAGER, MANAGER, HOLDER, HOLDER, HOLDER]).await;
    // The holders joined last, so they have no seats.
    fleet
        .until("only the edges manage", |status| status.peers[..5].iter().all(|peer| peer.manager))
        .await
        .unwrap();
    let (data, large) = (fleet.data(5).await, noise(3 * MIB, 0));
    data.put("deleted", "old").await.unwrap();
    data.put("overwritten", "old").await.unwrap();
    data.delete("deleted").await.unwrap();
    let coded = data.put("coded", large.clone()).code(2, 1).meta("lane", "2").await.unwrap();
    let last = data.put("overwritten", "new").await.unwrap();
    (0..5).for_each(|peer| fleet.peers[peer].kill());

    fleet.strew(6, "get data/overwritten - --timeout=1s").await.fails(5, &["no leader"]);
    assert_eq!(fleet.strew(6, "get data/overwritten - --stale").await.text(), "new");
    assert!(
        fleet.strew(6, "get data/coded - --stale --range 5-1100000").await.ok().stdout
            == large[5..=1_100_000]
    );
    fleet.strew(6, "get data/never - --stale").await.fails(3, &[]);

    fleet
        .feed(6, &["recover"], b"no\n")
        .await
        .fails(6, &["This will recover", "2 objects", "holders alone", "nothing was changed"]);
    assert!(
        fleet
            .feed(6, &["recover"], b"yes\n")
            .await
            .text()
            .contains("Recovered zone default under epoch 1")
    );
    fleet.strew(7, "recover --yes").await.fails(6, &["has a leader"]);
    assert_eq!(fleet.strew(7, "ls data --json").await.each("key"), ["coded", "overwritten"]);
    let found = data.stat("coded").await.unwrap();
    assert_eq!(
        (found.version, found.meta, found.blake3),
        (coded.version, coded.meta, coded.blake3)
    );
    assert_reads(&data, "coded", &large).await;
    let newer = data.put("overwritten", "newer").if_version(last.version).await.unwrap();
    assert!(newer.version.0 > 1 << 44);

    // The old managers are a majority of their own log, and must not act on it.
    for peer in 0..5 {
        fleet.peers[peer].start().await.unwrap();
    }
    for peer in 0..5 {
        until("it is fenced", || fleet.peers[peer].folder.join("catalog.redb.fenced").exists())
            .await;
        assert_reads(&fleet.data(peer).await, "overwritten", b"newer").await;
    }
    fleet.grow(&[&[]]).await;
}

#[tokio::test]
async fn one_surviving_catalog_and_the_holders_bring_back_what_either_knows() {
    let mut fleet = Fleet::of(3).await;
    let data = fleet.data(0).await;
    for key in ["kept", "deleted", "overwritten"] {
        data.put(key, noise(100 * KIB, 0)).await.unwrap();
    }
    // The survivor's catalog will be older than what its own disk holds.
    fleet.peers[0].stop().await.unwrap();
    let catalog = fleet.peers[0].folder.join("catalog.redb");
    fs::copy(&catalog, fleet.path("old-catalog")).unwrap();
    fleet.peers[0].start().await.unwrap();
    fleet.settle().await.unwrap();
    data.delete("deleted").await.unwrap();
    for key in ["overwritten", "added"] {
        data.put(key, "new").replicas(3).await.unwrap();
    }
    fleet.until_used(3 * (100 * KIB as u64 + 6)).await;
    fleet.peers.iter_mut().for_each(strew_netsim::Peer::kill);
    fs::copy(fleet.path("old-catalog"), &catalog).unwrap();

    fleet.peers[0].start().await.unwrap();
    let report = fleet.strew(0, "recover --yes --json").await.json();
    assert_eq!(
        (&report["catalog_from"], &report["silent"].as_array().unwrap().len()),
        (&"p0".into(), &2)
    );
    assert_reads(&data, "kept", &noise(100 * KIB, 0)).await;
    assert_reads(&data, "overwritten", b"new").await;
    assert_reads(&data, "added", b"new").await;
    // With its tombstone confirmed and dropped, only silent peers could have what the old copy lists.
    let deleted = fleet.strew(0, "get data/deleted - --timeout=1s").await;
    assert!(
        deleted.code == Some(3)
            || deleted.code == Some(5) && report["doubts"][0]["key"] == "deleted",
        "{deleted:?} {report}"
    );
}
