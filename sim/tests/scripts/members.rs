//! Peers that come and go.

use strew_netsim::harness::FaultKind;
use strew_sim::fleet::{Standing, fault};
use strew_sim::world::Rights;
use strew_sim::{World, operator};

use crate::support::{script, sleep_s};

#[test]
fn a_removed_peer_that_can_find_no_member_is_left_to_the_operator() {
    let mut world = World::plain(2);
    world.peers[1].rights = Rights::NoManage;
    script(world, async |fleet| {
        let (founder, leaver) = (fleet.peer("p1"), fleet.peer("p2"));
        let off = fleet.impose(fault(FaultKind::Kill, ["p2"]));
        leaver.may_be_removed.set(true);
        leaver.standing.set(Standing::Leaving);
        founder.call(async |client| client.remove("p2").force().await).await.unwrap();
        sleep_s(5).await;
        founder.address.replace(fleet.internet.assign_address(&founder.machine));
        drop(fleet.impose(fault(FaultKind::NewAddress, ["p1"])));
        drop(off);
        sleep_s(30).await;
        assert!(leaver.running().is_some());
        operator::settle(&fleet).await?;
        assert_eq!(leaver.standing.get(), Standing::Removed);
        Ok(())
    });
}
