//! What a recovery must neither bring back nor lose.

use std::rc::Rc;
use std::time::Duration;

use strew_netsim::harness::FaultKind;
use strew_node::{Ack, ErrorKind};
use strew_sim::fleet::{Peer, Standing, fault};
use strew_sim::world::Rights;
use strew_sim::{Fleet, Verdict, World, operator};
use tokio::time::sleep;

use crate::support::{
    CATALOG, assert_reads, lose_files, on_bucket, put, restore_files, script, sleep_s, store,
};

/// `p1` manages and holds nothing. The others only hold.
fn manager_and_holders(holders: usize) -> World {
    let mut world = World::plain(1 + holders);
    world.peers[0].capacity = Some(0);
    world.peers[1..].iter_mut().for_each(|peer| peer.rights = Rights::NoManage);
    world
}

#[test]
fn an_old_catalog_does_not_bring_back_what_was_deleted_from_a_removed_peer() {
    script(manager_and_holders(2), async |fleet| {
        let manager = fleet.peer("p1");
        let info = on_bucket(manager, async |bucket| put(&bucket, "x", "old").await).await.unwrap();
        let holder = fleet.peer(&info.parts[0].groups[0].peer);
        let backup = manager.machine.disk.lock().back_up();
        on_bucket(manager, async |bucket| bucket.delete("x").await).await.unwrap();
        holder.standing.set(Standing::Destroyed);
        holder.machine.cut_power();
        operator::settle(&fleet).await?;
        store(manager, "later", "kept").await?;
        sleep_s(5).await;

        restore_files(&fleet, manager, &backup, |path| path.starts_with("catalog."));
        operator::recover_if_needed(&fleet, "z1").await?;
        assert_reads(manager, "later", "kept").await?;
        let error = on_bucket(manager, async |bucket| bucket.stat("x").await).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NotFound);
        Ok(())
    });
}

#[test]
fn a_manager_that_lost_its_catalog_and_its_list_of_members_asks_a_holder_for_the_list() {
    script(manager_and_holders(1), async |fleet| {
        let manager = fleet.peer("p1");
        store(manager, "x", "kept").await?;
        sleep_s(5).await;
        let off = fleet.impose(fault(FaultKind::Kill, ["p2"]));
        lose_files(&fleet, manager, &[CATALOG, "cluster", "cluster.copy"]);
        let error = manager.call(async |client| client.recover().await).await.unwrap_err();
        assert!(error.to_string().contains("lost its list of members"), "{error:#}");
        drop(off);
        operator::recover_if_needed(&fleet, "z1").await?;
        assert_reads(manager, "x", "kept").await
    });
}

#[test]
fn an_entry_that_a_recovery_kept_aside_is_still_forwarded() {
    script(manager_and_holders(1), async |fleet| {
        let holder = fleet.peer("p2");
        store(holder, "x", "old").await?;
        // The entry gets the layout of the put before it, so it is stored and cannot commit.
        let down = fleet.impose(fault(FaultKind::Kill, ["p1"]));
        let queueing =
            on_bucket(holder, async |bucket| put(&bucket, "x", "new").ack(Ack::Local).await);
        assert!(queueing.await.unwrap().queued);
        sleep_s(5).await;
        fleet.peer("p1").machine.disk.lock().wipe(|path| path == CATALOG);
        drop(down);

        operator::recover_if_needed(&fleet, "z1").await?;
        operator::empty_outboxes(&fleet).await?;
        assert_reads(holder, "x", "new").await
    });
}

#[test]
fn an_object_that_was_moving_when_the_catalog_was_lost_keeps_its_key() {
    script(manager_and_holders(2), async |fleet| {
        let manager = fleet.peer("p1");
        store(manager, "x", "kept").await?;
        sleep_s(5).await;
        let holder = async || {
            let info = on_bucket(manager, async |bucket| bucket.stat("x").await).await.unwrap();
            info.parts[0].groups[0].peer.clone()
        };
        let first = holder().await;
        manager.call(async |client| client.drain(&first).await).await.unwrap();
        while holder().await == first {
            sleep(Duration::from_millis(10)).await;
        }
        // This is time for a notice to reach the first holder, and less than a holder waits to ask.
        sleep(Duration::from_millis(120)).await;
        lose_files(&fleet, manager, &[CATALOG]);
        operator::recover_if_needed(&fleet, "z1").await?;
        assert_reads(manager, "x", "kept").await
    });
}

