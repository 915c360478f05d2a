//! Zones: their own catalogs, the spreads of buckets, lost uplinks, and lost sites.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;
use strew_netsim::eventually;
use strew_netsim::harness::{Condition, Network};
use strew_node::{Bucket, ErrorKind, GroupHealth, ObjectInfo, Spread};

use crate::support::{Fleet, KIB, PATIENCE, assert_reads, noise};

/// Peers behind proxies. Each letter is a peer, in the zone of that name.
pub struct Sites {
    pub fleet: Fleet,
    network: Network,
    zones: &'static str,
}

impl Sites {
    pub async fn of(zones: &'static str) -> Self {
        let (mut fleet, mut network, mut peers) = (Fleet::empty(), Network::new(0), Vec::new());
        for (number, zone) in zones.chars().enumerate() {
            let mut peer = fleet.prepare(
                &format!("p{number}"),
                &[format!("--zone={zone}"), "--repair-after=5s".into()],
            );
            network.attach(&mut peer).await.unwrap();
            peers.push(peer);
        }
        fleet.enrol(peers).await.unwrap();
        fleet.settle().await.unwrap();
        Self { fleet, network, zones }
    }

    pub fn set_uplink(&self, zone: char, condition: Condition) {
        for (inside, _) in self.zones.char_indices().filter(|&(_, own)| own == zone) {
            for (outside, _) in self.zones.char_indices().filter(|&(_, own)| own != zone) {
                self.network.set(&format!("p{inside}"), &format!("p{outside}"), condition);
                self.network.set(&format!("p{outside}"), &format!("p{inside}"), condition);
            }
        }
    }

    pub async fn bucket(&self, peer: usize, name: &str) -> Bucket {
        self.fleet.peers[peer].client().await.unwrap().with_timeout(PATIENCE).bucket(name).unwrap()
    }

    fn zones_of(&self, info: &ObjectInfo) -> String {
        let zones: BTreeSet<_> =
            self.fleet.holders(info).into_iter().map(|peer| &self.zones[peer..=peer]).collect();
        zones.into_iter().collect()
    }
}

#[tokio::test]
async fn any_peer_uses_any_bucket_and_each_spread_keeps_its_word() {
    let sites = Sites::of("aaabb").await;
    let (fleet, bytes) = (&sites.fleet, noise(600 * KIB, 1));
    let status = fleet.strew(4, "status --json").await.json();
    let leaders = status["peers"].as_array().unwrap().iter().filter(|peer| peer["leader"] == true);
    assert_eq!(leaders.map(|peer| peer["zone"].as_str().unwrap()).collect::<String>(), "ab");

    fleet.strew(0, "bucket create kept --zone B --spread local").await.ok();
    fleet.strew(0, "bucket create vault --spread survive").await.ok();
    fleet.strew(0, "bucket create vault").await.fails(4, &["exists already"]);
    fleet.strew(0, "bucket create lost --zone bb").await.fails(3, &["no zone", "\"b\""]);
    fleet.strew(0, "bucket set kept --zone a").await.fails(6, &["homed in zone b"]);
    for (writer, name, zones) in
        [(0, "roomy", "a"), (3, "spilt", "ab"), (1, "kept", "b"), (4, "vault", "ab")]
    {
        let bucket = sites.bucket(writer, name).await;
        bucket.put("x", bytes.clone()).await.unwrap();
        let placed =
            || async { bucket.stat("x").await.ok().filter(|info| sites.zones_of(info) == zones) };
        assert_eq!(eventually(name, PATIENCE, placed).await.unwrap().under_target, name == "kept");
        assert_reads(&sites.bucket(4 - writer, name).await, "x", &bytes).await;
    }
    assert_eq!(fleet.strew(2, "bucket list --json").await.each("zone"), ["b", "a", "b", "a"]);

    // A new spread moves what is there already.
    for (name, spread, zones) in [("spilt", Spread::Local, "b"), ("roomy", Spread::Survive, "ab")] {
        let bucket = sites.bucket(0, name).await;
        bucket.configure().spread(spread).await.unwrap();
        let moved =
            || async { bucket.stat("x").await.ok().filter(|info| sites.zones_of(info) == zones) };
        eventually(name, PATIENCE, moved).await.unwrap();
        assert_reads(&bucket, "x", &bytes).await;
    }

    fleet.strew(3, "bucket remove kept").await.fails(6, &["not empty"]);
    fleet.strew(3, "rm kept/x").await.ok();
    fleet.strew(3, "bucket remove kept").await.ok();
    fleet.strew(3, "ls kept").await.fails(3, &["no bucket"]);
    fleet.strew(3, "bucket create kept --replicas 1").await.ok();
    assert_eq!(
        sites.bucket(3, "kept").await.put("x", "one").await.unwrap().parts[0].groups.len(),
        1
    );
}

