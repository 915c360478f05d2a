//! What to do about an object that has lost groups, and in which order to see to such objects.
//!
//! The order follows Li et al., read share over cost, but only among objects equally near to loss.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::BTreeMap;

use rand::Rng;
use strew_protocol::limits::MAX_PART_BYTES;
use strew_protocol::{
    Group, GroupId, GroupState, Layout, Manifest, Part, PeerId, Share, Spread, Strategy,
};

use crate::{Fleet, Peer, Plan, Request, complete, meets_policy, object_reliability, place};

/// How one part's row should change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Change {
    pub index: u32,
    /// The code and the shares to write. With another code than the part's, nothing is kept.
    pub add: Layout,
    pub keep: Vec<GroupId>,
    /// Whether the new groups are extra replicas.
    pub extra: bool,
}

/// What can be done for an object.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Remedy {
    pub changes: Vec<Change>,
    /// Whether the object will then meet its policy.
    pub suffices: bool,
}

/// How badly an object needs repair. The most urgent is the least.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Urgency {
    /// How many more fragments its weakest part can lose.
    pub margin: i32,
    /// Its reads for each byte that repair must move.
    pub benefit: f64,
}

impl Urgency {
    pub fn of(manifest: &Manifest, reads: u32, fleet: &Fleet) -> Self {
        let margin = |part: &Part| {
            let live = part
                .layout()
                .shares
                .into_iter()
                .filter(|share| fleet.counted(share.holder).is_some());
            live.map(|share| i32::from(share.fragments.count())).sum::<i32>()
                - i32::from(part.shape.need())
        };
        let benefit = (f64::from(reads) + 1.0) / (manifest.header.size as f64 + 4096.0);
        Self { margin: manifest.parts.iter().map(margin).min().unwrap_or(0), benefit }
    }
}

impl Eq for Urgency {}

impl Ord for Urgency {
    fn cmp(&self, other: &Self) -> Ordering {
        self.margin.cmp(&other.margin).then(other.benefit.total_cmp(&self.benefit))
    }
}

