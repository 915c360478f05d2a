//! mDNS, between hosts that are network namespaces on a bridge of their own.

use std::process::{Child, Command, Stdio};

use strew_netsim::eventually;
use strew_node::{Client, PeerState};

use crate::support::{PATIENCE, STREW, assert_reads, has_root};

const HOSTS: usize = 3;

/// The namespaces, and the peers in them. The bridge has a namespace too, so nothing touches the real host.
struct Lan {
    prefix: String,
    scratch: tempfile::TempDir,
    peers: Vec<Child>,
}

fn ip(arguments: &str) {
    let output = Command::new("ip").args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "ip {arguments}: {}", String::from_utf8_lossy(&output.stderr));
}

impl Lan {
    fn new() -> Self {
        let lan = Self {
            prefix: format!("strew{}-", std::process::id()),
            scratch: tempfile::tempdir().unwrap(),
            peers: Vec::new(),
        };
        let switch = format!("{}switch", lan.prefix);
        ip(&format!("netns add {switch}"));
        ip(&format!("-n {switch} link add bridge0 up type bridge mcast_snooping 0"));
        for host in 0..HOSTS {
            let name = format!("{}{host}", lan.prefix);
            ip(&format!("netns add {name}"));
            ip(&format!("-n {switch} link add port{host} type veth peer name eth0 netns {name}"));
            ip(&format!("-n {switch} link set port{host} master bridge0 up"));
            ip(&format!("-n {name} link set lo up"));
            ip(&format!("-n {name} link set eth0 up"));
        }
        lan
    }

    fn number_hosts_from(&self, first: usize) {
        for host in 0..HOSTS {
            ip(&format!("-n {}{host} -4 address flush dev eth0", self.prefix));
            ip(&format!(
                "-n {}{host} address add 192.0.2.{}/24 dev eth0",
                self.prefix,
                first + host
            ));
            ip(&format!("-n {}{host} route replace 224.0.0.0/4 dev eth0", self.prefix));
        }
    }

    async fn start(&mut self, host: usize, options: &[&str]) -> Client {
        let folder = self.scratch.path().join(host.to_string());
        let mut command = Command::new("ip");
        command
            .args([
                "netns",
                "exec",
                &format!("{}{host}", self.prefix),
                STREW,
                "run",
                "--stop-with-stdin",
                "--dir",
            ])
            .arg(&folder);
        self.peers.push(
            command.args(options).stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap(),
        );
        eventually("the peer answers", PATIENCE, || async { Client::attach(&folder).await.ok() })
            .await
            .unwrap()
            .with_timeout(PATIENCE)
    }

    fn stop_peers(&mut self) {
        self.peers.drain(..).for_each(|mut peer| drop((peer.kill(), peer.wait())));
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        self.stop_peers();
        for name in (0..HOSTS).map(|host| host.to_string()).chain(["switch".into()]) {
            drop(
                Command::new("ip")
                    .args(["netns", "delete", &format!("{}{name}", self.prefix)])
                    .output(),
            );
        }
    }
}

async fn until_all_are_up_from(client: &Client, first: usize) {
    let is_renumbered = |address: &String| {
        (first..first + HOSTS).any(|last| address.starts_with(&format!("/ip4/192.0.2.{last}/")))
    };
    let is_well = |peer: &&strew_node::PeerStatus| {
        peer.state == PeerState::Up && peer.manager && peer.addresses.iter().any(is_renumbered)
    };
    let all_well =
        || async {
            client.status().await.ok().filter(|status| {
                !status.stale && status.peers.iter().filter(is_well).count() == HOSTS
            })
        };
    eventually("all are up at their new addresses", PATIENCE, all_well).await.unwrap();
}

#[tokio::test]
async fn peers_that_have_all_changed_address_find_each_other_by_mdns() {
    if !has_root("the mDNS test") {
        return;
    }
    let mut lan = Lan::new();
    lan.number_hosts_from(10);
    let founder = lan.start(0, &["--init"]).await;
    let invite = founder.invite().await.unwrap();
    for host in 1..HOSTS {
        lan.start(host, &["--join", &invite]).await;
    }
    until_all_are_up_from(&founder, 10).await;
    founder.bucket("data").unwrap().put("x", "kept").await.unwrap();

    // Remembered addresses alone do not do it, so what follows is the work of mDNS.
    lan.stop_peers();
    lan.number_hosts_from(50);
    for host in 0..HOSTS {
        lan.start(host, &["--no-mdns"]).await;
    }
    assert!(founder.status().await.unwrap().stale);

    lan.stop_peers();
    for host in 0..HOSTS {
        lan.start(host, &[]).await;
    }
    until_all_are_up_from(&founder, 50).await;
    assert_reads(&founder.bucket("data").unwrap(), "x", b"kept").await;

    // And again, under the running peers.
    lan.number_hosts_from(90);
    until_all_are_up_from(&founder, 90).await;
}
