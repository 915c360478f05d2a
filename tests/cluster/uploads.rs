//! Uploads in pieces, through the library, when peers are lost.

use strew_node::{Bucket, Bytes, Policy, Upload};

use crate::support::{Fleet, KIB, PATIENCE, assert_reads, noise};

async fn upload_of(bucket: &Bucket, key: &str, policy: Policy, bytes: &Bytes) -> Upload {
    let begun = bucket.put(key, "").policy(policy).in_pieces(10 * PATIENCE).await.unwrap();
    let upload = bucket.upload(key, begun.id).unwrap();
    for (number, piece) in (1..).zip(bytes.chunks(100 * KIB)) {
        upload.put(number, piece).await.unwrap();
    }
    upload
}

async fn finish(upload: &Upload) -> strew_node::ObjectInfo {
    upload.finish(&upload.pieces(0, 100).await.unwrap().pieces).await.unwrap()
}

#[tokio::test]
async fn pieces_share_their_holders_and_a_lost_one_is_made_up_for_before_the_answer() {
    let mut fleet = Fleet::of(4).await;
    let (bucket, bytes) = (fleet.data(0).await, noise(450 * KIB, 0));
    let steady = finish(&upload_of(&bucket, "steady", Policy::Replicas(2), &bytes).await).await;
    assert!(steady.parts.iter().all(|part| part.groups == steady.parts[0].groups), "{steady:?}");

    let upload = upload_of(&bucket, "shaken", Policy::Replicas(3), &bytes).await;
    let spare = upload.put(9, "left out").await.unwrap();
    let victim = fleet.holders(&spare).into_iter().find(|&peer| peer != 0).unwrap();
    fleet.peers[victim].kill();
    fleet
        .until("the holder is down", |status| {
            status.peers[victim].state == strew_node::PeerState::Down
        })
        .await
        .unwrap();
    let info = upload.finish(&upload.pieces(0, 5).await.unwrap().pieces).await.unwrap();
    assert_eq!(info.size, bytes.len() as u64);
    assert!(!bucket.stat("shaken").await.unwrap().under_target);
    assert_reads(&bucket, "shaken", &bytes).await;
}

#[tokio::test]
async fn a_recovery_with_no_catalog_keeps_a_finished_upload_whole_and_an_open_one_aside() {
    let mut fleet = Fleet::of(2).await;
    let (bucket, bytes) = (fleet.data(0).await, noise(250 * KIB, 0));
    upload_of(&bucket, "open", Policy::Default, &"a piece".into()).await;
    finish(&upload_of(&bucket, "finished", Policy::Default, &bytes).await).await;
    for peer in &mut fleet.peers {
        peer.kill();
    }
    for peer in &mut fleet.peers {
        std::fs::remove_file(peer.folder.join("catalog.redb")).unwrap();
        peer.start().await.unwrap();
    }
    let report = fleet.client().await.unwrap().recover().await.unwrap();
    assert_eq!((report.objects, report.doubtful), (2, 1), "{report:?}");
    assert_reads(&fleet.data(1).await, "finished", &bytes).await;
    assert_reads(
        &fleet.data(1).await,
        report.doubts[0].kept_as.as_ref().unwrap().as_str(),
        b"a piece",
    )
    .await;
}
