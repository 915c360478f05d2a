//! What to do about an object that has lost groups, and in which order to see to such objects.
//!
//! The order follows Li et al., read share over cost, but only among objects equally near to loss.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use rand::Rng;
use strew_protocol::{Group, GroupId, GroupState, Layout, Manifest, Part, PeerId, Share};

use crate::{Fleet, Request, complete, meets_policy, object_reliability, place};

/// How one part's row should change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Change {
    pub index: u32,
    /// The code and the shares to write. With another code than the part's, nothing is kept.
    pub add: Layout,
    pub keep: Vec<GroupId>,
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
    let mut layouts: Vec<_> = manifest.parts.iter().map(Part::layout).collect();
    layouts.dedup();
    manifest.parts.iter().flat_map(|part| &part.groups).all(|group| counts(group, fleet))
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
    let policy = manifest.header.policy;
    let (before, sizes): (Vec<Layout>, Vec<u64>) =
        distinct_layouts(&manifest.parts).into_iter().unzip();
    let mut after = before.clone();
    let suffices = complete(&mut after, &sizes, policy, avoid, fleet) == Ok(false);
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
        let kept = part
            .groups
            .iter()
            .filter(|group| counts(group, fleet) || !(suffices || is_rewritten(group)));
        let keep: Vec<_> = kept.map(|group| group.id).collect();
        (!add.shares.is_empty() || keep.len() < part.groups.len()).then_some(Change {
            index,
            add,
            keep,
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
    let request =
        Request { size: manifest.header.size, policy, prefer: Vec::new(), avoid: avoid.to_vec() };
    let plan = place(&request, fleet, rng).ok()?;
    let risk = |layouts: &[Layout]| 1.0 - object_reliability(layouts, fleet).get();
    let is_worth_it = !plan.short || risk(std::slice::from_ref(&plan.layout)) * 2.0 < risk(best);
    let change = |(part, index): (&Part, u32)| {
        let same_code = part.shape.need() == plan.layout.need;
        let kept: Vec<_> = part
            .groups
            .iter()
            .filter(|group| {
                same_code && counts(group, fleet) && plan.layout.shares.contains(&group.share())
            })
            .collect();
        let missing = plan
            .layout
            .shares
            .iter()
            .filter(|share| kept.iter().all(|group| group.share() != **share));
        let add = Layout { need: plan.layout.need, shares: missing.copied().collect() };
        (!add.shares.is_empty() || kept.len() < part.groups.len()).then(|| Change {
            index,
            add,
            keep: kept.iter().map(|group| group.id).collect(),
        })
    };
    is_worth_it.then(|| Remedy {
        changes: manifest.parts.iter().zip(0..).filter_map(change).collect(),
        suffices: !plan.short,
    })
}

/// Moves an object's groups from one holder to another, if it is then no less safe than it must be.
pub fn plan_move(
    manifest: &Manifest,
    from: PeerId,
    to: PeerId,
    fleet: &Fleet,
) -> Option<Vec<Change>> {
    let newcomer = fleet.get(to)?;
    let (mut changes, mut layouts, mut bytes) = (Vec::new(), Vec::new(), 0);
    for (part, index) in manifest.parts.iter().zip(0..) {
        let (moved, kept): (Vec<&Group>, Vec<&Group>) =
            part.groups.iter().partition(|group| group.holder == from);
        let mut layout = part.layout();
        if let [moved] = moved[..] {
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
            changes.push(Change { index, add, keep: kept.iter().map(|group| group.id).collect() });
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
