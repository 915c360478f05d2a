//! Room that must come back.

use std::time::Duration;

use strew_netsim::harness::FaultKind;
use strew_sim::World;
use strew_sim::fleet::fault;
use strew_sim::world::Rights;
use tokio::time::timeout;

use crate::support::{on_bucket, put, script, sleep_s, store};

#[test]
fn a_limited_holder_drops_the_group_of_a_writer_that_gave_up_and_wrote_no_more() {
    let mut world = World::plain(3);
    world.peers[..2].iter_mut().for_each(|peer| peer.capacity = Some(0));
    world.peers[1..].iter_mut().for_each(|peer| peer.rights = Rights::NoManage);
    world.peers[2].disk.sync_time = Duration::from_millis(200);
    script(world, async |fleet| {
        let writer = fleet.peer("p2");
        let used = async || {
            let peers = fleet.status().await.unwrap().peers;
            peers.iter().map(|peer| peer.used_bytes).sum::<u64>()
        };
        store(writer, "x", "kept").await?;
        sleep_s(5).await;
        let before = used().await;
        for crashes in [true, false] {
            let writing = on_bucket(writer, async |bucket| put(&bucket, "y", "abandoned").await);
            // The holder is still syncing by then.
            timeout(Duration::from_millis(50), writing).await.unwrap_err();
            drop(crashes.then(|| fleet.impose(fault(FaultKind::Kill, ["p2"]))));
            sleep_s(3).await;
            assert!(used().await > before);
            sleep_s(60).await;
            assert_eq!(used().await, before);
        }
        Ok(())
    });
}
