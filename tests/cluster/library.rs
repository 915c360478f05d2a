//! The peer inside an app.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use strew_node::{Body, Builder, Bytes, Client, Error, ErrorKind, Node};
use tokio::io::AsyncReadExt;

use crate::support::{Fleet, MIB, assert_reads, noise, read};

fn embedded(fleet: &Fleet) -> Builder {
    Node::builder(fleet.path("app")).listen("127.0.0.1:0").mdns(false)
}

#[tokio::test]
async fn an_app_joins_a_cluster_of_binaries_and_others_attach_to_it() {
    let fleet = Fleet::of(2).await;
    let node = embedded(&fleet).join(fleet.strew(0, "invite").await.text()).start().await.unwrap();
    let (data, bytes) = (node.bucket("data").unwrap(), noise(2 * MIB, 0));
    let saved = data
        .put("x", Body::from_reader(std::io::Cursor::new(bytes.clone())))
        .reliability(0.999)
        .await
        .unwrap();
    assert_reads(&fleet.data(1).await, "x", &bytes).await;
    assert_reads(
        &Client::attach(fleet.path("app")).await.unwrap().bucket("data").unwrap(),
        "x",
        &bytes,
    )
    .await;

    let mut middle = Vec::new();
    data.get("x").range(10..300_000).await.unwrap().read_to_end(&mut middle).await.unwrap();
    assert!(middle == bytes[10..300_000]);
    let error = data.put("x", "").if_absent().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.current_version()),
        (ErrorKind::ConditionFailed, Some(saved.version))
    );
    assert_eq!(data.put("", "").await.unwrap_err().kind(), ErrorKind::Invalid);

    // The folder is free as soon as `shutdown` returns, though handles are still about.
    node.shutdown().await.unwrap();
    assert_eq!(data.stat("x").await.unwrap_err().kind(), ErrorKind::Unavailable);
    let node = embedded(&fleet).start().await.unwrap();
    assert_reads(&node.bucket("data").unwrap(), "x", &bytes).await;
    node.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_dropped_future_or_a_failing_body_stores_all_or_nothing() {
    let fleet = Fleet::empty();
    let node = embedded(&fleet).init().start().await.unwrap();
    for client in [node.client(), Client::attach(fleet.path("app")).await.unwrap()] {
        let data = client.bucket("data").unwrap();
        let chunks = [Ok(noise(3 * MIB, 0)), Err::<Bytes, _>(Error::other("the sensor fell off"))];
        let error =
            data.put("broken", Body::from_stream(futures::stream::iter(chunks))).await.unwrap_err();
        assert!(error.to_string().contains("the sensor fell off"), "{error}");

        for step in 0..30 {
            let putting =
                data.put(step.to_string(), noise(step * 60_000, step as u64)).into_future();
            drop(
                tokio::time::timeout(Duration::from_micros(100 * (step * step) as u64), putting)
                    .await,
            );
        }
        data.put("30", noise(30 * 60_000, 30)).await.unwrap();
        for listed in data.list("").try_collect::<Vec<_>>().await.unwrap() {
            let step: usize = listed.key.as_str().parse().unwrap();
            assert!(read(&data, listed.key.as_str()).await == noise(step * 60_000, step as u64));
        }
    }
    let data = node.bucket("data").unwrap();
    let all_accounted_for = || async {
        let kept =
            data.list("").fold(0, |sum, listed| async move { sum + listed.unwrap().size }).await;
        (node.status().await.unwrap().peers[0].used_bytes == kept).then_some(())
    };
    strew_netsim::eventually(
        "only committed objects take space",
        crate::support::PATIENCE,
        all_accounted_for,
    )
    .await
    .unwrap();
    node.shutdown().await.unwrap();
}
