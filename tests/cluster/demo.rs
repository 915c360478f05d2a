//! `strew demo`.

use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::s3_client::Endpoint;
use crate::support::{MIB, STREW, files_in, noise, run};

/// The processes whose command line names `folder`.
fn processes_in(folder: &Path) -> usize {
    let names_it = |process: &std::path::PathBuf| {
        std::fs::read(process.join("cmdline"))
            .is_ok_and(|line| String::from_utf8_lossy(&line).contains(folder.to_str().unwrap()))
    };
    files_in(Path::new("/proc")).into_iter().filter(names_it).count()
}

#[tokio::test]
async fn the_demo_reads_a_file_back_with_two_holders_dead_and_cleans_up() {
    let (inputs, scratch) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (file, bytes) = (inputs.path().join("clip.bin"), noise(2 * MIB, 0));
    std::fs::write(&file, &bytes).unwrap();
    let shown = run(Command::new(STREW).env("TMPDIR", scratch.path()).arg("demo").arg(file), &[])
        .await
        .text();
    assert_eq!(shown.matches(&blake3::hash(&bytes).to_string()).count(), 2, "{shown}");
    assert!(
        shown.contains("2+2 code") && shown.contains("SIGKILL") && shown.contains("It is now on"),
        "{shown}"
    );
    assert_eq!((files_in(scratch.path()).len(), processes_in(scratch.path())), (0, 0));
}

#[tokio::test]
async fn a_kept_demo_serves_its_dashboard_and_s3_and_cleans_up_on_ctrl_c() {
    let scratch = tempfile::tempdir().unwrap();
    let mut command = tokio::process::Command::new(STREW);
    let mut demo = command
        .env("TMPDIR", scratch.path())
        .args(["demo", "--keep", "--json", file!()])
        .stdout(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines();
    let report: serde_json::Value =
        serde_json::from_str(&lines.next_line().await.unwrap().unwrap()).unwrap();
    let kept = |path: &str| report["kept"].pointer(path).unwrap().as_str().unwrap();
    assert_eq!(crate::dashboard::fetch(kept("/dashboard"), "/readyz").await.0, 200);
    let s3 = Endpoint::new(kept("/s3"), "demo", kept("/key/access_key"), kept("/key/secret_key"));
    assert_eq!(s3.unwrap().may().await, [404, 200]);
    assert!(!cfg!(target_os = "linux") || processes_in(scratch.path()) == 6);

    kill_process(Pid::from_raw(demo.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
    assert_eq!(demo.wait().await.unwrap().code(), Some(130));
    assert_eq!((files_in(scratch.path()).len(), processes_in(scratch.path())), (0, 0));
}