#[tokio::test]
async fn a_zone_that_is_cut_off_keeps_its_own_buckets_even_through_a_restart() {
    let mut sites = Sites::of("abbb").await;
    let (own, vault) = (sites.bucket(1, "own").await, sites.bucket(1, "vault").await);
    vault.create().spread(Spread::Survive).await.unwrap();
    for bucket in [&own, &vault, &sites.bucket(2, "own").await] {
        bucket.put("before", "before").await.unwrap();
    }
    sites.set_uplink('b', Condition::Cut);
    for peer in &mut sites.fleet.peers[1..] {
        peer.stop().await.unwrap();
    }
    for peer in &mut sites.fleet.peers[1..] {
        peer.start().await.unwrap();
    }
    sites.bucket(2, "own").await.put("during", "during").await.unwrap();
    assert_reads(&own, "before", b"before").await;
    let fleet = &sites.fleet;
    fleet
        .feed(1, &["put", "-", "new/x", "--timeout=1"], b"x")
        .await
        .fails(5, &["registry", "zone a"]);
    fleet.strew(1, "invite --timeout=1").await.fails(5, &["registry"]);
    fleet.feed(1, &["put", "-", "vault/x"], b"x").await.fails(5, &["survive"]);
    fleet.strew(1, "rm vault/before --timeout=2").await.fails(5, &["survive"]);
    assert_eq!(fleet.strew(1, "ls --json").await.each("bucket"), ["own", "vault"]);

    sites.set_uplink('b', Condition::Open);
    assert_reads(&sites.bucket(0, "own").await, "during", b"during").await;
    assert_reads(&sites.bucket(0, "vault").await, "before", b"before").await;
}

