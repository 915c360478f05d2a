//! What S3 promises across gateways, keys and restarts.

use serde_json::Value;
use strew_node::Bytes;

use crate::s3_client::Endpoint;
use crate::support::{Fleet, MIB, PATIENCE, assert_reads, noise};

pub const GATEWAY: &[&str] = &["--s3=127.0.0.1:0"];

impl Fleet {
    /// Makes a key, with these options.
    pub async fn s3_key(&self, options: &str) -> Value {
        self.strew(0, &format!("--json key create {options}")).await.json()
    }

    pub async fn s3_url(&self, peer: usize) -> String {
        self.strew(peer, "--json status").await.json()["s3"].as_str().unwrap().into()
    }

    pub async fn endpoint(&self, peer: usize, bucket: &str, key: &Value) -> Endpoint {
        let [access, secret] =
            ["access_key", "secret_key"].map(|field| key[field].as_str().unwrap());
        Endpoint::new(&self.s3_url(peer).await, bucket, access, secret).unwrap()
    }
}

impl Endpoint {
    /// The statuses of a get and of a put of `x`.
    pub async fn may(&self) -> [u16; 2] {
        let get = self
            .connect()
            .await
            .unwrap()
            .act(self.bucket.get_object(Some(&self.key), "x"), &[], Bytes::new())
            .await;
        let put = self
            .connect()
            .await
            .unwrap()
            .act(self.bucket.put_object(Some(&self.key), "x"), &[], "by S3".into())
            .await;
        [get, put].map(|answer| answer.unwrap().status().as_u16())
    }
}

#[tokio::test]
async fn of_sixteen_racing_creates_through_three_gateways_exactly_one_wins() {
    let fleet = Fleet::with(&[GATEWAY; 3]).await;
    fleet.data(0).await.create().await.unwrap();
    let key = fleet.s3_key("racer").await;
    let gateways =
        futures::future::join_all((0..3).map(|peer| fleet.endpoint(peer, "data", &key))).await;
    for name in ["a", "b", "c", "d", "e"] {
        let race = |(racer, s3): (u8, Endpoint)| async move {
            let (Endpoint { bucket, key }, mut http) = (&s3, s3.connect().await.unwrap());
            http.act(
                bucket.put_object(Some(key), name),
                &[("if-none-match", "*")],
                vec![racer].into(),
            )
            .await
            .unwrap()
            .status()
            .as_u16()
        };
        let answers =
            futures::future::join_all((0..16).zip(gateways.iter().cloned().cycle()).map(race))
                .await;
        assert_eq!(answers.iter().filter(|&&code| code == 412).count(), 15, "{answers:?}");
        let winner = answers.iter().position(|&code| code == 200).unwrap();
        assert_reads(&fleet.data(1).await, name, &[winner as u8]).await;
    }
}

#[tokio::test]
async fn a_key_does_what_it_was_granted_until_it_is_revoked() {
    let fleet = Fleet::with(&[&[], GATEWAY]).await;
    fleet.data(0).await.put("x", "by the command line").await.unwrap();
    fleet.strew(0, "bucket create other").await.ok();
    let (reader, own) =
        (fleet.s3_key("reader --read-only").await, fleet.s3_key("own --bucket other").await);
    assert_eq!(fleet.endpoint(1, "data", &reader).await.may().await, [200, 403]);
    assert_eq!(fleet.endpoint(1, "data", &own).await.may().await, [403, 403]);
    let s3 = fleet.endpoint(1, "other", &own).await;
    assert_eq!(s3.may().await, [404, 200]);
    assert_eq!(fleet.strew(0, "get other/x -").await.text(), "by S3");

    let mut copy = s3.bucket.put_object(Some(&s3.key), "stolen");
    rusty_s3::S3Action::headers_mut(&mut copy).insert("x-amz-copy-source", "data/x");
    let answer = s3
        .connect()
        .await
        .unwrap()
        .act(copy, &[("x-amz-copy-source", "data/x")], Bytes::new())
        .await
        .unwrap();
    assert!(String::from_utf8_lossy(answer.body()).contains("may not read data"), "{answer:?}");

    fleet.strew(0, "bucket set other --replicas 2").await.ok();
    let removal =
        s3.connect().await.unwrap().act(s3.bucket.delete_bucket(&s3.key), &[], Bytes::new()).await;
    assert_eq!(removal.unwrap().status(), 403);

    fleet.strew(0, "key create own").await.fails(4, &["exists already"]);
    fleet.strew(0, "key revoke owm").await.fails(3, &["nearest is \"own\""]);
    fleet.strew(0, "key revoke own").await.ok();
    assert_eq!(s3.may().await, [403, 403]);
    let listed = fleet.strew(1, "--json key list").await.json();
    assert_eq!((&listed["name"], listed.get("secret_key")), (&"reader".into(), None));
}

