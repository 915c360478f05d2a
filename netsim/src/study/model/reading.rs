//! Plays reads on a zone whose leader warms, moves, cools and repairs objects as a live one does.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IteratorRandom, SliceRandom};
use strew_node::Result;
use strew_placement::{
    Audience, Availability, Bounds, Change, Cooling, Demand, EXTRA_SHARE, Fleet, HOT_READS, Peer,
    Request, Urgency, WORTH_A_COPY, is_healthy, plan_adapting, plan_cooling, plan_following,
    plan_repair, popularities,
};
use strew_protocol::{
    Digest, Group, GroupId, GroupState, Header, Layout, Manifest, Part, PeerId, ReadPolicy, Shape,
    Share, Strategy, WriteId,
};

use super::queues::{Job, Leg};
use super::readers::{Ask, Readers};
use super::request;
use crate::study::case::{Method, Read, Reading, Site};
use crate::study::world::{DISK_RATE, id, number, store};

/// What the leader knows and does.
#[derive(Clone, Copy)]
pub struct Leader {
    /// Whether it knows each object's reads from the start, as Anglano et al. assume.
    pub foresees: bool,
    pub follows_heat: bool,
    /// With both of these, it repairs as HDFS does.
    pub repairs_in_any_order: bool,
    pub repairs_onto_any_peer: bool,
    pub repairs_at_once: usize,
}

impl Leader {
    pub const LIVE: Self = Self {
        foresees: false,
        follows_heat: true,
        repairs_in_any_order: false,
        repairs_onto_any_peer: false,
        repairs_at_once: 2,
    };
}

pub struct Played {
    pub reads: Vec<Job>,
    pub overhead: f64,
    pub fullest: f64,
}

struct Zone<'a> {
    site: &'a Site,
    workload: &'a Reading,
    leader: Leader,
    fleet: Fleet,
    objects: Vec<Tracked>,
    readers: Readers,
    audience: Audience,
    /// The bytes that each peer has sent, in this window and in all.
    sent: Vec<[u64; 2]>,
    /// The objects that lost a group, the next to mend last.
    damaged: Vec<usize>,
    copying: Vec<Copying>,
    groups: u32,
    most_stored: u64,
}

struct Tracked {
    key: u64,
    manifest: Manifest,
    demand: Demand,
    /// For each holder, the reads that it has served in this window, and for how many it has been cold.
    served: BTreeMap<PeerId, (f64, u32)>,
}

/// A change whose bytes are on their way.
struct Copying {
    job: usize,
    object: usize,
    change: Change,
    is_repair: bool,
}

pub fn play(
    site: &Site,
    workload: &Reading,
    method: Method,
    leader: Leader,
    rng: &mut StdRng,
) -> Result<Played> {
    let mut zone = Zone::new(site, workload, leader, method.strategy, rng)?;
    let mut closes = workload.heat_window;
    let mut failure = workload.failure;
    let mut reads = Vec::new();
    for read in &workload.reads {
        while closes <= read.at {
            zone.close_window(closes, rng);
            closes += workload.heat_window;
        }
        if failure.take_if(|at| *at <= read.at).is_some() {
            zone.fail_busiest(rng);
        }
        zone.tend(read.at, rng);
        reads.extend(zone.read(read, method.read_policy, rng));
    }
    zone.take_stock();
    let held: u64 = workload.objects.iter().map(|object| object.size).sum();
    let jobs = zone.readers.queues.finish();
    Ok(Played {
        reads: reads.into_iter().map(|job| jobs[job]).collect(),
        overhead: zone.most_stored as f64 / held as f64,
        fullest: site.fullest(zone.fleet.peers().iter().map(|peer| peer.used)),
    })
}

