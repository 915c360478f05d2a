//! Builds a running peer out of its parts, and takes it apart again.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use strew_protocol::{Address, Error, Limits, Name, Profile, Quota, ReadPolicy, Result};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::catalog::{self, Catalogs, Popularity, RaftSupervisor, Subscribers};
use crate::cluster::{ClusterView, Liveness};
use crate::control::{self, Operations};
use crate::disk::Groups;
use crate::enrol::{self, Entry};
use crate::folder::{self, Folder, Settings};
use crate::holder::{self, CommitResolver, HeartbeatSender, Rebuilder, Scrubber, VitalsReporter};
use crate::host;
use crate::leader::{
    self, Adapter, DependenceCounter, HeatTracker, Mover, Recoder, Repairer, ZoneReporter,
};
use crate::net::{self, Driver, Net, Network, Proxy, Route};
use crate::outbox::{Forwarder, Outbox};
use crate::recovery::Recovery;
use crate::storage::{Ballast, DiskMonitor, Volume};
use crate::tasks::{Tasks, Workers, blocking};
use crate::throttle::Throttle;
use crate::transfer::{Reader, Writer};

const DEFAULT_OUTBOX_BYTES: u64 = 1 << 30;

/// How a peer is to run.
#[derive(Debug, Clone)]
pub struct Config {
    pub folder: PathBuf,
    pub entry: Entry,
    pub zone: Option<Name>,
    /// The options that are remembered. What is left out keeps its earlier value.
    pub settings: Settings,
    /// Whether to start even if the remembered options are lost.
    pub reset_settings: bool,
    pub listen: Vec<SocketAddr>,
    pub mdns: bool,
    pub offers_relay: bool,
    pub serves_index: bool,
    pub proxy: Option<Proxy>,
    pub repair_after: Duration,
    /// Bytes a second, if there is a cap.
    pub repair_rate: Option<u64>,
    pub scrub_every: Duration,
    pub heat_window: Duration,
    pub read_policy: ReadPolicy,
    pub endpoints: control::Endpoints,
    /// Stands in for the folder's file system.
    pub volume: Option<Arc<dyn Volume>>,
    /// Stands in for TCP and libp2p.
    pub network: Option<Arc<dyn Network>>,
}

impl Config {
    fn route(&self) -> Route {
        self.network.clone().map_or_else(|| Route::Tcp(self.proxy.clone()), Route::Other)
    }
}

/// A running peer. Dropping it stops the peer.
pub struct Running {
    pub cluster: Arc<ClusterView>,
    pub operations: Arc<Operations>,
    #[cfg(test)]
    pub net: Arc<Net>,
    /// Cancelled to ask the peer to stop.
    pub stop: CancellationToken,
    /// Set once it has stopped and let go of its folder.
    pub ended: watch::Receiver<Option<Result<()>>>,
    _stop_on_drop: DropGuard,
}

/// Boxed, so that the peer is compiled here once, and not again in every crate that awaits it.
pub fn start(config: Config) -> BoxFuture<'static, Result<Running>> {
    enrol_and_launch(config).boxed()
}

async fn enrol_and_launch(config: Config) -> Result<Running> {
    let (folder, settings, listen) = prepare(&config).await?;
    let mut profile = enrol::profile(&settings)?;
    profile.addresses = net::own_addresses(&listen, &settings.advertised());
    let cluster = enrol::enrol(
        &folder,
        config.entry.clone(),
        config.zone.clone(),
        &settings,
        &profile,
        &config.route(),
    )
    .await?;
    if let (None, Some(member)) = (&settings.name, cluster.registry().members.get(&cluster.me())) {
        profile.name = member.profile.name.clone();
    }
    // From here on there are tasks to stop, so the rest must finish even if the caller is dropped.
    host::spawn(launch(config, folder, cluster, settings, profile, listen))
        .await
        .map_err(Error::other_from)?
}

