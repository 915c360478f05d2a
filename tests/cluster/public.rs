//! Public reading and links from the command line, and what a limited peer cannot make public.

use strew_node::{Attributes, Bytes, SettingChange};

use crate::dashboard::fetch;
use crate::s3::GATEWAY;
use crate::support::{Fleet, PATIENCE};

#[tokio::test]
async fn public_read_opens_one_buckets_objects_on_every_gateway_until_it_is_turned_off() {
    let mut fleet = Fleet::with(&[&[], GATEWAY]).await;
    for key in ["data/x", "other/x"] {
        fleet.feed(0, &["put", "-", key], b"bytes").await.ok();
    }
    let statuses = async |fleet: &Fleet| {
        let (url, mut statuses) = (fleet.s3_url(1).await, Vec::new());
        for path in ["/data/x", "/data/missing", "/data", "/other/x", "/"] {
            statuses.push(fetch(&url, path).await.0);
        }
        statuses
    };
    assert_eq!(statuses(&fleet).await, [403; 5]);
    fleet.strew(0, "--timeout 90s bucket set data --public-read true").await.ok();
    assert_eq!(statuses(&fleet).await, [200, 404, 403, 403, 403]);
    assert!(fleet.strew(1, "status").await.text().contains("data: anyone may read every object"));

    fleet.peers[1].kill();
    fleet.peers[1].start().await.unwrap();
    fleet.settle().await.unwrap();
    assert_eq!(statuses(&fleet).await[0], 200);
    fleet.strew(0, "--timeout 90s bucket set data --public-read false").await.ok();
    assert_eq!(statuses(&fleet).await, [403; 5]);
    assert_eq!(fleet.strew(1, "--json status").await.json()["public"], serde_json::json!({}));
}

#[tokio::test]
async fn a_limited_peer_makes_nothing_public_and_serves_nothing_beyond_its_own_rights() {
    let mut fleet = Fleet::of(1).await;
    let other = fleet.client().await.unwrap().with_timeout(PATIENCE).bucket("other").unwrap();
    let data = fleet.data(0).await;
    for bucket in [&data, &other] {
        bucket.put("x", "bytes").await.unwrap();
    }
    let device = fleet.admit("--bucket data", GATEWAY).await;
    other.configure().public_read(true).await.unwrap();
    let mark = || "known to every member".to_owned();
    data.change_setting(SettingChange::PublicMark(mark())).await.unwrap();

    let own = fleet.data(device).await;
    let attempts = [
        own.change_setting(SettingChange::PublicRead(true)).await.map(drop),
        own.put("y", "").attribute(Attributes::PUBLIC, mark()).await.map(drop),
        own.put("y", "").attribute(Attributes::PUBLIC, mark()).in_pieces(PATIENCE).await.map(drop),
        own.meta("x").attribute(Attributes::PUBLIC, Some(mark())).await.map(drop),
    ];
    assert!(
        attempts.iter().all(|it| it.as_ref().is_err_and(|error| error.is_denied())),
        "{attempts:?}"
    );
    let key = fleet.s3_key(&format!("full --gateway p{device}")).await;
    let s3 = fleet.endpoint(device, "data", &key).await;
    let mut put = s3.bucket.put_object(Some(&s3.key), "x");
    rusty_s3::S3Action::query_mut(&mut put).insert("x-amz-acl", "public-read");
    assert_eq!(
        s3.connect().await.unwrap().act(put, &[], Bytes::new()).await.unwrap().status(),
        403
    );

    let url = fleet.s3_url(device).await;
    assert_eq!([fetch(&url, "/data/x").await.0, fetch(&url, "/other/x").await.0], [403; 2]);
    data.meta("x").attribute(Attributes::PUBLIC, Some(mark())).await.unwrap();
    assert_eq!(fetch(&url, "/data/x").await, (200, "bytes".into()));

    // Its mark is then dead for good, even if other objects become public.
    data.configure().public_read(false).await.unwrap();
    data.change_setting(SettingChange::PublicMark("another".into())).await.unwrap();
    assert_eq!(fetch(&url, "/data/x").await.0, 403);
    data.delete("x").await.unwrap();
    assert!(own.remove().await.unwrap_err().is_denied());
}

#[tokio::test]
async fn a_link_reads_one_object_until_its_key_is_revoked() {
    let fleet = Fleet::with(&[GATEWAY, &[]]).await;
    let (data, url) = (fleet.data(0).await, fleet.s3_url(0).await);
    let key = "a b/../é+?#.jpg";
    for key in [key, "other"] {
        data.put(key, key).await.unwrap();
    }
    let link = fleet.feed(0, &["--timeout=90s", "share", &format!("data/{key}")], &[]).await.text();
    let path = link.trim().strip_prefix(&url).unwrap();
    assert!(!path.contains("/../"), "a browser would resolve {path}");
    assert_eq!(fetch(&url, path).await, (200, key.into()));
    let query = path.split_once('?').unwrap().1;
    for forged in [format!("/data/other?{query}"), path.replace("Expires=3600", "Expires=9999")] {
        assert_eq!(fetch(&url, &forged).await.0, 403);
    }
    fleet.strew(0, "share data/missing").await.fails(3, &["missing"]);
    fleet.strew(0, "share data/other --expires 8d").await.fails(2, &["a week"]);
    fleet.strew(1, "share data/other").await.fails(6, &["--endpoint"]);
    let through = fleet.strew(1, &format!("share data/other --endpoint {url}")).await.text();
    assert_eq!(fetch(&url, through.trim().strip_prefix(&url).unwrap()).await.0, 200);
    fleet.strew(0, "key revoke share").await.ok();
    assert_eq!(fetch(&url, path).await.0, 403);
}
