//! Hosts and home routers that are network namespaces, with real peers in them.
//!
//! Their internet is a bridge in a namespace of its own, so nothing touches the real host.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use strew_netsim::eventually;
use strew_node::{Bucket, Client, Health, PeerState, Policy, Reach};

use crate::support::{PATIENCE, Ran, STREW, TOOLS, assert_reads, has_root, has_tool, noise, run};

const SWITCH: &str = "switch";

/// How a router chooses the outside port of a connection.
#[derive(Clone, Copy)]
pub enum Nat {
    /// It keeps the inside port, so a hole can be punched.
    Cone,
    /// It draws a new one each time, so none can.
    Symmetric,
}

/// The namespaces, and the peers in them. A failing test prints their logs.
pub struct Internet {
    prefix: String,
    scratch: tempfile::TempDir,
    /// A host's place here is the last number of its address.
    hosts: Vec<String>,
    peers: BTreeMap<String, Child>,
    delay_lines: Vec<Child>,
}

impl Internet {
    /// `None` if the test must be skipped.
    pub fn new(test: &str) -> Option<Self> {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        if !has_root(test) || !has_tool(test, &["nft", "--version"]) {
            return None;
        }
        let number = MADE.fetch_add(1, Ordering::Relaxed);
        let mut internet = Self {
            prefix: format!("strew{}-{number}-", std::process::id()),
            scratch: tempfile::tempdir().unwrap(),
            hosts: vec!["unused".into()],
            peers: BTreeMap::new(),
            delay_lines: Vec::new(),
        };
        internet.add_host(SWITCH);
        internet.shell(SWITCH, "ip link add lan up type bridge");
        Some(internet)
    }

