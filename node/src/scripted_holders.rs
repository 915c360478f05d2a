//! Real peers on real sockets, with one of a holder's answers replaced by a script.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use strew_protocol::calls::Fault;
use strew_protocol::calls::holder::Witness;
use strew_protocol::calls::stale::ListHeld;
use strew_protocol::limits::MAX_PAGE_ROWS;

use crate::assemble::{self, Running};
use crate::{Bucket, Client, Listed, Node};

const PATIENCE: Duration = Duration::from_secs(90);

/// A cluster of one, and its bucket `data`.
async fn found(folder: &Path) -> (Running, Bucket) {
    let builder = Node::builder(folder).init().listen("127.0.0.1:0").mdns(false);
    let peer = assemble::start(builder.config).await.unwrap();
    (peer, Client::attach_within(folder, PATIENCE).await.unwrap().bucket("data").unwrap())
}

async fn list_stale(bucket: &Bucket) -> Vec<Listed> {
    let mut listing = bucket.list_stale("");
    let mut all = Vec::new();
    while let Some(listed) = listing.next().await.unwrap() {
        all.push(listed);
    }
    assert_eq!(listing.silent(), [""; 0]);
    all
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_of_release_0_1_is_listed_from_its_inventory() {
    let folder = tempfile::tempdir().unwrap();
    let (peer, data) = found(folder.path()).await;
    let unknown = |_, _, _: ListHeld| async { Err(Fault::Unsupported) };
    peer.net.router().on(&Arc::new(()), unknown);
    let puts = futures::stream::iter(0..MAX_PAGE_ROWS + 50)
        .map(|number| data.put(number.to_string(), "x").into_future());
    puts.buffer_unordered(64).try_for_each(|_| async { Ok(()) }).await.unwrap();
    data.delete("7").await.unwrap();
    data.put("8", "newer").await.unwrap();

    let listed: Vec<_> = data.list("").try_collect().await.unwrap();
    let agreeing = async {
        while list_stale(&data).await != listed {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::time::timeout(PATIENCE, agreeing).await.expect("the listings never agreed");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_finished_upload_is_not_acknowledged_until_a_holder_has_its_commit() {
    const REFUSALS: usize = 2;
    let folder = tempfile::tempdir().unwrap();
    let (peer, data) = found(folder.path()).await;
    let asked = Arc::new(AtomicUsize::new(0));
    let reluctant = |asked: Arc<AtomicUsize>, _, _: Witness| async move {
        if asked.fetch_add(1, Ordering::SeqCst) < REFUSALS { Err(Fault::Slow) } else { Ok(()) }
    };
    data.create().await.unwrap();
    let begun = data.put("film", "").in_pieces(Duration::from_secs(3600)).await.unwrap();
    let upload = data.upload("film", begun.id).unwrap();
    upload.put(1, "a piece").await.unwrap();
    peer.net.router().on(&asked, reluctant);

    upload.finish(&upload.pieces(0, 1).await.unwrap().pieces).await.unwrap();
    assert!(asked.load(Ordering::SeqCst) > REFUSALS, "no holder had taken the commit");
}
