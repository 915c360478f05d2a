//! Brings an `auto` object nearer to those who have been reading it.
//!
//! No one reader need be hot. A replica moves, or one is added, once it would have saved the readers
//! together more than it costs to copy. A move takes no room, so it is tried first.

use rand::Rng;
use strew_protocol::{Fragments, GroupState, Layout, Manifest, Part, PeerId, Share, Strategy};

use crate::fleet::transfer_ms;
use crate::heat::{MAX_EXTRAS, has_room_to_spare, readable_layout};
use crate::{Change, Demand, Fleet, Peer, WORTH_A_COPY, plan_move, plan_warming};

/// The extra replicas that are added here take at most this much room beside the zone's own data.
pub const EXTRA_SHARE: f64 = 0.2;
/// A move must save more than [`WORTH_A_COPY`], since it may also leave other readers worse off.
const WORTH_A_MOVE: f64 = 2.5;
/// A move must also save this much of all waiting, or a busy object would follow chance about.
const LEAST_GAIN: f64 = 0.1;
/// A larger coded part may well come sooner over several uplinks than over one that is nearer, so a
/// replica of it is trusted to help only its own holder.
const DELAY_BOUND_BYTES: u64 = 512 << 10;
/// The candidates are this many of the busiest readers, with their neighbours, and as many from the middle.
const NEAR: usize = 12;

/// What a change may not do.
#[derive(Debug, Clone)]
pub struct Bounds {
    avoid: Vec<PeerId>,
    distrusted: Vec<PeerId>,
    has_budget: bool,
}

impl Bounds {
    /// `has_budget` says whether [`EXTRA_SHARE`] leaves room for another replica. A hot reader gets one anyway.
    pub fn new(avoid: Vec<PeerId>, has_budget: bool) -> Self {
        Self { avoid, distrusted: Vec::new(), has_budget }
    }

    /// These peers may get extra replicas. But they cannot draw one that counts to them by reading it,
    /// or have one moved by the reads that they report.
    #[must_use]
    pub fn distrusting(self, distrusted: Vec<PeerId>) -> Self {
        Self { distrusted, ..self }
    }
}

