//! Strategies on live peers, heat, and owed groups.

use serde_json::json;
use strew_netsim::eventually;
use strew_node::{GroupHealth, ObjectInfo, Strategy};

use crate::support::{Fleet, KIB, MIB, PATIENCE, assert_reads, noise, read};

#[tokio::test]
async fn every_strategy_meets_the_target_on_live_peers_and_explains_itself() {
    let fleet = Fleet::with(&[
        &["--location=52.2,-2.1"],
        &["--location", "-33.9,151.2"],
        &["--location=52.3,-2.0"],
        &[],
        &[],
    ])
    .await;
    let is_mapped = |status: &strew_node::Status| {
        status.peers.iter().all(|peer| {
            peer.round_trip_ms.is_some() && peer.coordinate.is_some() && peer.load.memory > 0
        })
    };
    fleet.until("every peer is on the map", is_mapped).await.unwrap();
    let bytes = noise(300 * KIB, 0);
    for strategy in Strategy::ALL {
        let put = fleet
            .feed(
                0,
                &[
                    "put",
                    "-",
                    "data/x",
                    "--json",
                    "--reliability=0.999",
                    &format!("--strategy={strategy}"),
                ],
                &bytes,
            )
            .await
            .json();
        assert!(
            put["reliability"].as_f64().unwrap() >= 0.999
                && put["strategy"] == strategy.to_string(),
            "{put}"
        );
        assert_reads(&fleet.data(3).await, "x", &bytes).await;
        let explained = fleet.strew(4, "stat data/x --explain").await.text();
        assert!(
            explained.contains(&format!("Strategy {strategy}:"))
                && explained.contains("one fewer would give"),
            "{explained}"
        );
    }
    let nearest =
        fleet.data(0).await.put("x", "").replicas(2).strategy(Strategy::Distance).await.unwrap();
    assert_eq!(fleet.holders(&nearest), [0, 2]);
    fleet.strew(0, "put - data/x --strategy spacial").await.fails(2, &["\"spatial\""]);
}

#[tokio::test]
async fn a_holder_takes_several_fragments_and_repair_keeps_them_together() {
    let mut fleet = Fleet::with(&[&["--repair-after=1s"][..]; 4]).await;
    let (data, bytes) = (fleet.data(0).await, noise(2 * MIB + 1, 0));
    let info = data.put("x", bytes.clone()).code(4, 2).group(2).await.unwrap();
    let fragments = |info: &ObjectInfo| {
        info.parts[0].groups.iter().map(|group| group.fragments).collect::<Vec<_>>()
    };
    assert_eq!(fragments(&info), [2, 2, 2]);
    assert!((info.reliability.get() - 0.992_75).abs() < 1e-12);
    fleet.strew(0, "put - data/y --code 4+2 --group 5").await.fails(2, &["4 fragments"]);

    let lost = *fleet.holders(&info).iter().find(|&&holder| holder != 0).unwrap();
    fleet.peers[lost].kill();
    assert_reads(&data, "x", &bytes).await;
    let is_repaired = |info: &ObjectInfo| !fleet.holders(info).contains(&lost);
    let repaired = eventually("it is repaired", PATIENCE, || async {
        data.stat("x").await.ok().filter(is_repaired)
    })
    .await
    .unwrap();
    assert_eq!((fragments(&repaired), repaired.under_target), (vec![2, 2, 2], false));
    assert_reads(&data, "x", &bytes).await;
}

#[tokio::test]
async fn a_quorum_write_shows_what_is_owed_and_pays_it() {
    let fleet = Fleet::of(4).await;
    for (policy, size, written) in [("--replicas=3", KIB, 2), ("--code=2+2", 3 * MIB, 3)] {
        let put = fleet
            .feed(0, &["put", "-", "data/x", "--json", "--ack=quorum", policy], &noise(size, 0))
            .await
            .json();
        let part = &put["parts"][0];
        assert_eq!(
            (
                part["groups"].as_array().unwrap().len(),
                part["owed"].as_array().unwrap().len(),
                &put["under_target"]
            ),
            (written, 1, &json!(true))
        );
        let data = fleet.data(1).await;
        assert_reads(&data, "x", &noise(size, 0)).await;
        let paid = eventually("it is paid", PATIENCE, || async {
            data.stat("x").await.ok().filter(|info| !info.under_target)
        })
        .await
        .unwrap();
        assert_eq!(
            (&json!(paid.parts[0].groups[written].peer), paid.parts[0].owed.len()),
            (&part["owed"][0]["peer"], 0)
        );
        assert!(paid.reliability.get() > put["reliability"].as_f64().unwrap());
        assert_eq!(
            fleet.strew(fleet.holders(&paid)[written], "scrub --json").await.json()["damaged"],
            0
        );
    }
}

#[tokio::test]
async fn a_hot_coded_part_gains_a_whole_replica_on_its_reader_which_a_new_leader_sheds() {
    let mut fleet = Fleet::with(&[&["--heat-window=2s"][..]; 4]).await;
    let bytes = noise(300 * KIB, 0);
    let info = fleet.data(0).await.put("x", bytes.clone()).code(2, 1).await.unwrap();
    let leader = fleet.leader().await;
    let reader = (0..4).rfind(|&peer| peer != leader).unwrap();
    let data = fleet.data(reader).await;
    let extra = |info: &ObjectInfo| {
        info.parts[0].groups.iter().find(|group| group.state == GroupHealth::Extra).cloned()
    };
    let heating = || async {
        assert!(
            futures::future::join_all((0..4).map(|_| read(&data, "x")))
                .await
                .iter()
                .all(|read| *read == bytes)
        );
        extra(&data.stat("x").await.unwrap())
    };
    let added = eventually("it has an extra replica", PATIENCE, heating).await.unwrap();
    assert_eq!((fleet.index(&added.peer), added.fragments), (reader, 2));
    assert_reads(&data, "x", &bytes).await;

    fleet.peers[leader].start().await.unwrap();
    let cooled = eventually("it is shed", PATIENCE, || async {
        data.stat("x").await.ok().filter(|info| extra(info).is_none())
    })
    .await
    .unwrap();
    assert_eq!(fleet.holders(&cooled), fleet.holders(&info));
}
