//! A scenario file.
//!
//! Only [`Scenario`] is exported, and its fields are fixed. The types of its tables cannot be named
//! from outside the crate, so new settings go in those.

mod fault_rules;
mod rules;
#[cfg(test)]
mod tests;
mod values;

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use strew_node::{Ack, Name, Result, Spread, Strategy, printable};
use strew_protocol::typed;

use super::Shape;
use crate::input::{numbered, read_text};
pub use values::{Keeping, Rate, Size, Step, Time};

/// In a fault's `peers`, whoever leads or manages when it begins.
pub const LEADER: &str = "leader";
pub const MANAGERS: &str = "managers";

/// Peers, links, a workload, faults and assertions.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub seed: u64,
    /// How long the peers get to measure their links, before the preload.
    #[serde(default)]
    pub warm_up: Time,
    /// How long the workload and the faults go on. The calm phase follows.
    pub duration: Time,
    /// Options of `strew run`, for every peer.
    #[serde(default)]
    pub options: Vec<String>,
    pub peers: Vec<Peers>,
    #[serde(default)]
    pub links: Vec<Link>,
    #[serde(default)]
    pub workload: Vec<Workload>,
    #[serde(default)]
    pub streams: Vec<Stream>,
    #[serde(default)]
    pub faults: Vec<TimedFault>,
    pub random_faults: Option<RandomFaults>,
    #[serde(default)]
    pub assertions: Assertions,
}

/// One peer, or `count` that are numbered from 1.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peers {
    pub name: Name,
    pub count: Option<usize>,
    #[serde(default)]
    pub options: Vec<String>,
    #[serde(default)]
    pub release: Release,
}

/// Which `strew` binary a peer starts on.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Release {
    #[default]
    Current,
    Old,
}

/// Shapes both directions between two sets of peers. Later entries replace earlier ones.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub between: [String; 2],
    #[serde(default)]
    pub delay: Time,
    #[serde(default)]
    pub jitter: Time,
    pub bandwidth: Option<Rate>,
    /// Whether all the pairs share that bandwidth, as over one uplink.
    #[serde(default)]
    pub shared: bool,
}

/// A producer that writes numbered objects to a bucket of its own, and the peers that follow it.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stream {
    /// The bucket's name too.
    pub name: String,
    pub via: String,
    #[serde(default)]
    pub followers: Vec<String>,
    /// The bucket's zone, if it is not the producer's.
    pub home: Option<String>,
    #[serde(default)]
    pub spread: Spread,
    #[serde(default)]
    pub policy: Keeping,
    #[serde(default)]
    pub strategy: Strategy,
    #[serde(default)]
    pub ack: Ack,
    /// The bucket's TTL. It outlasts the run, so an expiry shows as a lost write.
    pub ttl: Option<Time>,
    #[serde(default = "Stream::usual_rate")]
    pub rate: f64,
    #[serde(default = "Stream::usual_size")]
    pub size: Size,
    #[serde(default)]
    pub from: Time,
    pub until: Option<Time>,
    /// Whether every put must succeed, whatever the faults.
    #[serde(default)]
    pub always: bool,
}

/// Some clients, and what they do. All workloads share one set of keys.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Workload {
    pub name: String,
    pub clients: usize,
    /// The peers that the clients use, in turn.
    pub via: Vec<String>,
    /// Operations a second for each client, at most.
    pub rate: f64,
    pub mix: Mix,
    pub keys: usize,
    pub sizes: Vec<Size>,
    pub zipf: f64,
    /// A file with one key a line, which are used in that order.
    pub trace: Option<PathBuf>,
    pub policy: Keeping,
    pub strategy: Strategy,
    pub ack: Ack,
    /// Whether every key is written before the clock starts.
    pub preload: bool,
    /// Each put's TTL. It outlasts the run, so an expiry shows as a lost write.
    pub ttl: Option<Time>,
    /// How many multipart uploads are begun before the clock starts, and finished after the faults.
    pub open_uploads: usize,
    pub from: Time,
    pub until: Option<Time>,
    #[serde(skip)]
    pub traced_keys: Vec<usize>,
}

