//! What a seed draws before anything runs: the peers, their links and disks, the load and the faults.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt, SeedableRng};
use strew_netsim::harness::{FaultKind, Shape};
use strew_node::{Location, ReadPolicy, Reliability, Role, Spread, WhenFull};
use strew_protocol::Limits;

use crate::machine::DiskSpec;

const MIB: u64 = 1 << 20;
const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// A fleet, and what is to happen to it.
#[derive(Debug, Clone)]
pub struct World {
    /// The first founds the cluster. Each zone's first peer is an admin.
    pub peers: Vec<PeerSpec>,
    pub within_zones: Shape,
    pub between_zones: Shape,
    /// If given, the delay from each peer to each, in their order, in place of those of the shapes.
    pub delays: Option<Arc<Vec<Vec<Duration>>>>,
    pub repair_after: Duration,
    pub heat_window: Duration,
    pub load: Load,
    pub fault_kinds: Vec<Kind>,
    /// The mean time between faults, and the mean length of one.
    pub fault_every: Duration,
    pub fault_lasting: Duration,
    /// How long faults go on beginning, not counting the operator's work.
    pub duration: Duration,
}

/// One peer.
#[derive(Debug, Clone)]
pub struct PeerSpec {
    pub name: String,
    pub zone: String,
    pub role: Role,
    pub rights: Rights,
    pub domain: Option<String>,
    pub capacity: Option<u64>,
    pub disk: DiskSpec,
    /// What its own uplink adds to each of its links.
    pub uplink_delay: Duration,
    pub uplink_bandwidth: Option<u64>,
    /// A board with no clock battery starts in 1970 after a power cut.
    pub has_clock_battery: bool,
    /// Whether it waits for a `join` fault.
    pub joins_late: bool,
    pub tuning: Tuning,
}

/// What a study sets on a peer, and a seed leaves alone.
#[derive(Debug, Clone, Default)]
pub struct Tuning {
    pub reliability: Option<Reliability>,
    pub location: Option<Location>,
    pub limits: Limits,
    pub read_policy: ReadPolicy,
    /// The bytes a second of its own line, which all its links share.
    pub sending_rate: Option<u64>,
    pub receiving_rate: Option<u64>,
}

/// What a peer's invite grants.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rights {
    Admin,
    Member,
    NoManage,
    ReadOnly,
    /// Limited to the first bucket.
    OneBucket,
}

/// The clients.
#[derive(Debug, Clone)]
pub struct Load {
    /// Each bucket's zone and spread.
    pub buckets: Vec<(String, Spread)>,
    pub keys: usize,
    pub clients: usize,
    /// A client's mean pause between operations.
    pub pause: Duration,
    pub sizes: Vec<u64>,
    pub has_uploads: bool,
    pub has_ttls: bool,
    /// What the bucket with a quota does when it is full, if there is one.
    pub quota: Option<WhenFull>,
    /// Whether a bucket is removed and made again while clients use it.
    pub has_bucket_churn: bool,
    /// For each producer with a follower, whether it writes through its outbox.
    pub streams: Vec<bool>,
    /// Whether the first bucket keeps versions for a short while.
    pub has_brief_versions: bool,
    /// How the bucket whose versions are watched keeps them, if there is one.
    pub versions: Option<Versions>,
    /// Whether admins turn the cluster key now and then.
    pub has_rotations: bool,
}

/// A bucket that keeps versions, and what may take them away.
#[derive(Debug, Clone, Copy)]
pub struct Versions {
    pub spread: Spread,
    /// `None` is for good.
    pub keep: Option<Duration>,
    pub lock: Option<Duration>,
    pub ttl: Option<Duration>,
    pub is_ring: bool,
}

/// A kind of fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// One that `strew-netsim` has too. Here a power cut also drops or tears unsynced writes.
    Netsim(FaultKind),
    /// A bit flips in any file but the small-object store.
    BitRot,
    /// One sync or a few fail, and the disk then works again.
    FailedSync,
    /// The whole fleet is without power for days or months.
    Outage,
    /// Most or all of a zone's managers lose their catalogs, and an operator recovers it.
    LoseManagers,
    /// Some peers stay down while `status` is compared with what can be read.
    Audit,
}

impl Kind {
    /// Netsim's `upgrade` is missing, since one process cannot run two releases.
    pub fn all() -> Vec<Self> {
        use FaultKind::*;
        let links = [Partition, CutOut, CutIn, Stall, SlowLink, NewAddress];
        let processes = [Kill, Restart, Pause, PowerCut, ClockStep];
        let disks = [SlowDisk, HungDisk, FailingDisk, ReadOnlyDisk, FullDisk];
        let damage = [LoseDisk, TearDatabase, FlipBytes, Destroy];
        let operator = [Join, Drain, Leave, Restore, RestoreManagers];
        let shared = [&links[..], &processes, &disks, &damage, &operator].concat();
        let own = [Self::BitRot, Self::FailedSync, Self::Outage, Self::LoseManagers, Self::Audit];
        shared.into_iter().map(Self::Netsim).chain(own).collect()
    }