/// Stores `x` and `y`, and has a recovery with no catalog take them in.
async fn store_and_recover(fleet: &Rc<Fleet>) -> Verdict {
    let manager = fleet.peer("p1");
    store(manager, "x", "deleted").await?;
    store(manager, "y", "kept").await?;
    sleep_s(5).await;
    lose_files(fleet, manager, &[CATALOG]);
    operator::recover_if_needed(fleet, "z1").await?;
    sleep_s(20).await;
    Ok(())
}

async fn delete_x(manager: &Peer) {
    on_bucket(manager, async |bucket| bucket.delete("x").await).await.unwrap();
}

async fn assert_only_y_is_left(manager: &Peer) -> Verdict {
    assert_reads(manager, "y", "kept").await?;
    let health = manager.call(async |client| client.health().await).await.unwrap();
    assert_eq!((health.status.objects, health.unlisted_groups()), (1, 0));
    Ok(())
}

/// Until the grace is over, the holder's only record of a delete is in its index.
#[test]
fn a_delete_after_a_recovery_outlasts_its_holders_index() {
    script(manager_and_holders(1), async |fleet| {
        let (manager, holder) = (fleet.peer("p1"), fleet.peer("p2"));
        store_and_recover(&fleet).await?;
        delete_x(manager).await;
        sleep_s(3).await;
        lose_files(&fleet, holder, &["groups.redb"]);
        sleep_s(45).await;
        assert_only_y_is_left(manager).await?;

        lose_files(&fleet, manager, &[CATALOG]);
        operator::recover_if_needed(&fleet, "z1").await?;
        assert_only_y_is_left(manager).await
    });
}

#[test]
fn a_delete_after_a_recovery_outlasts_a_restore_of_its_holder() {
    script(manager_and_holders(1), async |fleet| {
        let (manager, holder) = (fleet.peer("p1"), fleet.peer("p2"));
        store_and_recover(&fleet).await?;
        let backup = holder.machine.disk.lock().back_up();
        delete_x(manager).await;
        sleep_s(45).await;
        restore_files(&fleet, holder, &backup, |_| true);
        // The first scrub, which finds the group, comes a minute after a start.
        sleep_s(90).await;
        assert_only_y_is_left(manager).await?;

        lose_files(&fleet, manager, &[CATALOG]);
        operator::recover_if_needed(&fleet, "z1").await?;
        assert_only_y_is_left(manager).await
    });
}

#[test]
fn a_delete_after_an_adoption_outlasts_a_backup_in_which_the_group_was_unlisted() {
    script(manager_and_holders(1), async |fleet| {
        let (manager, holder) = (fleet.peer("p1"), fleet.peer("p2"));
        store(manager, "x", "deleted").await?;
        store(manager, "y", "kept").await?;
        sleep_s(5).await;
        let asleep = fleet.impose(fault(FaultKind::Kill, ["p2"]));
        lose_files(&fleet, manager, &[CATALOG]);
        sleep_s(10).await;
        manager.call(async |client| client.recover().await).await.unwrap();
        drop(asleep);
        sleep_s(45).await;
        let backup = holder.machine.disk.lock().back_up();
        let adopted = manager.call(async |client| client.recover().await).await.unwrap();
        assert_eq!(adopted.objects, 2);
        delete_x(manager).await;
        sleep_s(45).await;

        restore_files(&fleet, holder, &backup, |_| true);
        // An operator who saw the group as unlisted would adopt it, so this cannot wait for a scrub.
        sleep_s(15).await;
        assert_only_y_is_left(manager).await
    });
}
