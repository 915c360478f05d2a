//! The system's own tools stand in for a peer.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::process::Command;
use std::time::{Instant, SystemTime, UNIX_EPOCH};

use super::*;
use crate::Cluster;

struct Bench {
    peer: Peer,
    machine: Machine,
    root: tempfile::TempDir,
}

impl Bench {
    fn with(disk: Disk) -> Self {
        let root = tempfile::tempdir().unwrap();
        let mut peer = Cluster::new("strew", root.path()).prepare("p", &[""; 0]);
        let machine = Machine::attach(&mut peer).unwrap();
        std::fs::create_dir(&peer.folder).unwrap();
        std::fs::write(peer.folder.join("file"), "kept").unwrap();
        machine.set_disk(disk).unwrap();
        Self { peer, machine, root }
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", script]).current_dir(self.root.path()).env("LC_ALL", "C");
        command.envs(self.peer.environment.iter().cloned());
        command
    }

    /// What the script printed, or its complaint if it failed.
    fn run(&self, script: &str) -> Result<String, String> {
        let output = self.shell(script).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }
}

#[test]
fn a_slow_disk_delays_each_sync() {
    let bench = Bench::with(Disk::Slow(Duration::from_millis(200)));
    let began = Instant::now();
    bench.run("sync p/file && sync --data p/file").unwrap();
    assert!(began.elapsed() >= Duration::from_millis(400));
}

#[test]
fn a_hung_sync_ends_when_the_disk_is_well() {
    let bench = Bench::with(Disk::Hung);
    let mut sync = bench.shell("sync p/file").spawn().unwrap();
    std::thread::sleep(Duration::from_millis(500));
    let ended_early = sync.try_wait().unwrap().is_some();
    bench.machine.set_disk(Disk::Healthy).unwrap();
    assert!(sync.wait().unwrap().success());
    assert!(!ended_early);
}

#[test]
fn a_failing_disk_fails_syncs() {
    let complaint = Bench::with(Disk::Failing).run("sync p/file").unwrap_err();
    assert!(complaint.contains("Input/output error"), "{complaint}");
}

#[test]
fn a_read_only_disk_allows_only_reads() {
    let bench = Bench::with(Disk::ReadOnly);
    for change in ["echo >>p/file", "echo >p/new", "rm p/file", "mkdir p/new", "sync p/file"] {
        let complaint = bench.run(change).unwrap_err();
        assert!(complaint.contains("Read-only file system"), "{change}: {complaint}");
    }
    assert_eq!(bench.run("cat p/file").unwrap(), "kept");
}

#[test]
fn a_file_that_is_already_open_turns_read_only() {
    let bench = Bench::with(Disk::ReadOnly);
    let file = std::fs::File::options().append(true).open(bench.peer.folder.join("file")).unwrap();
    assert!(!bench.shell("echo more | dd").stdout(file).output().unwrap().status.success());
    assert_eq!(bench.run("cat p/file").unwrap(), "kept");
}

#[test]
fn files_outside_the_folder_are_spared() {
    let bench = Bench::with(Disk::ReadOnly);
    assert_eq!(bench.run("echo new >p2 && sync p2 && cat p2").unwrap(), "new\n");
}

#[test]
fn the_wall_clock_steps_either_way() {
    let bench = Bench::with(Disk::Healthy);
    for offset in [400 * 86_400, -3650 * 86_400, 0] {
        bench.machine.set_clock(offset).unwrap();
        let seen: i64 = bench.run("date +%s").unwrap().trim().parse().unwrap();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64;
        assert!((seen - now - offset).abs() < 60, "{seen} at {now}, for {offset}");
    }
}

#[test]
fn a_folder_that_cannot_be_preloaded_from_is_refused() {
    let root = tempfile::tempdir().unwrap();
    let mut peer = Cluster::new("strew", root.path().join("a b")).prepare("p", &[""; 0]);
    assert!(Machine::attach(&mut peer).unwrap_err().to_string().contains("cannot preload"));
}