    /// Runs a script on a host, and gives what it printed.
    pub fn shell(&self, host: &str, script: &str) -> String {
        let output = self.command(host).args(["sh", "-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Adds a host on the internet that has no address yet.
    pub fn add_bare(&mut self, host: &str) {
        self.add_host(host);
        self.plug(host, SWITCH);
    }

    pub fn add_public(&mut self, host: &str) {
        self.add_bare(host);
        self.shell(host, &format!("ip address add {}/24 dev eth0", self.public_address(host)));
    }

    pub fn add_router(&mut self, router: &str, nat: Nat) {
        self.add_public(router);
        let ports = if matches!(nat, Nat::Symmetric) { "fully-random" } else { "" };
        // A router that answered a stranger's first packet with a reset would defeat the punch.
        let script = format!(
            "ip link add lan up type bridge; ip address add 192.168.1.1/24 dev lan
            echo 1 > /proc/sys/net/ipv4/ip_forward
            nft 'table ip home {{
                chain forwarded {{ type nat hook prerouting priority -100; }};
                chain leaving {{ type nat hook postrouting priority 100; oifname eth0 masquerade {ports}; }};
                chain own {{ type filter hook input priority 0; iifname eth0 ct state != established drop; }};
                chain passing {{ type filter hook forward priority 0; iifname eth0 ct state new ct status ! dnat drop; }};
            }}'"
        );
        self.shell(router, &script);
    }

    pub fn add_behind(&mut self, router: &str, host: &str) {
        self.add_host(host);
        self.plug_in_behind(router, host);
    }

    /// Adds a host, behind a router of its own that is named `HOST-router`.
    pub fn add_home(&mut self, host: &str, nat: Nat) {
        self.add_router(&format!("{host}-router"), nat);
        self.add_behind(&format!("{host}-router"), host);
    }

    /// Unplugs a host, and plugs it in behind a router.
    pub fn move_behind(&self, router: &str, host: &str) {
        self.shell(host, "ip link delete eth0");
        self.plug_in_behind(router, host);
    }

    /// Delays what passes between a host or a router and the internet, each way, and loses some.
    pub fn impair(&mut self, host: &str, delay: Duration, loss: f64) {
        let port = self.number(host);
        let script = format!(
            "ip link add line{port} up type bridge; ip link set port{port} master line{port}
            ip tuntap add near{port} mode tap; ip link set near{port} up master line{port}
            ip tuntap add far{port} mode tap; ip link set far{port} up master lan"
        );
        self.shell(SWITCH, &script);
        let arguments = format!(
            "near{port} far{port} --delay-ms={} --loss={loss} --seed={port}",
            delay.as_millis()
        );
        let mut command = self.command(SWITCH);
        command.args(["python3", &format!("{TOOLS}/delay_line.py")]).args(arguments.split(' '));
        self.delay_lines
            .push(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    }

    /// Cuts off the impaired hosts, and gives the share of their frames that was lost until now.
    pub fn end_delay_lines(&mut self) -> f64 {
        let (mut all_carried, mut all_lost) = (0.0, 0.0);
        for line in self.delay_lines.drain(..) {
            let counts = String::from_utf8(line.wait_with_output().unwrap().stdout).unwrap();
            let (carried, lost) = counts.trim().split_once(' ').unwrap();
            all_carried += carried.parse::<f64>().unwrap();
            all_lost += lost.parse::<f64>().unwrap();
        }
        all_lost / (all_carried + all_lost)
    }

    /// A program that runs `strew` on a host.
    pub fn strew_on(&self, host: &str) -> PathBuf {
        let path = self.scratch.path().join(format!("{host}.sh"));
        let script =
            format!("#!/bin/sh\nexec ip netns exec {}{host} '{STREW}' \"$@\"", self.prefix);
        // A file that this process has open for writing could not be run by a child of another test.
        let write = "printf '%s\\n' \"$1\" > \"$0\"; chmod +x \"$0\"";
        assert!(
            Command::new("sh")
                .args(["-ec", write])
                .arg(&path)
                .arg(script)
                .status()
                .unwrap()
                .success()
        );
        path
    }

    pub fn public_address(&self, host: &str) -> String {
        format!("198.51.100.{}", self.number(host))
    }

    pub fn home_address(&self, host: &str) -> String {
        format!("192.168.1.{}", self.number(host))
    }

    /// The bytes that a host has sent.
    pub fn sent_by(&self, host: &str) -> u64 {
        self.shell(host, "cat /sys/class/net/eth0/statistics/tx_bytes").trim().parse().unwrap()
    }

    /// Starts a peer that is named as its host, and does not wait for it.
    pub fn launch(&mut self, host: &str, program: impl AsRef<std::ffi::OsStr>, options: &[&str]) {
        let log = self.scratch.path().join(format!("{host}.log"));
        let mut command = self.command(host);
        command.arg(program).args(["run", "--stop-with-stdin", "--no-mdns", "--name", host]);
        command.arg("--dir").arg(self.scratch.path().join(host)).args(options);
        let log = File::options().create(true).append(true).open(log).unwrap();
        self.peers.insert(host.into(), command.stdin(Stdio::piped()).stderr(log).spawn().unwrap());
    }

    pub async fn start(&mut self, host: &str, options: &[&str]) -> Client {
        self.launch(host, STREW, options);
        self.client(host).await
    }

    /// Starts a peer by an invite from another, and waits until every peer is up.
    pub async fn join(&mut self, host: &str, inviter: &str, options: &[&str]) -> Client {
        let invite = self.client(inviter).await.invite().admin().await.unwrap();
        let client = self.start(host, &[&["--join", &invite], options].concat()).await;
        self.until_whole(host).await;
        client
    }

    pub async fn client(&self, host: &str) -> Client {
        let folder = self.scratch.path().join(host);
        let attach = || async { Client::attach(&folder).await.ok() };
        eventually(&format!("{host} answers"), PATIENCE, attach)
            .await
            .unwrap()
            .with_timeout(PATIENCE)
    }

    /// Runs `strew status` on a host's peer.
    pub async fn status(&self, host: &str, options: &[&str]) -> Ran {
        let mut command = Command::new(STREW);
        command.arg("--dir").arg(self.scratch.path().join(host)).args(options).arg("status");
        run(&mut command, &[]).await
    }

    /// The bucket `data`, through a host.
    pub async fn data(&self, host: &str) -> Bucket {
        self.client(host).await.bucket("data").unwrap()
    }

    /// Stops a host as a power cut does, so that nobody is told.
    pub fn cut_power(&mut self, host: &str) {
        self.shell(host, "ip link set eth0 down");
        self.kill(host);
    }

    pub fn kill(&mut self, host: &str) {
        let mut peer = self.peers.remove(host).unwrap();
        drop((peer.kill(), peer.wait()));
    }

    pub fn peak_resident_bytes(&self, host: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.peers[host].id()));
        let status = status.unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap() * 1024
    }

