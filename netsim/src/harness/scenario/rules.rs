//! What a scenario must keep to.

use std::time::Duration;

use strew_node::{Ack, Error, Result, printable};
use strew_protocol::typed;

use super::{FaultKind, LEADER, MANAGERS, Mix, Scenario, Size, Stream, Workload, matches};
use crate::input::require;

const MAX_PEERS: usize = 500;
const MAX_CLIENTS: usize = 256;
const MAX_KEYS: usize = 1_000_000;
const MAX_OBJECT_BYTES: u64 = 1 << 30;
const MAX_OPEN_UPLOADS: usize = 100;
/// Setting up and the calm phase take less than this.
const TTL_MARGIN: Duration = Duration::from_secs(3600);

impl Scenario {
    pub(super) fn check(&self) -> Result<()> {
        let count =
            self.peers.iter().map(|peers| peers.count.unwrap_or(1)).fold(0, usize::saturating_add);
        require((1..=MAX_PEERS).contains(&count), format!("there must be 1 to {MAX_PEERS} peers"))?;
        let mut names: Vec<String> = self.founders().into_iter().map(|(name, _)| name).collect();
        names.extend(
            self.faults
                .iter()
                .filter(|fault| fault.kind == FaultKind::Join)
                .flat_map(|fault| fault.peers.clone()),
        );
        for (at, name) in names.iter().enumerate() {
            let is_plain = !name.is_empty()
                && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
                && name != LEADER;
            require(
                is_plain,
                format!(
                    "the peer \"{}\" needs a name of letters, digits and hyphens, other than \"leader\"",
                    printable(name)
                ),
            )?;
            require(!names[..at].contains(name), format!("there are two peers named {name}"))?;
        }
        let faulted = self
            .faults
            .iter()
            .flat_map(|fault| &fault.peers)
            .filter(|pattern| ![LEADER, MANAGERS].contains(&pattern.as_str()));
        let streaming =
            self.streams.iter().flat_map(|stream| stream.followers.iter().chain([&stream.via]));
        let among = self.random_faults.iter().flat_map(|random| &random.among);
        let used =
            self.workload.iter().flat_map(|workload| &workload.via).chain(streaming).chain(among);
        for pattern in self.links.iter().flat_map(|link| &link.between).chain(faulted).chain(used) {
            if !names.iter().any(|name| matches(pattern, name)) {
                return Err(typed::unknown("peer", pattern, names.iter().map(String::as_str)));
            }
        }
        self.check_faults()?;
        self.check_assertions()?;
        self.check_ttls()?;
        let workloads = || {
            self.workload
                .iter()
                .map(|workload| workload.name.as_str())
                .chain(self.streams.iter().map(|stream| stream.name.as_str()))
        };
        if let Some(name) = self
            .assertions
            .faster
            .iter()
            .flat_map(|faster| [&faster.workload, &faster.than])
            .find(|name| workloads().all(|known| known != *name))
        {
            return Err(typed::unknown("workload", name, workloads()));
        }
        require(workloads().next().is_some(), "there must be a [[workload]], or some [[streams]]")?;
        self.streams.iter().try_for_each(Stream::check)?;
        self.workload.iter().try_for_each(Workload::check)
    }

    /// The history has no place for an expiry that is on time.
    fn check_ttls(&self) -> Result<()> {
        let of_workloads = self.workload.iter().map(|workload| (&workload.name, workload.ttl));
        let of_streams = self.streams.iter().map(|stream| (&stream.name, stream.ttl));
        of_workloads.chain(of_streams).try_for_each(|(name, ttl)| {
            require(
                ttl.is_none_or(|ttl| ttl.0 >= self.duration.0 + TTL_MARGIN),
                format!(
                    "the ttl of {} must be at least an hour longer than the duration, since any expiry counts as a lost write",
                    printable(name)
                ),
            )
        })
    }

    /// Refuses assertions that could never hold, or never fail.
    fn check_assertions(&self) -> Result<()> {
        let wanted = &self.assertions;
        let old = self.old_peers();
        if let Some(name) = wanted.outdated.iter().find(|name| !old.contains(name)) {
            return Err(Error::invalid(format!(
                "outdated names \"{}\", which is no peer with release = \"old\"",
                printable(name)
            )));
        }
        require(
            wanted.min_elections.unwrap_or(0) <= wanted.max_elections.unwrap_or(usize::MAX),
            "min_elections is above max_elections",
        )?;
        require(
            wanted.max_write_pause.is_none()
                || self.workload.iter().any(|workload| workload.mix.writes()),
            "max_write_pause needs a [[workload]] that writes",
        )
    }
}

impl Stream {
    fn check(&self) -> Result<()> {
        self.name.parse::<strew_node::BucketName>()?;
        require(
            (0.001..=1e6).contains(&self.rate) && (8..=MAX_OBJECT_BYTES).contains(&self.size.0),
            format!(
                "the stream {} needs a rate above 0, and a size from 8 bytes to 1 GiB",
                self.name
            ),
        )
    }
}

impl Workload {
    fn check(&self) -> Result<()> {
        let Mix { get, put, swap, delete } = self.mix;
        require(
            self.ack != Ack::Local,
            "queued puts are not linearizable, so they belong in [[streams]]",
        )?;
        require(
            (1..=MAX_CLIENTS).contains(&self.clients) && !self.via.is_empty(),
            format!("a workload needs 1 to {MAX_CLIENTS} clients, and a peer in via"),
        )?;
        require(
            (1..=MAX_KEYS).contains(&self.keys),
            format!("a workload needs 1 to {MAX_KEYS} keys"),
        )?;
        require(
            (0.001..=1e6).contains(&self.rate) && (0.0..=10.0).contains(&self.zipf),
            "rate must be above 0, and zipf from 0 to 10",
        )?;
        require(
            self.open_uploads <= MAX_OPEN_UPLOADS,
            format!("a workload can have at most {MAX_OPEN_UPLOADS} open_uploads"),
        )?;
        require([get, put, swap, delete] != [0; 4], "mix needs a weight above 0")?;
        let in_range = |size: &Size| (8..=MAX_OBJECT_BYTES).contains(&size.0);
        require(
            !self.sizes.is_empty() && self.sizes.iter().all(in_range),
            "sizes go from 8 bytes, which name the write, to 1 GiB",
        )
    }
}
