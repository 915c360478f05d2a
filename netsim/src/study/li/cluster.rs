//! The paper's eighteen nodes, with a leader that warms, cools and repairs their blocks.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IteratorRandom, SliceRandom};
use strew_node::Result;
use strew_placement::{
    Availability, COLD_READS, Change, Delays, Fleet, History, Peer, Request, Urgency, plan_cooling,
    plan_repair, plan_warming,
};
use strew_protocol::{
    Digest, Fragments, Group, GroupId, GroupState, Header, Layout, Manifest, Part, PeerId, Policy,
    ReadPolicy, Shape, Share, Strategy, WriteId,
};

use super::WINDOW_S;
use crate::study::queues::{Job, Leg, Queues};
use crate::study::world::{GB, delay_ms, fleet, id, number, store};

pub const NODES: usize = 18;
pub const DISK_RATE: f64 = 100e6;
const COPIES_AT_ONCE: usize = 2;
/// The share of its link that each processor can fill, and each disk in GB, six to a rack.
const SPEEDS: [f64; NODES] =
    [1.0, 0.5, 0.5, 0.65, 0.65, 0.8, 0.8, 1.0, 1.0, 1.0, 1.0, 0.5, 0.5, 0.65, 0.65, 0.8, 0.8, 1.0];
const DISKS: [u64; NODES] = [
    500, 500, 500, 1000, 1000, 300, 300, 1000, 1000, 500, 500, 500, 500, 1000, 1000, 300, 300, 1000,
];

#[derive(Clone, Copy, PartialEq)]
pub enum Recovery {
    Planned,
    Random,
}

pub struct Cluster {
    fleet: Fleet,
    blocks: Vec<Manifest>,
    queues: Queues,
    reads: Vec<usize>,
    /// Each block's reads by each reader and from each holder: in this window, and before.
    demand: BTreeMap<(usize, PeerId), (f64, History)>,
    served: BTreeMap<(usize, PeerId), (f64, History)>,
    /// The blocks that lost a replica, the next to mend last.
    damaged: Vec<usize>,
    recovery: Recovery,
    /// The changes whose bytes are on their way: each one's job, and block.
    copying: Vec<(usize, usize, Change)>,
    groups: u32,
}

/// Bytes a second.
pub fn rate(node: PeerId) -> f64 {
    12.5e6 * SPEEDS[number(node)]
}

pub fn hardware() -> Fleet {
    let node =
        |at| Peer { bandwidth: Some(rate(id(at)) as u64), ..Peer::new(id(at), DISKS[at] * GB) };
    let pairs = (0..NODES)
        .flat_map(|a| (0..a).map(move |b| (a, b, if a / 6 == b / 6 { 0.2 } else { 0.4 })));
    fleet((0..NODES).map(node).collect(), Delays::from_measurements(vec![None; NODES], pairs))
}

impl Cluster {
    pub fn new(strategy: Strategy, blocks: usize, size: u64, rng: &mut StdRng) -> Result<Self> {
        let (reads, demand, served, damaged, copying) = Default::default();
        let mut cluster = Self {
            fleet: hardware(),
            blocks: Vec::new(),
            queues: Queues::new(NODES),
            reads,
            demand,
            served,
            damaged,
            recovery: Recovery::Planned,
            copying,
            groups: 0,
        };
        for block in 0..blocks {
            let (policy, producer) = (Policy::Replicas(3), Some(id(rng.random_range(..NODES))));
            let add = store(
                &Request { size, policy, strategy, producer, ..Request::default() },
                &mut cluster.fleet,
                rng,
            )?;
            let header = Header { size, parts: 1, policy, strategy, ..Header::default() };
            cluster.blocks.push(Manifest {
                header,
                parts: vec![Part { shape: Shape::new(size, 1), groups: Vec::new() }],
            });
            cluster.apply(block, Change { index: 0, add, keep: Vec::new(), extra: false });
        }
        Ok(cluster)
    }

    pub fn read(&mut self, now: f64, reader: PeerId, block: usize, rng: &mut StdRng) {
        self.tend(now, rng);
        let Some((job, holder)) = self.fetch(now, reader, block, rng) else { return };
        self.reads.push(job);
        self.demand.entry((block, reader)).or_default().0 += 1.0;
        self.served.entry((block, holder)).or_default().0 += 1.0;
    }

    pub fn close_window(&mut self, now: f64, rng: &mut StdRng) {
        let mut peers = self.fleet.peers().to_vec();
        peers.iter_mut().for_each(|peer| peer.load.traffic = 0);
        for (&(block, holder), (reads, _)) in &self.served {
            peers[number(holder)].load.traffic +=
                (reads * self.blocks[block].header.size as f64 / WINDOW_S) as u64;
        }
        self.fleet = self.fleet.with_peers(peers);
        for (reads, history) in self.demand.values_mut().chain(self.served.values_mut()) {
            history.record(std::mem::take(reads));
        }
        for block in 0..self.blocks.len() {
            let readers = self.heat(block);
            let manifest = &self.blocks[block];
            let is_cold = |group| {
                let holder = manifest.parts[0].group(group).map(|group| group.holder);
                holder
                    .and_then(|holder| self.served.get(&(block, holder)))
                    .is_none_or(|(_, history)| history.heat() < COLD_READS)
            };
            let change = plan_warming(manifest, 0, &readers, &[], &self.fleet, rng)
                .or_else(|| plan_cooling(&manifest.parts[0], 0, is_cold, &self.fleet));
            change.into_iter().for_each(|change| self.begin(now, block, change, rng));
        }
    }