    /// Whether it may take one manager's catalog with no warning.
    pub fn may_cost_a_catalog(self) -> bool {
        use FaultKind::*;
        matches!(self, Self::Netsim(LoseDisk | TearDatabase | Destroy | Restore) | Self::BitRot)
    }
}

impl Rights {
    pub fn may_manage(self) -> bool {
        matches!(self, Self::Admin | Self::Member)
    }

    pub fn writes_every_bucket(self) -> bool {
        self.may_manage() || self == Self::NoManage
    }
}

/// One of some choices. Listing one twice makes it twice as likely.
pub fn pick<T: Clone>(rng: &mut impl Rng, choices: &[T]) -> T {
    choices.choose(rng).expect("there is a choice").clone()
}

impl PeerSpec {
    /// An admin with a quick, roomy disk.
    pub fn plain(name: &str, zone: &str) -> Self {
        Self {
            name: name.into(),
            zone: zone.into(),
            role: Role::Edge,
            rights: Rights::Admin,
            domain: None,
            capacity: None,
            disk: DiskSpec {
                size: 1024 * MIB,
                sync_time: ms(2),
                bytes_per_second: 100 * MIB,
                forgets_failed_writes: true,
            },
            uplink_delay: Duration::ZERO,
            uplink_bandwidth: None,
            has_clock_battery: true,
            joins_late: false,
            tuning: Tuning::default(),
        }
    }

    fn draw(plain: Self, is_first_in_zone: bool, quirks: f64, rng: &mut StdRng) -> Self {
        use Rights::*;
        let mut peer = plain;
        if !is_first_in_zone {
            peer.rights = Member;
            if rng.random_bool(quirks) {
                peer.rights = pick(rng, &[Admin, NoManage, NoManage, ReadOnly, OneBucket]);
            }
            if rng.random_bool(quirks / 2.0) {
                peer.capacity = Some(pick(rng, &[0, MIB, 4 * MIB]));
            }
            if rng.random_bool(quirks / 2.0) {
                peer.domain = Some(format!("{}-shelf", peer.zone));
            }
        }
        if rng.random_bool(quirks) {
            peer.role = pick(rng, Role::ALL);
        }
        if rng.random_bool(quirks) {
            peer.disk.sync_time = ms(pick(rng, &[10, 30, 150]));
            peer.disk.bytes_per_second = 5 * MIB;
        }
        if rng.random_bool(quirks / 2.0) {
            peer.disk.size = pick(rng, &[28, 40]) * MIB;
        }
        if rng.random_bool(quirks / 2.0) {
            peer.uplink_delay = ms(pick(rng, &[10, 50, 150]));
            peer.uplink_bandwidth = Some(pick(rng, &[250_000, 2_000_000]));
        }
        peer.disk.forgets_failed_writes = rng.random_bool(0.7);
        peer.has_clock_battery = !rng.random_bool(quirks);
        peer
    }
}

impl World {
    /// Plain peers named `p1` and so on in one zone, with a steady load and no faults.
    pub fn plain(peers: usize) -> Self {
        let lan = Shape { delay: ms(1), bandwidth: Some(100 * MIB), ..Shape::default() };
        Self {
            peers: (1..=peers).map(|number| PeerSpec::plain(&format!("p{number}"), "z1")).collect(),
            within_zones: lan,
            between_zones: Shape { delay: ms(20), ..lan },
            delays: None,
            repair_after: Duration::from_secs(10),
            heat_window: Duration::from_secs(60),
            load: Load {
                buckets: vec![("z1".into(), Spread::Home)],
                keys: 24,
                clients: 5,
                pause: ms(250),
                sizes: vec![100, 100, 2000, 2000, 2000, 70_000, 70_000, 300_000],
                has_uploads: true,
                has_ttls: true,
                quota: None,
                has_bucket_churn: false,
                streams: vec![true],
                has_brief_versions: false,
                versions: None,
                has_rotations: false,
            },
            fault_kinds: Vec::new(),
            fault_every: Duration::from_secs(4),
            fault_lasting: Duration::from_secs(5),
            duration: Duration::from_secs(40),
        }
    }

