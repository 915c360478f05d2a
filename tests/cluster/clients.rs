//! The S3 clients that people have, with their default settings.

use std::fs;
use std::path::Path;

use strew_netsim::eventually;

use crate::devices::DAY;
use crate::s3::GATEWAY;
use crate::shell::Shell;
use crate::support::{Fleet, KIB, MIB, PATIENCE, TOOLS, has_tool, noise};
use crate::tls::make_certificate;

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

/// Runs Python's tests against a new cluster. Each of `keys` is made, and left in a variable of its name.
async fn run_python(scripts: &[&str], keys: &[&str]) {
    if !has_tool("S3's Python clients", &["python3", "-c", "import boto3"]) {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY, &[], &[]]).await;
    let mut command = String::new();
    for options in keys {
        let key = fleet.s3_key(options).await;
        let name = key["name"].as_str().unwrap();
        command += &format!("export {name}={}:{}\n", key["access_key"], key["secret_key"]);
    }
    command.extend(scripts.iter().map(|script| format!("python3 -B '{TOOLS}/{script}'\n")));
    Shell::of(&fleet).await.run(&command).await.ok();
}

#[tokio::test]
async fn boto3_finds_what_the_reference_describes() {
    run_python(&["s3_api.py", "s3_http.py"], &[]).await;
}

#[tokio::test]
async fn boto3_finds_versions_locks_and_append_only_keys_as_the_reference_describes() {
    let keys = ["APPEND_ONLY_KEY --bucket guarded --append-only", "CONFINED_KEY --bucket guarded"];
    run_python(&["s3_versions.py"], &keys).await;
}

#[tokio::test]
async fn boto3_finds_cors_forms_lifecycles_and_customer_keys_as_the_reference_describes() {
    run_python(&["s3_settings.py"], &[]).await;
}

#[tokio::test]
async fn each_way_of_becoming_public_opens_just_what_it_names_and_widens_no_key() {
    let keys = [
        "APPENDER --bucket guarded --append-only",
        "CONFINED --bucket guarded",
        "READER --read-only",
    ];
    run_python(&["s3_public.py"], &keys).await;
}

#[tokio::test]
async fn minio_py_s3fs_smart_open_and_pyarrow_work_at_their_defaults() {
    if has_tool(
        "S3's Python clients",
        &["python3", "-c", "import minio, pyarrow, s3fs, smart_open"],
    ) {
        run_python(&["s3_clients.py"], &[]).await;
    }
}

fn has_node_modules(test: &str) -> bool {
    has_tool(test, &["ls", &format!("{TOOLS}/node_modules/minio")])
}

#[tokio::test]
async fn the_javascript_sdk_by_host_name_and_minio_js_work_at_their_defaults() {
    if has_node_modules("S3's JavaScript clients") {
        let fleet = Fleet::with(&[GATEWAY]).await;
        Shell::of(&fleet).await.run(&format!("node '{TOOLS}/s3_clients.js'")).await.ok();
    }
}

#[tokio::test]
async fn a_page_of_another_origin_puts_posts_and_reads_in_chromium() {
    if has_node_modules("S3 in a browser")
        && has_tool("S3 in a browser", &["chromium", "--version"])
    {
        let fleet = Fleet::with(&[&[GATEWAY[0], "--http=127.0.0.1:0"]]).await;
        let dashboard = &fleet.strew(0, "--json status").await.json()["dashboard"];
        Shell::of(&fleet)
            .await
            .run(&format!("node '{TOOLS}/s3_browser.js' {dashboard}"))
            .await
            .ok();
    }
}

#[tokio::test]
async fn s3cmd_syncs_both_ways_and_makes_an_object_public() {
    if !has_tool("s3cmd", &["s3cmd", "--version"]) {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY]).await;
    make_tree(&fleet.path("tree"), 16 * MIB);
    let (shell, url) = (Shell::of(&fleet).await, fleet.s3_url(0).await);
    let s3cmd = format!(
        "LANG=C.UTF-8 s3cmd --no-ssl --host={0} --host-bucket={0}",
        &url["http://".len()..]
    );
    let script = format!(
        "{s3cmd} mb s3://data; {s3cmd} sync tree/ s3://data/; {s3cmd} sync s3://data/ back/; diff -r tree back
         {s3cmd} setacl --acl-public s3://data/empty; {s3cmd} info s3://data/empty; {s3cmd} ls"
    );
    let said = shell.run(&script).await.text();
    assert!(said.contains("*anon*: READ") && said.ends_with("s3://data\n"), "{said}");
    assert_eq!(crate::dashboard::fetch(&url, "/data/empty").await.0, 200);
    shell.run(&format!("{s3cmd} rb --recursive --force s3://data")).await.ok();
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
    make_certificate(&pem).await;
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
    shell.run("rclone check --download tree strew:data/plain").await.ok();
    fleet.strew(1, "sync tree data/synced --settle 1ms").await.ok();
    fleet.write("tree/a+b=c&d.txt", "same size!");
    for prefix in ["t", "plain", "synced"] {
        shell
            .run(&format!("rclone check tree strew:data/{prefix}"))
            .await
            .fails(1, &["1 differences"]);
    }
}

#[tokio::test]
async fn a_copy_and_a_touch_keep_the_policy_the_ttl_and_the_place() {
    if !has_tool("rclone", &["rclone", "version"])
        || !has_tool("the AWS CLI", &["aws", "--version"])
    {
        return;
    }
    let fleet = Fleet::with(&[GATEWAY, &[]]).await;
    let (data, shell) = (fleet.data(0).await, Shell::of(&fleet).await);
    let put = data.put("x", "bytes").replicas(1).ttl(DAY).at(52.0, -1.0).meta("lane", "2");
    let original = put.await.unwrap();
    let script = "rclone touch strew:data/x; rclone copyto strew:data/x strew:data/y
                  aws s3api head-object --bucket data --key y";
    assert!(shell.run(script).await.text().contains("expiry-date"));
    for key in ["x", "y"] {
        let now = data.stat(key).await.unwrap();
        assert!(now.version > original.version);
        assert_eq!(
            (now.policy, now.ttl_ms, now.location),
            (original.policy, original.ttl_ms, original.location)
        );
    }
    data.put("z", "").meta("Lane", "2").await.unwrap();
    assert_eq!(
        fleet.strew(0, "--json find data --where Lane=2").await.each("key"),
        ["x", "y", "z"]
    );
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
