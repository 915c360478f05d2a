//! One member of the fleet, and the service manager that keeps it running.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use strew_node::internals::attach_devices;
use strew_node::{Builder, Client, Error, Node, Result};
use strew_protocol::Address;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Fleet;
use crate::machine::{Backup, Machine, Mount, Process};
use crate::network::Interface;
use crate::rule::Rule;
use crate::trace;
use crate::world::{PeerSpec, Rights};

const RESTART_AFTER: Duration = Duration::from_secs(2);
/// A peer that has not stopped by then is killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// A call that is not back by then, as through a paused peer, is abandoned.
const GIVE_UP_AFTER: Duration = Duration::from_secs(120);
/// An invite ends by the zone's clocks, which a fault may step years ahead.
const INVITE_LASTS: Duration = Duration::from_secs(1000 * 365 * 86_400);

/// A machine, and the peer on it.
pub struct Peer {
    pub spec: PeerSpec,
    pub machine: Arc<Machine>,
    pub address: RefCell<Address>,
    pub standing: Cell<Standing>,
    /// Whether an operator has ever set out to remove it.
    pub may_be_removed: Cell<bool>,
    /// Small files that have rotted, as they were. An operator puts them back if the peer cannot start.
    pub sound_files: RefCell<Backup>,
    pub(super) is_held_down: watch::Sender<bool>,
    session: watch::Sender<Option<Session>>,
    has_joined: Cell<bool>,
}

/// Where a peer stands with the operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// It has not been turned on yet.
    Unused,
    Member,
    /// It is to be drained and removed.
    Leaving,
    /// It is gone for good, and the cluster has not been told.
    Destroyed,
    Removed,
}

/// A program's handle on the peer that it embeds. It ends with that process.
#[derive(Clone)]
pub struct Session {
    process: Arc<Process>,
    client: Client,
}

impl Session {
    /// Does some work inside the peer's process.
    pub async fn call<T>(&self, work: impl AsyncFnOnce(Client) -> Result<T>) -> Result<T> {
        let calling = timeout(GIVE_UP_AFTER, self.run(work));
        calling.await.unwrap_or_else(|_| Err(Error::outcome_unknown("the client gave up")))
    }

    /// As [`Self::call`], for as long as it takes.
    pub async fn run<T>(&self, work: impl AsyncFnOnce(Client) -> Result<T>) -> Result<T> {
        let result = self.process.run(async { work(self.client.clone()).await }).await;
        result.unwrap_or_else(|| Err(Error::outcome_unknown("the process ended")))
    }
}

impl Peer {
    pub(super) fn new(spec: PeerSpec, machine: Arc<Machine>, address: Address) -> Self {
        Self {
            spec,
            machine,
            address: address.into(),
            standing: Standing::Unused.into(),
            may_be_removed: false.into(),
            sound_files: RefCell::default(),
            is_held_down: watch::Sender::new(false),
            session: watch::Sender::new(None),
            has_joined: false.into(),
        }
    }

    pub fn name(&self) -> &str {
        &self.spec.name
    }

    /// Whether it should be running whenever no fault stops it.
    pub fn is_in_service(&self) -> bool {
        matches!(self.standing.get(), Standing::Member | Standing::Leaving)
    }

    pub fn has_joined(&self) -> bool {
        self.has_joined.get()
    }

    /// A session, if the peer has started.
    pub fn running(&self) -> Option<Session> {
        self.session.borrow().clone().filter(|session| !session.process.has_ended())
    }

    /// Waits until the peer has started.
    pub async fn session(&self) -> Session {
        let mut changes = self.session.subscribe();
        loop {
            match self.running() {
                Some(session) => return session,
                None => drop(changes.changed().await),
            }
        }
    }

    /// Does some work inside the peer's process, once it has started.
    pub async fn call<T>(&self, work: impl AsyncFnOnce(Client) -> Result<T>) -> Result<T> {
        let session = timeout(GIVE_UP_AFTER, self.session()).await;
        let session =
            session.map_err(|_| Error::unavailable(format!("{} is down", self.name())))?;
        session.call(work).await
    }