/// Locks the folder, settles the options and begins a new run.
async fn prepare(config: &Config) -> Result<(Arc<Folder>, Settings, Vec<SocketAddr>)> {
    let config = config.clone();
    blocking(move || {
        let is_local = config.volume.is_none();
        let folder =
            Folder::open(&config.folder, config.volume, !matches!(config.entry, Entry::Resume))?;
        if is_local {
            crate::storage::check_file_system(&folder.path, matches!(folder.identity(), Ok(None)))?;
        }
        crate::migration::migrate(&folder)?;
        let given = config.settings;
        let recalled = folder::settings::recall(&folder, config.reset_settings)?;
        let earlier = recalled.clone().unwrap_or_default();
        let mut settings = Settings {
            run: earlier.run.next(rand::random()),
            name: given.name.or(earlier.name),
            role: given.role.or(earlier.role),
            domain: given.domain.or(earlier.domain),
            reliability: given.reliability.or(earlier.reliability),
            capacity: given.capacity.or(earlier.capacity),
            location: given.location.or(earlier.location),
            limits: Limits {
                readers: given.limits.readers.or(earlier.limits.readers),
                writers: given.limits.writers.or(earlier.limits.writers),
            },
            outbox_capacity: given.outbox_capacity.or(earlier.outbox_capacity),
            outbox_when_full: given.outbox_when_full.or(earlier.outbox_when_full),
            listen: earlier.listen,
            is_listen_given: earlier.is_listen_given,
            advertise: given.advertise.or(earlier.advertise),
            uplink_rate: given.uplink_rate.or(earlier.uplink_rate),
        };
        let listen = match config.network {
            None => folder::ports::claim_ports(config.listen, &mut settings)?,
            Some(_) => config.listen,
        };
        Ballast::new(folder.volume.clone()).release_if_full();
        folder::settings::remember(&folder, &settings, recalled.as_ref())?;
        Ok((Arc::new(folder), settings, listen))
    })
    .await
}

async fn launch(
    config: Config,
    folder: Arc<Folder>,
    cluster: Arc<ClusterView>,
    settings: Settings,
    profile: Profile,
    listen: Vec<SocketAddr>,
) -> Result<Running> {
    let (monitor, volume) = DiskMonitor::watch(folder.volume.clone());
    let ballast = Arc::new(Ballast::new(volume.clone()));
    let capacity = settings.outbox_capacity.unwrap_or(DEFAULT_OUTBOX_BYTES);
    let quota = Quota::new(capacity, settings.outbox_when_full.unwrap_or_default());
    let (outbox, start_outbox) = Outbox::open(volume.clone(), ballast.clone(), quota)
        .await
        .map_err(|error| Error::from(error).context("cannot read the outbox"))?;
    let workers = Workers::default();
    let tasks = Tasks::new(workers.clone());
    let opening = Groups::open(
        volume.clone(),
        monitor.clone(),
        ballast.clone(),
        settings.capacity,
        settings.run,
        &tasks,
    );
    let groups = opening.await.map_err(|error| folder.unwritable(error))?;
    let uplink_rate = settings.uplink_rate.filter(|&rate| rate > 0);
    let (net, driver) = Net::new(cluster.clone(), monitor, uplink_rate, tasks.clone());
    let liveness = Liveness::new(cluster.clone());
    let supervisor = RaftSupervisor::new(
        net.clone(),
        cluster.clone(),
        liveness.clone(),
        volume.clone(),
        ballast,
        workers.clone(),
    );
    let catalogs = Catalogs::new(net.clone(), cluster.clone());
    let reader = Reader {
        net: net.clone(),
        catalogs: catalogs.clone(),
        waits: Arc::default(),
        policy: config.read_policy,
    };
    let scrubber = Scrubber::new(net.router(), groups.clone(), catalogs.clone(), cluster.clone());
    let recovery =
        Recovery::new(net.clone(), cluster.clone(), supervisor.clone(), catalogs.clone(), volume);
    Rebuilder {
        reader: reader.clone(),
        cluster: cluster.clone(),
        throttle: Arc::new(Throttle::new(config.repair_rate)),
    }
    .serve();
    tasks.spawn_worker("scrub", scrubber.clone().run(config.scrub_every));
    let writer = Writer::new(reader.clone());
    start_outbox(&tasks);
    let forwarder = Forwarder::new(outbox.clone(), writer.clone(), catalogs.clone());
    tasks.spawn_worker("outbox", forwarder.run());
    let operations = Operations::new(
        cluster.clone(),
        groups.clone(),
        (reader, writer, outbox.clone()),
        scrubber,
        recovery,
        config.endpoints.clone(),
        workers.clone(),
    );
    let reporter = Arc::new(VitalsReporter {
        net: net.clone(),
        supervisor: supervisor.clone(),
        groups: groups.clone(),
    });
    let parts = Parts {
        outbox,
        reporter,
        folder,
        cluster,
        net,
        liveness,
        supervisor,
        catalogs,
        groups,
        operations,
        popularity: Arc::default(),
        subscribers: Arc::default(),
        heat_tracker: Arc::default(),
        moved_bytes: Arc::default(),
        tasks,
        workers,
    };

    parts.register_handlers();
    if let Err(error) = parts.open_doors(&config, driver, listen, settings.advertised()).await {
        parts.tasks.fail(error.clone());
        drop(parts.take_apart().await);
        return Err(error);
    }
    parts.spawn_holder_duties(profile, &config);
    parts.spawn_leader_duties(&config);

    let (stop, (end, ended)) = (CancellationToken::new(), watch::channel(None));
    let running = Running {
        cluster: parts.cluster.clone(),
        operations: parts.operations.clone(),
        #[cfg(test)]
        net: parts.net.clone(),
        stop: stop.clone(),
        ended,
        _stop_on_drop: stop.clone().drop_guard(),
    };
    host::spawn(async move {
        tokio::select! {
            () = stop.cancelled() => parts.supervisor.step_down().await,
            _ = parts.tasks.ended() => stop.cancel(),
        }
        end.send_replace(Some(parts.take_apart().await));
    });
    Ok(running)
}