impl<'a> Zone<'a> {
    fn new(
        site: &'a Site,
        workload: &'a Reading,
        leader: Leader,
        strategy: Strategy,
        rng: &mut StdRng,
    ) -> Result<Self> {
        let keyed = |object| Request { key: rng.random(), ..request(object, strategy) };
        let mut requests: Vec<Request> = workload.objects.iter().map(keyed).collect();
        let mut order: Vec<usize> = (0..requests.len()).collect();
        let mut fleet = site.fleet.clone();
        if leader.foresees {
            let mut wanted: Vec<_> = requests.iter().map(|request| (None, request.size)).collect();
            workload.reads.iter().for_each(|read| *wanted[read.object].0.get_or_insert(0.0) += 1.0);
            for (request, popularity) in requests.iter_mut().zip(popularities(&wanted)) {
                request.popularity = popularity;
            }
            order.sort_by_key(|&at| requests[at].popularity.map(|known| known.rank.to_bits()));
            fleet = fleet.expecting(&requests);
        }
        let tracked = |&Request { key, size, policy, .. }: &Request| Tracked {
            key,
            manifest: Manifest {
                header: Header { size, parts: 1, policy, strategy, ..Header::default() },
                parts: vec![Part { shape: Shape::new(size, 1), groups: Vec::new() }],
            },
            demand: Demand::default(),
            served: BTreeMap::new(),
        };
        let mut zone = Self {
            site,
            workload,
            leader,
            objects: requests.iter().map(tracked).collect(),
            readers: Readers::new(fleet.peers().len()),
            audience: Audience::default(),
            sent: vec![[0; 2]; fleet.peers().len()],
            fleet,
            damaged: Vec::new(),
            copying: Vec::new(),
            groups: 0,
            most_stored: 0,
        };
        for object in order {
            let add = store(&requests[object], &mut zone.fleet, rng)?;
            zone.apply(object, Change { index: 0, add, keep: Vec::new(), extra: false });
        }
        Ok(zone)
    }

    fn read(&mut self, read: &Read, policy: ReadPolicy, rng: &mut StdRng) -> Option<usize> {
        let reader = id(read.reader);
        let (job, shares) = self.fetch(read.at, reader, read.object, policy, rng)?;
        let Tracked { demand, served, .. } = &mut self.objects[read.object];
        demand.count(reader, 1.0);
        shares.iter().for_each(|share| served.entry(share.holder).or_default().0 += 1.0);
        self.audience.count(reader, 1.0);
        Some(job)
    }

    /// Brings the fleet's figures up to date, as heartbeats would.
    fn take_stock(&mut self) {
        let mut peers = self.fleet.peers().to_vec();
        let mut used = vec![0; peers.len()];
        for Part { shape, groups } in self.objects.iter().flat_map(|one| &one.manifest.parts) {
            for group in groups.iter().filter(|group| self.fleet.counted(group.holder).is_some()) {
                used[number(group.holder)] += shape.group_bytes(group.fragments.count());
            }
        }
        self.most_stored = self.most_stored.max(used.iter().sum());
        for ((peer, used), [lately, _]) in peers.iter_mut().zip(used).zip(&mut self.sent) {
            peer.room = (peer.used + peer.room).saturating_sub(used);
            peer.used = used;
            peer.load.traffic = (std::mem::take(lately) as f64 / self.workload.heat_window) as u64;
        }
        self.fleet = self.fleet.with_peers(peers);
    }

