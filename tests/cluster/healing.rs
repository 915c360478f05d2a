//! The fleet repairs itself, and operators move peers in and out.

use std::time::Duration;

use strew_netsim::harness::{Network, Shape};
use strew_netsim::{Machine, eventually};
use strew_node::{Bucket, Bytes, ObjectInfo, PeerState};

use crate::devices::YEAR_S;
use crate::support::{
    Fleet, KIB, MIB, PATIENCE, assert_reads, files_in, flip, noise, refused_start, until,
};

const EAGER: &[&str] = &["--repair-after=1s"];

async fn until_object(
    data: &Bucket,
    key: &str,
    what: &str,
    wanted: impl Fn(&ObjectInfo) -> bool,
) -> ObjectInfo {
    eventually(what, PATIENCE, || async { data.stat(key).await.ok().filter(&wanted) })
        .await
        .unwrap()
}

fn is_on(info: &ObjectInfo, peer: usize) -> bool {
    info.parts.iter().flat_map(|part| &part.groups).any(|group| group.peer == format!("p{peer}"))
}

#[tokio::test]
async fn a_lost_holder_and_manager_is_replaced_and_a_code_that_spanned_every_peer_is_narrowed() {
    let mut fleet = Fleet::with(&[EAGER; 7]).await;
    let (data, bytes) = (fleet.data(0).await, noise(2 * MIB, 0));
    let wide = data.put("wide", bytes.clone()).await.unwrap();
    assert_eq!((wide.parts[0].need, wide.parts[0].groups.len()), (4, 7));
    let fixed = data.put("fixed", bytes.clone()).code(4, 2).await.unwrap();
    let status = fleet.settle().await.unwrap();
    let lost = (1..7).find(|&peer| status.peers[peer].manager && is_on(&fixed, peer)).unwrap();
    fleet.peers[lost].kill();

    for (key, before) in [("wide", wide), ("fixed", fixed)] {
        let after = until_object(&data, key, "it is repaired", |info| {
            !is_on(info, lost) && !info.under_target
        })
        .await;
        assert_eq!(
            (after.version, after.parts[0].need),
            (before.version, if key == "wide" { 2 } else { 4 })
        );
        assert_reads(&data, key, &bytes).await;
    }
    let is_replaced = |status: &strew_node::Status| {
        !status.peers[lost].manager && status.peers.iter().filter(|peer| peer.manager).count() == 5
    };
    fleet.until("its seat has passed on", is_replaced).await.unwrap();

    fleet.peers[lost].start().await.unwrap();
    fleet.until_used(2 * 2 * MIB as u64 + 3 * MIB as u64).await;
    until("it has dropped its catalog", || !fleet.peers[lost].folder.join("catalog.redb").exists())
        .await;
}

#[tokio::test]
async fn objects_rise_to_their_target_as_peers_join_or_weaken() {
    let mut fleet = Fleet::of(1).await;
    let data = fleet.data(0).await;
    assert!(data.put("x", noise(KIB, 0)).await.unwrap().under_target);
    fleet.grow(&[&[], &[], &[]]).await;
    let risen = until_object(&data, "x", "it has risen", |info| !info.under_target).await;
    assert_eq!(risen.parts[0].groups.len(), 3);

    let weakened = fleet.holders(&risen)[2];
    fleet.peers[weakened].options.push("--reliability=0.5".into());
    fleet.peers[weakened].start().await.unwrap();
    until_object(&data, "x", "it has a fourth replica", |info| {
        info.parts[0].groups.len() == 4 && !info.under_target
    })
    .await;
}

#[tokio::test]
async fn repair_keeps_under_its_rate_and_sees_first_to_what_is_nearest_to_loss() {
    let options: &[&str] = &["--repair-after=1s", "--repair-rate=200KiB/s"];
    let mut fleet = Fleet::with(&[options; 2]).await;
    let data = fleet.data(0).await;
    // The odd keys are on the two first peers, and the even ones on all three.
    for key in [1, 3, 5, 0, 2, 4] {
        if key == 0 {
            fleet.grow(&[options]).await;
        }
        data.put(key.to_string(), noise(200 * KIB, 0)).replicas(3 - key % 2).await.unwrap();
    }
    fleet.grow(&[options]).await;
    fleet.peers[1].kill();

    let (began, mut order) = (std::time::Instant::now(), Vec::new());
    while order.len() < 6 {
        for key in 0..6 {
            if !order.contains(&key) && !is_on(&data.stat(key.to_string()).await.unwrap(), 1) {
                order.push(key);
            }
        }
        assert!(began.elapsed() < PATIENCE);
    }
    // The cap sets a floor on the time, which no slow machine can break.
    assert!(began.elapsed() >= Duration::from_secs(order.len() as u64 - 1));
    assert!(order.first().unwrap() % 2 == 1 && order.last().unwrap() % 2 == 0, "{order:?}");
}