/// Exists only to wire the parts together. None of them knows of it.
struct Parts {
    folder: Arc<Folder>,
    cluster: Arc<ClusterView>,
    net: Arc<Net>,
    liveness: Arc<Liveness>,
    supervisor: Arc<RaftSupervisor>,
    catalogs: Arc<Catalogs>,
    groups: Arc<Groups>,
    outbox: Arc<Outbox>,
    reporter: Arc<VitalsReporter>,
    operations: Arc<Operations>,
    popularity: Arc<Popularity>,
    subscribers: Arc<Subscribers>,
    heat_tracker: Arc<HeatTracker>,
    moved_bytes: Arc<AtomicU64>,
    tasks: Tasks,
    workers: Workers,
}

/// Clones the named parts into variables of the same names, for a task to own.
macro_rules! share {
    ($parts:expr => $($part:ident),+) => {
        $(let $part = $parts.$part.clone();)+
    };
}

impl Parts {
    fn register_handlers(&self) {
        holder::serve_registry_pushes(&self.net, &self.cluster);
        holder::serve_renewals(&self.net, &self.cluster);
        holder::serve_heartbeats(&self.net, &self.liveness);
        holder::serve(
            self.net.router(),
            self.groups.clone(),
            self.cluster.clone(),
            self.catalogs.clone(),
        );
        share!(self => supervisor, net, cluster, liveness, popularity, catalogs, subscribers);
        let waiting = Semaphore::new(catalog::MAX_WAITING);
        catalog::Service {
            supervisor,
            net,
            cluster,
            liveness,
            popularity,
            catalogs,
            subscribers,
            audiences: self.heat_tracker.audiences.clone(),
            waiting,
            making_way: Default::default(),
        }
        .serve();
        share!(self => supervisor, cluster, liveness, moved_bytes);
        self.heat_tracker.serve(self.net.router(), supervisor.clone(), self.cluster.clone());
        ZoneReporter::serve(self.net.router(), supervisor, cluster, liveness, moved_bytes);
        share!(self => supervisor, net, liveness);
        DependenceCounter { supervisor, net, liveness }.serve();
        self.reporter.serve();
    }

    async fn open_doors(
        &self,
        config: &Config,
        driver: Driver,
        listen: Vec<SocketAddr>,
        advertise: Vec<Address>,
    ) -> Result<()> {
        if let Err(error) = self.supervisor.resume().await {
            tracing::warn!("the catalog cannot be opened yet: {error:#}");
        }
        share!(self => catalogs, cluster, liveness);
        let on_application: net::OnApplication = Box::new(move |application| {
            let (catalogs, zone) = (catalogs.clone(), cluster.registry().zone.clone());
            async move {
                let asked = catalogs
                    .ask(&zone, &application, catalogs.deadline(&zone, Duration::from_secs(5)))
                    .await;
                asked.map_err(|error| catalogs.needs_registry(error, &zone))
            }
            .boxed()
        });
        let on_heartbeat = Box::new(move |peer, heartbeat| liveness.hear(peer, heartbeat));
        let options = net::Options {
            listen,
            advertise,
            mdns: config.mdns,
            offers_relay: config.offers_relay,
            serves_index: config.serves_index,
            route: config.route(),
            on_application,
            on_heartbeat,
        };
        driver
            .start(options)
            .map_err(|error| Error::other_from(error).context("cannot start the network"))?;
        if !host::is_real() {
            return Ok(());
        }
        self.tasks.spawn_worker("memory", crate::memory::keep_trimmed());
        let listener = control::Listener::bind(&self.folder.path)
            .map_err(|error| self.folder.unwritable(error))?;
        self.tasks.spawn_worker(
            "control-socket",
            control::serve(listener, self.operations.clone(), self.tasks.clone()),
        );
        Ok(())
    }

