//! What the scripts share.

use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use strew_netsim::harness::FaultKind;
use strew_node::{Bucket, Policy, PutRequest, Result};
use strew_sim::fleet::{Peer, fault, insist};
use strew_sim::machine::Backup;
use strew_sim::{Fleet, Rule, Verdict, World};

const IS_CHILD: &str = "STREW_SIM_SCRIPT";
pub const CATALOG: &str = "catalog.redb";

/// Runs the calling test's script. Only a process's first simulation is the same every time, so the
/// test is started again in a process of its own.
pub fn script<Steps: AsyncFnOnce(Rc<Fleet>) -> Verdict + Send>(world: World, steps: Steps) {
    if std::env::var_os(IS_CHILD).is_some() {
        let outcome = strew_sim::script(world, steps);
        return assert!(outcome.violations.is_empty(), "{}", outcome.timeline.join("\n"));
    }
    // A closure's type is named after the crate and the function that it is written in.
    let (_, path) = std::any::type_name::<Steps>().split_once("::").unwrap();
    let test = path.trim_end_matches("::{{closure}}");
    let mut command = Command::new(std::env::current_exe().unwrap());
    let output = command.args(["--exact", test]).env(IS_CHILD, "1").output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("test result: ok. 1 passed"), "{said}");
}

pub async fn sleep_s(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

/// Does some work on the bucket `data`, through a peer.
pub async fn on_bucket<T>(peer: &Peer, work: impl AsyncFnOnce(Bucket) -> Result<T>) -> Result<T> {
    peer.call(async |client| work(client.bucket("data")?).await).await
}

/// A put that one holder can satisfy.
pub fn put(bucket: &Bucket, key: &str, text: &'static str) -> PutRequest {
    bucket.put(key, text).policy(Policy::replicas(1).unwrap())
}

pub async fn store(peer: &Peer, key: &str, text: &'static str) -> Verdict {
    let attempt = async || on_bucket(peer, async |bucket| put(&bucket, key, text).await).await;
    insist(Rule::Liveness, &format!("{key} is stored"), attempt).await.map(drop)
}

pub async fn assert_reads(peer: &Peer, key: &str, text: &str) -> Verdict {
    let attempt =
        async || on_bucket(peer, async |bucket| bucket.get(key).await?.bytes().await).await;
    assert_eq!(insist(Rule::LostWrite, &format!("{key} is read"), attempt).await?, text);
    Ok(())
}

/// Kills a peer, removes some of its files, and lets it start again.
pub fn lose_files(fleet: &Fleet, peer: &Peer, paths: &[&str]) {
    restore_files(fleet, peer, &Backup::new(), |path| paths.contains(&path));
}

/// Kills a peer, makes the chosen files as they were in a backup, and lets it start again.
pub fn restore_files(
    fleet: &Fleet,
    peer: &Peer,
    backup: &Backup,
    is_chosen: impl Fn(&str) -> bool,
) {
    let _down = fleet.impose(fault(FaultKind::Kill, [peer.name()]));
    peer.machine.disk.lock().restore(backup, is_chosen);
}
