//! No wall clock expires anything early, even when all of them agree.

use strew_netsim::harness::Condition;
use strew_netsim::{Machine, eventually};

use crate::devices::{DAY, DAY_S, let_expiry_run};
use crate::support::{Fleet, PATIENCE, assert_reads};
use crate::zones::Sites;

fn set_clocks(machines: &[Machine], days: i64) {
    machines.iter().for_each(|machine| machine.set_clock(days * DAY_S).unwrap());
}

#[tokio::test]
async fn clocks_that_come_back_from_a_power_cut_far_ahead_expire_nothing() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    let data = fleet.data(0).await;
    data.put("own-ttl", "kept").ttl(90 * DAY).await.unwrap();
    data.put("bucket-ttl", "kept").await.unwrap();
    data.configure().ttl(90 * DAY).await.unwrap();
    let upload = data.put("film", "").in_pieces(7 * DAY).await.unwrap();
    let_expiry_run(&data).await;

    fleet.cut_power(|_| set_clocks(&machines, 400)).await;
    fleet.settle().await.unwrap();
    let_expiry_run(&data).await;
    assert_reads(&data, "own-ttl", b"kept").await;
    assert_reads(&data, "bucket-ttl", b"kept").await;
    assert_eq!(data.uploads("", None).await.unwrap()[0].id, upload.id);
}

#[tokio::test]
async fn clocks_that_start_at_an_old_date_and_are_corrected_together_expire_nothing() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    let data = fleet.data(0).await;
    data.put("frame", "kept").ttl(90 * DAY).await.unwrap();
    fleet.cut_power(|_| set_clocks(&machines, -200)).await;
    fleet.settle().await.unwrap();
    let_expiry_run(&data).await;

    let leader = fleet.leader().await;
    fleet.peers[leader].kill();
    set_clocks(&machines, 0);
    fleet.peers[leader].start().await.unwrap();
    let_expiry_run(&data).await;
    assert_reads(&data, "frame", b"kept").await;
}

#[tokio::test]
async fn a_recovery_from_an_old_copy_does_not_age_what_came_since() {
    let (mut fleet, machines) = Fleet::on_machines(&[&[], &[], &[]]).await;
    let data = fleet.data(0).await;
    let_expiry_run(&data).await;
    fleet.peers[2].stop().await.unwrap();
    set_clocks(&machines, 30);
    data.put("young", "kept").ttl(7 * DAY).replicas(2).await.unwrap();
    fleet.until_confirmed(&[0, 1], "data/young").await;

    fleet.cut_power(|fleet| (0..2).for_each(|peer| fleet.lose(peer, "catalog"))).await;
    fleet.strew(0, "recover --yes").await.ok();
    let_expiry_run(&data).await;
    assert_reads(&data, "young", b"kept").await;
}

#[tokio::test]
async fn the_end_of_a_ttl_is_pending_until_the_buckets_home_has_heard() {
    let sites = Sites::of("ab").await;
    let fleet = &sites.fleet;
    fleet.strew(0, "bucket create logs --zone b --ttl 30d").await.ok();
    sites.set_uplink('b', Condition::Cut);
    fleet.strew(0, "bucket set logs --ttl none").await.fails(7, &["pending in zone b", "TTL"]);

    sites.set_uplink('b', Condition::Open);
    let has_heard = || async {
        (fleet.strew(0, "bucket set logs --ttl none").await.code == Some(0)).then_some(())
    };
    eventually("the change has reached its home", PATIENCE, has_heard).await.unwrap();
}
