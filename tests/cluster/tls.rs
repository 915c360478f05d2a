//! Certificates that are renewed, and keys that must not travel without one.

use std::path::PathBuf;
use std::process::Command;

use strew_netsim::eventually;
use strew_node::{EncryptionKey, SealedPieces};

use crate::s3::GATEWAY;
use crate::shell::Shell;
use crate::support::{Fleet, PATIENCE, assert_reads, files_with, has_root, has_tool, run, until};

/// Writes a new key, and a certificate for loopback that it signs, to one file.
pub async fn make_certificate(pem: &str) {
    let request =
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=strew -addext subjectAltName=IP:127.0.0.1";
    run(Command::new("openssl").args(request.split(' ')).args(["-keyout", pem, "-out", pem]), &[])
        .await
        .ok();
}

#[tokio::test]
async fn a_renewed_certificate_is_served_with_no_restart_and_a_broken_one_is_not() {
    if !has_tool("TLS", &["openssl", "version"]) {
        return;
    }
    let mut fleet = Fleet::empty();
    let [served, old, new] =
        ["tls.pem", "old.pem", "new.pem"].map(|name| fleet.path(name).display().to_string());
    make_certificate(&old).await;
    make_certificate(&new).await;
    std::fs::copy(&old, &served).unwrap();
    fleet.grow(&[&[GATEWAY[0], "--tls-cert", &served]]).await;
    let address = fleet.s3_url(0).await.replace("https://", "");
    let is_served = async |pem: &str| {
        let arguments = ["s_client", "-verify_return_error", "-CAfile", pem, "-connect", &address];
        run(Command::new("openssl").args(arguments), &[]).await.code == Some(0)
    };

    fleet.write("tls.pem", &fleet.read("new.pem")[..500]);
    until("it has seen the file", || {
        fleet.peers[0].log_text().contains("old TLS certificate stays")
    })
    .await;
    assert_eq!([is_served(&old).await, is_served(&new).await], [true, false]);
    std::fs::rename(&new, &served).unwrap();
    eventually("the new one is served", PATIENCE, || async {
        is_served(&served).await.then_some(())
    })
    .await
    .unwrap();
}

#[tokio::test]
async fn a_customers_key_is_refused_over_a_network_and_leaves_no_plaintext_over_loopback() {
    if !has_root("SSE-C") || !has_tool("the AWS CLI", &["aws", "--version"]) {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY]).await;
    let shell = Shell::of(&fleet).await;
    let (plain, key) = ("what only the key may show", "0123456789abcdef0123456789abcdef");
    fleet.write("plain", plain.repeat(400_000));
    let upload = format!("aws s3 cp --sse-c --sse-c-key {key} plain s3://data/x");
    shell.run(&format!("aws s3 mb s3://data; {upload}")).await.ok();
    for secret in [plain, key] {
        assert_eq!(files_with(&fleet.peers[0].folder, secret.as_bytes()), Vec::<PathBuf>::new());
    }
    fleet.strew(0, "get data/x out").await.fails(6, &["encrypted"]);
    let data = fleet.data(0).await;
    assert!(data.meta("x").attribute(SealedPieces::ATTRIBUTE, None).await.is_err());
    let own_key = EncryptionKey::from(*key.as_bytes().first_chunk().unwrap());
    assert_reads(&data.encrypted(own_key), "x", fleet.read("plain").as_bytes()).await;

    let elsewhere = format!(
        r#"ip link set lo up; ip address add 10.9.0.1/32 dev lo; export STREW_DIR=$PWD/other
        strew run --init --s3 10.9.0.1:9000 & trap "kill $!" EXIT
        for _ in $(seq 900); do strew --json key create app > key 2> /dev/null && break; sleep 0.1; done
        export AWS_ACCESS_KEY_ID=$(jq -r .access_key key) AWS_SECRET_ACCESS_KEY=$(jq -r .secret_key key)
        export AWS_ENDPOINT_URL=http://10.9.0.1:9000; aws s3 mb s3://data; {upload}"#
    );
    shell
        .run(&format!("unshare --net sh -ec '{elsewhere}'"))
        .await
        .fails(1, &["must come over TLS"]);
}
