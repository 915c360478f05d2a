//! Carries faults out on a running cluster, and undoes them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;
use rustix::process::{Resource, Signal, getrlimit};
use strew_node::{Error, Result};

use super::backup::Backup;
use super::damage::{flip_bytes, limit_files, tear, wipe};
use super::scenario::{FaultKind, LEADER, MANAGERS, Release, matches};
use super::schedule::Fault;
use super::uploads::OpenUpload;
use super::{Network, Programs, Rule, Scenario, Violation, Wiring, conditions, logs};
use crate::{Cluster, Machine, Peer};

const INVITE_LASTS: Duration = Duration::from_secs(1000 * 365 * 86_400);

/// How long a peer that is about to be upgraded gets to list its outbox.
const OUTBOX_TIMEOUT: Duration = Duration::from_secs(2);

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
    /// The peers that are on the old release.
    pub old: BTreeSet<String>,
    pub uploads: Vec<OpenUpload>,
    pub queued_at_upgrade: usize,
    pub violations: Vec<Violation>,
    programs: &'a Programs,
    wiring: Option<&'a dyn Wiring>,
    /// `None` if no fault needs them, so that such a run needs no C compiler.
    machines: Option<BTreeMap<String, Machine>>,
    /// How long each peer's log was when a fault last started it.
    started_at: BTreeMap<String, usize>,
    active: Vec<Active>,
    backups_taken: usize,
    rng: StdRng,
}

/// Whom `leader` and `managers` stand for.
#[derive(Clone, Default)]
pub struct Roles {
    pub leader: String,
    pub managers: Vec<String>,
}

/// A fault that has begun and not ended.
pub struct Active {
    fault: Fault,
    /// What a restore will put back.
    images: Vec<Image>,
}

/// A peer's folder at one moment, and the release that it then ran.
struct Image {
    peer: String,
    release: Release,
    backup: Backup,
}