impl PartialOrd for Urgency {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// Whether an object meets its policy, and lists no group that is damaged or on a lost peer.
pub fn is_healthy(manifest: &Manifest, fleet: &Fleet) -> bool {
    let layouts = manifest.layouts();
    manifest.groups().all(|group| counts(group, fleet) || is_spare(group, fleet))
        && meets_policy(&layouts, manifest.header.policy, fleet)
}

/// Plans an object's repair. Parts that share a layout get the same new holders.
///
/// A lost or damaged group is let go only once the object is safe without it. Until then it may
/// come back, or have stripes that the others lack.
pub fn plan_repair(
    manifest: &Manifest,
    avoid: &[PeerId],
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Remedy {
    if fleet.spread == Spread::Home
        && let Cow::Owned(home) = fleet.at_home()
    {
        let remedy = plan_repair(manifest, avoid, &home, rng);
        if remedy.suffices {
            return remedy;
        }
    }
    let policy = manifest.header.policy;
    let (before, sizes): (Vec<Layout>, Vec<u64>) =
        distinct_layouts(&manifest.parts).into_iter().unzip();
    let mut after = before.clone();
    let completed = complete(&mut after, &sizes, policy, avoid, fleet);
    let suffices = completed == Ok(false);
    // A bucket that is now to stay at home takes what a new put there would settle for.
    let is_out_of_bounds = |group: &Group| {
        fleet.spread == Spread::Local && completed.is_ok() && fleet.get(group.holder).is_none()
    };
    if !suffices && let Some(recoded) = recode(manifest, &after, avoid, fleet, rng) {
        return recoded;
    }
    let change = |(part, index): (&Part, u32)| {
        let at = before.binary_search(&part.layout()).ok()?;
        let add = Layout {
            need: part.shape.need(),
            shares: after[at].shares[before[at].shares.len()..].to_vec(),
        };
        let is_rewritten =
            |group: &Group| add.shares.contains(&group.share()) && after[at].is_readable();
        let kept = part.groups.iter().filter(|group| match group.state {
            // An extra replica makes way for a group that counts, unless it is all that can be read.
            GroupState::Extra if is_spare(group, fleet) => {
                add.holders().all(|holder| holder != group.holder) || !fleet.can_read(&after[at])
            }
            _ => {
                counts(group, fleet)
                    || !(suffices || is_rewritten(group) || is_out_of_bounds(group))
            }
        });
        let keep: Vec<_> = kept.map(|group| group.id).collect();
        (!add.shares.is_empty() || keep.len() < part.groups.len()).then_some(Change {
            index,
            add,
            keep,
            extra: false,
        })
    };
    Remedy { changes: manifest.parts.iter().zip(0..).filter_map(change).collect(), suffices }
}

/// A code that spans every peer cannot be completed once one is gone, but a narrower one may do.
fn recode(
    manifest: &Manifest,
    best: &[Layout],
    avoid: &[PeerId],
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Option<Remedy> {
    let policy = manifest.header.policy;
    policy.target()?;
    // Whatever strategy placed it, the fewest bytes are now the likeliest to fit.
    let plan = place_again(manifest, avoid, fleet, rng)?;
    let risk = |layouts: &[Layout]| 1.0 - object_reliability(layouts, fleet).get();
    let is_worth_it = !plan.short || risk(std::slice::from_ref(&plan.layout)) * 2.0 < risk(best);
    is_worth_it.then(|| Remedy {
        changes: changes_towards(manifest, &plan.layout, fleet),
        suffices: !plan.short,
    })
}

/// The layout in the fewest bytes that a stored object could have now.
pub(crate) fn place_again(
    manifest: &Manifest,
    avoid: &[PeerId],
    fleet: &Fleet,
    rng: &mut impl Rng,
) -> Option<Plan> {
    let request = Request {
        strategy: Strategy::Auto,
        producer: None,
        avoid: avoid.to_vec(),
        ..Request::again(manifest)
    };
    // An upload's parts are as small as its pieces were, and too many for a wide code.
    let has_whole_parts = manifest.parts.len() as u64 == request.size.div_ceil(MAX_PART_BYTES);
    let narrow = (!has_whole_parts).then(|| fleet.clone().narrow());
    place(&request, narrow.as_ref().unwrap_or(fleet), rng).ok()
}

/// Puts every part on the holders of `layout`. One that has a group of the same code keeps it.
pub(crate) fn changes_towards(manifest: &Manifest, layout: &Layout, fleet: &Fleet) -> Vec<Change> {
    let change = |(part, index): (&Part, u32)| {
        let mut wanted = layout.shares.clone();
        let mut kept: Vec<&Group> = Vec::new();
        for group in part
            .groups
            .iter()
            .filter(|group| part.shape.need() == layout.need && counts(group, fleet))
        {
            let holds = wanted.iter().position(|share| share.holder == group.holder);
            let has = wanted.iter().position(|share| share.fragments == group.fragments);
            // The holder that was to have these fragments takes the keeper's instead.
            if let Some((holds, has)) = holds.zip(has).filter(|&(holds, has)| {
                wanted[holds].fragments.count() == wanted[has].fragments.count()
            }) {
                wanted[has].fragments = wanted[holds].fragments;
                wanted.remove(holds);
                kept.push(group);
            }
        }
        let keep: Vec<_> = kept.iter().map(|group| group.id).collect();
        (!wanted.is_empty() || keep.len() < part.groups.len()).then_some(Change {
            index,
            add: Layout { need: layout.need, shares: wanted },
            keep,
            extra: false,
        })
    };
    manifest.parts.iter().zip(0..).filter_map(change).collect()
}

/// Writes the groups that a quorum write left owed: each once its holder `is_idle`, or all if
/// `is_due`, or if another group is lost. `None` if nothing is owed.
///
/// A debt that its holder cannot take by then is dropped, and repair finds another holder.
pub fn plan_payment(
    manifest: &Manifest,
    is_due: bool,
    is_idle: impl Fn(&Peer) -> bool,
    avoid: &[PeerId],
    fleet: &Fleet,
) -> Option<Vec<Change>> {
    let is_owed = |group: &Group| group.state == GroupState::Owed;
    let change = |(part, index): (&Part, u32)| {
        let is_due = is_due || part.written().any(|group| !counts(group, fleet));
        let taker = |group: &Group| {
            fleet
                .counted(group.holder)
                .filter(|peer| !avoid.contains(&peer.id))
                .filter(|peer| peer.takes(part.shape.group_bytes(group.fragments.count())))
        };
        let is_paid = |group: &Group| {
            is_owed(group) && taker(group).is_some_and(|peer| is_due || is_idle(peer))
        };
        let is_dropped =
            |group: &Group| is_owed(group) && (is_due || fleet.counted(group.holder).is_none());
        let keep: Vec<_> = part
            .groups
            .iter()
            .filter(|group| !is_paid(group) && !is_dropped(group))
            .map(|group| group.id)
            .collect();
        let add = Layout {
            need: part.shape.need(),
            shares: part.groups.iter().filter(|group| is_paid(group)).map(Group::share).collect(),
        };
        (keep.len() < part.groups.len()).then_some(Change { index, add, keep, extra: false })
    };
    manifest
        .groups()
        .any(is_owed)
        .then(|| manifest.parts.iter().zip(0..).filter_map(change).collect())
}

/// Moves an object's groups from one holder to another, if it is then no less safe than it must be.
pub fn plan_move(
    manifest: &Manifest,
    from: PeerId,
    to: PeerId,
    fleet: &Fleet,
) -> Option<Vec<Change>> {
    // Its holders follow from its popularity, which would only bring it back.
    let newcomer = fleet.get(to).filter(|_| manifest.header.strategy != Strategy::VirtualSpace)?;
    let (mut changes, mut layouts, mut bytes) = (Vec::new(), Vec::new(), 0);
    for (part, index) in manifest.parts.iter().zip(0..) {
        let (moved, kept): (Vec<&Group>, Vec<&Group>) =
            part.groups.iter().partition(|group| group.holder == from);
        let mut layout = part.layout();
        if let [moved] = moved[..] {
            if moved.state != GroupState::Whole {
                return None;
            }
            if kept.iter().any(|group| {
                fleet.get(group.holder).is_none_or(|peer| peer.domain == newcomer.domain)
            }) {
                return None;
            }
            layout
                .shares
                .iter_mut()
                .filter(|share| share.holder == from)
                .for_each(|share| share.holder = to);
            bytes += part.shape.group_bytes(moved.fragments.count());
            let add = Layout {
                need: layout.need,
                shares: vec![Share { holder: to, fragments: moved.fragments }],
            };
            changes.push(Change {
                index,
                add,
                keep: kept.iter().map(|group| group.id).collect(),
                extra: false,
            });
        }
        layouts.push(layout);
    }
    layouts.dedup();
    let policy = manifest.header.policy;
    (newcomer.takes(bytes) && !changes.is_empty() && meets_policy(&layouts, policy, fleet))
        .then_some(changes)
}

/// The distinct layouts of some parts, in order, each with the bytes that have it.
pub fn distinct_layouts(parts: &[Part]) -> BTreeMap<Layout, u64> {
    let mut layouts = BTreeMap::new();
    parts.iter().for_each(|part| *layouts.entry(part.layout()).or_default() += part.shape.size());
    layouts
}

fn counts(group: &Group, fleet: &Fleet) -> bool {
    group.state == GroupState::Whole && fleet.counted(group.holder).is_some()
}

fn is_spare(group: &Group, fleet: &Fleet) -> bool {
    group.state == GroupState::Extra && fleet.counted(group.holder).is_some()
}