#[tokio::test]
async fn damage_is_mended_when_a_read_a_scrub_or_the_background_scrub_finds_it() {
    let mut fleet = Fleet::of(3).await;
    let (data, bytes) = (fleet.data(0).await, noise(MIB, 0));
    data.put("x", bytes.clone()).await.unwrap();
    let groups = |fleet: &Fleet, peer: usize| files_in(&fleet.peers[peer].folder.join("groups"));
    let is_mended = |fleet: &Fleet, peer| {
        groups(fleet, peer)
            .iter()
            .any(|file| std::fs::read(file).is_ok_and(|stored| stored.starts_with(&bytes)))
    };
    (0..3).for_each(|peer| flip(&groups(&fleet, peer)[0], (peer * 256 * KIB) as u64));

    let found = fleet.strew(1, "scrub --json").await.json();
    assert_eq!(found, serde_json::json!({ "groups": 1, "bytes": MIB, "damaged": 1, "mended": 1 }));
    assert!(is_mended(&fleet, 1));
    // A reader prefers its own disk, so it meets the damage there.
    assert_reads(&data, "x", &bytes).await;
    until("the reader's replica is mended", || is_mended(&fleet, 0)).await;
    fleet.peers[2].options.push("--scrub-every=1s".into());
    fleet.peers[2].start().await.unwrap();
    until("the last replica is mended", || is_mended(&fleet, 2)).await;
    fleet.until_used(3 * MIB as u64).await;
}

#[tokio::test]
async fn a_part_below_k_is_named_and_kept_and_reads_again_when_a_holder_returns() {
    let manager: &[&str] = &["--capacity=0", "--repair-after=1s"];
    let holder: &[&str] = &["--role=terminal", "--repair-after=1s"];
    let mut fleet = Fleet::with(&[manager, manager, manager, holder, holder, holder]).await;
    let (data, bytes) = (fleet.data(0).await, noise(MIB, 0));
    data.put("x", bytes.clone()).code(2, 1).await.unwrap();
    (3..5).for_each(|peer| fleet.peers[peer].kill());

    fleet
        .until("it is named", |status| {
            status.unreadable_objects == ["data/x"] && status.under_target == 1
        })
        .await
        .unwrap();
    assert!(fleet.strew(0, "status").await.text().contains("UNREADABLE  data/x"));
    fleet.strew(0, "get data/x - --timeout=1s").await.fails(5, &["holders are back"]);

    fleet.peers[3].start().await.unwrap();
    assert_reads(&data, "x", &bytes).await;
    assert_eq!(data.stat("x").await.unwrap().parts[0].groups.len(), 3);
}

#[tokio::test]
async fn a_holder_that_returns_long_after_a_delete_or_an_overwrite_brings_nothing_back() {
    let mut fleet = Fleet::with(&[EAGER; 4]).await;
    let data = fleet.data(0).await;
    for key in ["deleted", "overwritten"] {
        data.put(key, noise(100 * KIB, 0)).replicas(4).await.unwrap();
    }
    fleet.peers[3].kill();
    data.delete("deleted").await.unwrap();
    data.put("overwritten", "new").await.unwrap();
    fleet
        .until("the others have erased theirs", |status| {
            status.peers[..3].iter().all(|peer| peer.used_bytes == 3)
        })
        .await
        .unwrap();

    fleet.peers[3].start().await.unwrap();
    for command in ["get data/deleted -", "get data/deleted - --stale"] {
        fleet.strew(3, command).await.fails(3, &[]);
    }
    assert_eq!(fleet.strew(3, "get data/overwritten -").await.text(), "new");
    assert_eq!(fleet.strew(3, "ls data --json").await.each("key"), ["overwritten"]);
    fleet.until_used(9).await;
}

