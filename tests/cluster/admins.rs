//! A cluster outlives its last admin.

use crate::support::{Fleet, assert_reads};

/// As the README has it: only the founder is an admin.
async fn founded_with(members: usize) -> Fleet {
    let mut fleet = Fleet::of(1).await;
    for _ in 0..members {
        fleet.admit("", &[]).await;
    }
    fleet.data(0).await.put("x", "kept").await.unwrap();
    fleet
}

#[tokio::test]
async fn the_survivor_of_two_claims_the_lost_founders_place() {
    let mut fleet = founded_with(1).await;
    fleet.peers[0].kill();
    let no_leader = "--timeout 1s get data/x -";
    fleet.strew(1, no_leader).await.fails(5, &["--stale", "strew recover"]);
    fleet.strew(1, "recover --yes").await.fails(6, &["--claim-admin"]);

    fleet.strew(1, "recover --yes --claim-admin").await.ok();
    assert_reads(&fleet.data(1).await, "x", b"kept").await;
    fleet.strew(1, "invite").await.ok();
    fleet.strew(1, "remove p0").await.ok();
}

#[tokio::test]
async fn a_claim_needs_no_recovery_while_the_zone_has_a_leader() {
    let mut fleet = founded_with(2).await;
    fleet.peers[0].kill();
    let before = fleet.data(1).await.stat("x").await.unwrap();
    let is_advised = |advice: &String| advice.contains("--claim-admin");
    fleet
        .until_health(1, "it says what to do", |health| {
            health.details.advice.iter().any(is_advised)
        })
        .await;

    let report = fleet.strew(1, "--json recover --yes --claim-admin").await.json();
    assert_eq!((&report["admin_claimed"], &report["catalog_kept"]), (&true.into(), &true.into()));
    fleet.strew(1, "invite").await.ok();
    assert_eq!(
        fleet.data(1).await.put("y", "").await.unwrap().version.epoch(),
        before.version.epoch()
    );
}

#[tokio::test]
async fn a_member_of_another_zone_claims_the_registry_of_a_lost_one() {
    let mut fleet = Fleet::of(1).await;
    fleet.admit("", &["--zone=barn"]).await;
    fleet.strew(0, "bucket create data --spread survive").await.ok();
    fleet.data(0).await.put("x", "kept").await.unwrap();
    fleet.peers[0].kill();

    fleet.strew(1, "recover --yes --claim-admin").await.ok();
    assert_reads(&fleet.data(1).await, "x", b"kept").await;
    fleet.strew(1, "invite").await.ok();
}

#[tokio::test]
async fn no_admin_is_claimed_while_one_is_up_or_by_a_limited_peer() {
    let mut fleet = founded_with(1).await;
    let limited = fleet.admit("--no-manage", &[]).await;
    fleet.strew(1, "recover --yes --claim-admin").await.fails(6, &["p0 is an admin, and is up"]);
    fleet.peers[0].kill();
    fleet.strew(limited, "recover --yes --claim-admin").await.fails(6, &["only an admin"]);
}