    pub fn fail_busiest(&mut self, recovery: Recovery, rng: &mut StdRng) {
        let mut peers = self.fleet.peers().to_vec();
        let Some(victim) = peers.iter_mut().max_by_key(|peer| peer.load.traffic) else { return };
        victim.availability = Availability::Lost;
        let lost = victim.id;
        self.fleet = self.fleet.with_peers(peers);
        let mut damaged: Vec<usize> = (0..self.blocks.len())
            .filter(|&block| {
                self.blocks[block].parts[0].layout().holders().any(|holder| holder == lost)
            })
            .collect();
        damaged.shuffle(rng);
        if recovery == Recovery::Planned {
            let reads =
                |block| self.heat(block).iter().map(|(_, heat)| heat).sum::<f64>().round() as u32;
            damaged.sort_by_cached_key(|&block| {
                std::cmp::Reverse(Urgency::of(&self.blocks[block], reads(block), &self.fleet))
            });
        }
        (self.damaged, self.recovery) = (damaged, recovery);
    }

    /// Every read.
    pub fn finish(self) -> Vec<Job> {
        let jobs = self.queues.finish();
        self.reads.into_iter().map(|job| jobs[job]).collect()
    }

    fn heat(&self, block: usize) -> Vec<(PeerId, f64)> {
        let readers = self.demand.range((block, id(0))..(block + 1, id(0)));
        readers.map(|(&(_, reader), (_, history))| (reader, history.heat())).collect()
    }

    /// Records the copies that have arrived, and begins the next repairs.
    fn tend(&mut self, now: f64, rng: &mut StdRng) {
        let has_arrived = |(job, ..): &mut (usize, usize, Change)| {
            let job = self.queues.job(*job, now);
            job.began < job.ended && job.ended <= now
        };
        for (_, block, change) in self.copying.extract_if(.., has_arrived).collect::<Vec<_>>() {
            self.apply(block, change);
        }
        while self.copying.iter().filter(|(.., change)| !change.extra).count() < COPIES_AT_ONCE
            && let Some(block) = self.damaged.pop()
        {
            for mut change in plan_repair(&self.blocks[block], &[], &self.fleet, rng).changes {
                if self.recovery == Recovery::Random {
                    let is_free = |peer: &&Peer| {
                        peer.takes(0)
                            && self.blocks[block].parts[0]
                                .groups
                                .iter()
                                .all(|group| group.holder != peer.id)
                    };
                    let drawn = self.fleet.peers().iter().filter(is_free).choose(rng);
                    change.add.shares = Vec::from_iter(
                        drawn.map(|peer| Share { holder: peer.id, fragments: Fragments::whole(1) }),
                    );
                }
                self.begin(now, block, change, rng);
            }
        }
    }

    fn begin(&mut self, now: f64, block: usize, change: Change, rng: &mut StdRng) {
        let Some(receiver) = change.add.holders().next() else { return self.apply(block, change) };
        let is_busy = change.extra && self.copying.iter().any(|&(_, other, _)| other == block);
        if !is_busy && let Some((job, _)) = self.fetch(now, receiver, block, rng) {
            self.fleet.charge(
                &Request { size: self.blocks[block].header.size, ..Request::default() },
                &change.add,
            );
            self.copying.push((job, block, change));
        }
    }

    /// Gives the job, and the holder that serves it.
    fn fetch(
        &mut self,
        now: f64,
        reader: PeerId,
        block: usize,
        rng: &mut StdRng,
    ) -> Option<(usize, PeerId)> {
        let (manifest, fleet) = (&self.blocks[block], &self.fleet);
        let live =
            manifest.parts[0].groups.iter().filter(|group| fleet.counted(group.holder).is_some());
        let leg = |&Share { holder, .. }: &Share| {
            let (way, speed) = (
                delay_ms(fleet, reader, holder) / 1000.0,
                if holder == reader { DISK_RATE } else { rate(holder) },
            );
            Leg {
                server: number(holder),
                there: way,
                service: manifest.header.size as f64 / speed,
                back: way,
            }
        };
        let layout = Layout { need: 1, shares: live.map(Group::share).collect() };
        let (job, shares) = self.queues.read(now, &layout, ReadPolicy::Jsq, leg, rng)?;
        Some((job, shares.first()?.holder))
    }

    fn apply(&mut self, block: usize, Change { add, keep, extra, .. }: Change) {
        let groups = &mut self.blocks[block].parts[0].groups;
        // Other changes may have landed since a copy began, so it only adds.
        groups.retain(|group| keep.contains(&group.id) || !add.shares.is_empty());
        for Share { holder, fragments } in add.shares {
            self.groups += 1;
            let state = if extra { GroupState::Extra } else { GroupState::Whole };
            groups.push(Group {
                id: GroupId(WriteId::default(), self.groups),
                holder,
                fragments,
                digest: Digest([0; 32]),
                state,
            });
        }
    }
}