impl<'a> Stage<'a> {
    pub async fn set_up(
        scenario: &'a Scenario,
        seed: u64,
        programs: &'a Programs,
        wiring: Option<&'a dyn Wiring>,
        folder: &Path,
    ) -> Result<Self> {
        let faults = scenario.schedule(seed);
        let mut stage = Self {
            scenario,
            cluster: Cluster::new(&programs.current, folder),
            network: Network::new(seed),
            invite: String::new(),
            leaving: BTreeSet::new(),
            destroyed: BTreeSet::new(),
            draining: BTreeSet::new(),
            old: scenario.old_peers().into_iter().collect(),
            uploads: Vec::new(),
            queued_at_upgrade: 0,
            violations: Vec::new(),
            programs,
            wiring,
            machines: faults.iter().any(|fault| fault.kind.needs_machine()).then(BTreeMap::new),
            started_at: BTreeMap::new(),
            active: Vec::new(),
            backups_taken: 0,
            rng: StdRng::seed_from_u64(!seed),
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
        stage.check_machines()?;
        stage.cluster.settle().await?;
        // Removing an admin ends its invites.
        let leavers = faults.iter().filter(|fault| fault.kind == FaultKind::Leave);
        let leavers: Vec<_> = leavers.flat_map(|fault| &fault.peers).collect();
        let stays = |peer: &&Peer| !leavers.iter().any(|pattern| matches(pattern, &peer.name));
        let inviter = match stage.cluster.peers.iter().find(stays) {
            Some(peer) => peer.client().await?,
            None => stage.cluster.client().await?,
        };
        let inviting = inviter.with_timeout(Duration::from_secs(60)).invite().admin();
        // An invite ends by the zone's clocks, which a fault may step years ahead together.
        stage.invite = inviting.expires(INVITE_LASTS).await?;
        Ok(stage)
    }

    /// Starts a fault, and gives it back with its peers named outright.
    pub async fn begin(&mut self, mut fault: Fault, roles: &Roles) -> Result<Fault> {
        self.notice_deaths();
        if fault.kind == FaultKind::Join {
            for name in &fault.peers {
                let mut peer = self.cluster.prepare(
                    name,
                    &[&self.scenario.options[..], &[format!("--join={}", self.invite)]].concat(),
                );
                self.wire_up(&mut peer, &self.names()).await?;
                self.cluster.peers.push(peer);
                self.start(name)?;
            }
            self.apply_conditions()?;
            return Ok(fault);
        }
        fault.peers = self.resolve(&fault.peers, roles);
        let mut images = Vec::new();
        for name in &fault.peers {
            if matches!(fault.kind, FaultKind::Restore | FaultKind::RestoreManagers) {
                images.push(self.take_image(name).await?);
            } else {
                self.strike(fault.kind, name).await?;
            }
        }
        if !fault.kind.is_instant() {
            self.active.push(Active { fault: fault.clone(), images });
        }
        self.apply_conditions()?;
        Ok(fault)
    }

    /// Ends the faults that are over by `now_s`.
    pub fn end_faults(&mut self, now_s: f64) -> Result<()> {
        self.notice_deaths();
        let is_over = |active: &mut Active| active.fault.until_s <= now_s;
        let ended: Vec<_> = self.active.extract_if(.., is_over).collect();
        // First, so that a peer starts on the disk and the clock that it is now to have.
        self.apply_conditions()?;
        for Active { fault, images } in ended {
            for name in &fault.peers {
                self.undo(fault.kind, name)?;
            }
            if fault.kind == FaultKind::Restore {
                self.restore(images, &BTreeSet::new())?;
            }
        }
        Ok(())
    }

    /// Takes out a restore of the managers that is due, which is the director's to end.
    pub fn due_restore_of_managers(&mut self, now_s: f64) -> Option<Active> {
        let is_due = |Active { fault, .. }: &Active| {
            fault.kind == FaultKind::RestoreManagers && fault.until_s <= now_s
        };
        let at = self.active.iter().position(is_due)?;
        Some(self.active.remove(at))
    }

    /// Restarts the managers from their copies. Those among `holders` get only their catalogs back,
    /// since no store outlives the loss of what several holders took in.
    pub fn restore_managers(&mut self, due: Active, holders: &BTreeSet<String>) -> Result<()> {
        let mut images = due.images;
        images.retain(|image| !self.leaving.contains(&image.peer));
        self.restore(images, holders)
    }

    pub fn next_end_s(&self) -> Option<f64> {
        self.active.iter().map(|active| active.fault.until_s).min_by(f64::total_cmp)
    }

    /// Nothing may stop a peer but a fault, its own removal, or a start on a disk that fails.
    pub fn notice_deaths(&mut self) {
        for at in 0..self.cluster.peers.len() {
            let Some(status) = self.cluster.peers[at].exit_status() else { continue };
            let peer = &self.cluster.peers[at];
            let is_excused = self.leaving.contains(&peer.name)
                || self.is_under(&peer.name, FaultKind::stops_gently)
                || self.is_under(&peer.name, FaultKind::fails_writes)
                    && self.is_starting(&peer.name);
            if !is_excused {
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

    /// The peers that patterns stand for. A peer that is itself named `managers` is meant by it.
    fn resolve(&self, patterns: &[String], roles: &Roles) -> Vec<String> {
        let names = self.names();
        let means = |pattern: &str, name: &String| match pattern {
            LEADER => *name == roles.leader,
            MANAGERS if names.iter().all(|name| name != MANAGERS) => roles.managers.contains(name),
            _ => matches(pattern, name),
        };
        let is_struck = |name: &&String| {
            patterns.iter().any(|pattern| means(pattern, name)) && !self.destroyed.contains(*name)
        };
        names.iter().filter(is_struck).cloned().collect()
    }

    async fn wire_up(&mut self, peer: &mut Peer, others: &[String]) -> Result<()> {
        for other in others {
            self.network.shape(&peer.name, other, self.scenario.shape(&peer.name, other));
            self.network.shape(other, &peer.name, self.scenario.shape(other, &peer.name));
        }
        peer.set_program(self.programs.of(self.release_of(&peer.name))?);
        if let Some(machines) = &mut self.machines {
            machines.insert(peer.name.clone(), Machine::attach(peer)?);
        }
        match self.wiring {
            Some(wiring) => wiring.attach(peer),
            None => Ok(self.network.attach(peer).await?),
        }
    }

    /// A static binary ignores a preloaded library, and would pass by meeting no fault.
    fn check_machines(&self) -> Result<()> {
        let is_spared = |peer: &&Peer| self.machines.is_some() && !Machine::is_in_effect(peer);
        self.cluster.running().find(is_spared).map_or(Ok(()), |peer| {
            Err(Error::invalid(format!("{} did not load the disk and clock faults", peer.name))
                .note("they need a dynamically linked strew"))
        })
    }

    async fn strike(&mut self, kind: FaultKind, name: &str) -> Result<()> {
        if kind == FaultKind::Upgrade && self.old.contains(name) {
            let client = self.cluster.peer(name)?.client();
            let listing = async { client.await?.outbox().await };
            if let Ok(Ok(queued)) = tokio::time::timeout(OUTBOX_TIMEOUT, listing).await {
                self.queued_at_upgrade += queued.len();
            }
            self.set_release(name, Release::Current)?;
        }
        let peer = self.cluster.peer(name)?;
        if kind.stops_gently() {
            drop(peer.signal(Signal::TERM));
        } else if kind.keeps_down() || kind == FaultKind::Destroy {
            peer.kill();
        }
        match kind {
            FaultKind::Pause => drop(peer.signal(Signal::STOP)),
            FaultKind::FullDisk => limit_files(peer, Some(0)),
            FaultKind::NewAddress => match self.wiring {
                Some(wiring) => wiring.attach(peer)?,
                None => self.network.attach(peer).await?,
            },
            FaultKind::FlipBytes => flip_bytes(&peer.folder, &mut self.rng),
            FaultKind::TearDatabase => tear(&peer.folder, &mut self.rng),
            FaultKind::LoseDisk => wipe(&peer.folder),
            FaultKind::Destroy => {
                wipe(&peer.folder);
                self.destroyed.insert(name.into());
            }
            FaultKind::Drain => drop(self.draining.insert(name.into())),
            FaultKind::Leave => drop(self.leaving.insert(name.into())),
            // The rest only stop the peer, or work through `apply_conditions`.
            _ => {}
        }
        Ok(())
    }

    fn undo(&mut self, kind: FaultKind, name: &str) -> Result<()> {
        match kind {
            _ if self.destroyed.contains(name) => {}
            FaultKind::Pause => self.resume(name)?,
            FaultKind::FullDisk => {
                limit_files(self.cluster.peer(name)?, getrlimit(Resource::Fsize).current);
            }
            FaultKind::Drain => drop(self.draining.remove(name)),
            _ if kind.keeps_down() => self.start(name)?,
            // It may have refused to run on that disk, and a supervisor would try again.
            _ if kind.fails_writes() && self.is_starting(name) => self.start(name)?,
            _ => {}
        }
        Ok(())
    }

    async fn take_image(&mut self, name: &str) -> Result<Image> {
        self.backups_taken += 1;
        let backup = Backup::take(self.cluster.peer(name)?, self.backups_taken).await?;
        self.resume(name)?;
        Ok(Image { peer: name.into(), release: self.release_of(name), backup })
    }

    /// All go down before any comes back, so that none can catch up from another.
    fn restore(&mut self, mut images: Vec<Image>, catalog_only: &BTreeSet<String>) -> Result<()> {
        images.retain(|image| !self.destroyed.contains(&image.peer));
        for image in &images {
            self.cluster.peer(&image.peer)?.kill();
        }
        for Image { peer, release, backup } in images {
            let folder = &self.cluster.peer(&peer)?.folder;
            if catalog_only.contains(&peer) {
                backup.restore_catalog(folder)?;
            } else {
                backup.restore(folder)?;
                self.set_release(&peer, release)?;
            }
            self.start(&peer)?;
        }
        Ok(())
    }

    /// Starts a peer, unless a fault still keeps it down.
    fn start(&mut self, name: &str) -> Result<()> {
        if self.is_under(name, FaultKind::keeps_down) {
            return Ok(());
        }
        let peer = self.cluster.peer(name)?;
        peer.kill();
        self.started_at.insert(name.into(), peer.log_text().len());
        peer.start_with(&[])
    }

    /// Lets a peer go on, unless a fault still keeps it paused.
    fn resume(&mut self, name: &str) -> Result<()> {
        if !self.is_under(name, |kind| kind == FaultKind::Pause) {
            drop(self.cluster.peer(name)?.signal(Signal::CONT));
        }
        Ok(())
    }

    fn is_under(&self, name: &str, kinds: fn(FaultKind) -> bool) -> bool {
        self.active.iter().any(|Active { fault, .. }| kinds(fault.kind) && fault.strikes(name))
    }

    fn is_starting(&self, name: &str) -> bool {
        let peer = self.cluster.peers.iter().find(|peer| peer.name == name);
        peer.zip(self.started_at.get(name))
            .is_some_and(|(peer, &at)| !logs::came_up_since(peer, at))
    }

    fn release_of(&self, name: &str) -> Release {
        if self.old.contains(name) { Release::Old } else { Release::Current }
    }

    fn set_release(&mut self, name: &str, release: Release) -> Result<()> {
        match release {
            Release::Old => self.old.insert(name.into()),
            Release::Current => self.old.remove(name),
        };
        self.cluster.peer(name)?.set_program(self.programs.of(release)?);
        Ok(())
    }

    fn apply_conditions(&self) -> Result<()> {
        let active: Vec<_> = self.active.iter().map(|active| &active.fault).collect();
        let names = self.names();
        for (from, to) in names.iter().flat_map(|from| names.iter().map(move |to| (from, to))) {
            let mut shape = self.scenario.shape(from, to);
            shape.delay += conditions::added_delay(&active, from, to);
            self.network.shape(from, to, shape);
            let condition = conditions::link(&active, from, to);
            match self.wiring {
                Some(wiring) => wiring.set(from, to, condition)?,
                None => self.network.set(from, to, condition),
            }
        }
        for (name, machine) in self.machines.iter().flatten() {
            machine.set_disk(conditions::disk(&active, name))?;
            machine.set_clock(conditions::clock_offset_s(&active, name))?;
        }
        Ok(())
    }
}
