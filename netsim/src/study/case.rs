//! An experiment as data: a site, a workload, and the methods to compare on them.
//!
//! The `model` here and the real peers of `strew-sim` each play a case, so they can be held side by side.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use strew_placement::{Fleet, Peer, transfer_cost};
use strew_protocol::{Location, Policy, ReadPolicy, Role, Strategy};

use super::world::{GB, id};

/// How many peers a zone of any size seats.
pub(super) const MANAGERS: usize = 5;

/// One draw of an experiment.
#[non_exhaustive]
pub struct Case {
    pub site: Site,
    pub workload: Workload,
    /// `auto` comes first.
    pub methods: Vec<Method>,
    /// What its paper compares methods by.
    pub measure: Metric,
}

/// The peers of one zone, numbered from 0.
#[derive(Clone)]
#[non_exhaustive]
pub struct Site {
    /// Its delays are the true round trips, and a peer's bandwidth is the most that it sends.
    pub fleet: Fleet,
    /// Empty if no peer has one.
    pub locations: Vec<Option<Location>>,
    /// The first one leads.
    pub managers: Vec<usize>,
    /// Whether a peer's bandwidth also limits what it receives.
    pub limits_receiving: bool,
}

/// What the peers do. Times are in seconds.
#[non_exhaustive]
pub enum Workload {
    /// More objects than fit.
    Filling(Vec<Object>),
    Reading(Reading),
    Feeding(Feeding),
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Object {
    /// When it is written.
    pub at: f64,
    pub producer: usize,
    pub size: u64,
    pub policy: Policy,
    pub group: u8,
}

/// Objects that are written, and then read.
#[derive(Clone)]
#[non_exhaustive]
pub struct Reading {
    pub objects: Vec<Object>,
    /// In order, and timed from the end of the writing.
    pub reads: Vec<Read>,
    pub heat_window: f64,
    /// When the holder that has served most fails, unless it reads or manages too.
    pub failure: Option<f64>,
    /// Whether every other object is answered once a quorum has it.
    pub tries_quorums: bool,
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Read {
    pub at: f64,
    pub reader: usize,
    pub object: usize,
}

/// Producers whose chunks are read by their subscribers as they come.
#[non_exhaustive]
pub struct Feeding {
    pub feeds: Vec<Feed>,
    pub chunk_bytes: u64,
    pub policy: Policy,
}

#[non_exhaustive]
pub struct Feed {
    pub producer: usize,
    /// Each with when it subscribes. It stays until it has the last chunk.
    pub consumers: Vec<(usize, f64)>,
    /// When each chunk is written, in order.
    pub chunks: Vec<f64>,
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Method {
    pub strategy: Strategy,
    pub read_policy: ReadPolicy,
}

/// What one method came to.
pub type Outcome = BTreeMap<Metric, f64>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Metric {
    HeldAtFirstFull,
    HeldAtRefusal,
    ReadTime,
    OverallLatency,
    EndToEnd,
    DeliveryTime,
    WriteTime,
    QuorumWriteTime,
    Overhead,
    Fullest,
    Failures,
}

impl Metric {
    /// Its name and its unit.
    pub fn label(self) -> (&'static str, &'static str) {
        match self {
            Self::HeldAtFirstFull => ("Users' bytes held when the first device is full", "GB"),
            Self::HeldAtRefusal => ("Users' bytes held at the first refusal", "GB"),
            Self::ReadTime => ("Mean time of a read", "ms"),
            Self::OverallLatency => {
                ("Delays to every holder and on to every consumer, summed", "ms")
            }
            Self::EndToEnd => ("Delay from producer to holder to consumer", "ms"),
            Self::DeliveryTime => ("Time from a put until a subscriber has the bytes", "ms"),
            Self::WriteTime => ("Mean time of a write", "ms"),
            Self::QuorumWriteTime => ("Mean time of a write to a quorum", "ms"),
            Self::Overhead => ("Bytes stored for each byte, at the most", "copies"),
            Self::Fullest => ("The fullest peer's fill, over the mean", "times"),
            Self::Failures => ("Operations that failed", "operations"),
        }
    }

