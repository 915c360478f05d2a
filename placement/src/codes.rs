//! Chooses how an object is cut among its holders.

use std::collections::BTreeSet;

use strew_protocol::limits::{KIB, MAX_FRAGMENTS, MAX_REPLICAS};
use strew_protocol::{Code, Fragments, Layout, Reliability, Share};

use crate::{Peer, at_least, share_bytes};

/// The most holders that a target usually leads a code to. With more, every read and repair touches
/// more peers.
pub const MAX_WIDTH: usize = 16;
/// The same for a large, cold object in a large fleet.
pub const MAX_WIDE_WIDTH: usize = 64;
/// Below this size an object is replicated: fetching one copy beats gathering fragments.
pub const MIN_CODED_BYTES: u64 = 256 * KIB as u64;
/// The fewest bytes that coding leaves on one holder.
const MIN_GROUP_BYTES: u64 = 64 * KIB as u64;
/// Past this size a usual code no longer depends on the size, so a writer reads this far ahead.
pub const READ_AHEAD_BYTES: usize = MAX_WIDTH * MIN_GROUP_BYTES as usize;

/// How many holders an object has, and how many of them a read needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cut {
    pub need: usize,
    pub width: usize,
    /// The fragments of a stripe: those that rebuild it, those of one holder, and all.
    data: usize,
    group: usize,
    total: usize,
}

impl Cut {
    pub fn replicas(width: usize) -> Self {
        Self::of_holders(1, width, 1)
    }

    /// The last holder takes what is left, if `group` does not divide the code.
    pub fn of_code(code: Code, group: usize) -> Self {
        let (data, total) = (usize::from(code.data()), usize::from(code.total()));
        let group = group.clamp(1, data);
        // Holders that each have enough fragments are still no replicas of one another.
        Self {
            need: if data == 1 { 1 } else { data.div_ceil(group).max(2) },
            width: total.div_ceil(group),
            data,
            group,
            total,
        }
    }

    pub fn of_holders(need: usize, width: usize, group: usize) -> Self {
        let group = if need == 1 { 1 } else { group.clamp(1, usize::from(MAX_FRAGMENTS) / width) };
        Self { need, width, data: need * group, group, total: width * group }
    }

    /// The bytes stored for each byte of the object.
    pub fn overhead(self) -> f64 {
        self.total as f64 / self.data as f64
    }

    /// What one holder stores of an object of `size`.
    pub fn holder_bytes(self, size: u64) -> u64 {
        size.div_ceil(self.data as u64).saturating_mul(self.group as u64)
    }

    pub fn layout(self, holders: &[&Peer]) -> Layout {
        let share = |(at, peer): (usize, &&Peer)| {
            let first = if self.data == 1 { 0 } else { at * self.group };
            let count =
                if self.data == 1 { 1 } else { self.group.min(self.total.checked_sub(first)?) };
            Some(Share { holder: peer.id, fragments: Fragments::new(first as u8, count as u8)? })
        };
        Layout {
            need: self.data as u8,
            shares: holders.iter().enumerate().filter_map(share).collect(),
        }
    }
}

/// The cut with the least overhead that some of `peers` carry to the target.
///
/// `fits` says whether a peer can take its share of a cut. A `size` of 0 asks for replicas.
pub fn cheapest(
    target: Reliability,
    size: u64,
    group: usize,
    peers: &[&Peer],
    fits: impl Fn(&Peer, Cut) -> bool,
) -> Option<Cut> {
    let mut sorted = peers.to_vec();
    sorted.sort_by(|a, b| b.reliability.get().total_cmp(&a.reliability.get()));
    let narrowest = |need: usize| {
        let (widest, mut best) =
            (if need == 1 { MAX_REPLICAS.into() } else { MAX_WIDTH }, Vec::<&Peer>::new());
        for &peer in
            sorted.iter().filter(|peer| fits(peer, Cut::of_holders(need, MAX_WIDTH, group)))
        {
            if best.len() == widest {
                break;
            } else if best.iter().all(|other| other.domain != peer.domain) {
                best.push(peer);
            }
        }
        let widths: Vec<usize> = (need..=best.len()).collect();
        let width = widths
            .get(widths.partition_point(|&width| !reach(need, &best[..width]).meets(target)))?;
        Some(Cut::of_holders(need, *width, group.min(usize::from(MAX_FRAGMENTS) / MAX_WIDTH)))
    };
    // Of equally cheap codes the narrowest comes first, and leaves the most peers to repair onto.
    (1..=most_needed(size))
        .filter_map(narrowest)
        .min_by(|a, b| (a.width * b.need).cmp(&(b.width * a.need)))
}

/// Among how many holders an object of `size` is worth cutting.
pub fn most_needed(size: u64) -> usize {
    if size < MIN_CODED_BYTES { 1 } else { (size / MIN_GROUP_BYTES).min(MAX_WIDTH as u64) as usize }
}

/// The most reliable peer of each domain, best first.
pub fn most_reliable<'a>(peers: &[&'a Peer]) -> Vec<&'a Peer> {
    let mut best = peers.to_vec();
    best.sort_by(|a, b| b.reliability.get().total_cmp(&a.reliability.get()));
    let mut domains = BTreeSet::new();
    best.retain(|peer| domains.insert(peer.domain));
    best
}

/// The chance that `need` of these holders, each in its own domain, survive.
pub fn reach(need: usize, holders: &[&Peer]) -> Reliability {
    at_least(need, holders.iter().map(|peer| (peer.reliability.get(), 1)))
}

/// The bytes that an object of `size` takes with this layout, but for a stripe's padding.
pub fn stored_bytes(layout: &Layout, size: u64) -> u64 {
    layout.shares.iter().fold(0, |sum, share| sum.saturating_add(share_bytes(layout, share, size)))
}