#[tokio::test]
async fn an_upload_outlives_its_gateway_and_completing_it_moves_no_group() {
    let mut fleet = Fleet::with(&[GATEWAY; 3]).await;
    fleet.data(0).await.create().await.unwrap();
    let (key, bytes) = (fleet.s3_key("writer").await, noise(7 * MIB, 1));
    let s3 = fleet.endpoint(0, "data", &key).await;
    let upload = s3.begin("film").await.unwrap();
    let first = s3.part("film", &upload, 1, bytes.slice(..5 * MIB)).await.unwrap();

    fleet.peers[0].start().await.unwrap();
    fleet.settle().await.unwrap();
    let second = fleet
        .endpoint(1, "data", &key)
        .await
        .part("film", &upload, 2, bytes.slice(5 * MIB..))
        .await
        .unwrap();
    let before = fleet.group_files();
    fleet
        .endpoint(0, "data", &key)
        .await
        .complete("film", &upload, &[first, second])
        .await
        .unwrap();
    assert_eq!((before.len(), fleet.group_files()), (6, before));
    assert_reads(&fleet.data(2).await, "film", &bytes).await;
    let info = fleet.data(2).await.stat("film").await.unwrap();
    assert!(!info.under_target && info.blake3.is_none(), "{info:?}");
}

#[tokio::test]
async fn an_abandoned_upload_expires_and_gives_its_room_back() {
    let fleet = Fleet::with(&[&["--s3=127.0.0.1:0", "--s3-upload-expiry=6s"]]).await;
    fleet.data(0).await.put("x", "kept").await.unwrap();
    let s3 = fleet.endpoint(0, "data", &fleet.s3_key("writer").await).await;
    let upload = s3.begin("film").await.unwrap();
    let etag = s3.part("film", &upload, 1, noise(100_000, 0)).await.unwrap();
    assert_eq!(
        fleet.client().await.unwrap().with_timeout(PATIENCE).status().await.unwrap().objects,
        1
    );
    fleet.until_used(4).await;
    assert!(
        s3.complete("film", &upload, &[etag])
            .await
            .unwrap_err()
            .to_string()
            .contains("NoSuchUpload")
    );
}

#[tokio::test]
async fn a_long_copy_is_answered_at_once_and_ends_with_its_result() {
    let fleet = Fleet::with(&[&[], &[GATEWAY[0], "--zone=field", "--uplink-rate=100KB"]]).await;
    let (data, key) = (fleet.data(0).await, fleet.s3_key("copier").await);
    data.put("x", noise(3 * MIB / 2, 0)).replicas(2).await.unwrap();
    let s3 = fleet.endpoint(1, "data", &key).await;
    let mut copy = s3.bucket.put_object(Some(&s3.key), "y");
    rusty_s3::S3Action::query_mut(&mut copy).insert("x-amz-copy-source", "data/x");
    let answer = s3.connect().await.unwrap().ok(copy, Bytes::new()).await.unwrap();
    assert_eq!(answer.headers()["transfer-encoding"], "chunked");
    let xml = String::from_utf8_lossy(answer.body());
    assert!(xml.matches("<?xml").count() == 1 && xml.ends_with("</CopyObjectResult>"), "{xml}");
    assert_reads(&data, "y", &noise(3 * MIB / 2, 0)).await;
}