/// The weights of the operations. A swap is a put on the condition of what the client last saw.
#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Mix {
    pub get: u16,
    pub put: u16,
    pub swap: u16,
    pub delete: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum FaultKind {
    /// SIGKILL, and a restart after `for`.
    Kill,
    /// SIGTERM, and a restart after `for`.
    Restart,
    Pause,
    Partition,
    /// Cuts only what the peers send.
    CutOut,
    /// Cuts only what they receive.
    CutIn,
    Stall,
    /// Its groups and its catalog are gone when it restarts.
    LoseDisk,
    TearDatabase,
    FlipBytes,
    FullDisk,
    NewAddress,
    Join,
    Drain,
    /// Drains, then is removed.
    Leave,
    /// Killed and wiped for good, with nobody told.
    Destroy,
    /// As `Kill`, but a random one strikes every peer at once.
    PowerCut,
    /// Each sync takes `delay` longer.
    SlowDisk,
    HungDisk,
    FailingDisk,
    ReadOnlyDisk,
    /// The wall clock steps `by` this much, and is corrected after `for`.
    ClockStep,
    /// Every link of these peers takes `delay` longer each way.
    SlowLink,
    /// The folder is copied, and after `for` the peer restarts from that copy.
    Restore,
    /// As `Restore`, for the managers together. An operator then recovers the catalog.
    RestoreManagers,
    /// SIGTERM, and a restart on the current release after `for`.
    Upgrade,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TimedFault {
    pub at: Time,
    pub kind: FaultKind,
    /// Names, patterns, `leader` or `managers`.
    pub peers: Vec<String>,
    /// Until the calm phase, if it is left out.
    #[serde(rename = "for")]
    pub lasting: Option<Time>,
    pub delay: Option<Time>,
    pub by: Option<Step>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RandomFaults {
    pub kinds: Vec<FaultKind>,
    /// Sets of peers, such as zones. If any are given, each fault strikes one of them whole.
    #[serde(default)]
    pub among: Vec<String>,
    /// The mean time between two faults, and the mean length of one.
    pub every: Time,
    pub lasting: Time,
}

/// What must hold besides the safety checks, which always run.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Assertions {
    pub max_failed_reads: Option<usize>,
    pub max_failed_writes: Option<usize>,
    pub min_operations: Option<usize>,
    pub max_moved: Option<Size>,
    pub max_memory: Option<Size>,
    /// The bytes on all peers as the duration ends.
    pub max_used_at_end: Option<Size>,
    pub faster: Vec<Faster>,
    /// How often a peer becomes a leader, within the duration.
    pub min_elections: Option<usize>,
    pub max_elections: Option<usize>,
    /// The longest time in which a workload has no write acknowledged.
    pub max_write_pause: Option<Time>,
    /// The entries that were in peers' outboxes when they were upgraded.
    pub min_queued_at_upgrade: Option<usize>,
    /// The level that every zone must reach by the end.
    pub min_level: Option<u64>,
    /// The peers that `status` must, by the end, show on another release and advise upgrading.
    pub outdated: Vec<String>,
}

/// One workload must be this many times as fast as another, in the same run.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Faster {
    pub workload: String,
    pub than: String,
    pub of: Side,
    pub at: Percentile,
    pub by: f64,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Side {
    Reads,
    Writes,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Percentile {
    Median,
    P99,
}

impl Default for Workload {
    fn default() -> Self {
        Self {
            name: "clients".into(),
            clients: 4,
            via: vec!["*".into()],
            rate: 10.0,
            mix: Mix { get: 5, put: 3, swap: 1, delete: 1 },
            keys: 32,
            sizes: vec![Size(1024)],
            zipf: 0.0,
            trace: None,
            policy: Keeping::default(),
            strategy: Strategy::default(),
            ack: Ack::default(),
            preload: false,
            ttl: None,
            open_uploads: 0,
            from: Time::default(),
            until: None,
            traced_keys: Vec::new(),
        }
    }
}

impl Scenario {
    pub fn load(path: &Path) -> Result<Self> {
        let folder = path.parent().unwrap_or(Path::new(""));
        let loaded = read_text(path).and_then(|text| Self::parse(&text, folder));
        loaded.map_err(|error| {
            error.context(format!("cannot use {}", printable(&path.to_string_lossy())))
        })
    }

    /// A trace's path is taken from `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self> {
        let mut scenario: Self = toml::from_str(text)
            .map_err(|error| typed::mistake(text, error.span(), error.message()))?;
        for workload in &mut scenario.workload {
            workload.load_trace(folder)?;
        }
        scenario.check().map(|()| scenario)
    }

    /// The peers that are there from the start, with their options.
    pub fn founders(&self) -> Vec<(String, Vec<String>)> {
        let expand = |peers: &Peers| {
            let options = [&self.options[..], &peers.options].concat();
            peers.names().into_iter().map(move |name| (name, options.clone()))
        };
        self.peers.iter().flat_map(expand).collect()
    }

    /// The peers that start on the old release.
    pub(crate) fn old_peers(&self) -> Vec<String> {
        let old = self.peers.iter().filter(|peers| peers.release == Release::Old);
        old.flat_map(Peers::names).collect()
    }

    pub fn shape(&self, from: &str, to: &str) -> Shape {
        let joins = |(_, Link { between: [a, b], .. }): &(usize, &Link)| {
            matches(a, from) && matches(b, to) || matches(b, from) && matches(a, to)
        };
        let shape = |(at, link): (usize, &Link)| Shape {
            line: link.shared.then(|| 2 * at + usize::from(matches(&link.between[0], from))),
            delay: link.delay.0,
            jitter: link.jitter.0,
            bandwidth: link.bandwidth.map(|rate| rate.0),
        };
        self.links.iter().enumerate().rfind(joins).map(shape).unwrap_or_default()
    }

    pub fn keys(&self) -> usize {
        self.workload.iter().map(|workload| workload.keys).max().unwrap_or(0)
    }

    pub fn summary(&self) -> String {
        let clients: usize = self.workload.iter().map(|workload| workload.clients).sum::<usize>()
            + self.streams.len();
        format!(
            "{} peers, {clients} clients, {} keys, {:?}",
            self.founders().len(),
            self.keys(),
            self.duration.0
        )
    }
}

impl Peers {
    fn names(&self) -> Vec<String> {
        let name = self.name.as_str();
        match self.count {
            Some(count) => (1..=count).map(|number| format!("{name}{number}")).collect(),
            None => vec![name.to_owned()],
        }
    }
}

impl Mix {
    pub fn writes(self) -> bool {
        [self.put, self.swap, self.delete] != [0; 3]
    }
}

impl Stream {
    fn usual_rate() -> f64 {
        2.0
    }

    fn usual_size() -> Size {
        Size(1024)
    }
}

impl Workload {
    fn load_trace(&mut self, folder: &Path) -> Result<()> {
        let Some(path) = &self.trace else { return Ok(()) };
        let text = read_text(&folder.join(path)).map_err(|error| {
            error.context(format!("cannot read the trace {}", printable(&path.to_string_lossy())))
        })?;
        (self.traced_keys, self.keys) = numbered(&text);
        Ok(())
    }
}

/// A name, or the start of one followed by `*`.
pub fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}
