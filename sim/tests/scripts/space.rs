//! Room that must come back.

use std::time::Duration;

use strew_netsim::harness::FaultKind;
use strew_node::{Bucket, WhenFull};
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

#[test]
fn a_ring_buffer_drops_nothing_while_a_holder_reopens_its_store() {
    script(World::plain(2), async |fleet| {
        let (writer, holder) = (fleet.peer("p1"), "p2");
        store(writer, "first", "kept").await?;
        let ring = async |bucket: Bucket| {
            bucket.configure().quota(1 << 20).when_full(WhenFull::DropOldest).await
        };
        on_bucket(writer, ring).await.unwrap();
        let put_twice = async |key: &str| {
            on_bucket(writer, async |bucket| bucket.put(key, vec![1; 9000]).replicas(2).await).await
        };
        let mut stored = vec!["first".to_owned()];
        for number in 0..200 {
            let key = format!("k{number}");
            let failing =
                (number % 50 == 9).then(|| fleet.impose(fault(FaultKind::FailingDisk, [holder])));
            stored.extend(put_twice(&key).await.is_ok().then_some(key));
            drop(failing);
            tokio::time::sleep(Duration::from_millis(200)).await;
            if stored.len() > 100 {
                break;
            }
        }
        let usage = on_bucket(writer, async |bucket| bucket.usage().await).await.unwrap();
        assert_eq!((usage.dropped_objects, usage.objects), (0, stored.len() as u64));
        Ok(())
    });
}
