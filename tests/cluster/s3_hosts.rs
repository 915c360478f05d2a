//! S3 requests that have their bucket in the host name, or might.

use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use rusty_s3::{Bucket, Credentials, S3Action, UrlStyle};
use strew_node::{Bytes, Client};

use crate::s3::GATEWAY;
use crate::support::{Fleet, PATIENCE, assert_reads, refused_start};

const PRECIOUS: &str = "precious";

/// A gateway with the buckets `photos`, `my.photos` and `backups`, the last of which has `db.sql`.
struct Gateway {
    client: Client,
    address: String,
    key: Credentials,
    _fleet: Fleet,
}

impl Gateway {
    async fn with(options: &[&str]) -> Self {
        Self::of(Fleet::with(&[&[GATEWAY, options].concat()]).await).await
    }

    async fn of(fleet: Fleet) -> Self {
        let client = fleet.client().await.unwrap().with_timeout(PATIENCE);
        for name in ["photos", "my.photos"] {
            client.bucket(name).unwrap().create().await.unwrap();
        }
        client.bucket("backups").unwrap().put("db.sql", PRECIOUS).await.unwrap();
        let key = client.create_key("app").await.unwrap();
        Self {
            address: fleet.s3_url(0).await.replace("http://", ""),
            key: Credentials::new(key.access_key, key.secret_key.unwrap()),
            client,
            _fleet: fleet,
        }
    }

    /// Presigns an action and sends it to the gateway, under the action's own host name.
    async fn send<'a, A: S3Action<'a>>(
        &self,
        mut action: A,
        headers: &[(&'a str, &'a str)],
        body: &'static str,
    ) -> (u16, String) {
        let mut request = hyper::Request::builder().method(A::METHOD.to_str());
        for &(name, value) in headers {
            action.headers_mut().insert(name, value);
            request = request.header(name, value);
        }
        let url = action.sign(Duration::from_secs(3600));
        let request = request
            .uri(format!("{}?{}", url.path(), url.query().unwrap()))
            .header("host", url.authority())
            .header("content-length", body.len());
        let stream = tokio::net::TcpStream::connect(&self.address).await.unwrap();
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        let request = request.body(Full::new(Bytes::from(body))).unwrap();
        let (head, body) = sender.send_request(request).await.unwrap().into_parts();
        let body = body.collect().await.unwrap().to_bytes();
        (head.status.as_u16(), String::from_utf8_lossy(&body).into())
    }

    async fn put(&self, bucket: &Bucket, key: &str) -> (u16, String) {
        self.send(bucket.put_object(Some(&self.key), key), &[], "by S3").await
    }

    async fn get(&self, bucket: &Bucket, key: &str) -> (u16, String) {
        self.send(bucket.get_object(Some(&self.key), key), &[], "").await
    }

    async fn delete(&self, bucket: &Bucket, key: &str) -> (u16, String) {
        self.send(bucket.delete_object(Some(&self.key), key), &[], "").await
    }

    async fn assert_has(&self, bucket: &str, key: &str, text: &str) {
        assert_reads(&self.client.bucket(bucket).unwrap(), key, text.as_bytes()).await;
    }
}

fn bucket(style: UrlStyle, name: &'static str, endpoint: &str) -> Bucket {
    Bucket::new(format!("http://{endpoint}").parse().unwrap(), style, name, "us-east-1").unwrap()
}

fn in_host(name: &'static str, endpoint: &str) -> Bucket {
    bucket(UrlStyle::VirtualHost, name, endpoint)
}

#[tokio::test]
async fn a_bucket_under_localhost_needs_no_option() {
    let s3 = Gateway::with(&[]).await;
    assert_eq!(s3.put(&in_host("photos", "localhost:9000"), "backups/db.sql").await.0, 200);
    s3.assert_has("backups", "db.sql", PRECIOUS).await;
    s3.assert_has("photos", "backups/db.sql", "by S3").await;
}

#[tokio::test]
async fn a_bucket_under_a_given_domain_is_found_however_the_host_is_written() {
    let s3 = Gateway::with(&["--s3-domain=NAS.lan.", "--s3-domain=s3.example.com:443"]).await;
    for name in ["photos", "my.photos"] {
        for endpoint in ["nas.lan", "nas.lan:9000", "nas.lan.:9000", "s3.example.com"] {
            let key = format!("backups/{endpoint}");
            assert_eq!(s3.put(&in_host(name, endpoint), &key).await.0, 200, "{name}.{endpoint}");
            s3.assert_has(name, &key, "by S3").await;
        }
    }
}

