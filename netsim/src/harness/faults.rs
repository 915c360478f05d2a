//! Carries faults out on a running cluster, and undoes them.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use rustix::process::{Resource, Rlimit, Signal, getrlimit, prlimit};
use strew_node::{Client, PeerState, Result};

use super::scenario::{FaultKind, matches};
use super::schedule::Fault;
use super::{Condition, Network, Rule, Scenario, Violation};
use crate::{Cluster, Peer};

const FLIPPED_FILES: usize = 4;

/// The cluster, its network, and what is being done to them.
pub struct Stage<'a> {
    pub scenario: &'a Scenario,
    pub cluster: Cluster,
    pub network: Network,
    /// Made up front, since a joiner may come when there is no leader to ask.
    pub invite: String,
    /// The peers that are being drained and removed, or that were destroyed.
    pub leaving: BTreeSet<String>,
    pub destroyed: BTreeSet<String>,
    pub draining: BTreeSet<String>,
    pub violations: Vec<Violation>,
    active: Vec<Fault>,
    rng: StdRng,
}

impl<'a> Stage<'a> {
    pub async fn set_up(
        scenario: &'a Scenario,
        seed: u64,
        program: &Path,
        folder: &Path,
    ) -> Result<Self> {
        let (leaving, destroyed, draining, violations, active, invite) = Default::default();
        let (cluster, network, rng) =
            (Cluster::new(program, folder), Network::new(seed), StdRng::seed_from_u64(!seed));
        let mut stage = Self {
            scenario,
            cluster,
            network,
            invite,
            leaving,
            destroyed,
            draining,
            violations,
            active,
            rng,
        };
        let mut peers = Vec::new();
        for (name, options) in scenario.founders() {
            peers.push(stage.cluster.prepare(&name, &options));
        }
        let names: Vec<_> = peers.iter().map(|peer| peer.name.clone()).collect();
        for peer in &mut peers {
            stage.wire_up(peer, &names).await?;
        }
        stage.cluster.enrol(peers).await?;
        stage.cluster.settle().await?;
        // Removing an admin ends its invites.
        let faults = scenario.schedule(seed);
        let leavers = faults.iter().filter(|fault| fault.kind == FaultKind::Leave);
        let leavers: Vec<_> = leavers.flat_map(|fault| &fault.peers).collect();
        let stays = |peer: &&Peer| !leavers.iter().any(|pattern| matches(pattern, &peer.name));
        let inviter = match stage.cluster.peers.iter().find(stays) {
            Some(peer) => peer.client().await?,
            None => stage.cluster.client().await?,
        };
        stage.invite = inviter.with_timeout(Duration::from_secs(60)).invite().admin().await?;
        Ok(stage)
    }

    /// Starts a fault, and gives it back with its peers named outright.
    pub async fn begin(&mut self, mut fault: Fault, leader: &str) -> Result<Fault> {
        self.notice_deaths();
        if fault.kind == FaultKind::Join {
            for name in &fault.peers {
                let mut peer = self.cluster.prepare(
                    name,
                    &[&self.scenario.options[..], &[format!("--join={}", self.invite)]].concat(),
                );
                self.wire_up(&mut peer, &self.names()).await?;
                peer.start_with(&[])?;
                self.cluster.peers.push(peer);
            }
            self.apply_to_links();
            return Ok(fault);
        }
        let is_named = |name: &String| {
            fault
                .peers
                .iter()
                .any(|pattern| matches(if pattern == "leader" { leader } else { pattern }, name))
        };
        fault.peers = self
            .names()
            .into_iter()
            .filter(|name| is_named(name) && !self.destroyed.contains(name))
            .collect();
        for name in &fault.peers {
            self.strike(fault.kind, name).await?;
        }
        if !fault.kind.is_instant() {
            self.active.push(fault.clone());
        }
        self.apply_to_links();
        Ok(fault)
    }

    /// Ends the faults that are over by `now_s`.
    pub fn end_faults(&mut self, now_s: f64) -> Result<()> {
        self.notice_deaths();
        let ended: Vec<_> = self.active.extract_if(.., |fault| fault.until_s <= now_s).collect();
        for (kind, name) in
            ended.iter().flat_map(|fault| fault.peers.iter().map(|name| (fault.kind, name)))
        {
            let is_held = |kinds: fn(FaultKind) -> bool| {
                self.active.iter().any(|other| kinds(other.kind) && other.peers.contains(name))
            };
            let (still_down, still_paused) =
                (is_held(keeps_down), is_held(|kind| kind == FaultKind::Pause));
            let peer = self.cluster.peer(name)?;
            match kind {
                _ if self.destroyed.contains(name) => {}
                FaultKind::Pause if !still_paused => drop(peer.signal(Signal::CONT)),
                FaultKind::FullDisk => limit_files(peer, getrlimit(Resource::Fsize).current),
                FaultKind::Drain => drop(self.draining.remove(name)),
                _ if keeps_down(kind) && !still_down => peer.start_with(&[])?,
                _ => {}
            }
        }
        self.apply_to_links();
        Ok(())
    }

    pub fn next_end_s(&self) -> Option<f64> {
        self.active.iter().map(|fault| fault.until_s).min_by(f64::total_cmp)
    }

