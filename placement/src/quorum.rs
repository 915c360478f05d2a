//! Delayed sync, after Li et al.: a write may be acknowledged before every holder has it.

use strew_protocol::{Layout, Share};

/// How many of the first holders make a majority of the replicas, or can lose any one of them and still be read.
pub fn quorum(layout: &Layout) -> usize {
    let (holders, mut fragments, mut largest) = (layout.shares.len(), 0, 0);
    let has_one_to_spare = |share: &Share| {
        fragments += u32::from(share.fragments.count());
        largest = largest.max(u32::from(share.fragments.count()));
        fragments - largest >= layout.need.into()
    };
    if layout.need == 1 {
        holders / 2 + 1
    } else {
        layout.shares.iter().position(has_one_to_spare).map_or(holders, |last| last + 1)
    }
}

#[cfg(test)]
mod tests {
    use strew_protocol::{Fragments, PeerId};

    use super::*;

    #[test]
    fn a_quorum_outlives_any_one_of_its_holders() {
        let of = |need, holders, group| {
            let share = |at: u8| Share {
                holder: PeerId(at.into()),
                fragments: Fragments::new(at * group, group).unwrap(),
            };
            quorum(&Layout { need, shares: (0..holders).map(share).collect() })
        };
        assert_eq!([of(1, 5, 1), of(4, 7, 1), of(3, 4, 2), of(4, 4, 1)], [3, 5, 3, 4]);
    }
}
