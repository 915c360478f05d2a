//! Starts and stops real `strew` processes on loopback.

use crate::Usage;
use std::ffi::OsString;
use std::fs::OpenOptions;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use strew_node::{Client, Error, PeerState, Result, Status};
use tokio::time::Instant;

/// Generous, since many peers may share one slow machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// Polls `check` until it gives a value. On a timeout, the error says `what` did not happen.
pub async fn eventually<T, F: Future<Output = Option<T>>>(
    what: &str,
    timeout: Duration,
    mut check: impl FnMut() -> F,
) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(value) = check().await {
            return Ok(value);
        } else if began.elapsed() >= timeout {
            return Err(Error::other(format!("timed out after {timeout:?}, waiting until {what}")));
        }
        tokio::time::sleep(
            (began.elapsed() / 10).clamp(Duration::from_millis(20), Duration::from_millis(250)),
        )
        .await;
    }
}

/// The peers of one cluster. Dropping it kills them, and leaves their folders.
#[derive(Debug)]
pub struct Cluster {
    program: PathBuf,
    root: PathBuf,
    pub peers: Vec<Peer>,
}

impl Cluster {
    /// A cluster with no peers yet, which runs `program` and keeps folders and logs under `root`.
    pub fn new(program: impl Into<PathBuf>, root: impl Into<PathBuf>) -> Self {
        Self { program: program.into(), root: root.into(), peers: Vec::new() }
    }

    /// Describes a peer of this cluster without starting it.
    pub fn prepare(&self, name: &str, options: &[impl AsRef<str>]) -> Peer {
        let mut options: Vec<String> =
            options.iter().map(|option| option.as_ref().to_owned()).collect();
        if !options.iter().any(|option| option.starts_with("--listen")) {
            options.push("--listen=/ip4/127.0.0.1/tcp/0".into());
        }
        let (folder, log) = (self.root.join(name), self.root.join(format!("{name}.log")));
        Peer {
            name: name.into(),
            folder,
            log,
            options,
            environment: Vec::new(),
            program: self.program.clone(),
            process: None,
        }
    }

    /// Starts peers with these names and `strew run` options, and waits until they answer.
    /// The very first founds the cluster, and all are admins.
    pub async fn add<N: AsRef<str>, O: AsRef<str>>(
        &mut self,
        peers: impl IntoIterator<Item = (N, Vec<O>)>,
    ) -> Result<()> {
        let peers: Vec<_> = peers
            .into_iter()
            .map(|(name, options)| self.prepare(name.as_ref(), &options))
            .collect();
        self.enrol(peers).await
    }

    /// As [`Self::add`], for peers from [`Self::prepare`].
    pub async fn enrol(&mut self, peers: Vec<Peer>) -> Result<()> {
        let (first_new, mut invite) = (self.peers.len(), None);
        for mut peer in peers {
            if self.peers.is_empty() {
                peer.start_with(&["--init"])?;
                peer.ready().await?;
            } else {
                if invite.is_none() {
                    invite =
                        Some(self.client().await?.with_timeout(PATIENCE).invite().admin().await?);
                }
                peer.join(invite.as_deref().unwrap_or_default())?;
            }
            self.peers.push(peer);
        }
        for peer in &mut self.peers[first_new..] {
            peer.ready().await?;
        }
        Ok(())
    }

    /// A client of the first peer that is running.
    pub async fn client(&self) -> Result<Client> {
        self.running()
            .next()
            .ok_or_else(|| Error::unavailable("no peer is running"))?
            .client()
            .await
    }

    /// The peers that were started and not stopped.
    pub fn running(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().filter(|peer| peer.process.is_some())
    }

    pub fn peer(&mut self, name: &str) -> Result<&mut Peer> {
        self.peers
            .iter_mut()
            .find(|peer| peer.name == name)
            .ok_or_else(|| Error::not_found(format!("there is no peer {name}")))
    }

    /// Waits for a status, fresh from the managers, that `wanted` accepts.
    pub async fn until(&self, what: &str, wanted: impl Fn(&Status) -> bool) -> Result<Status> {
        let fresh = || async {
            self.client()
                .await
                .ok()?
                .status()
                .await
                .ok()
                .filter(|status| !status.stale && wanted(status))
        };
        eventually(what, PATIENCE, fresh).await
    }

