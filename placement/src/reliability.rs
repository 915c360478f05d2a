//! The reliability model: domains fail independently, and the peers of one domain fail together.

use std::collections::BTreeMap;

use strew_protocol::{Layout, Policy, Reliability};

use crate::{Domain, Fleet};

/// The exact chance that surviving units weigh `need` or more, given each one's chance and weight.
pub fn at_least(need: usize, units: impl IntoIterator<Item = (f64, usize)>) -> Reliability {
    // Summing the failures keeps the digits that matter, which lie far below 1.
    let mut chance_of_weight = vec![0.0; need];
    if let Some(nothing) = chance_of_weight.first_mut() {
        *nothing = 1.0;
    }
    for (survives, weight) in units {
        for total in (0..need).rev() {
            let gained = total.checked_sub(weight).map_or(0.0, |before| chance_of_weight[before]);
            chance_of_weight[total] =
                chance_of_weight[total] * (1.0 - survives) + gained * survives;
        }
    }
    Reliability::clamped(1.0 - chance_of_weight.iter().sum::<f64>())
}

/// The chance that each number of some holders survives, from none up.
pub(crate) struct Survivors(Vec<f64>);

impl Default for Survivors {
    fn default() -> Self {
        Self(vec![1.0])
    }
}

impl Survivors {
    pub fn add(&mut self, survives: f64) {
        let mut one_fewer = 0.0;
        self.0.push(0.0);
        for chance in &mut self.0 {
            let before = std::mem::replace(&mut one_fewer, *chance);
            *chance = *chance * (1.0 - survives) + before * survives;
        }
    }

    /// The most that survive as surely as `target`.
    pub fn assured(&self, target: Reliability) -> usize {
        let mut fewer = 0.0;
        let leaves_enough = |chance: &&f64| {
            fewer += **chance;
            Reliability::clamped(1.0 - fewer).meets(target)
        };
        self.0.iter().take_while(leaves_enough).count().min(self.0.len() - 1)
    }
}

/// The chance that a part with this layout can be read.
///
/// A domain with several holders is as reliable as the least reliable of them.
pub fn layout_reliability(layout: &Layout, fleet: &Fleet) -> Reliability {
    at_least(layout.need.into(), domains(layout, fleet).into_values())
}

/// A lower bound on the chance that every part can be read, exact when all share one layout.
///
/// Survival only helps each part, so the parts' chances are positively correlated and their product
/// is a bound (Harris, "A lower bound for the critical probability in a certain percolation process").
pub fn object_reliability<'a>(
    layouts: impl IntoIterator<Item = &'a Layout>,
    fleet: &Fleet,
) -> Reliability {
    let mut distinct: Vec<&Layout> = Vec::new();
    for layout in layouts {
        if !distinct.iter().any(|other| extends(layout, other)) {
            distinct.retain(|other| !extends(other, layout));
            distinct.push(layout);
        }
    }
    Reliability::clamped(
        distinct.iter().map(|layout| layout_reliability(layout, fleet).get()).product(),
    )
}

/// Whether an object with these layouts is as safe as its policy and its bucket's spread ask.
pub fn meets_policy(layouts: &[Layout], policy: Policy, fleet: &Fleet) -> bool {
    meets_figure(layouts, policy, fleet)
        && layouts.iter().all(|layout| fleet.exposure(layout).is_none())
}

pub(crate) fn meets_figure(layouts: &[Layout], policy: Policy, fleet: &Fleet) -> bool {
    layouts.iter().all(|layout| missing_fragments(layout, policy, fleet) == 0)
        && policy.target().is_none_or(|target| object_reliability(layouts, fleet).meets(target))
}

/// How many fragments a layout lacks to be readable, and to match a policy that fixes its code.
pub(crate) fn missing_fragments(layout: &Layout, policy: Policy, fleet: &Fleet) -> usize {
    let wanted = policy.code().map_or(layout.need, |code| code.total());
    usize::from(wanted)
        .saturating_sub(domains(layout, fleet).values().map(|&(_, weight)| weight).sum())
}

/// Each domain's chance, and how many useful fragments it holds.
fn domains(layout: &Layout, fleet: &Fleet) -> BTreeMap<Domain, (f64, usize)> {
    let need = usize::from(layout.need);
    let mut domains = BTreeMap::new();
    let mut seen = 0;
    for share in &layout.shares {
        let Some(peer) = fleet.counted(share.holder) else { continue };
        // A whole replica suffices alone. Other fragments count once, however many peers have them.
        let weight = if usize::from(share.fragments.count()) >= need {
            need
        } else {
            let fresh = share.fragments.bits() & !seen;
            seen |= fresh;
            fresh.count_ones() as usize
        };
        let (chance, total) = domains.entry(peer.domain).or_insert((1.0_f64, 0));
        *chance = chance.min(peer.reliability.get());
        *total = need.min(*total + weight);
    }
    domains
}

/// Whether `wider` can be read whenever `narrower` can.
fn extends(wider: &Layout, narrower: &Layout) -> bool {
    wider.need == narrower.need && narrower.shares.iter().all(|share| wider.shares.contains(share))
}
