//! Gives hot parts whole replicas near their readers, and takes them away again.
//!
//! These extra replicas count for nothing in an object's reliability, so shedding one can never take
//! it below its target.

use rand::Rng;
use strew_protocol::{
    Fragments, Group, GroupId, GroupState, Layout, Manifest, Part, PeerId, Policy, Share, Strategy,
};

use crate::forecast::REMEMBERED;
use crate::methods::{extra_replicas, misplacement};
use crate::repair::changes_towards;
use crate::{COLD_READS, Change, Fleet, HOT_READS, Peer, Popularity, Request, place};

pub(crate) const MAX_EXTRAS: usize = 8;
/// The saving over the remembered windows that justifies a copy under `auto`, in copies' costs.
pub const WORTH_A_COPY: f64 = 1.5;
/// Under `auto`, a hot reader's replica may take a peer past its cap, since cooler data may have filled
/// it to that. It stops at this many times the mean fill, or at this share of its capacity if that is more.
const HOT_CROWDING: f64 = 1.85;
const HOT_FILL: f64 = 0.25;
/// A `virtual-space` object moves only if that brings it this much nearer its points, in radii.
const WORTH_MOVING: f64 = 0.2;

/// The new replicas that a part's readers call for. `readers` has each one's heat, in reads a window.
pub fn plan_warming(
    manifest: &Manifest,
    index: u32,
    readers: &[(PeerId, f64)],
    avoid: &[PeerId],
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Option<Change> {
    let part = manifest.parts.get(index as usize)?;
    let extras = part.groups.iter().filter(|group| group.state == GroupState::Extra).count();
    let layout = readable_layout(part);
    let mut readers: Vec<(&Peer, f64)> =
        readers.iter().filter_map(|&(id, heat)| Some((fleet.get(id)?, heat))).collect();
    readers.sort_by(|a, b| b.1.total_cmp(&a.1));
    let has_whole = |peer: PeerId| {
        part.groups
            .iter()
            .any(|group| group.holder == peer && group.fragments.count() >= layout.need)
    };
    readers.retain(|(reader, _)| !has_whole(reader.id));

    let holder = if manifest.header.strategy == Strategy::Nsga2 {
        let (&(source, _), heat) = (readers.first()?, readers.iter().map(|&(_, heat)| heat).sum());
        let wanted =
            extra_replicas(heat, fleet.read_delay(&layout, source)?.into(), part.shape.size());
        let cramped =
            fleet.peers().iter().filter(|peer| !has_room_to_spare(peer, part.shape.size()));
        let holders = part.groups.iter().map(|group| group.holder);
        let avoid =
            holders.chain(cramped.map(|peer| peer.id)).chain(avoid.iter().copied()).collect();
        let request = Request {
            size: part.shape.size(),
            policy: Policy::Replicas(1),
            strategy: Strategy::Nsga2,
            producer: Some(source.id),
            avoid,
            ..Request::default()
        };
        place(&request, fleet, rng).ok().filter(|_| extras < wanted)?.layout.holders().next()?
    } else {
        let is_within_bounds = |peer: &Peer| {
            let share = HOT_FILL.max(HOT_CROWDING * fleet.mean_fill().0);
            let most = fleet.cap(peer).max(share * peer.capacity());
            (peer.used + part.shape.size()) as f64 <= most
        };
        let is_usable = |peer: &&Peer| {
            has_room_to_spare(peer, part.shape.size())
                && !avoid.contains(&peer.id)
                && !has_whole(peer.id)
                && (manifest.header.strategy != Strategy::Auto || is_within_bounds(peer))
        };
        let mut hot = readers.iter().take_while(|&&(_, heat)| heat >= HOT_READS);
        hot.find_map(|&(reader, _)| {
            let nearest = fleet
                .peers()
                .iter()
                .filter(is_usable)
                .min_by(|a, b| fleet.delay(reader, a).total_cmp(&fleet.delay(reader, b)))?;
            // A copy on the reader saves every transfer. One beside it must at least halve the wait.
            let waits = fleet.read_delay(&layout, reader)?;
            (nearest.id == reader.id || 2.0 * fleet.delay(reader, nearest) + 4.0 < waits)
                .then_some(nearest.id)
        })?
    };
    let add = Layout {
        need: layout.need,
        shares: vec![Share { holder, fragments: Fragments::whole(layout.need) }],
    };
    (extras < MAX_EXTRAS).then(|| Change {
        index,
        add,
        keep: part.groups.iter().map(|group| group.id).collect(),
        extra: true,
    })
}

/// The groups that readers can use, the extra replicas included.
pub(crate) fn readable_layout(part: &Part) -> Layout {
    let is_sound = |group: &&Group| matches!(group.state, GroupState::Whole | GroupState::Extra);
    let shares = part.groups.iter().filter(is_sound).map(Group::share).collect();
    Layout { need: part.shape.need(), shares }
}

/// When an extra replica goes.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Cooling {
    /// A window is cold if the replica serves fewer reads than this.
    pub reads: f64,
    /// How many cold windows it takes, in a row.
    pub windows: u32,
}

impl Cooling {
    /// `auto` waits until the reads that are remembered would not bring the replica straight back.
    pub fn of(strategy: Strategy) -> Self {
        match strategy {
            Strategy::Auto => {
                Self { reads: WORTH_A_COPY / REMEMBERED as f64, windows: REMEMBERED as u32 }
            }
            _ => Self { reads: COLD_READS, windows: 4 },
        }
    }
}

/// Sheds one of the extra replicas that have gone cold: the one on the most loaded holder.
pub fn plan_cooling(
    part: &Part,
    index: u32,
    is_cold: impl Fn(GroupId) -> bool,
    fleet: &Fleet,
) -> Option<Change> {
    let load = |group: &&Group| fleet.get(group.holder).map_or(f64::INFINITY, Peer::strain);
    let cold =
        part.groups.iter().filter(|group| group.state == GroupState::Extra && is_cold(group.id));
    let shed = cold.max_by(|a, b| load(a).total_cmp(&load(b)))?.id;
    // It may be all that is left to repair from.
    let rest = part.layout();
    let keep = part.groups.iter().map(|group| group.id).filter(|&id| id != shed).collect();
    fleet.can_read(&rest).then_some(Change {
        index,
        add: Layout { need: rest.need, shares: Vec::new() },
        keep,
        extra: false,
    })
}

/// Moves a `virtual-space` object whose popularity has taken its points well away from its holders.
pub fn plan_following(
    manifest: &Manifest,
    key: u64,
    relative: f64,
    avoid: &[PeerId],
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Option<Vec<Change>> {
    let layout = manifest.parts.first()?.layout();
    let request = Request {
        popularity: Some(Popularity { relative, rank: 0.0 }),
        avoid: avoid.to_vec(),
        key,
        ..Request::again(manifest)
    };
    let plan = place(&request, fleet, rng).ok().filter(|plan| !plan.short)?;
    let gain = misplacement(&request, &layout, fleet) - misplacement(&request, &plan.layout, fleet);
    // On one local network the plane is only jitter.
    (gain > WORTH_MOVING && gain * fleet.map().radius() > 2.0)
        .then(|| changes_towards(manifest, &plan.layout, fleet))
}

/// An extra replica must not take the room that a write or a repair may need.
pub(crate) fn has_room_to_spare(peer: &Peer, bytes: u64) -> bool {
    peer.takes(bytes.saturating_add((peer.capacity() / 10.0) as u64))
}