#[tokio::test]
async fn a_peer_is_drained_and_removed_and_never_returns() {
    let mut fleet = Fleet::of(2).await;
    let data = fleet.data(1).await;
    data.put("x", noise(MIB, 0)).replicas(2).await.unwrap();
    data.put("only", "copy").replicas(1).await.unwrap();
    let sole = fleet.holders(&data.stat("only").await.unwrap())[0];
    fleet
        .strew(1, &format!("remove p{sole}"))
        .await
        .fails(6, &["cannot be read without", "--force"]);
    data.delete("only").await.unwrap();
    fleet.strew(1, "drain p9").await.fails(3, &["no peer \"p9\""]);
    fleet
        .strew(1, "drain p0 --timeout=2s")
        .await
        .fails(6, &["1 object cannot leave p0", "add a peer"]);

    fleet.add([("p2", Vec::<&str>::new())]).await.unwrap();
    fleet.strew(1, "drain p0 --timeout=60s").await.ok();
    assert!(!is_on(&data.stat("x").await.unwrap(), 0));
    fleet.strew(1, "remove p0").await.ok();
    assert_eq!(fleet.peers[0].exited().await.unwrap().code(), Some(6));
    refused_start(&mut fleet.peers[0], &[]).await.fails(6, &["was removed"]);

    // Of two managers, the one that goes must first give up its vote.
    fleet.strew(1, "remove p2 --timeout=60s").await.ok();
    assert_reads(&data, "x", &noise(MIB, 0)).await;
    fleet.strew(1, "remove p1 --force").await.fails(6, &["last peer"]);
}

#[tokio::test]
async fn data_drifts_from_full_peers_to_a_new_one() {
    let options: &[&str] = &["--capacity=2MiB"];
    let mut fleet = Fleet::with(&[options]).await;
    let data = fleet.data(0).await;
    for number in 0..16 {
        data.put(number.to_string(), noise(100 * KIB, number)).replicas(1).await.unwrap();
    }
    fleet.grow(&[options]).await;
    let is_even = |status: &strew_node::Status| {
        status.peers[0].used_bytes.abs_diff(status.peers[1].used_bytes) <= 400 << 10
    };
    let status = fleet.until("the two are about even", is_even).await.unwrap();
    assert!(status.moved_bytes <= 800 << 10, "{status:?}");
    assert_reads(&data, "0", &noise(100 * KIB, 0)).await;
}

async fn join_eagerly(fleet: &mut Fleet, network: &mut Network, options: &[&str]) {
    let mut peer = fleet.prepare(&format!("p{}", fleet.peers.len()), &[EAGER, options].concat());
    network.attach(&mut peer).await.unwrap();
    fleet.enrol(vec![peer]).await.unwrap();
}

/// `p0` has the only copy of `x` that is left, and sends `rate` bytes a second to each spare holder.
async fn lose_a_copy_behind_a_narrow_uplink(
    bytes: &Bytes,
    rate: u64,
    spare_holders: usize,
) -> (Fleet, Network) {
    let mut fleet = Fleet::empty();
    let mut network = Network::new(0);
    for options in [&[][..], &[], &["--capacity=0"]] {
        join_eagerly(&mut fleet, &mut network, options).await;
        fleet.settle().await.unwrap();
    }
    fleet.data(2).await.put("x", bytes.clone()).replicas(2).await.unwrap();
    for _ in 0..spare_holders {
        join_eagerly(&mut fleet, &mut network, &[]).await;
        fleet.settle().await.unwrap();
    }
    for spare in &fleet.peers[3..] {
        network.shape("p0", &spare.name, Shape { bandwidth: Some(rate), ..Shape::default() });
    }
    fleet.peers[1].kill();
    (fleet, network)
}

async fn until_the_lost_copy_is_replaced(fleet: &Fleet, bytes: &Bytes) -> ObjectInfo {
    let data = fleet.data(2).await;
    let is_mended = |info: &ObjectInfo| !is_on(info, 1) && info.parts[0].groups.len() == 2;
    let mended = || async { data.stat("x").await.ok().filter(is_mended) };
    // The link alone needs a minute for three tries.
    let info = eventually("it is repaired", 2 * PATIENCE, mended).await.unwrap();
    assert_reads(&data, "x", bytes).await;
    info
}

/// Gives how many holders were tried.
async fn repair_over_a_narrow_uplink(spare_holders: usize) -> usize {
    let bytes = noise(400 * KIB, 0);
    let (fleet, network) = lose_a_copy_behind_a_narrow_uplink(&bytes, 20_000, spare_holders).await;
    until_the_lost_copy_is_replaced(&fleet, &bytes).await;
    let is_copy = |((from, to), bytes): &((String, String), u64)| {
        from == "p0" && fleet.index(to) >= 3 && *bytes > 250_000
    };
    network.traffic().into_iter().filter(is_copy).count()
}

#[tokio::test]
async fn the_only_holder_that_will_do_is_repaired_onto_however_slow_it_is() {
    assert_eq!(repair_over_a_narrow_uplink(1).await, 1);
}

#[tokio::test]
async fn a_slow_source_does_not_have_every_new_holder_tried_in_turn() {
    assert!(repair_over_a_narrow_uplink(4).await <= 3);
}

