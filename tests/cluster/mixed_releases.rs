//! Peers of release 0.1 beside those of this one.

use strew_node::{Health, Level};

use crate::devices::HOLDS_NOTHING;
use crate::support::{Fleet, STREW, assert_reads, old_release};

/// A founder, and a joiner for each of these invites, all on release 0.1. It has one object.
pub async fn old_fleet(founder: &[&str], invites: &[&str]) -> Option<Fleet> {
    let old = old_release("a test of mixed releases")?;
    let mut fleet = Fleet::empty();
    let mut first = fleet.prepare("p0", founder);
    first.set_program(&old);
    fleet.enrol(vec![first]).await.unwrap();
    for (options, number) in invites.iter().zip(1..) {
        let invite = fleet.strew(0, format!("invite {options}").trim()).await.text();
        let mut peer = fleet.prepare(&format!("p{number}"), &[] as &[&str]);
        peer.set_program(&old);
        peer.join(&invite).unwrap();
        peer.ready().await.unwrap();
        fleet.peers.push(peer);
    }
    fleet.settle().await.unwrap();
    fleet.data(0).await.put("x", "kept").await.unwrap();
    Some(fleet)
}

pub async fn upgrade(fleet: &mut Fleet, peer: usize) {
    fleet.peers[peer].set_program(STREW);
    fleet.peers[peer].start().await.unwrap();
}

fn has_level(level: Level) -> impl Fn(&Health) -> bool {
    move |health| health.zone(&health.status.zones[0]).level == Some(level)
}

#[tokio::test]
async fn the_level_waits_for_every_manager_and_status_names_the_last() {
    let Some(mut fleet) = old_fleet(&[], &["", ""]).await else { return };
    upgrade(&mut fleet, 0).await;
    upgrade(&mut fleet, 1).await;
    let is_held = |health: &Health| health.zone(&health.status.zones[0]).held_back_by == ["p2"];
    fleet.until_health(0, "p2 holds it back", is_held).await;
    let status = fleet.strew(0, "--json status").await.json();
    assert_eq!(status["zones"][0]["level"], 0);
    assert_eq!(status["peers"][2]["release"], "0.1.0");
    assert_eq!(status["peers"][0]["release"], env!("CARGO_PKG_VERSION"));

    upgrade(&mut fleet, 2).await;
    fleet.until_health(0, "the level has risen", has_level(Level::CURRENT)).await;
}

#[tokio::test]
async fn a_manager_that_is_put_back_on_the_old_release_does_not_count() {
    let Some(mut fleet) = old_fleet(&[], &["", ""]).await else { return };
    fleet.back_up(&[2]).await;
    for peer in 0..3 {
        upgrade(&mut fleet, peer).await;
    }
    fleet.until_health(0, "the level has risen", has_level(Level::CURRENT)).await;
    // The old release refuses a folder that was migrated, so the folder must go back with it.
    fleet.peers[2].set_program(old_release("this test").unwrap());
    fleet.peers[2].start().await.unwrap_err();
    assert!(fleet.peers[2].log_text().contains("has disk format 2"));
    fleet.restore(&[2]).await;
    let is_advised = |health: &Health| health.details.advice.concat().contains("upgrade p2");
    fleet.until_health(0, "status says what to do", is_advised).await;
    fleet.data(2).await.put("y", "by the old peer").await.unwrap();

    fleet.peers[1].kill();
    assert_ne!(fleet.strew(0, "--timeout 5s rm data/y").await.code, Some(0));
    fleet.peers[1].start().await.unwrap();
    upgrade(&mut fleet, 2).await;
    assert_reads(&fleet.data(2).await, "x", b"kept").await;
}

#[tokio::test]
async fn survivors_that_upgrade_can_claim_the_place_of_a_founder_lost_on_the_old_release() {
    let Some(mut fleet) = old_fleet(&[], &["", ""]).await else { return };
    fleet.peers[0].kill();
    upgrade(&mut fleet, 1).await;
    fleet.until_health(1, "there is a leader", has_level(Level::BASE)).await;
    fleet.strew(1, "recover --yes --claim-admin").await.fails(6, &["upgrade"]);

    upgrade(&mut fleet, 2).await;
    fleet.until_health(1, "there is a leader", has_level(Level::BASE)).await;
    fleet.strew(1, "recover --yes --claim-admin").await.ok();
    fleet.strew(1, "remove p0").await.ok();
    fleet.until_health(1, "the level has risen", has_level(Level::CURRENT)).await;
    assert_reads(&fleet.data(1).await, "x", b"kept").await;
}

#[tokio::test]
async fn a_backup_from_before_the_upgrade_is_found_to_be_behind_with_no_write_since() {
    let Some(mut fleet) = old_fleet(HOLDS_NOTHING, &["--no-manage"]).await else { return };
    fleet.back_up(&[0]).await;
    fleet.data(1).await.put("new", "new").await.unwrap();
    fleet.until_confirmed(&[1], "data/new").await;
    upgrade(&mut fleet, 0).await;
    upgrade(&mut fleet, 1).await;
    fleet.strew(1, "scrub").await.ok();

    fleet.restore(&[0]).await;
    fleet.strew(1, "put - data/after").await.fails(5, &["behind its holders"]);
    fleet.strew(0, "recover --yes").await.ok();
    assert_reads(&fleet.data(1).await, "new", b"new").await;
}
