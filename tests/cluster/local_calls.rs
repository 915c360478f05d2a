//! Calls between an embedded peer and itself, which are not encoded.

use strew_node::{ErrorKind, Node};

use crate::support::{Fleet, MIB, assert_reads, noise};

async fn embedded(fleet: &Fleet) -> Node {
    Node::builder(fleet.path("app")).listen("127.0.0.1:0").mdns(false).init().start().await.unwrap()
}

#[tokio::test]
async fn an_oversized_request_is_refused() {
    let fleet = Fleet::empty();
    let node = embedded(&fleet).await;
    let error = node.revoke_key("k".repeat(9 * MIB)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Refused);
    assert!(error.to_string().contains("over the limit"), "{error}");
    node.shutdown().await.unwrap();
}

#[tokio::test]
async fn objects_of_one_stripe_or_of_several_read_back() {
    let fleet = Fleet::empty();
    let node = embedded(&fleet).await;
    let data = node.bucket("data").unwrap();
    for size in [0, 200, MIB, 3 * MIB + 1] {
        data.put("x", noise(size, 0)).await.unwrap();
        assert_reads(&data, "x", &noise(size, 0)).await;
    }
    node.shutdown().await.unwrap();
}

#[tokio::test]
async fn a_request_in_its_plainer_form_is_answered() {
    let fleet = Fleet::empty();
    let node = embedded(&fleet).await;
    assert_eq!(node.status().await.unwrap().peers.len(), 1);
    node.shutdown().await.unwrap();
}
