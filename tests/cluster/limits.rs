//! Past a limit comes a refusal, and others are still served.

use tokio::io::AsyncReadExt;

use crate::flood;
use crate::s3::GATEWAY;
use crate::stolen::Thief;
use crate::support::{Fleet, MIB, assert_reads, noise};

#[tokio::test]
async fn others_are_served_while_a_member_floods_a_peer_and_connections_idle_on_its_gateway() {
    let fleet = Fleet::with(&[GATEWAY, &[]]).await;
    fleet.data(0).await.put("x", "before").await.unwrap();
    let (thief, url) = (Thief::of(&fleet, "invite --bucket data").await, fleet.s3_url(0).await);
    let s3 = fleet.endpoint(0, "data", &fleet.s3_key("app").await).await;
    let _idle = flood::idle_connections(&url, 1000).await.unwrap();
    for seed in 0..3 {
        let using = async {
            fleet.data(1).await.put("large", noise(2 * MIB, seed)).await.unwrap();
            assert_reads(&fleet.data(0).await, "large", &noise(2 * MIB, seed)).await;
            assert_eq!(s3.may().await, [200, 200]);
        };
        let (refusals, ()) =
            tokio::join!(flood::round(&thief.peer, &thief.pass, &thief.address), using);
        for words in [
            "over the limit of 8388608",
            "over the limit of 2097152",
            "could not be read",
            "too many streams",
        ] {
            assert!(
                refusals.iter().any(|refusal| refusal.contains(words)),
                "no {words} in {refusals:?}"
            );
        }
    }

    let (mut more, mut said) = (flood::idle_connections(&url, 600).await.unwrap(), String::new());
    more[599].read_to_string(&mut said).await.unwrap();
    assert!(said.starts_with("HTTP/1.1 503") && said.contains("too many connections"), "{said}");
}