    /// Starts the peer whenever no fault holds it down. Nothing else may stop it, but its removal
    /// or a disk that it cannot start on.
    pub(super) async fn supervise(self: Rc<Self>, fleet: Rc<Fleet>) {
        loop {
            let builder = self.builder(&fleet).await;
            self.until_held_down(false).await;
            if !self.is_in_service() {
                return;
            }
            let process = self.machine.launch();
            let ending = process.run(self.run(builder, &process, &fleet)).await;
            let had_started = self.session.send_replace(None).is_some();
            if !process.has_ended() {
                self.machine.kill();
            }
            if let Some(Err(error)) = ending {
                trace::note(self.name(), format!("exits: {error:#}"));
                self.judge_exit(&error, !had_started && process.met_disk_error());
                sleep(RESTART_AFTER).await;
            }
        }
    }

    async fn run(&self, builder: Builder, process: &Arc<Process>, fleet: &Fleet) -> Result<()> {
        let interface = Interface {
            internet: fleet.internet.clone(),
            process: process.clone(),
            address: self.address.borrow().clone(),
        };
        let builder = builder.listen(interface.address.as_str());
        let builder =
            attach_devices(builder, Arc::new(Mount(process.clone())), Arc::new(interface));
        let node = tokio::select! {
            started = builder.start() => started?,
            () = self.until_held_down(true) => return Ok(()),
        };
        trace::note(self.name(), "has started");
        self.has_joined.set(true);
        self.session
            .send_replace(Some(Session { process: process.clone(), client: node.client() }));
        tokio::select! {
            stopped = node.stopped() => stopped,
            () = self.until_held_down(true) => {
                timeout(STOP_TIMEOUT, node.shutdown()).await.unwrap_or(Ok(()))
            }
        }
    }

    fn judge_exit(&self, error: &Error, is_the_disks_fault: bool) {
        let sound_files = self.sound_files.take();
        if self.may_be_removed.get() && format!("{error:#}").contains("removed") {
            self.standing.set(Standing::Removed);
        } else if !sound_files.is_empty() {
            trace::note("operator", format!("puts {}'s rotten files back", self.name()));
            self.machine.disk.lock().restore(&sound_files, |path| sound_files.contains_key(path));
        } else if self.has_joined() && !is_the_disks_fault {
            let error = error.clone().context(format!("{} stopped by itself", self.name()));
            trace::violate(Rule::Liveness.broken(error));
            self.standing.set(Standing::Destroyed);
        }
    }

    async fn until_held_down(&self, wanted: bool) {
        drop(self.is_held_down.subscribe().wait_for(|&is_held_down| is_held_down == wanted).await);
    }

    async fn builder(&self, fleet: &Fleet) -> Builder {
        let PeerSpec { name, zone, role, domain, capacity, tuning, .. } = &self.spec;
        let builder = Node::builder(name).name(name).zone(zone).role(*role).mdns(false);
        let builder = builder.repair_after(fleet.world.repair_after);
        let builder = builder.heat_window(fleet.world.heat_window);
        let builder = domain.iter().fold(builder, Builder::domain);
        let builder = capacity.iter().copied().fold(builder, Builder::capacity);
        let builder = builder.read_policy(tuning.read_policy);
        let builder = tuning
            .reliability
            .iter()
            .map(|chance| chance.get())
            .fold(builder, Builder::reliability);
        let builder = tuning.limits.readers.into_iter().fold(builder, Builder::max_readers);
        let builder = tuning.limits.writers.into_iter().fold(builder, Builder::max_writers);
        let degrees = tuning.location.into_iter().map(<(f64, f64)>::from);
        let builder = degrees.fold(builder, |builder, (north, east)| builder.location(north, east));
        if self.has_joined() {
            builder
        } else if fleet.peers[0].name() == name {
            builder.init()
        } else {
            builder.join(self.invite(fleet).await)
        }
    }

    /// A new one for each try, since a recovery may have lost the last.
    async fn invite(&self, fleet: &Fleet) -> String {
        let inviting = async |client: Client| {
            let invite = client.invite().expires(INVITE_LASTS);
            match self.spec.rights {
                Rights::Admin => invite.admin(),
                Rights::Member => invite,
                Rights::NoManage => invite.no_manage(),
                Rights::ReadOnly => invite.read_only(),
                Rights::OneBucket => invite.bucket(crate::FIRST_BUCKET),
            }
            .await
        };
        loop {
            match fleet.peers[0].session().await.call(&inviting).await {
                Ok(invite) => return invite,
                Err(_) => sleep(RESTART_AFTER).await,
            }
        }
    }
}