    /// Nothing may stop a peer but a fault, or its own removal.
    pub fn notice_deaths(&mut self) {
        for peer in &mut self.cluster.peers {
            let is_stopping = self
                .active
                .iter()
                .any(|fault| fault.kind == FaultKind::Restart && fault.peers.contains(&peer.name));
            if let Some(status) =
                peer.exit_status().filter(|_| !is_stopping && !self.leaving.contains(&peer.name))
            {
                let last_words =
                    peer.log_text().lines().rev().take(3).collect::<Vec<_>>().join(" | ");
                self.violations.push(
                    Rule::Liveness.broken(format!(
                        "{} stopped by itself ({status}): {last_words}",
                        peer.name
                    )),
                );
            }
        }
    }

    pub fn names(&self) -> Vec<String> {
        self.cluster.peers.iter().map(|peer| peer.name.clone()).collect()
    }

    async fn wire_up(&mut self, peer: &mut Peer, others: &[String]) -> Result<()> {
        for other in others {
            self.network.shape(&peer.name, other, self.scenario.shape(&peer.name, other));
            self.network.shape(other, &peer.name, self.scenario.shape(other, &peer.name));
        }
        Ok(self.network.attach(peer).await?)
    }

    async fn strike(&mut self, kind: FaultKind, name: &str) -> Result<()> {
        let peer = self.cluster.peer(name)?;
        if keeps_down(kind) && kind != FaultKind::Restart || kind == FaultKind::Destroy {
            peer.kill();
        }
        match kind {
            FaultKind::Restart => drop(peer.signal(Signal::TERM)),
            FaultKind::Pause => drop(peer.signal(Signal::STOP)),
            FaultKind::FullDisk => limit_files(peer, Some(0)),
            FaultKind::NewAddress => self.network.attach(peer).await?,
            FaultKind::FlipBytes => flip_bytes(&peer.folder, &mut self.rng),
            FaultKind::TearDatabase => tear(&peer.folder, &mut self.rng),
            FaultKind::LoseDisk => wipe(&peer.folder),
            FaultKind::Destroy => {
                wipe(&peer.folder);
                self.destroyed.insert(name.into());
            }
            FaultKind::Drain => drop(self.draining.insert(name.into())),
            FaultKind::Leave => drop(self.leaving.insert(name.into())),
            FaultKind::Kill
            | FaultKind::Join
            | FaultKind::Partition
            | FaultKind::CutOut
            | FaultKind::CutIn
            | FaultKind::Stall => {}
        }
        Ok(())
    }

    /// Faults overlap, so each link's condition is worked out afresh from all that are active.
    fn apply_to_links(&self) {
        let names = self.names();
        for (from, to) in names.iter().flat_map(|from| names.iter().map(move |to| (from, to))) {
            let effect = |fault: &Fault| match (
                fault.kind,
                fault.peers.contains(from),
                fault.peers.contains(to),
            ) {
                (FaultKind::Partition, true, false) | (FaultKind::Partition, false, true) => {
                    Some(Condition::Cut)
                }
                (FaultKind::CutOut, true, false) | (FaultKind::CutIn, false, true) => {
                    Some(Condition::Cut)
                }
                (FaultKind::Stall, true, false) | (FaultKind::Stall, false, true) => {
                    Some(Condition::Stalled)
                }
                _ => None,
            };
            let worst = self
                .active
                .iter()
                .filter_map(effect)
                .max_by_key(|&condition| condition == Condition::Cut);
            self.network.set(from, to, worst.unwrap_or_default());
        }
    }
}

/// Takes one step in each drain and departure, as an operator who keeps retrying would.
pub async fn operate(client: &Client, draining: &BTreeSet<String>, leaving: &BTreeSet<String>) {
    for peer in client.status().await.into_iter().flat_map(|status| status.peers) {
        let name = &peer.name;
        if leaving.contains(name) || draining.contains(name) {
            let is_empty =
                client.drain(name).await.is_ok_and(|left| left.objects == 0 && !left.manager);
            if is_empty && leaving.contains(name) {
                drop(client.remove(name).await);
            }
        } else if peer.state == PeerState::Draining {
            drop(client.cancel_drain(name).await);
        }
    }
}

fn keeps_down(kind: FaultKind) -> bool {
    matches!(
        kind,
        FaultKind::Kill
            | FaultKind::Restart
            | FaultKind::LoseDisk
            | FaultKind::TearDatabase
            | FaultKind::NewAddress
    )
}

/// With a limit of 0 every write fails, which is harsher than a full disk and needs no root.
fn limit_files(peer: &Peer, current: Option<u64>) {
    if let Some(pid) = peer.pid() {
        let _ =
            prlimit(Some(pid), Resource::Fsize, Rlimit { current, ..getrlimit(Resource::Fsize) });
    }
}

fn wipe(folder: &Path) {
    drop((
        fs::remove_dir_all(folder.join("groups")),
        fs::remove_file(folder.join("groups.redb")),
        fs::remove_file(folder.join("catalog.redb")),
    ));
}

fn tear(folder: &Path, rng: &mut StdRng) {
    for name in ["groups.redb", "catalog.redb"] {
        let torn = fs::File::options().write(true).open(folder.join(name));
        drop(torn.and_then(|file| file.set_len(rng.random_range(0..=file.metadata()?.len() / 2))));
    }
}

/// A file may be erased at any moment, so failures here mean nothing.
fn flip_bytes(folder: &Path, rng: &mut StdRng) {
    for entry in
        folder.join("groups").read_dir().into_iter().flatten().flatten().sample(rng, FLIPPED_FILES)
    {
        drop(fs::File::options().read(true).write(true).open(entry.path()).and_then(|file| {
            let (offset, mut byte) = (rng.random_range(0..=file.metadata()?.len() / 2), [0]);
            file.read_exact_at(&mut byte, offset)?;
            file.write_all_at(&[!byte[0]], offset)
        }));
    }
}