#[tokio::test]
async fn a_peer_that_joins_takes_over_a_slow_repair() {
    let bytes = noise(1600 * KIB, 0);
    let (mut fleet, mut network) = lose_a_copy_behind_a_narrow_uplink(&bytes, 35_000, 1).await;
    // By then the first try has been given up, and the patient one has most of a minute to go.
    let sent = |network: &Network| network.traffic().get(&("p0".into(), "p3".into())).copied();
    until("the slow holder is waited for", || sent(&network) > Some(1_600_000)).await;
    join_eagerly(&mut fleet, &mut network, &[]).await;
    assert!(is_on(&until_the_lost_copy_is_replaced(&fleet, &bytes).await, 4));
}

#[tokio::test]
async fn repair_goes_on_while_a_large_object_drifts_down_a_narrow_link() {
    let (mut fleet, mut network) = (Fleet::empty(), Network::new(0));
    network.shape("p0", "p3", Shape { bandwidth: Some(100_000), ..Shape::default() });
    let mut join = async |fleet: &mut Fleet, options: &[&str]| {
        let mut peer = fleet.prepare(&format!("p{}", fleet.peers.len()), options);
        network.attach(&mut peer).await.unwrap();
        fleet.enrol(vec![peer]).await.unwrap();
    };
    // Neither the catalog nor the small object has any use for the narrow link.
    let (in_the_barn, only_manages) = (["--capacity=64MiB", "--domain=barn"], ["--capacity=0"]);
    for options in [&in_the_barn[..], &only_manages, &only_manages] {
        join(&mut fleet, options).await;
    }
    fleet.settle().await.unwrap();
    let data = fleet.data(0).await;
    for number in 0..3 {
        data.put(number.to_string(), noise(16 * MIB, number)).replicas(1).await.unwrap();
    }
    data.put("small", "x").await.unwrap();
    join(&mut fleet, &in_the_barn).await;
    let taker = fleet.peers[3].folder.clone();
    until("a move begins", || !files_in(&taker.join("incoming")).is_empty()).await;

    join(&mut fleet, &["--capacity=1MiB"]).await;
    until_object(&data, "small", "the small object rises", |info| is_on(info, 4)).await;
    assert_eq!(files_in(&taker.join("groups")), [] as [std::path::PathBuf; 0]);
}

#[tokio::test]
async fn a_cloned_folder_stops_and_the_original_is_unharmed() {
    let mut fleet = Fleet::of(3).await;
    fleet.data(1).await.put("x", "before").await.unwrap();
    let mut clone = fleet.prepare("p1", &[""; 0]);
    (clone.folder, clone.log) = (fleet.path("clone"), fleet.path("clone.log"));
    fleet.peers[1].stop().await.unwrap();
    assert!(
        std::process::Command::new("cp")
            .arg("-a")
            .args([&fleet.peers[1].folder, &clone.folder])
            .status()
            .unwrap()
            .success()
    );
    fleet.peers[1].start().await.unwrap();
    fleet.data(1).await.put("x", "between").await.unwrap();
    fleet.settle().await.unwrap();

    refused_start(&mut clone, &[]).await.fails(6, &["this folder is a copy", "empty folder"]);
    fleet.data(1).await.put("x", "after").replicas(3).await.unwrap();
    assert!(
        fleet
            .settle()
            .await
            .unwrap()
            .peers
            .iter()
            .all(|peer| peer.state == PeerState::Up && peer.manager)
    );
}

#[tokio::test]
async fn clocks_that_are_decades_wrong_change_nothing() {
    let mut fleet = Fleet::empty();
    let mut peers = Vec::new();
    for (number, years) in [30, -40, 0].into_iter().enumerate() {
        let mut peer = fleet.prepare(&format!("p{number}"), &[""; 0]);
        Machine::attach(&mut peer).unwrap().set_clock(years * YEAR_S).unwrap();
        peers.push(peer);
    }
    fleet.enrol(peers).await.unwrap();
    fleet.settle().await.unwrap();
    assert!(fleet.peers[1].log_text().starts_with("19"), "the clock was not set back");

    let mut versions = Vec::new();
    for peer in [0, 1, 2, 1, 0] {
        let info = fleet.data(peer).await.put("x", peer.to_string()).await.unwrap();
        assert_reads(&fleet.data(2).await, "x", peer.to_string().as_bytes()).await;
        versions.push(info.version);
    }
    assert!(versions.is_sorted());
    let written_s = fleet.data(0).await.stat("x").await.unwrap().modified_ms / 1000;
    assert!(
        written_s.abs_diff(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()) < 3600,
        "the zone's clock is not the median"
    );
    fleet.grow(&[&[]]).await;
    fleet.until_used(3).await;
}