/// The next change that a part's readers call for, if any. `audience` has its bucket's readers.
pub fn plan_adapting(
    manifest: &Manifest,
    index: u32,
    (demand, audience): (&Demand, &[(PeerId, f64)]),
    Bounds { avoid, distrusted, has_budget }: &Bounds,
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Option<Change> {
    let warming = plan_warming(manifest, index, &demand.heat_by_reader(), avoid, fleet, rng);
    // One read from very far away could pay for a copy, but is no sign of another.
    let is_read_again = demand.remembered() >= WORTH_A_COPY;
    if warming.is_some() || manifest.header.strategy != Strategy::Auto || !is_read_again {
        return warming;
    }
    let readers = demand.readers(audience).into_iter();
    let mut readers: Vec<_> =
        readers.filter_map(|(id, reads)| Some((fleet.get(id)?, reads))).collect();
    readers.sort_by(|a, b| b.1.total_cmp(&a.1));
    let case = Case { part: manifest.parts.get(index as usize)?, fleet, readers };
    let mut candidates = case.candidates();
    candidates.retain(|peer| !avoid.contains(&peer.id));
    let is_vouched_for = case.part.groups.iter().all(|group| !distrusted.contains(&group.holder));
    let trusted =
        candidates.iter().copied().filter(|peer| is_vouched_for && !distrusted.contains(&peer.id));
    case.plan_move(manifest, &trusted.collect::<Vec<_>>())
        .or_else(|| has_budget.then(|| case.plan_copy(index, &candidates))?)
}

/// One part, and its readers with their remembered reads, the busiest first.
struct Case<'a> {
    part: &'a Part,
    fleet: &'a Fleet,
    readers: Vec<(&'a Peer, f64)>,
}

impl<'a> Case<'a> {
    /// Moves one replica within the home zone. The parts of a larger object are safest on the same holders.
    fn plan_move(&self, manifest: &Manifest, candidates: &[&Peer]) -> Option<Change> {
        if manifest.parts.len() > 1 || self.part.shape.need() > 1 {
            return None;
        }
        let layout = readable_layout(self.part);
        let now = self.total(&self.waits(&layout)?);
        // Drift goes by the home zone's mean, and would undo a move past that zone's own cap.
        let home = self.fleet.at_home();
        let fits = |peer: &&&Peer| {
            peer.zone == home.home && (peer.used + self.part.shape.size()) as f64 <= home.cap(peer)
        };
        let mut moves = Vec::new();
        let counting = self.part.groups.iter().filter(|group| group.state == GroupState::Whole);
        for from in counting.filter(|group| home.get(group.holder).is_some()) {
            let mut rest = layout.clone();
            rest.shares.retain(|share| share.holder != from.holder);
            let waits = self.waits(&rest).unwrap_or_else(|| vec![f64::MAX; self.readers.len()]);
            for &to in candidates.iter().filter(fits) {
                let saved = now - self.total_with(&waits, to);
                if saved >= (WORTH_A_MOVE * self.cost(to)).max(LEAST_GAIN * now) {
                    moves.push((saved, from.holder, to.id));
                }
            }
        }
        moves.sort_by(|a, b| b.0.total_cmp(&a.0));
        moves.into_iter().find_map(|(_, from, to)| plan_move(manifest, from, to, self.fleet)?.pop())
    }

    fn plan_copy(&self, index: u32, candidates: &[&Peer]) -> Option<Change> {
        let Part { groups, shape } = self.part;
        let extras = groups.iter().filter(|group| group.state == GroupState::Extra).count();
        let waits = self.waits(&readable_layout(self.part)).filter(|_| extras < MAX_EXTRAS)?;
        let now = self.total(&waits);
        let savings = candidates.iter().map(|&peer| (now - self.total_with(&waits, peer), peer));
        let worth_it = savings.filter(|&(saved, peer)| saved >= WORTH_A_COPY * self.cost(peer));
        let (_, holder) = worth_it.max_by(|a, b| a.0.total_cmp(&b.0))?;
        let whole = Share { holder: holder.id, fragments: Fragments::whole(shape.need()) };
        Some(Change {
            index,
            add: Layout { need: shape.need(), shares: vec![whole] },
            keep: groups.iter().map(|group| group.id).collect(),
            extra: true,
        })
    }

    fn candidates(&self) -> Vec<&'a Peer> {
        let (map, size) = (self.fleet.map(), self.part.shape.size());
        let busiest: Vec<_> = self.readers.iter().take(NEAR).map(|(reader, _)| reader.id).collect();
        let mut ids = busiest.clone();
        ids.extend(busiest.iter().flat_map(|&reader| map.neighbours(reader)));
        ids.extend(map.near_point(map.midpoint(&busiest)).take(NEAR));
        ids.extend(map.most_central().iter().take(NEAR));
        ids.sort_unstable();
        ids.dedup();
        let has_whole = |peer: &Peer| {
            let mut own = self.part.groups.iter().filter(|group| group.holder == peer.id);
            own.any(|group| group.fragments.count() >= self.part.shape.need())
        };
        let is_usable = |peer: &&Peer| {
            let is_under_cap = (peer.used + size) as f64 <= self.fleet.cap(peer);
            has_room_to_spare(peer, size) && is_under_cap && !has_whole(peer)
        };
        ids.into_iter().filter_map(|id| self.fleet.get(id)).filter(is_usable).collect()
    }

    /// Each reader's milliseconds for one read. `None` if the layout cannot be read.
    fn waits(&self, layout: &Layout) -> Option<Vec<f64>> {
        let size = self.part.shape.size();
        self.readers.iter().map(|(reader, _)| self.fleet.read_time(layout, reader, size)).collect()
    }

    fn total(&self, waits: &[f64]) -> f64 {
        self.readers.iter().zip(waits).map(|((_, reads), wait)| reads * wait).sum()
    }

    /// All the waiting there would have been, had `holder` had a replica too.
    fn total_with(&self, waits: &[f64], holder: &Peer) -> f64 {
        let size = self.part.shape.size();
        let is_read_in_parallel = self.part.shape.need() > 1 && size > DELAY_BOUND_BYTES;
        let wait = |(&(reader, reads), wait): (&(&Peer, f64), &f64)| {
            let helps = reader.id == holder.id || !is_read_in_parallel;
            reads
                * if helps { self.fleet.fetch_time(reader, holder, size).min(*wait) } else { *wait }
        };
        self.readers.iter().zip(waits).map(wait).sum()
    }

    /// What it takes to get the part there from an ordinary peer.
    fn cost(&self, holder: &Peer) -> f64 {
        f64::from(self.fleet.remoteness(holder)) + transfer_ms(self.part.shape.size())
    }
}