#[tokio::test]
async fn a_bucket_set_to_survive_outlives_the_founding_zone_which_is_fenced_when_it_returns() {
    let sites = Sites::of("aaabbbc").await;
    let (fleet, large) = (&sites.fleet, noise(1500 * KIB, 2));
    let (vault, own) = (sites.bucket(1, "vault").await, sites.bucket(3, "own").await);
    vault.create().spread(Spread::Survive).await.unwrap();
    sites.bucket(1, "plain").await.put("x", "x").await.unwrap();
    own.put("x", "own").await.unwrap();
    let mut own_feed = own.watch("").await.unwrap();
    let cursor = vault.watch("").await.unwrap().cursor();
    vault.put("large", large.clone()).await.unwrap();
    for key in ["changed", "deleted"] {
        vault.put(key, "old").await.unwrap();
    }
    vault.delete("deleted").await.unwrap();
    vault.meta("large").set("lane", "2").await.unwrap();
    let last = vault.put("changed", "new").await.unwrap().version;
    sites.set_uplink('a', Condition::Cut);

    assert_eq!(fleet.strew(6, "get vault/changed - --stale").await.text(), "new");
    let report = fleet.strew(4, "recover --yes --json").await.json();
    assert_eq!(
        (&report["zone"], &report["rehomed_to"], &report["objects"], &report["doubtful"]),
        (&"a".into(), &"b".into(), &2.into(), &0.into())
    );
    assert_eq!(report["left_behind"], serde_json::json!(["plain"]));
    let moved = sites.bucket(6, "vault").await;
    assert_reads(&moved, "large", &large).await;
    assert_reads(&moved, "changed", b"new").await;
    assert_eq!(moved.stat("large").await.unwrap().meta["lane"], "2");
    assert_eq!(moved.stat("deleted").await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(moved.watch("").from(cursor).await.unwrap_err().kind(), ErrorKind::Refused);
    assert!(moved.put("changed", "newer").await.unwrap().version > last);
    sites.bucket(6, "fresh").await.put("x", "the registry has moved too").await.unwrap();
    own.put("y", "own").await.unwrap();
    assert_eq!(own_feed.next().await.unwrap().key.as_str(), "y");

    assert!(vault.with_timeout(Duration::from_secs(2)).put("changed", "usurper").await.is_err());
    sites.set_uplink('a', Condition::Open);
    let sees_new_home = || async {
        vault
            .with_timeout(Duration::from_secs(2))
            .get("changed")
            .await
            .ok()?
            .bytes()
            .await
            .ok()
            .filter(|bytes| bytes == "newer")
    };
    eventually("the old home defers to the new", PATIENCE, sees_new_home).await.unwrap();
    vault.put("after", "after").await.unwrap();
    assert_eq!(moved.list("").try_collect::<Vec<_>>().await.unwrap().len(), 3);
    fleet
        .until("each object is counted once", |status| {
            status.objects == 7 && status.under_target == 0
        })
        .await
        .unwrap();
    assert_reads(&moved, "large", &large).await;
}

#[tokio::test]
async fn a_subscriber_in_another_zone_gets_a_replica_there() {
    let sites = Sites::of("aaab").await;
    let bucket = sites.bucket(0, "frames").await;
    bucket.create().await.unwrap();
    let far = sites.bucket(3, "frames").await;
    let (mut feed, bytes) = (far.watch("gate/").await.unwrap(), noise(1200 * KIB, 3));
    let follow = async {
        loop {
            assert_reads(&far, feed.next().await.unwrap().key.as_str(), &bytes).await;
        }
    };
    let produce = async {
        let has_extra = |info: &ObjectInfo| {
            info.parts[0]
                .groups
                .iter()
                .any(|group| group.peer == "p3" && group.state == GroupHealth::Extra)
        };
        let put = || async { bucket.put("gate/1", bytes.clone()).await.ok().filter(has_extra) };
        assert!(
            !eventually("a replica is made for the subscriber", PATIENCE, put)
                .await
                .unwrap()
                .under_target
        );
        assert_eq!(sites.zones_of(&bucket.put("yard/1", bytes.clone()).await.unwrap()), "a");
    };
    tokio::select! {
        () = produce => {}
        () = follow => {}
    }
}

#[tokio::test]
async fn a_lost_zone_is_cleared_away_and_its_name_can_be_used_again() {
    let mut sites = Sites::of("abc").await;
    let (vault, plain) = (sites.bucket(1, "vault").await, sites.bucket(1, "plain").await);
    vault.create().spread(Spread::Survive).await.unwrap();
    vault.put("x", "safe").await.unwrap();
    plain.put("x", "spilt").replicas(2).await.unwrap();
    let fleet = &mut sites.fleet;
    fleet.strew(0, "recover --yes").await.fails(6, &["nothing to recover"]);
    fleet.peers[1].kill();
    fleet.strew(0, "remove p1 --force").await.fails(6, &["last peer"]);
    fleet.strew(2, "recover --yes --all --zone b").await.ok();
    fleet.strew(0, "remove p1 --force").await.ok();
    fleet.grow(&[&["--zone=b"]]).await;
    assert_eq!(
        fleet.strew(3, "get vault/x -").await.text()
            + &fleet.strew(3, "get plain/x -").await.text(),
        "safespilt"
    );
    fleet.feed(3, &["put", "-", "again/x"], b"x").await.ok();
    assert_eq!(fleet.strew(0, "bucket list --json").await.each("zone"), ["b", "c", "c"]);
}