    pub fn is_more_better(self) -> bool {
        matches!(self, Self::HeldAtFirstFull | Self::HeldAtRefusal)
    }
}

impl Method {
    pub fn of(strategy: Strategy) -> Self {
        Self { strategy, read_policy: ReadPolicy::Jsq }
    }
}

impl std::fmt::Display for Method {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let reads = if self.read_policy == ReadPolicy::Random { ", random reads" } else { "" };
        write!(f, "{}{reads}", self.strategy)
    }
}

impl Site {
    pub(super) fn new(fleet: Fleet, managers: impl IntoIterator<Item = usize>) -> Self {
        let managers = managers.into_iter().collect();
        Self { fleet, locations: Vec::new(), managers, limits_receiving: false }
    }

    /// The milliseconds that a packet takes from one peer to another.
    pub fn one_way_ms(&self, from: usize, to: usize) -> f64 {
        super::world::one_way_ms(&self.fleet, id(from), id(to))
    }

    /// The milliseconds in which a peer gets an answer from the leader, which asks a majority first.
    pub(super) fn catalog_ms(&self, peer: usize) -> f64 {
        let leader = self.managers[0];
        let mut others: Vec<_> =
            self.managers.iter().map(|&at| self.one_way_ms(leader, at)).collect();
        others.sort_by(f64::total_cmp);
        2.0 * (self.one_way_ms(peer, leader) + others[others.len() / 2])
    }

    pub(super) fn nearest(&self, holders: &[usize], peer: usize) -> usize {
        let away = |&holder: &usize| self.one_way_ms(holder, peer).to_bits();
        holders.iter().copied().min_by_key(away).unwrap_or(peer)
    }

    /// See [`Metric::OverallLatency`]. Each consumer reads from the nearest holder.
    pub fn overall_ms(&self, producer: usize, holders: &[usize], consumers: &[usize]) -> f64 {
        let peers = |numbers: &[usize]| -> Vec<_> {
            numbers.iter().map(|&at| &self.fleet.peers()[at]).collect()
        };
        let producer = Some(&self.fleet.peers()[producer]);
        transfer_cost(&self.fleet, producer, &peers(holders), &peers(consumers)) / 2.0
    }

    /// How many times the mean fill the fullest peer has, given what each holds. The cloud has no share.
    pub fn fullest(&self, used: impl IntoIterator<Item = u64>) -> f64 {
        let on_site = |(peer, _): &(&Peer, u64)| peer.holds && peer.role != Role::Cloud;
        let peers = self.fleet.peers().iter().zip(used).filter(on_site);
        let (mut most, mut all_used, mut capacity) = (0.0_f64, 0.0, 0.0);
        for (peer, used) in peers {
            most = most.max(used as f64 / peer.capacity());
            all_used += used as f64;
            capacity += peer.capacity();
        }
        most * capacity / all_used
    }
}

impl Reading {
    /// The peers that neither read nor manage.
    pub fn may_fail(&self, site: &Site) -> Vec<usize> {
        let readers: BTreeSet<_> = self.reads.iter().map(|read| read.reader).collect();
        let peers = 0..site.fleet.peers().len();
        peers.filter(|peer| !readers.contains(peer) && !site.managers.contains(peer)).collect()
    }
}

impl Object {
    /// A device with less room than the largest of these has is full.
    pub fn largest(objects: &[Self]) -> u64 {
        objects.iter().map(|object| object.size).max().unwrap_or(0)
    }
}

/// Bytes, as [`Metric::HeldAtRefusal`] and its like give them.
pub fn gigabytes(bytes: u64) -> f64 {
    bytes as f64 / GB as f64
}