#[tokio::test]
async fn the_domain_can_be_given_in_the_file_of_options() {
    let mut fleet = Fleet::with(&[GATEWAY]).await;
    std::fs::write(fleet.peers[0].folder.join("strew.toml"), "s3-domain = 'nas.lan'").unwrap();
    fleet.peers[0].start().await.unwrap();
    let s3 = Gateway::of(fleet).await;
    assert_eq!(s3.get(&in_host("backups", "nas.lan"), "db.sql").await, (200, PRECIOUS.into()));
}

#[tokio::test]
async fn a_bucket_is_made_filled_by_a_copy_and_listed_through_its_host_name() {
    let s3 = Gateway::with(&[]).await;
    let fresh = in_host("fresh", "localhost");
    assert_eq!(s3.send(fresh.create_bucket(&s3.key), &[], "").await.0, 200);
    let source = [("x-amz-copy-source", "/backups/db.sql")];
    assert_eq!(s3.send(fresh.put_object(Some(&s3.key), "copy"), &source, "").await.0, 200);
    let (_, listing) = s3.send(fresh.list_objects_v2(Some(&s3.key)), &[], "").await;
    assert!(listing.contains("<Key>copy</Key>"), "{listing}");
}

#[tokio::test]
async fn a_put_to_a_missing_bucket_in_the_host_name_finds_no_bucket() {
    let s3 = Gateway::with(&[]).await;
    let (status, body) = s3.put(&in_host("missing", "localhost"), "backups/db.sql").await;
    assert!(status == 404 && body.contains("NoSuchBucket"), "{status} {body}");
    s3.assert_has("backups", "db.sql", PRECIOUS).await;
}

#[tokio::test]
async fn a_host_that_may_hide_a_bucket_is_refused() {
    let s3 = Gateway::with(&[]).await;
    let anywhere = ["nas", "nas.lan:9000", "nas.lan.", "s3.example.com", "files.example.com"];
    let mut hidden = vec![in_host("photos", "example.com")];
    for name in ["photos", "my.photos", "missing"] {
        hidden.extend(anywhere.map(|endpoint| in_host(name, endpoint)));
    }
    for bucket in &hidden {
        for (status, body) in [
            s3.put(bucket, "backups/db.sql").await,
            s3.get(bucket, "backups/db.sql").await,
            s3.delete(bucket, "backups/db.sql").await,
            s3.put(bucket, "would-be-a-bucket").await,
            s3.send(bucket.list_objects_v2(Some(&s3.key)), &[], "").await,
        ] {
            let url = bucket.base_url();
            assert!(status == 400 && body.contains("--s3-domain"), "{url}: {status} {body}");
        }
    }
    s3.assert_has("backups", "db.sql", PRECIOUS).await;
}

#[tokio::test]
async fn a_plain_host_name_takes_the_bucket_from_the_path() {
    let s3 = Gateway::with(&[]).await;
    let local = ["localhost", "[::1]", "nas:9000", "nas.lan", "photos.lan", "nas.home.arpa"];
    let public = ["s3.example.com", "files.example.com", "s3.eu.example.com"];
    for endpoint in local.iter().chain(&public) {
        let backups = bucket(UrlStyle::Path, "backups", endpoint);
        assert_eq!(s3.put(&backups, "new").await.0, 200, "{endpoint}");
        assert_eq!(s3.get(&backups, "db.sql").await, (200, PRECIOUS.into()), "{endpoint}");
    }
}

#[tokio::test]
async fn a_given_domain_itself_takes_the_bucket_from_the_path() {
    let s3 = Gateway::with(&["--s3-domain=photos.nas.lan,nas.lan"]).await;
    let backups = bucket(UrlStyle::Path, "backups", "photos.nas.lan");
    assert_eq!(s3.get(&backups, "db.sql").await, (200, PRECIOUS.into()));
}

#[tokio::test]
async fn a_domain_that_is_no_host_name_founds_no_cluster() {
    let fleet = Fleet::empty();
    let mut peer = fleet.prepare("p0", GATEWAY);
    let refusal = refused_start(&mut peer, &["--init", "--s3-domain=nas lan"]).await;
    refusal.fails(2, &["--s3-domain", "not a host name"]);
    assert!(!peer.folder.exists());
}
