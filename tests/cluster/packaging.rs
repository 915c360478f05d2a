//! The Debian package and the container image.

use std::process::Command;

use crate::support::{STREW, has_root, has_tool, run};

const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging");

#[tokio::test]
async fn the_package_has_the_binary_its_unit_its_manual_and_completions() {
    if !has_tool("packaging", &["dpkg-deb", "--version"]) {
        return;
    }
    let out = tempfile::tempdir().unwrap();
    // A script stands in for the binary, which would take long to compress.
    let stand_in = out.path().join("strew");
    let writing =
        format!("printf '#!/bin/sh\\nexec \"%s\" \"$@\"\\n' '{STREW}' > strew && chmod +x strew");
    run(Command::new("sh").args(["-c", &writing]).current_dir(&out), &[]).await.ok();
    let script = format!("{PACKAGING}/deb");
    let package = run(Command::new(script).args([&stand_in, out.path()]), &[]).await.text();
    run(
        Command::new("dpkg-deb").args(["--extract", package.trim(), "root"]).current_dir(&out),
        &[],
    )
    .await
    .ok();
    for (path, words) in [
        ("usr/bin/strew", "exec"),
        ("lib/systemd/system/strew.service", "ProtectSystem=strict"),
        ("lib/systemd/system/strew.service", "Type=notify"),
        ("usr/share/man/man1/strew-put.1.gz", "reliability"),
        ("usr/share/bash-completion/completions/strew", "--if-absent"),
    ] {
        let text = run(Command::new("zcat").arg("-f").arg(out.path().join("root").join(path)), &[])
            .await
            .text();
        assert!(text.contains(words), "{path}");
    }
}

#[tokio::test]
async fn a_reinstalled_package_starts_the_peer_that_was_enabled() {
    if !has_root("the reinstallation test") {
        return;
    }
    // Functions stand in for systemd and the list of users. `packaging/checks/service` has real ones.
    let script = r#"
        mount -t tmpfs tmpfs /run && mkdir -p /run/systemd/system && touch /run/enabled
        getent() { :; }
        systemctl() {
            case "$1" in
            disable) rm /run/enabled ;;
            is-enabled) test -e /run/enabled ;;
            stop | restart) echo "$1" ;;
            esac
        }
        (set -- remove; . ./prerm)
        (set -- remove; . ./postrm)
        (set -- configure; . ./postinst)
    "#;
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "sh", "-ec", script]).current_dir(PACKAGING);
    assert_eq!(run(&mut shell, &[]).await.text(), "stop\nrestart\n");
}

#[tokio::test]
async fn three_peers_run_from_the_image() {
    if !has_root("the image test") || !has_tool("the image test", &["jq", "--version"]) {
        return;
    }
    let out = tempfile::tempdir().unwrap();
    let mut building = Command::new(format!("{PACKAGING}/image"));
    let archive = run(building.arg(STREW).arg(out.path()), &[]).await.text();
    run(Command::new(format!("{PACKAGING}/checks/image")).arg(archive.trim()), &[]).await.ok();
}

#[test]
fn the_compose_file_names_the_image_of_this_release() {
    let compose = std::fs::read_to_string(format!("{PACKAGING}/compose.yaml")).unwrap();
    assert!(compose.contains(concat!("image: localhost/strew:", env!("CARGO_PKG_VERSION"), "\n")));
}

#[tokio::test]
async fn an_unknown_processor_is_refused_with_the_known_ones() {
    for script in ["build", "deb", "image"] {
        let ran = run(Command::new(format!("{PACKAGING}/{script}")).arg("armv6"), &[]).await;
        ran.fails(1, &["armv6", "aarch64 or armv7"]);
    }
}