    fn close_window(&mut self, now: f64, rng: &mut StdRng) {
        if !self.leader.follows_heat && self.workload.failure.is_none() {
            return;
        }
        self.objects.iter_mut().for_each(|object| object.demand.close_window());
        self.take_stock();
        if !self.leader.follows_heat {
            return;
        }
        let audience = self.audience.close_window();
        let mut extra_bytes = (0..self.objects.len()).map(|at| self.cool(at)).sum::<u64>() as f64;
        let own_bytes =
            self.fleet.peers().iter().map(|peer| peer.used as f64).sum::<f64>() - extra_bytes;
        let busy: BTreeSet<_> = self.copying.iter().map(|copying| copying.object).collect();
        let is_read = |at: &usize| self.objects[*at].demand.remembered() >= WORTH_A_COPY;
        let mut order: Vec<_> = (0..self.objects.len())
            .filter(is_read)
            .map(|at| (self.objects[at].demand.heat(), at))
            .collect();
        order.sort_by(|a, b| b.0.total_cmp(&a.0));
        let most = order.first().map_or(0.0, |&(heat, _)| heat).max(HOT_READS);
        for (heat, object) in order.into_iter().filter(|(_, at)| !busy.contains(at)) {
            let Tracked { key, manifest, demand, .. } = &self.objects[object];
            if !is_healthy(manifest, &self.fleet) {
                continue;
            }
            let mut changes = Vec::new();
            if manifest.header.strategy == Strategy::VirtualSpace {
                let moves = plan_following(manifest, *key, heat / most, &[], &self.fleet, rng);
                changes.extend(moves.into_iter().flatten());
            } else {
                // Each further change is planned as if the copies before it had arrived.
                let mut hoped = manifest.clone();
                let size = manifest.header.size as f64;
                while changes.iter().all(|change: &Change| change.extra) {
                    let bounds =
                        Bounds::new(Vec::new(), extra_bytes + size <= EXTRA_SHARE * own_bytes);
                    let readers = (demand, &audience[..]);
                    let planned = plan_adapting(&hoped, 0, readers, &bounds, &self.fleet, rng);
                    let Some(change) = planned.filter(|one| one.extra || changes.is_empty()) else {
                        break;
                    };
                    extra_bytes += if change.extra { size } else { 0.0 };
                    apply(&mut hoped.parts[0], change.clone(), &mut self.groups);
                    changes.push(change);
                }
            }
            changes.into_iter().for_each(|change| self.begin(now, object, change, false, rng));
        }
    }

    /// Sheds an object's cold extra replicas, and gives the bytes of those that are left.
    fn cool(&mut self, object: usize) -> u64 {
        let Tracked { manifest, demand, served, .. } = &mut self.objects[object];
        let strategy = manifest.header.strategy;
        let cooling = Cooling::of(strategy);
        let is_kept_warm = strategy == Strategy::Nsga2 && demand.heat() >= HOT_READS / 2.0;
        let part = &mut manifest.parts[0];
        let mut cold = Vec::new();
        let before = std::mem::take(served);
        for group in part.groups.iter().filter(|group| group.state == GroupState::Extra) {
            let (reads, windows) = before.get(&group.holder).copied().unwrap_or_default();
            let windows = if reads < cooling.reads && !is_kept_warm { windows + 1 } else { 0 };
            served.insert(group.holder, (0.0, windows));
            cold.extend(Some(group.id).filter(|_| windows >= cooling.windows));
        }
        while let Some(change) = plan_cooling(part, 0, |group| cold.contains(&group), &self.fleet) {
            apply(part, change, &mut self.groups);
        }
        let extras = part.groups.iter().filter(|group| group.state == GroupState::Extra);
        extras.count() as u64 * part.shape.size()
    }

    fn fail_busiest(&mut self, rng: &mut StdRng) {
        let mut peers = self.fleet.peers().to_vec();
        let may_fail = self.workload.may_fail(self.site);
        let Some(victim) = may_fail.into_iter().max_by_key(|&peer| self.sent[peer][1]) else {
            return;
        };
        peers[victim].availability = Availability::Lost;
        self.fleet = self.fleet.with_peers(peers);
        let is_damaged = |&object: &usize| !is_healthy(&self.objects[object].manifest, &self.fleet);
        self.damaged = (0..self.objects.len()).filter(is_damaged).collect();
        self.damaged.shuffle(rng);
        if !self.leader.repairs_in_any_order {
            self.damaged.sort_by_cached_key(|&object| {
                let Tracked { manifest, demand, .. } = &self.objects[object];
                std::cmp::Reverse(Urgency::of(manifest, demand.remembered() as u32, &self.fleet))
            });
        }
    }

