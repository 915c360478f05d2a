//! The S3 clients that people have, with their default settings.

use std::fs;
use std::path::Path;
use std::process::Command;

use strew_netsim::eventually;

use crate::s3::GATEWAY;
use crate::support::{Fleet, KIB, MIB, PATIENCE, Ran, TOOLS, has_tool, noise, run};

/// A shell that is set up for the first peer's gateway, and for no other service.
struct Shell(Vec<(&'static str, String)>);

impl Shell {
    async fn of(fleet: &Fleet) -> Self {
        let (key, url) = (fleet.s3_key("client").await, fleet.s3_url(0).await);
        let field = |name: &str| key[name].as_str().unwrap().to_owned();
        Self(vec![
            ("PATH", std::env::var("PATH").unwrap()),
            ("HOME", fleet.path("").display().to_string()),
            ("AWS_ACCESS_KEY_ID", field("access_key")),
            ("AWS_SECRET_ACCESS_KEY", field("secret_key")),
            ("AWS_EC2_METADATA_DISABLED", "true".into()),
            ("AWS_ENDPOINT_URL", url.clone()),
            ("RCLONE_CONFIG_STREW_TYPE", "s3".into()),
            ("RCLONE_CONFIG_STREW_PROVIDER", "Other".into()),
            ("RCLONE_CONFIG_STREW_ENV_AUTH", "true".into()),
            ("RCLONE_CONFIG_STREW_ENDPOINT", url.clone()),
            ("RESTIC_REPOSITORY", format!("s3:{url}/backups")),
            ("RESTIC_PASSWORD", "for the test".into()),
        ])
    }

    async fn run(&self, script: &str) -> Ran {
        run(
            Command::new("sh")
                .env_clear()
                .envs(self.0.clone())
                .current_dir(&self.0[1].1)
                .args(["-ec", script]),
            &[],
        )
        .await
    }
}

/// Files with awkward names, and one large enough to go up in parts.
fn make_tree(root: &Path, large: usize) {
    fs::create_dir_all(root.join("sub folder/é")).unwrap();
    let files = [
        ("empty", 0),
        ("a+b=c&d.txt", 10),
        ("sub folder/100%.bin", 300 * KIB),
        ("sub folder/é/large", large),
    ];
    for (name, size) in files {
        fs::write(root.join(name), noise(size, size as u64)).unwrap();
    }
}

#[tokio::test]
async fn boto3_finds_what_the_reference_describes() {
    if !has_tool("boto3", &["python3", "-c", "import boto3"]) {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY, &[], &[]]).await;
    Shell::of(&fleet).await.run(&format!("python3 '{TOOLS}/s3_api.py'")).await.ok();
}

#[tokio::test]
async fn boto3_finds_versions_locks_and_append_only_keys_as_the_reference_describes() {
    if !has_tool("boto3", &["python3", "-c", "import boto3"]) {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY, &[], &[]]).await;
    let mut command = String::new();
    for (name, options) in [("APPEND_ONLY_KEY", " --append-only"), ("CONFINED_KEY", "")] {
        let key = fleet.s3_key(&format!("{name} --bucket guarded{options}")).await;
        command += &format!("{name}={}:{} ", key["access_key"], key["secret_key"]);
    }
    Shell::of(&fleet)
        .await
        .run(&format!("{command}python3 -B '{TOOLS}/s3_versions.py'"))
        .await
        .ok();
}

/// Over TLS it sends aws-chunked bodies with trailers.
#[tokio::test]
async fn the_aws_cli_syncs_both_ways_over_tls() {
    if !has_tool("the AWS CLI", &["aws", "--version"]) || !has_tool("TLS", &["openssl", "version"])
    {
        return;
    }
    let mut fleet = Fleet::empty();
    let pem = fleet.path("tls.pem").display().to_string();
    let mut openssl = Command::new("openssl");
    openssl.args(
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=strew -addext subjectAltName=IP:127.0.0.1"
            .split(' '),
    );
    run(openssl.args(["-keyout", &pem, "-out", &pem]), &[]).await.ok();
    fleet.grow(&[&[GATEWAY[0], "--tls-cert", &pem], &[], &[]]).await;
    make_tree(&fleet.path("tree"), 18 * MIB);
    let shell = Shell::of(&fleet).await;
    let aws = "aws --ca-bundle tls.pem s3";
    shell.run(&format!("{aws} mb s3://data; {aws} sync tree s3://data/t; {aws} sync s3://data/t back; diff -r tree back")).await.ok();
    assert_eq!(shell.run(&format!("{aws} sync s3://data/t back")).await.text(), "");
    fleet.strew(1, "get -r data/t plain").await.ok();
    shell.run(&format!("diff -r tree plain; {aws} rb --force s3://data")).await.ok();
}

#[tokio::test]
async fn rclone_checks_what_it_and_the_command_line_wrote() {
    if !has_tool("rclone", &["rclone", "version"]) {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY, &[], &[]]).await;
    make_tree(&fleet.path("tree"), 3 * MIB);
    let shell = Shell::of(&fleet).await;
    let checked =
        shell.run("rclone copy tree strew:data/t; rclone check tree strew:data/t").await.ok();
    assert!(
        checked.stderr.contains("4 matching files")
            && !checked.stderr.contains("could not be checked"),
        "{}",
        checked.stderr
    );
    fleet.strew(1, "put -r tree data/plain").await.ok();
    shell
        .run("rclone check tree strew:data/plain; rclone check --download tree strew:data/plain")
        .await
        .ok();
    shell
        .run("echo 123456789 > 'tree/a+b=c&d.txt'; rclone check tree strew:data/t")
        .await
        .fails(1, &["1 differences"]);
}

#[tokio::test]
async fn restic_backs_up_checks_and_restores_with_a_holder_killed_midway() {
    if !has_tool("restic", &["restic", "version"]) {
        return;
    }
    let mut fleet = Fleet::with(&[GATEWAY, &[], &[], &[]]).await;
    make_tree(&fleet.path("tree"), MIB);
    let shell = Shell::of(&fleet).await;
    shell.run("head -c 80M /dev/urandom > tree/random; restic init").await.ok();
    let mut backup = std::pin::pin!(shell.run("restic backup tree"));
    let receiver = || {
        (1..4).find(|&peer| {
            !crate::support::files_in(&fleet.peers[peer].folder.join("incoming")).is_empty()
        })
    };
    let victim = tokio::select! {
        ran = &mut backup => panic!("the backup ended before a holder could be killed: {ran:?}"),
        found = eventually("a holder is receiving", PATIENCE, || std::future::ready(receiver())) => found.unwrap(),
    };
    fleet.peers[victim].kill();
    backup.await.ok();
    shell
        .run(
            "restic check --read-data; restic restore latest --target back; diff -r tree back/tree",
        )
        .await
        .ok();
}