    fn spawn_holder_duties(&self, profile: Profile, config: &Config) {
        self.tasks.spawn_worker(
            "read-reports",
            holder::report_reads(
                self.groups.clone(),
                self.catalogs.clone(),
                self.cluster.clone(),
                config.heat_window,
            ),
        );
        self.tasks.spawn_worker("cluster-cache", self.cluster.clone().keep_saved());
        self.tasks.spawn_worker("raft-supervisor", self.supervisor.clone().supervise());
        self.tasks.spawn_worker(
            "profile",
            holder::keep_described(profile, self.cluster.clone(), self.catalogs.clone()),
        );
        self.tasks.spawn_worker("sweep", holder::sweep(self.groups.clone(), self.net.clone()));
        self.tasks.spawn_worker(
            "removals",
            holder::heed_removals(self.cluster.clone(), self.net.clone(), self.tasks.clone()),
        );
        self.tasks
            .spawn_worker("renewal", holder::keep_renewed(self.cluster.clone(), self.net.clone()));
        share!(self => cluster, net, catalogs, liveness, supervisor, groups, reporter);
        self.tasks.spawn_worker(
            "heartbeat",
            HeartbeatSender { cluster, net, catalogs, liveness, supervisor, groups, reporter }
                .run(),
        );
        self.tasks.spawn_worker("disk-health", self.groups.clone().watch_disk());
        share!(self => groups, catalogs, cluster, net);
        self.tasks.spawn_worker(
            "commit-resolver",
            CommitResolver { groups, catalogs, cluster, net }.run(),
        );
    }

    fn spawn_leader_duties(&self, config: &Config) {
        share!(self => supervisor, net, cluster, liveness, catalogs, popularity, subscribers, heat_tracker, moved_bytes, workers);
        let Config { repair_after, repair_rate, heat_window, .. } = *config;
        self.tasks.spawn_worker("leader", async move {
            let (net, cluster, liveness, catalogs, popularity, moved_bytes) =
                (&net, &cluster, &liveness, &catalogs, &popularity, &moved_bytes);
            let (heat_tracker, subscribers) = (&heat_tracker, &subscribers);
            let workers = &workers;
            let upkeep = |manager: Arc<catalog::Manager>| async move {
                let mover =
                    &Mover::new(&manager, net, liveness, heat_tracker, repair_rate, moved_bytes);
                let repairer = Repairer::new(mover, cluster, liveness, popularity, repair_after);
                let adapter = Adapter::new(mover, liveness, heat_window);
                tokio::join!(
                    workers.track(
                        "seats",
                        leader::fill_seats(&manager, net, cluster, liveness, repair_after)
                    ),
                    workers
                        .track("downtime", leader::observe_downtime(cluster, liveness, catalogs)),
                    workers.track("handover", manager.give_way_to_better()),
                    workers.track("notices", leader::deliver_notices(&manager, net, cluster)),
                    workers.track("expiry", leader::expire_objects(&manager, cluster, liveness)),
                    workers.track("versions", leader::expire_versions(&manager, cluster, liveness)),
                    workers
                        .track("lifecycles", leader::apply_lifecycles(&manager, cluster, liveness)),
                    workers.track("accounts", leader::keep_accounts(&manager)),
                    workers.track("buckets", leader::tidy_buckets(&manager, cluster, catalogs)),
                    workers.track("repair", repairer.run(Recoder::new(heat_window))),
                    workers.track("hot-replicas", adapter.run()),
                );
            };
            // Whatever changes or erases anything runs only on a catalog that is not behind.
            let duties = |manager: Arc<catalog::Manager>| async move {
                tracing::info!("this peer now leads zone {}", cluster.zone());
                tokio::join!(
                    workers.track("verification", manager.verify_history()),
                    workers.track("registry-push", leader::push_registry(net, cluster, liveness)),
                    workers.track(
                        "zone-sync",
                        leader::sync_zones(cluster, liveness, catalogs, subscribers)
                    ),
                    manager.while_sound(|| upkeep(manager.clone())),
                );
            };
            supervisor.while_leading(duties).await;
        });
    }

    async fn take_apart(self) -> Result<()> {
        self.tasks.stop();
        let result = self.tasks.ended().await;
        self.net.router().clear();
        self.operations.router.clear();
        self.supervisor.stop().await;
        self.groups.close().await;
        self.outbox.close().await;
        drop(self.cluster.save_in_turn().await);
        result
    }
}
