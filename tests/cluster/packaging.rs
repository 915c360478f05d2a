//! The Debian package.

use std::process::Command;

use crate::support::{STREW, has_tool, run};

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
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/deb");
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
        ("usr/share/man/man1/strew-put.1.gz", "reliability"),
        ("usr/share/bash-completion/completions/strew", "--if-absent"),
    ] {
        let text = run(Command::new("zcat").arg("-f").arg(out.path().join("root").join(path)), &[])
            .await
            .text();
        assert!(text.contains(words), "{path}");
    }
}
