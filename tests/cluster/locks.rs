//! No version in a locked bucket goes before its time.

use std::time::Duration;

use strew_netsim::eventually;
use strew_node::{ErrorKind, WhenFull};

use crate::devices::{YEAR_S, let_expiry_run};
use crate::support::{Fleet, PATIENCE, keys, until_keys};
use crate::versions::{assert_version, versions};

#[tokio::test]
async fn neither_an_admin_nor_a_ttl_nor_a_clock_erases_a_locked_version() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    let data = fleet.data(0).await;
    let earlier = data.put("earlier", "kept").await.unwrap().version;
    fleet.strew(0, "bucket set data --lock 6M").await.fails(2, &["minutes or months"]);
    fleet.strew(0, "bucket set data --keep-versions 30").await.fails(2, &["needs a unit"]);
    fleet.strew(0, "bucket set data --lock 1h --keep-versions 1s").await.ok();
    let later = data.put("later", "kept").ttl(Duration::from_secs(1)).await.unwrap().version;

    fleet.strew(0, "bucket set data --keep-versions none").await.fails(6, &["must keep versions"]);
    fleet.strew(0, "bucket set data --lock none --ttl 1s").await.ok();
    until_keys(&data, &[]).await;
    fleet.cut_power(|_| machines.iter().for_each(|it| it.set_clock(30 * YEAR_S).unwrap())).await;
    fleet.settle().await.unwrap();
    let_expiry_run(&data).await;
    fleet.strew(0, "rm -r --versions data").await.fails(6, &["is locked"]);
    fleet.strew(0, "bucket remove data").await.fails(6, &["not empty"]);
    for (key, id) in [("earlier", earlier), ("later", later)] {
        fleet
            .strew(0, &format!("rm data/{key} --version {id}"))
            .await
            .fails(6, &["locked", "compliance"]);
        let version = data.version(key, id).unwrap().bypass_governance();
        assert!(version.erase().await.unwrap_err().is_denied());
        assert!(version.unlock().await.unwrap_err().is_denied());
        assert_version(&data, key, id, b"kept").await;
    }
    assert!(keys(&data).await.is_empty());
}

#[tokio::test]
async fn a_ring_buffer_refuses_puts_until_its_oldest_version_is_unlocked() {
    let fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    data.create()
        .lock(Duration::from_secs(3600))
        .quota(10)
        .when_full(WhenFull::DropOldest)
        .await
        .unwrap();
    let lasting = data.put("a", "1234").await.unwrap().version;
    data.configure().lock(Duration::from_secs(4)).await.unwrap();
    let began = std::time::Instant::now();
    data.put("b", "1234").await.unwrap();
    let is_stored = || async {
        let stored = data.put("c", "1234").await;
        stored.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Refused, "{error}")).ok()
    };
    eventually("the shorter lock has ended", PATIENCE, is_stored).await.unwrap();
    assert!(began.elapsed() >= Duration::from_secs(4));
    assert_eq!(keys(&data).await, ["a", "c"]);
    assert_eq!(versions(&data).await[0].version, lasting);
    fleet.feed(0, &["put", "-", "data/d"], b"1234567").await.fails(6, &["locked"]);
}

#[tokio::test]
async fn only_an_admin_weakens_versions_and_a_limited_peer_erases_none() {
    let mut fleet = Fleet::of(1).await;
    let (member, camera) = (fleet.admit("", &[]).await, fleet.admit("--bucket data", &[]).await);
    fleet.strew(member, "bucket create data --keep-versions 1h").await.ok();
    let mut change = strew_node::VersioningChange::default();
    change.keep = Some(Duration::from_secs(1).into());
    for peer in [member, camera] {
        assert!(fleet.data(peer).await.change_versioning(change).await.unwrap_err().is_denied());
    }
    let data = fleet.data(camera).await;
    let id = data.put("x", "kept").await.unwrap().version;
    data.delete("x").await.unwrap();
    fleet.strew(camera, &format!("rm data/x --version {id}")).await.fails(6, &["limited"]);
    assert_version(&data, "x", id, b"kept").await;
}
