//! Chooses which holders a reader asks.

use std::time::Duration;

use rand::{Rng, RngExt};
use strew_protocol::Fragments;

/// A group that a reader could ask for.
#[derive(Debug, Clone, Copy)]
pub struct Source {
    pub fragments: Fragments,
    /// How long its holder is expected to take, queue included.
    pub wait: Duration,
}

/// The positions of the sources with the least wait that, with the fragments in `have`, rebuild a
/// stripe. `None` if even all of them do not.
pub fn join_shortest_queues(sources: &[Source], need: u8, mut have: u128) -> Option<Vec<usize>> {
    let mut order: Vec<usize> = (0..sources.len()).collect();
    // Data fragments win ties, since they need no decoding.
    order.sort_by_key(|&at| (sources[at].wait, sources[at].fragments));
    let mut chosen = Vec::new();
    for at in order {
        let fragments = sources[at].fragments;
        if have.count_ones() >= need.into() {
            break;
        } else if fragments.count() >= need {
            return Some(vec![at]);
        } else if fragments.bits() & !have != 0 {
            have |= fragments.bits();
            chosen.push(at);
        }
    }
    (have.count_ones() >= need.into()).then_some(chosen)
}

/// The baseline: as [`join_shortest_queues`], with every source as likely as the next.
pub fn choose_at_random(
    sources: &[Source],
    need: u8,
    have: u128,
    rng: &mut impl Rng,
) -> Option<Vec<usize>> {
    let drawn =
        sources.iter().map(|source| Source { wait: Duration::from_nanos(rng.random()), ..*source });
    join_shortest_queues(&drawn.collect::<Vec<_>>(), need, have)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn source(first: u8, count: u8, wait_ms: u64) -> Source {
        Source {
            fragments: Fragments::new(first, count).unwrap(),
            wait: Duration::from_millis(wait_ms),
        }
    }

    #[test]
    fn the_quickest_useful_sources_are_asked() {
        let sources = [source(0, 1, 90), source(1, 1, 5), source(1, 1, 6), source(2, 1, 7)];
        assert_eq!(join_shortest_queues(&sources, 2, 0), Some(vec![1, 3]));
        assert_eq!(join_shortest_queues(&sources, 2, 0b010), Some(vec![3]));
        assert_eq!(join_shortest_queues(&sources, 4, 0), None);
    }

    #[test]
    fn a_whole_replica_is_asked_alone() {
        let sources = [source(0, 1, 1), source(0, 2, 5), source(1, 1, 9)];
        assert_eq!(join_shortest_queues(&sources, 2, 0), Some(vec![1]));
    }
}