    /// Records the copies that have arrived, and begins the next repairs.
    fn tend(&mut self, now: f64, rng: &mut StdRng) {
        let has_arrived = |copying: &mut Copying| self.readers.queues.has_ended(copying.job, now);
        for arrived in self.copying.extract_if(.., has_arrived).collect::<Vec<_>>() {
            self.apply(arrived.object, arrived.change);
        }
        while self.copying.iter().filter(|one| one.is_repair).count() < self.leader.repairs_at_once
            && let Some(object) = self.damaged.pop()
        {
            let manifest = self.objects[object].manifest.clone();
            for mut change in plan_repair(&manifest, &[], &self.fleet, rng).changes {
                let is_free = |peer: &&Peer| {
                    peer.takes(0) && manifest.groups().all(|group| group.holder != peer.id)
                };
                for share in
                    change.add.shares.iter_mut().filter(|_| self.leader.repairs_onto_any_peer)
                {
                    let drawn = self.fleet.peers().iter().filter(is_free).choose(rng);
                    share.holder = drawn.map_or(share.holder, |peer| peer.id);
                }
                self.begin(now, object, change, true, rng);
            }
        }
    }

    fn begin(
        &mut self,
        now: f64,
        object: usize,
        change: Change,
        is_repair: bool,
        rng: &mut StdRng,
    ) {
        let Some(receiver) = change.add.holders().next() else { return self.apply(object, change) };
        if let Some((job, _)) = self.fetch(now, receiver, object, ReadPolicy::Jsq, rng) {
            let size = self.objects[object].manifest.header.size;
            self.fleet.charge(&Request { size, ..Request::default() }, &change.add);
            self.copying.push(Copying { job, object, change, is_repair });
        }
    }

    /// Gives the job, and the shares that serve it.
    fn fetch(
        &mut self,
        now: f64,
        reader: PeerId,
        object: usize,
        policy: ReadPolicy,
        rng: &mut StdRng,
    ) -> Option<(usize, Vec<Share>)> {
        let Part { shape, groups } = &self.objects[object].manifest.parts[0];
        let live = groups.iter().filter(|group| self.fleet.counted(group.holder).is_some());
        let layout = &Layout { need: shape.need(), shares: live.map(Group::share).collect() };
        let leg = |holder: PeerId, bytes: u64| {
            let (server, way) =
                (number(holder), self.site.one_way_ms(number(reader), number(holder)));
            let rate =
                self.site.fleet.peers()[server].bandwidth.map_or(DISK_RATE, |rate| rate as f64);
            match holder == reader {
                true => {
                    Leg { server: None, there: 0.0, service: bytes as f64 / DISK_RATE, back: 0.0 }
                }
                false => Leg {
                    server: Some(server),
                    there: way / 1e3,
                    service: bytes as f64 / rate,
                    back: way / 1e3,
                },
            }
        };
        let look_up = self.site.catalog_ms(number(reader)) / 1e3;
        let ask = Ask { now, reader, layout, size: shape.size(), policy, look_up };
        let (job, shares) = self.readers.read(ask, leg, rng)?;
        for share in shares.iter().filter(|share| share.holder != reader) {
            let bytes = shape.group_bytes(share.fragments.count());
            self.sent[number(share.holder)].iter_mut().for_each(|sent| *sent += bytes);
        }
        Some((job, shares))
    }

    fn apply(&mut self, object: usize, change: Change) {
        apply(&mut self.objects[object].manifest.parts[0], change, &mut self.groups);
    }
}

/// `groups` counts the ids that have been given out.
fn apply(part: &mut Part, Change { add, keep, extra, .. }: Change, groups: &mut u32) {
    // Other extra replicas may have arrived since this one was planned, so it only adds.
    part.groups.retain(|group| extra || keep.contains(&group.id));
    part.shape = Shape::new(part.shape.size(), add.need);
    for Share { holder, fragments } in add.shares {
        *groups += 1;
        let state = if extra { GroupState::Extra } else { GroupState::Whole };
        let id = GroupId(WriteId::default(), *groups);
        part.groups.push(Group { id, holder, fragments, digest: Digest([0; 32]), state });
    }
}