    /// The world of a seed. It stays the same as long as this file does.
    pub fn draw(seed: u64) -> Self {
        let rng = &mut StdRng::seed_from_u64(seed);
        // A small fleet runs faster, and has less to spare when a fault strikes.
        let small = pick(rng, &[1, 2, 3, 3, 3, 3, 4, 4, 5, 5]);
        let count = if rng.random_bool(0.85) { small } else { rng.random_range(6..=12) };
        let zones = pick(rng, &[1, 1, 1, 2, 2, 3]).min(count);
        let quirks = pick(rng, &[0.0, 0.25, 0.5]);
        let mut world = Self::plain(count);
        for (at, peer) in world.peers.iter_mut().enumerate() {
            let zone = if at < zones { at } else { rng.random_range(..zones) };
            let plain = PeerSpec::plain(&peer.name, &format!("z{}", zone + 1));
            *peer = PeerSpec::draw(plain, at < zones, quirks, rng);
        }
        // A fleet is often all of one board.
        if rng.random_bool(0.3) {
            world.peers.iter_mut().for_each(|peer| peer.has_clock_battery = false);
        }
        world.within_zones.delay = ms(pick(rng, &[1, 1, 1, 3, 20]));
        world.within_zones.jitter = ms(pick(rng, &[0, 2, 10]));
        world.between_zones = Shape {
            delay: ms(pick(rng, &[10, 40, 150])),
            jitter: ms(pick(rng, &[0, 20])),
            bandwidth: Some(pick(rng, &[MIB, 10 * MIB])),
            line: None,
        };
        world.repair_after = Duration::from_secs(pick(rng, &[3, 10, 10, 30, 600]));
        world.heat_window = Duration::from_secs(pick(rng, &[2, 10, 60]));
        world.load = Load::draw(zones, rng);

        // Some bugs hide behind other faults, and some need many kinds, so the share varies too.
        let share = pick(rng, &[0.15, 0.15, 0.3, 0.3, 0.6, 1.0]);
        world.fault_kinds = Kind::all().into_iter().filter(|_| rng.random_bool(share)).collect();
        world.fault_every = ms(pick(rng, &[1000, 2500, 5000]));
        world.fault_lasting = ms(pick(rng, &[1500, 4000, 10_000]));
        if world.fault_kinds.contains(&Kind::Netsim(FaultKind::Join)) {
            let late = world.peers.iter_mut().skip(zones).rev().take(rng.random_range(1..=2));
            late.for_each(|peer| peer.joins_late = true);
        }
        world
    }
}

impl Load {
    fn draw(zones: usize, rng: &mut StdRng) -> Self {
        let bucket = |rng: &mut StdRng| {
            let spread = if zones == 1 { Spread::Home } else { pick(rng, Spread::ALL) };
            (format!("z{}", rng.random_range(1..=zones)), spread)
        };
        let small = [8, 100, 100, 2000, 2000, 30_000];
        let large = [65_536, 65_537, 70_000, 70_000, 150_000, 300_000];
        let sizes = match rng.random_range(0..8) {
            0 | 1 => small.to_vec(),
            2 => [&small[..], &small, &large, &[1_200_000]].concat(),
            _ => [small, large].concat(),
        };
        Self {
            buckets: (0..rng.random_range(1..=3)).map(|_| bucket(rng)).collect(),
            keys: pick(rng, &[8, 16, 32, 64]),
            clients: rng.random_range(5..=10),
            pause: ms(pick(rng, &[100, 300])),
            sizes,
            has_uploads: rng.random(),
            has_ttls: rng.random(),
            has_bucket_churn: rng.random_bool(0.3),
            streams: (0..rng.random_range(0..=2)).map(|_| rng.random_bool(0.7)).collect(),
            quota: pick(rng, &[None, None, Some(WhenFull::Refuse), Some(WhenFull::DropOldest)]),
            has_brief_versions: rng.random_bool(0.3),
            versions: rng.random_bool(0.6).then(|| {
                let seconds = |rng: &mut StdRng, choices: &[Option<u64>]| {
                    pick(rng, choices).map(Duration::from_secs)
                };
                Versions {
                    spread: bucket(rng).1,
                    keep: seconds(rng, &[None, Some(3), Some(30), Some(3600)]),
                    lock: seconds(rng, &[None, Some(10), Some(40)]),
                    ttl: seconds(rng, &[None, None, Some(5)]),
                    is_ring: rng.random_bool(0.3),
                }
            }),
            has_rotations: rng.random_bool(0.4),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Netsim(kind) => kind.fmt(f),
            Self::BitRot => f.write_str("bit-rot"),
            Self::FailedSync => f.write_str("failed-sync"),
            Self::Outage => f.write_str("outage"),
            Self::LoseManagers => f.write_str("lose-managers"),
            Self::Audit => f.write_str("audit"),
        }
    }
}

impl fmt::Display for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for peer in &self.peers {
            let PeerSpec { name, zone, role, rights, disk, uplink_delay, .. } = peer;
            write!(f, "{name} in {zone}: {role}, {rights:?}, {} MiB disk", disk.size / MIB)?;
            write!(f, ", syncs in {:?}, uplink adds {uplink_delay:?}", disk.sync_time)?;
            peer.capacity.iter().try_for_each(|bytes| write!(f, ", holds {} MiB", bytes / MIB))?;
            peer.domain.iter().try_for_each(|domain| write!(f, ", domain {domain}"))?;
            writeln!(f, "{}", if peer.joins_late { ", joins late" } else { "" })?;
        }
        let delays = [self.within_zones.delay, self.between_zones.delay];
        writeln!(f, "links: {:?} within zones, {:?} between them", delays[0], delays[1])?;
        writeln!(f, "repair after {:?}, heat window {:?}", self.repair_after, self.heat_window)?;
        writeln!(f, "{:?}", self.load)?;
        let kinds: Vec<_> = self.fault_kinds.iter().map(Kind::to_string).collect();
        write!(f, "a fault every {:?}, of: {}", self.fault_every, kinds.join(" "))
    }
}
