//! Objects that are recoded or moved, with power cuts along the way.

use std::sync::Arc;
use std::time::Duration;

use strew_netsim::harness::FaultKind;
use strew_node::{Bytes, GroupHealth, ObjectInfo};
use strew_sim::fleet::{Peer, fault, insist, require};
use strew_sim::{Fleet, Rule, Verdict, World};

use crate::support::{assert_reads, on_bucket, script, sleep_s, store};

async fn stat(peer: &Peer, key: &str) -> Verdict<ObjectInfo> {
    let attempt = async || on_bucket(peer, async |bucket| bucket.stat(key).await).await;
    insist(Rule::LostWrite, &format!("{key} is there"), attempt).await
}

fn cut_all_power(fleet: &Fleet) {
    drop(fleet.impose(fault(FaultKind::PowerCut, fleet.peers.iter().map(|peer| peer.name()))));
}

#[test]
fn an_object_of_a_small_fleet_is_recoded_once_that_has_grown_and_a_power_cut_costs_nothing() {
    let mut world = World::plain(9);
    world.heat_window = Duration::from_secs(1);
    world.peers[3..].iter_mut().for_each(|peer| peer.joins_late = true);
    world.peers.iter_mut().for_each(|peer| peer.disk.sync_time = Duration::from_millis(100));
    script(world, async |fleet| {
        let writer = fleet.peer("p1");
        let bytes = Bytes::from_iter((0..1_u32 << 18).flat_map(u32::to_le_bytes));
        let put =
            async || on_bucket(writer, async |bucket| bucket.put("x", bytes.clone()).await).await;
        let early = insist(Rule::Liveness, "x is stored", put).await?;
        assert_eq!(early.stored_bytes, 3 << 20);

        fleet.peers[3..].iter().for_each(|peer| fleet.turn_on(peer));
        // The first cut comes once a new group is on a disk, and before the catalog has heard of it.
        let has_group =
            |peer: &&std::rc::Rc<Peer>| !peer.machine.disk.lock().list("groups").is_empty();
        let has_begun = async {
            while !fleet.peers[3..].iter().any(|peer| has_group(&peer)) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(120), has_begun).await.unwrap();
        cut_all_power(&fleet);
        assert_eq!(stat(writer, "x").await?.stored_bytes, early.stored_bytes);

        let is_recoded = async || {
            let info = on_bucket(writer, async |bucket| bucket.stat("x").await).await?;
            require(info.stored_bytes < 2 << 20 && !info.under_target, || format!("{info:?}"))
        };
        insist(Rule::Liveness, "x is recoded", is_recoded).await?;
        cut_all_power(&fleet);
        assert_eq!(stat(writer, "x").await?.version, early.version);
        let get =
            async || on_bucket(writer, async |bucket| bucket.get("x").await?.bytes().await).await;
        assert!(insist(Rule::LostWrite, "x is read", get).await? == bytes);
        Ok(())
    });
}

#[test]
fn a_replica_moves_to_a_far_peer_that_reads_it_now_and_then() {
    let mut world = World::plain(4);
    world.heat_window = Duration::from_secs(5);
    let delay = |from, to| Duration::from_millis(if from == 3 || to == 3 { 60 } else { 1 });
    world.delays =
        Some(Arc::new((0..4).map(|from| (0..4).map(|to| delay(from, to)).collect()).collect()));
    script(world, async |fleet| {
        let (writer, reader) = (fleet.peer("p1"), fleet.peer("p4"));
        let holders = |info: ObjectInfo| {
            let groups = info.parts.into_iter().flat_map(|part| part.groups);
            Vec::from_iter(groups.map(|group| (group.peer, group.state)))
        };
        sleep_s(20).await;
        store(writer, "x", "kept").await?;
        assert_eq!(holders(stat(writer, "x").await?), [("p1".into(), GroupHealth::Whole)]);
        for _ in 0..8 {
            assert_reads(reader, "x", "kept").await?;
            sleep_s(5).await;
        }
        assert_eq!(holders(stat(writer, "x").await?), [("p4".into(), GroupHealth::Whole)]);
        cut_all_power(&fleet);
        assert_reads(writer, "x", "kept").await
    });
}