    pub fn log(&self, host: &str) -> String {
        std::fs::read_to_string(self.scratch.path().join(format!("{host}.log"))).unwrap_or_default()
    }

    /// Waits until a leader's status, as a host gets it, is as wanted.
    pub async fn until(&self, host: &str, what: &str, wanted: impl Fn(&Health) -> bool) -> Health {
        let client = self.client(host).await.with_timeout(Duration::from_secs(5));
        let look = || async {
            client.health().await.ok().filter(|health| !health.status.stale && wanted(health))
        };
        eventually(what, PATIENCE, look).await.unwrap()
    }

    /// Waits until every peer that runs is up.
    pub async fn until_whole(&self, host: &str) -> Health {
        let is_whole = |health: &Health| {
            let up = health.status.peers.iter().filter(|peer| peer.state == PeerState::Up);
            up.filter(|peer| self.peers.contains_key(&peer.name)).count() == self.peers.len()
        };
        self.until(host, "every peer is up", is_whole).await
    }

    /// Stores a new object with this many replicas through one host, and reads it through another.
    pub async fn share(&self, (writer, reader): (&str, &str), replicas: u8, size: usize) {
        let (bytes, bucket) = (noise(size, rand::random()), self.data(writer).await);
        let policy = Policy::replicas(replicas).unwrap();
        let put = || async { bucket.put("shared", bytes.clone()).policy(policy).await.ok() };
        eventually(&format!("{writer} stores an object"), PATIENCE, put).await.unwrap();
        assert_reads(&self.data(reader).await, "shared", &bytes).await;
    }

    fn command(&self, host: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("{}{host}", self.prefix)]);
        command
    }

    fn number(&self, host: &str) -> usize {
        self.hosts.iter().position(|known| known == host).unwrap()
    }

    fn add_host(&mut self, host: &str) {
        let name = format!("{}{host}", self.prefix);
        assert!(Command::new("ip").args(["netns", "add", &name]).status().unwrap().success());
        self.hosts.push(host.into());
        self.shell(host, "ip link set lo up");
    }

    fn plug(&self, host: &str, switch: &str) {
        let (port, prefix) = (self.number(host), &self.prefix);
        let link =
            format!("port{port} up master lan type veth peer name eth0 netns {prefix}{host}");
        self.shell(switch, &format!("ip link add {link}"));
        self.shell(host, "ip link set eth0 up");
    }

    fn plug_in_behind(&self, router: &str, host: &str) {
        self.plug(host, router);
        let address = self.home_address(host);
        self.shell(
            host,
            &format!("ip address add {address}/24 dev eth0; ip route add default via 192.168.1.1"),
        );
    }
}

impl Drop for Internet {
    fn drop(&mut self) {
        let children = self.peers.values_mut().chain(&mut self.delay_lines);
        children.for_each(|child| drop((child.kill(), child.wait())));
        for host in &self.hosts[1..] {
            if std::thread::panicking() && !self.log(host).is_empty() {
                eprintln!("--- {host}\n{}", self.log(host));
            }
            let name = format!("{}{host}", self.prefix);
            drop(Command::new("ip").args(["netns", "delete", &name]).output());
        }
    }
}

/// The peers that talk to some other only through a relay.
pub fn relayed(health: &Health) -> Vec<&str> {
    let peers = health.status.peers.iter().filter(|peer| health.peer(peer).reach == Reach::Relayed);
    let mut names: Vec<_> = peers.map(|peer| peer.name.as_str()).collect();
    names.sort_unstable();
    names
}

pub fn managers(health: &Health) -> usize {
    health.status.peers.iter().filter(|peer| peer.manager).count()
}