    /// Waits until every running peer is up, and every seat is filled.
    pub async fn settle(&self) -> Result<Status> {
        let settled = |status: &Status| {
            let is_up = |peer: &Peer| {
                status
                    .peers
                    .iter()
                    .any(|listed| listed.name == peer.name && listed.state == PeerState::Up)
            };
            let is_seated = |zone: &strew_node::ZoneStatus| {
                let members: Vec<_> = status
                    .peers
                    .iter()
                    .filter(|peer| peer.zone == zone.name && !peer.rights.limited)
                    .collect();
                members.iter().filter(|peer| peer.manager).count()
                    == strew_placement::seats_for(members.len())
            };
            self.running().all(is_up) && status.zones.iter().all(is_seated)
        };
        self.until("every peer is up and every seat is filled", settled).await
    }
}

/// One `strew run` process and its folder. Dropping it kills the process.
#[derive(Debug)]
pub struct Peer {
    pub name: String,
    pub folder: PathBuf,
    /// Where its output goes, across restarts.
    pub log: PathBuf,
    /// Its options, from the next start on.
    pub options: Vec<String>,
    pub environment: Vec<(OsString, OsString)>,
    program: PathBuf,
    process: Option<Child>,
}

impl Peer {
    /// Starts it again on its folder, and waits until it answers.
    pub async fn start(&mut self) -> Result<()> {
        self.start_with(&[])?;
        self.ready().await
    }

    /// Runs another `strew` binary on the same folder, from the next start on.
    pub fn set_program(&mut self, program: impl Into<PathBuf>) {
        self.program = program.into();
    }

    /// Starts it with an invite, and does not wait. A command line would show the invite to every user.
    pub fn join(&mut self, invite: &str) -> Result<()> {
        self.environment.push(("STREW_JOIN".into(), invite.into()));
        let started = self.start_with(&[]);
        self.environment.pop();
        started
    }

    /// Starts it with further options, and does not wait.
    pub fn start_with(&mut self, extra: &[&str]) -> Result<()> {
        self.kill();
        let log = OpenOptions::new().create(true).append(true).open(&self.log)?;
        let mut command = self.command();
        command
            .args(["run", "--no-mdns", "--stop-with-stdin", "--name", &self.name])
            .args(&self.options)
            .args(extra);
        // In a group of its own, so that Ctrl-C reaches only whoever cleans up.
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log).process_group(0);
        let started = command.spawn().map_err(|error| {
            Error::other(error).context(format!("cannot run {}", self.program.display()))
        });
        self.process = Some(started?);
        Ok(())
    }

    /// The `strew` command for this peer's folder, free of the caller's own settings.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.program);
        let inherited = std::env::vars_os().map(|(name, _)| name);
        for name in inherited
            .filter(|name| name.as_encoded_bytes().starts_with(b"STREW_") && name != "STREW_LOG")
        {
            command.env_remove(name);
        }
        command.envs(self.environment.iter().cloned()).arg("--dir").arg(&self.folder);
        command
    }

    /// Waits until it answers on its socket.
    pub async fn ready(&mut self) -> Result<()> {
        let began = Instant::now();
        while Client::attach_within(&self.folder, Duration::from_millis(100)).await.is_err() {
            if self.exit_status().is_some() || began.elapsed() > PATIENCE {
                return Err(Error::other(format!("{} did not start", self.name))
                    .note(self.log_text().trim_end()));
            }
        }
        Ok(())
    }

    pub async fn client(&self) -> Result<Client> {
        Client::attach(&self.folder).await
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn pid(&self) -> Option<Pid> {
        self.process.as_ref().map(Pid::from_child)
    }

    /// Ends it with SIGKILL, and waits for that.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            drop((process.kill(), process.wait()));
        }
    }

    /// Ends it with SIGTERM, and gives its exit status.
    pub async fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::TERM)?;
        self.exited().await
    }

    /// Waits for it to end by itself.
    pub async fn exited(&mut self) -> Result<ExitStatus> {
        eventually(&format!("{} has stopped", self.name), PATIENCE, || {
            std::future::ready(self.exit_status())
        })
        .await
    }

    /// Its exit status, if it has just been found to have ended.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.process.as_mut()?.try_wait().ok()??;
        self.process = None;
        Some(status)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        let pid =
            self.pid().ok_or_else(|| Error::other(format!("{} is not running", self.name)))?;
        kill_process(pid, signal).map_err(Error::other)
    }

    /// The most memory that it has had resident, where the system tells.
    pub fn peak_resident_bytes(&self) -> Option<u64> {
        Usage::of(self.process.as_ref()?.id()).map(|usage| usage.peak_bytes)
    }

    pub fn usage(&self) -> Option<Usage> {
        Usage::of(self.process.as_ref()?.id())
    }

    pub fn log_text(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.kill();
    }
}
